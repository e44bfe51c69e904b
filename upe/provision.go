package upe

import (
	"cmp"
	"iter"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// Identity is what a Mapping finds its pseudowire by, whichever peer it comes from.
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
		return []Identity{{signaling: config.MSPW, ai: pw.NewAI(c.AGI, c.SAII, c.TAII).Canonical()}}, nil
	case c.Signaling == config.MSPW:
		return []Identity{{signaling: config.MSPW, remote: c.Remote, id: c.ID}}, nil
	}
	for _, key := range standardKeys(c) {
		if c.Signaling == config.AII {
			identities = append(identities, Identity{signaling: config.AII, ai: key.AI.Canonical()})
		}
		if key.Peer != 0 {
			keys = append(keys, key)
		}
	}
	return identities, keys
}

// farEndAddress returns the far end's address: the one that is given, or else the one in its AII.
func farEndAddress(remote pw.RouterID, taii pw.Identifier) pw.RouterID {
	aii, _ := taii.AII()
	return cmp.Or(remote, aii.Prefix)
}

// Get returns a pseudowire's record ID and provisioning, or nil.
func (u *UPE) Get(name string) (record.ID, *config.Pseudowire) {
	if w := u.byName[name]; w != nil {
		return w.RecordID(), w.config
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

// create returns a pseudowire that has no role yet.
func (u *UPE) create(id record.ID, c *config.Pseudowire) *pseudowire {
	w := &pseudowire{upe: u, position: len(u.all)}
	u.table.InitOwner(&w.Owner, record.PseudowireStates, id, w)
	w.setConfig(c)
	// The numbers start at random, because the far end may still hold the paths of an earlier pseudowire with this identity.
	random := u.table.Rand.Uint32()
	w.lastAttempt = pw.Attempt(random >> 16)
	w.lastPath = pw.PathID(random & 0x3FF)
	u.byName[c.Name] = w
	u.all = append(u.all, w)
	return w
}

func (w *pseudowire) setConfig(c *config.Pseudowire) {
	w.config = c
	w.remote = farEndAddress(c.Remote, c.TAII)
	w.offer.current = false
}

// Vacate gives up what a pseudowire will no longer have, so that another may take it. Put must follow.
func (u *UPE) Vacate(c *config.Pseudowire) {
	w := u.byName[c.Name]
	if w == nil {
		return
	}
	if needsNewRole(w.config, c) {
		w.endRole()
	} else if r, ok := w.role.(*provisioned); ok {
		r.vacate(c)
	}
	w.vacated = true
	u.unregister(w)
	if c.Attachment() != w.config.Attachment() {
		u.table.Engine.Detach(w.config.Attachment())
	}
	if c.Interface != w.config.Interface {
		u.leavePort(w)
	}
}

// needsNewRole reports whether a change of provisioning leaves nothing of the signalling so far.
func needsNewRole(old, next *config.Pseudowire) bool {
	if next.Signaling != old.Signaling {
		return true
	}
	if next.Signaling != config.MSPW {
		return false
	}
	before, _ := Uses(old)
	after, _ := Uses(next)
	return next.Disabled || next.Remote != old.Remote || next.ID != old.ID || next.Role != old.Role || !slices.Equal(before, after)
}

// Put adds or changes a pseudowire. Only what has changed is signalled again.
func (u *UPE) Put(id record.ID, c *config.Pseudowire) {
	w := u.byName[c.Name]
	if w == nil {
		w = u.create(id, c)
	}
	w.setConfig(c)
	w.vacated = false
	if w.role == nil {
		w.role = w.firstRole()
	}
	u.register(w)
	w.role.resetBackOff()
	w.MarkDirty()
	w.Run()
}

// Delete removes a pseudowire.
func (u *UPE) Delete(name string) {
	w := u.byName[name]
	w.endRole()
	w.setVCCVSessions(nil)
	u.unregister(w)
	u.table.Engine.Detach(w.config.Attachment())
	u.leavePort(w)
	delete(u.byName, name)

	end := len(u.all) - 1
	last := u.all[end]
	last.position = w.position
	u.all[w.position] = last
	u.all[end] = nil
	u.all = u.all[:end]

	w.setUp(false)
	w.Remove()
}

// register lets Mappings and the state of its interface find a pseudowire.
func (u *UPE) register(w *pseudowire) {
	identities, _ := Uses(w.config)
	for _, id := range identities {
		u.byIdentity[id] = w
	}
	u.countPrefix(w.config, +1)
	u.byAttachment[w.config.Attachment()] = w
	if w.port == nil {
		u.joinPort(w)
	}
}

// unregister undoes register, except that the pseudowire stays on its port.
func (u *UPE) unregister(w *pseudowire) {
	identities, _ := Uses(w.config)
	for _, id := range identities {
		delete(u.byIdentity, id)
	}
	u.countPrefix(w.config, -1)
	delete(u.byAttachment, w.config.Attachment())
}
