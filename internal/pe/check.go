package pe

import (
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/spe"
	"github.com/mspw/mspw/upe"
)

// claims is what the objects of one edit take for themselves, and no other may have.
type claims struct {
	*editor
	segments   map[segment.Key]config.Object
	identities map[upe.Identity]*config.Pseudowire
	circuits   map[string]map[pw.VLAN]*config.Pseudowire // By interface. It includes the stored ones that stay.
}

// check finds the faults that objects have only on this PE, or only beside each other.
func (e *editor) check() {
	c := claims{
		editor:     e,
		segments:   make(map[segment.Key]config.Object, 2*len(e.switches.put)),
		identities: map[upe.Identity]*config.Pseudowire{},
		circuits:   map[string]map[pw.VLAN]*config.Pseudowire{},
	}
	for _, peer := range e.peers.put {
		e.checkNotSelf(peer, "address", peer.Address)
	}
	for _, route := range e.routes.put {
		e.checkNotSelf(route, "via", route.Via...)
	}
	for _, w := range e.pseudowires.put {
		e.checkNotSelf(w, "remote", w.Remote, w.BackupRemote)
		e.checkInterface(w)
		c.claimCircuit(w)
		identities, keys := upe.Uses(w)
		claimed := c.claimIdentities(w, identities)
		if claimed {
			c.claimSegments(w, "", keys)
		}
	}
	for _, s := range e.switches.put {
		e.checkNotSelf(s, "segments", s.Segments[0].Peer, s.Segments[1].Peer)
		keys := spe.Keys(s)
		c.claimSegments(s, "segments", keys[:])
	}
}

// checkFormat refuses a setting that some member of the cluster could not read.
func (e *editor) checkFormat(o config.Object) {
	formats := e.pe.formats
	needed, key := e.pe.neededFormat(o)
	if needed <= formats.Write {
		return
	}
	var tooOld []string
	for _, name := range sortedKeys(formats.Members) {
		if formats.Members[name] < needed {
			tooOld = append(tooOld, name)
		}
	}
	if len(tooOld) == 0 {
		e.fail(o, config.Conflict, key, "needs record format %d, which the cluster is about to use: try again", needed)
		return
	}
	e.fail(o, config.Conflict, key, "needs record format %d: upgrade %s first", needed, strings.Join(tooOld, ", "))
}

func (e *editor) checkNotSelf(o config.Object, key string, addresses ...pw.RouterID) {
	if self := e.pe.table.RouterID; slices.Contains(addresses, self) {
		e.fail(o, config.Invalid, key, "%v is this PE's own router ID: give the other PE's", self)
	}
}

func (e *editor) checkInterface(w *config.Pseudowire) {
	port, exists := e.pe.upe.Interface(w.Interface)
	_, old := e.pe.upe.Get(w.Name)
	sameInterface := old != nil && old.Interface == w.Interface
	switch {
	case sameInterface && (!exists || old.Type == w.Type && old.VLAN == w.VLAN):
		// An interface that has gone must not stand in the way of other changes.
	case !exists:
		e.fail(w, config.Invalid, "interface", "there is no interface %s here: see 'ip link'", w.Interface)
	case w.Interface == "lo":
		e.fail(w, config.Invalid, "interface", "lo cannot be an attachment circuit: give the customer's port")
	case port.Layer3 && w.Type != pw.IP:
		e.fail(w, config.Invalid, "type", "%s has no Ethernet header: use --type %v", w.Interface, pw.IP)
	case !port.Layer3 && w.Type == pw.IP:
		e.fail(w, config.Invalid, "type", "type %v needs a layer 3 interface such as tun, and %s is Ethernet", pw.IP, w.Interface)
	case w.VLAN == 0:
		e.checkNoTunnel(w)
	}
}

// checkNoTunnel refuses a whole port that leads to a peer.
func (e *editor) checkNoTunnel(w *config.Pseudowire) {
	for _, peer := range sortedKeys(e.pe.tunnels) {
		if e.pe.tunnels[peer].Interface == w.Interface {
			e.fail(w, config.Conflict, "interface", "%s carries the tunnel to peer %v: give the customer's port", w.Interface, peer)
			return
		}
	}
}

// circuitsOn returns the pseudowires that have an interface's VLANs so far. VLAN 0 is the whole port.
func (c *claims) circuitsOn(name string) map[pw.VLAN]*config.Pseudowire {
	if taken := c.circuits[name]; taken != nil {
		return taken
	}
	taken := map[pw.VLAN]*config.Pseudowire{}
	for other := range c.pe.upe.OnInterface(name) {
		if !c.replaced[other] {
			taken[other.VLAN] = other
		}
	}
	c.circuits[name] = taken
	return taken
}

func (c *claims) claimCircuit(w *config.Pseudowire) {
	taken := c.circuitsOn(w.Interface)
	switch {
	case taken[0] != nil:
		c.fail(w, config.Conflict, "interface", "the whole of %s belongs to pseudowire %s", w.Interface, taken[0].Name)
	case taken[w.VLAN] != nil:
		c.fail(w, config.Conflict, "vlan", "%v belongs to pseudowire %s", w.Attachment(), taken[w.VLAN].Name)
	case w.VLAN == 0 && len(taken) > 0:
		other := taken[sortedKeys(taken)[0]]
		c.fail(w, config.Conflict, "interface", "%v belongs to pseudowire %s: give a --vlan too", other.Attachment(), other.Name)
	default:
		taken[w.VLAN] = w
	}
}

// claimIdentities returns whether the pseudowire got them all.
func (c *claims) claimIdentities(w *config.Pseudowire, identities []upe.Identity) bool {
	for _, id := range identities {
		switch other := c.identityHolder(id); {
		case other == nil || other == w:
			c.identities[id] = w
		case w.SAII == "":
			c.fail(w, config.Conflict, "id", "pseudowire %s has id %d with %v already", other.Name, w.ID, w.Remote)
			return false
		default:
			c.fail(w, config.Conflict, "saii", "pseudowire %s has the same agi, saii and taii", other.Name)
			return false
		}
	}
	return true
}

// identityHolder returns the pseudowire that has an identity, in this edit or after it. It returns nil if there is none.
func (c *claims) identityHolder(id upe.Identity) *config.Pseudowire {
	if w := c.identities[id]; w != nil {
		return w
	}
	if w := c.pe.upe.Holder(id); w != nil && !c.replaced[w] {
		return w
	}
	return nil
}

func (c *claims) claimSegments(o config.Object, field string, keys []segment.Key) {
	t := c.pe.table
	for _, key := range keys {
		claim, existing := key.Canonical(), t.Find(key)
		if key.Kind() == segment.Static {
			// A static segment claims its label, whatever the peer.
			label := pw.Label(key.ID)
			claim.Peer = 0
			existing = t.ByLabel(label)
			if slices.Contains(c.pe.popLabels, label) || t.IsEchoLabel(label) || existing != nil && existing.Kind() != segment.Static {
				c.fail(o, config.Conflict, field, "label %d is in use: choose one outside %v that is not a pop label", label, t.Labels)
				continue
			}
		}
		if other := c.segmentHolder(claim, existing); other != nil {
			c.fail(o, config.Conflict, field, "%s with %v belongs to %s", key.Name(), key.Peer, config.Title(other))
			continue
		}
		c.segments[claim] = o
	}
}

// segmentHolder returns the provisioned object that has a segment, in this edit or after it. It returns nil if there is none.
func (c *claims) segmentHolder(claim segment.Key, existing *segment.Segment) config.Object {
	if o := c.segments[claim]; o != nil {
		return o
	}
	if existing != nil && !c.replaced[existing.Provisioning()] {
		return existing.Provisioning()
	}
	return nil
}
