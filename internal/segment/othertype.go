package segment

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// On FEC 128, the PW ID and the PW type together name a pseudowire (RFC 8077 §6.1). A segment's key
// has only the ID, because a switch learns the type from its peers. The segment holds the peer's
// Mapping of the type that its owner wants. If there is none it holds another, so that the
// mismatch shows. This file retains the peer's further Mappings with that ID.

// maxOtherTypes bounds the Mappings that are retained beside a segment's own.
const maxOtherTypes = 4

// otherTypes is a peer's FEC 128 Mappings that have the PW ID of a segment, and not the type of its Mapping.
type otherTypes struct {
	byID  map[pw.ID][]pw.Mapping
	count int
}

// sameType reports whether two FEC elements may name the same pseudowire, as far as their types tell.
func sameType(a, b pw.Type) bool {
	return a == b || a == pw.AnyType || b == pw.AnyType || a == 0 || b == 0
}

// isOtherType reports whether a Mapping is for another pseudowire than the one that its segment holds.
func (s *Segment) isOtherType(m *pw.Message) bool {
	held := &s.remote.mapping
	return s.Kind() == PWid && held.Label != 0 && held.Label != m.Label && !sameType(held.FEC.Type, m.FEC.Type)
}

// hasTypeOf reports whether a message with the segment's key is about its pseudowire. A label, if it names one, decides
// later. So does the type of a message about our own Mapping, which may have changed, or be yet to come.
func (s *Segment) hasTypeOf(m *pw.Message) bool {
	if s.Kind() != PWid || m.NamesLabel() {
		return true
	}
	theirs := sameType(m.FEC.Type, s.remote.mapping.FEC.Type)
	switch m.Kind {
	case pw.KindWithdraw:
		return theirs
	case pw.KindNotification, pw.KindMACWithdraw:
		return theirs || m.FEC.Type == s.local.mapping.FEC.Type
	default:
		return true
	}
}

// retainOtherType keeps a Mapping beside the segment's own, and lets the owner choose between them.
func (t *Table) retainOtherType(s *Segment, m *pw.Message) {
	p := s.peer
	if len(p.otherTypes.byID[s.ID]) >= maxOtherTypes || p.retainedBytes > maxRetainedBytes {
		t.refuseAtOnce(p, m, pw.NoResources)
		return
	}
	p.addOtherType(m.Mapping)
	t.runOrDrop(s)
}

// replaceOtherType drops the retained Mapping that a new one replaces (RFC 5036 A.1.2, LMp.10a).
func (t *Table) replaceOtherType(s *Segment, m *pw.Message) {
	i := s.peer.findOtherType(m.FEC, func(old *pw.Mapping) bool { return old.FEC.Type == m.FEC.Type || old.Label == m.Label })
	if i < 0 {
		return
	}
	old := s.peer.takeOtherType(s.ID, i)
	if old.Label != m.Label {
		t.send(s, s.message(pw.KindRelease, &old), afterCommit)
	}
}

// PreferType gives a FEC 128 segment the peer's Mapping of the wanted type, if that is retained. A segment without a Mapping gets any.
func (t *Table) PreferType(s *Segment, wanted pw.Type) {
	p := s.peer
	if s.Kind() != PWid || len(p.otherTypes.byID[s.ID]) == 0 {
		return
	}
	i := p.findOtherType(s.FEC(0, false), func(m *pw.Mapping) bool { return m.FEC.Type == wanted })
	hasOrAwaitsOne := s.RemoteLabel() != 0 || s.remote.released != nil
	if i < 0 && hasOrAwaitsOne {
		return
	}
	next := p.takeOtherType(s.ID, max(i, 0))
	if s.remote.state == Bound {
		p.addOtherType(s.remote.mapping)
	}
	t.bind(s, &next)
}

// applyToOtherType applies a Withdraw or a status to the retained Mapping that it names, and returns whether there is one.
func (p *Peer) applyToOtherType(m *pw.Message) bool {
	i := p.findOtherType(m.FEC, func(other *pw.Mapping) bool {
		return other.Label == m.Label || !m.NamesLabel() && other.FEC.Type == m.FEC.Type
	})
	if i < 0 || m.Kind != pw.KindWithdraw && m.Kind != pw.KindNotification {
		return false
	}
	p.changeOtherType(m.FEC.ID, i, m)
	return true
}

// applyToAllOtherTypes applies a wildcard Withdraw or status to each retained Mapping that it names.
func (p *Peer) applyToAllOtherTypes(m *pw.Message) {
	for id, others := range p.otherTypes.byID {
		for i, other := range slices.Backward(others) {
			if wildcardCovers(m.FEC, other.FEC) && m.Covers(other.Label) {
				p.changeOtherType(id, i, m)
			}
		}
	}
}

func (p *Peer) changeOtherType(id pw.ID, i int, m *pw.Message) {
	switch {
	case m.Kind == pw.KindWithdraw:
		p.takeOtherType(id, i)
	case m.Kind == pw.KindNotification && m.HasStatus:
		p.otherTypes.byID[id][i].Status = m.Status
	}
}

// findOtherType returns the position of the first retained Mapping with a FEC's PW ID that meets a condition, or -1.
func (p *Peer) findOtherType(fec pw.FEC, condition func(*pw.Mapping) bool) int {
	if p.otherTypes.count == 0 || fec.Form != pw.PWid || fec.Type == pw.MultiSegment {
		return -1
	}
	return slices.IndexFunc(p.otherTypes.byID[fec.ID], func(m pw.Mapping) bool { return condition(&m) })
}

func (p *Peer) addOtherType(m pw.Mapping) {
	all := &p.otherTypes
	if all.byID == nil {
		all.byID = map[pw.ID][]pw.Mapping{}
	}
	all.byID[m.FEC.ID] = append(all.byID[m.FEC.ID], m)
	all.count++
	p.retainedBytes += retainedSize(&m)
}

func (p *Peer) takeOtherType(id pw.ID, i int) pw.Mapping {
	all := &p.otherTypes
	m := all.byID[id][i]
	all.byID[id] = slices.Delete(all.byID[id], i, i+1)
	if len(all.byID[id]) == 0 {
		delete(all.byID, id)
	}
	all.count--
	p.retainedBytes -= retainedSize(&m)
	return m
}

// forgetOtherTypes follows the loss of the session. No frame is sent with these labels, so they are not kept as stale.
func (p *Peer) forgetOtherTypes() {
	for id, others := range p.otherTypes.byID {
		for range others {
			p.takeOtherType(id, 0)
		}
	}
}
