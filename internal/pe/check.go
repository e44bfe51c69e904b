package pe

import (
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/spe"
	"github.com/mspw/mspw/upe"
)

// claims is what the objects of one edit take for themselves.
type claims struct {
	*editor
	segments   map[segment.Key]config.Object
	identities map[upe.Identity]*config.Pseudowire
	circuits   map[string]map[pw.VLAN]*config.Pseudowire
}

// check finds what is wrong with objects only in view of this PE and of each other.
func (e *editor) check(peers []*config.Peer, routes []*config.Route, pseudowires []*config.Pseudowire, switches []*config.Switch) {
	c := claims{
		editor: e, segments: make(map[segment.Key]config.Object, 2*len(switches)),
		identities: map[upe.Identity]*config.Pseudowire{}, circuits: map[string]map[pw.VLAN]*config.Pseudowire{},
	}
	for _, peer := range peers {
		e.notSelf(peer, "address", peer.Address)
	}
	for _, route := range routes {
		e.notSelf(route, "via", route.Via...)
	}
	for _, w := range pseudowires {
		e.notSelf(w, "remote", w.Remote, w.BackupRemote)
		e.checkInterface(w)
		c.claimCircuit(w)
		identities, keys := upe.Uses(w)
		if c.claimIdentities(w, identities) {
			c.claimSegments(w, "", keys)
		}
	}
	for _, s := range switches {
		e.notSelf(s, "segments", s.Segments[0].Peer, s.Segments[1].Peer)
		keys := spe.Keys(s)
		c.claimSegments(s, "segments", keys[:])
	}
}

func (e *editor) notSelf(o config.Object, key string, addresses ...pw.RouterID) {
	if slices.Contains(addresses, e.RouterID) {
		e.fail(o, config.Invalid, key, "%v is this PE's own router ID: give the other PE's", e.RouterID)
	}
}

func (e *editor) checkInterface(w *config.Pseudowire) {
	port, exists := e.UPE.Interface(w.Interface)
	_, old := e.UPE.Get(w.Name)
	switch {
	case old != nil && old.Interface == w.Interface && (!exists || old.Type == w.Type && old.VLAN == w.VLAN):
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
		for _, peer := range sortedKeys(e.tunnels) {
			if e.tunnels[peer].Interface == w.Interface {
				e.fail(w, config.Conflict, "interface", "%s carries the tunnel to peer %v: give the customer's port", w.Interface, peer)
				return
			}
		}
	}
}

func (c *claims) claimCircuit(w *config.Pseudowire) {
	taken := c.circuits[w.Interface]
	if taken == nil {
		taken = map[pw.VLAN]*config.Pseudowire{}
		for other := range c.UPE.OnInterface(w.Interface) {
			if !c.replaced[other] {
				taken[other.VLAN] = other
			}
		}
		c.circuits[w.Interface] = taken
	}
	switch {
	case taken[0] != nil:
		c.fail(w, config.Conflict, "interface", "the whole of %s belongs to pseudowire %s", w.Interface, taken[0].Name)
	case taken[w.VLAN] != nil:
		c.fail(w, config.Conflict, "vlan", "%s vlan %d belongs to pseudowire %s", w.Interface, w.VLAN, taken[w.VLAN].Name)
	case w.VLAN == 0 && len(taken) > 0:
		other := taken[sortedKeys(taken)[0]]
		c.fail(w, config.Conflict, "interface", "%s vlan %d belongs to pseudowire %s: give a --vlan too", w.Interface, other.VLAN, other.Name)
	default:
		taken[w.VLAN] = w
	}
}

func (c *claims) claimIdentities(w *config.Pseudowire, identities []upe.Identity) bool {
	for _, id := range identities {
		other := c.identities[id]
		if holder := c.UPE.Holder(id); other == nil && holder != nil && !c.replaced[holder] {
			other = holder
		}
		switch {
		case other == nil || other == w:
			c.identities[id] = w
			continue
		case w.SAII == "":
			c.fail(w, config.Conflict, "id", "pseudowire %s has id %d with %v already", other.Name, w.ID, w.Remote)
		default:
			c.fail(w, config.Conflict, "saii", "pseudowire %s has the same agi, saii and taii", other.Name)
		}
		return false
	}
	return true
}

func (c *claims) claimSegments(o config.Object, field string, keys []segment.Key) {
	for _, key := range keys {
		held, what := c.Find(key), segment.Segment{Key: key}
		if key.Form == pw.Static {
			// A label is ours whatever the peer.
			key.Peer, held = 0, c.ByLabel(pw.Label(key.ID))
			if slices.Contains(c.popLabels, pw.Label(key.ID)) || held != nil && held.Form != pw.Static {
				c.fail(o, config.Conflict, field, "label %d is in use: choose one outside %v that is not a pop label", key.ID, c.Labels)
				continue
			}
		}
		other := c.segments[key]
		if holder := provisioning(held); other == nil && holder != nil && !c.replaced[holder] {
			other = holder
		}
		if other == nil {
			c.segments[key] = o
			continue
		}
		c.fail(o, config.Conflict, field, "%s with %v belongs to %s", what.Name(), what.Peer, config.Title(other))
	}
}

// provisioning returns what a segment's owner was provisioned as, or nil.
func provisioning(s *segment.Segment) config.Object {
	if s != nil {
		if owner, ok := s.Owner.(interface{ Provisioning() config.Object }); ok {
			return owner.Provisioning()
		}
	}
	return nil
}
