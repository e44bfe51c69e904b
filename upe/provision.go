package upe

import (
	"cmp"
	"errors"
	"iter"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// Identity is what a Mapping from anywhere finds its pseudowire by.
type Identity struct {
	signaling config.Signaling
	remote    pw.RouterID
	id        pw.ID
	ai        pw.AI
}

// Uses returns what no other provisioning may have: a pseudowire's identities, and its segments' keys.
func Uses(c *config.Pseudowire) (identities []Identity, keys []segment.Key) {
	switch {
	case c.Signaling == config.MSPW && c.SAII != "":
		return []Identity{{ai: pw.NewAI(c.AGI, c.SAII, c.TAII)}}, nil
	case c.Signaling == config.MSPW:
		return []Identity{{remote: c.Remote, id: c.ID}}, nil
	}
	for _, l := range legsOf(c) {
		if c.Signaling == config.AII {
			identities = append(identities, Identity{signaling: config.AII, ai: l.key.AI})
		}
		if l.key.Peer != 0 {
			keys = append(keys, l.key)
		}
	}
	return identities, keys
}

// farEnd returns the far end's address: the one given, or that in its AII.
func farEnd(remote pw.RouterID, taii pw.Identifier) pw.RouterID {
	aii, _ := taii.AII()
	return cmp.Or(remote, aii.Prefix)
}

// Get returns a pseudowire's record ID and provisioning, or nil.
func (u *UPE) Get(name string) (record.ID, *config.Pseudowire) {
	if w := u.byName[name]; w != nil {
		return w.ID, w.config
	}
	return 0, nil
}

// Holder returns the pseudowire that has an identity, or nil.
func (u *UPE) Holder(id Identity) *config.Pseudowire {
	if w := u.byIdentity[id]; w != nil {
		return w.config
	}
	return nil
}

// Provisioned yields the pseudowires, in no order.
func (u *UPE) Provisioned() iter.Seq[*config.Pseudowire] {
	return func(yield func(*config.Pseudowire) bool) {
		for _, w := range u.all {
			if !yield(w.config) {
				return
			}
		}
	}
}

// OnInterface yields the pseudowires whose attachment circuits are on an interface.
func (u *UPE) OnInterface(name string) iter.Seq[*config.Pseudowire] {
	return func(yield func(*config.Pseudowire) bool) {
		if p := u.ports[name]; p != nil {
			for _, o := range p.members {
				if w, ok := o.(*pseudowire); ok && !yield(w.config) {
					return
				}
			}
		}
	}
}

// Provisioning returns what the pseudowire was made from.
func (w *pseudowire) Provisioning() config.Object { return w.config }

func (u *UPE) create(id record.ID, c *config.Pseudowire) *pseudowire {
	w := &pseudowire{Object: segment.Object{Table: record.PseudowireStates, ID: id}, upe: u, config: c, slot: len(u.all)}
	// The far end may still hold the paths of an earlier pseudowire with this identity.
	first := u.table.Rand.Uint32()
	w.attempt, w.lastPath = pw.Attempt(first>>16), pw.PathID(first&0x3FF)
	u.byName[c.Name], u.all = w, append(u.all, w)
	return w
}

// Load restores a pseudowire from its state record.
func (u *UPE) Load(id record.ID, c *config.Pseudowire, state []byte) error {
	w := u.create(id, c)
	w.legs = legsOf(c)
	if err := u.table.Load(w, state); err != nil {
		return err
	}
	w.register()
	for _, s := range w.Segments {
		if !w.expects(s) {
			return errors.New("its segments do not fit its provisioning")
		}
	}
	if w.active != nil && !slices.Contains(slices.Collect(w.paths), w.active) {
		return errors.New("it sends on a segment that is no path")
	}
	return nil
}

// expects reports whether a stored segment has a place in the pseudowire.
func (w *pseudowire) expects(s *segment.Segment) bool {
	if w.config.Signaling == config.MSPW {
		return s.Side == segment.Theirs || s.Side == segment.Ours && !w.isTarget()
	}
	holders := 0
	for i := range w.legs {
		if w.legs[i].segment == s {
			holders++
		}
	}
	return s.Side == segment.Provisioned && holders == 1
}

// Vacate gives up what a pseudowire will no longer have, so that another may. Put must follow.
func (u *UPE) Vacate(c *config.Pseudowire) {
	w := u.byName[c.Name]
	if w == nil {
		return
	}
	old := w.config
	before, _ := Uses(old)
	after, _ := Uses(c)
	if c.Signaling == config.MSPW && (c.Disabled || c.Remote != old.Remote || c.ID != old.ID || c.Role != old.Role ||
		!slices.Equal(before, after)) || c.Signaling != old.Signaling {
		w.closeAll()
	}
	legs := legsOf(c)
	for i := range w.legs {
		w.vacateLeg(&w.legs[i], legs, c)
	}
	w.legs, w.vacated = legs, true
	w.unregister(c)
}

// Put adds or changes a pseudowire. Only what has changed is signalled again.
func (u *UPE) Put(id record.ID, c *config.Pseudowire) {
	w := u.byName[c.Name]
	if w == nil {
		w = u.create(id, c)
		w.legs = legsOf(c)
	}
	w.config, w.vacated = c, false
	w.register()
	w.hurry()
	u.table.Touch(w)
	u.table.Run(w)
}

// Delete removes a pseudowire.
func (u *UPE) Delete(name string) {
	w := u.byName[name]
	w.closeAll()
	w.unregister(nil)
	last := u.all[len(u.all)-1]
	u.all[w.slot], last.slot = last, w.slot
	u.all[len(u.all)-1] = nil
	u.all = u.all[:len(u.all)-1]
	delete(u.byName, name)
	w.setUp(false)
	u.table.Remove(w)
}

// Refresh reconciles every pseudowire, after a restart.
func (u *UPE) Refresh() {
	for _, w := range u.all {
		u.table.Run(w)
	}
}

// PeersChanged reconciles the pseudowires that are routed only while their far end is not a peer.
func (u *UPE) PeersChanged() {
	for _, w := range u.all {
		if w.config.Signaling == config.AII {
			u.table.Run(w)
		}
	}
}

func (w *pseudowire) closeAll() {
	t := w.upe.table
	for _, s := range w.Segments {
		switch {
		case s.Side == segment.Provisioned:
			t.Leave(s)
		case s.Side == segment.Theirs && s.Path == 0:
			t.Close(s, w.refuse(pw.UnknownTAI))
		case s.Path == 0:
			t.Close(s, segment.Refusal{})
		}
	}
	w.legs, w.choice, w.search = nil, choice{}, search{}
}

func (w *pseudowire) register() {
	u, c := w.upe, w.config
	identities, _ := Uses(c)
	for _, id := range identities {
		u.byIdentity[id] = w
	}
	w.remote, w.offer.FEC.Type = farEnd(c.Remote, c.TAII), 0 // which has the offer made anew
	u.byCircuit[w.attachment()] = w
	if w.port != nil {
		return
	}
	if w.port = u.ports[c.Interface]; w.port == nil {
		if w.group == 0 {
			w.group = pw.GroupID(u.table.NewID()%0xFFFFFFFF + 1)
		}
		w.port = &port{Port: u.interfaceState(c.Interface), group: w.group}
		u.ports[c.Interface] = w.port
	}
	w.group, w.port.members = w.port.group, append(w.port.members, w)
}

// unregister undoes register, ahead of a change to next or, if that is nil, of deletion.
func (w *pseudowire) unregister(next *config.Pseudowire) {
	u, c := w.upe, w.config
	identities, _ := Uses(c)
	for _, id := range identities {
		delete(u.byIdentity, id)
	}
	delete(u.byCircuit, w.attachment())
	if next == nil || next.Interface != c.Interface || next.VLAN != c.VLAN {
		f := u.table.Circuits()
		f.Circuits = slices.DeleteFunc(f.Circuits, func(c pw.Circuit) bool { return c.Attachment == w.attachment() })
		f.Detached = append(f.Detached, w.attachment())
	}
	if next == nil || next.Interface != c.Interface {
		i := slices.Index(w.port.members, segment.Owner(w))
		if w.port.members = slices.Delete(w.port.members, i, i+1); len(w.port.members) == 0 {
			delete(u.ports, c.Interface)
		}
		w.port, w.group = nil, 0
	}
}
