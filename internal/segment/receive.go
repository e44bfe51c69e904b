package segment

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// Receive applies a peer's message. It ignores one from a peer that has no session, except a static segment's status.
func (t *Table) Receive(m *pw.Message) {
	p := t.peers[m.Peer]
	if p == nil || !p.Up() && m.FEC.Form != pw.Static {
		return
	}
	switch {
	case m.Echo != nil:
		t.receiveEchoLabels(p, *m.Echo)
	case m.FEC.Form == 0:
	case m.Kind == pw.KindNotification && m.Code == pw.EndOfLIB:
		t.receiveEndOfLIB(p, m.FEC)
	case m.Kind == pw.KindMACWithdraw:
		t.relayMACWithdraw(p, m)
	case m.FEC.IsWildcard():
		t.receiveWildcard(p, m)
	case m.Kind == pw.KindMapping:
		t.receiveMapping(p, m)
	default:
		t.receiveOther(p, m)
	}
}

// receiveOther applies a message about one FEC that is not a Mapping.
func (t *Table) receiveOther(p *Peer, m *pw.Message) {
	s := p.find(m)
	switch m.Kind {
	case pw.KindWithdraw:
		// RFC 5036 A.1.5, LWd.2. RFC 8077 §7.2 would leave a Wrong C-Bit unanswered, but FRR waits for the Release.
		t.reply(p, m, pw.KindRelease, 0)
	case pw.KindRelease:
		t.labels.Released(m.Label, m.Peer, t.Now())
	case pw.KindRequest:
		if s == nil || s.owner == nil {
			t.reply(p, m, pw.KindNotification, pw.NoRoute) // RFC 5036 A.1.1, LRq.5
			return
		}
	}
	forOtherType := p.applyToOtherType(m)
	if s != nil && !forOtherType && s.hasTypeOf(m) {
		t.apply(s, m)
	}
}

// relayMACWithdraw passes a MAC Address Withdraw through a cross-connect, under the next segment's FEC (RFC 4762 §6.2).
// A U-PE learns no addresses, so it has none to forget.
func (t *Table) relayMACWithdraw(p *Peer, m *pw.Message) {
	if m.FEC.IsWildcard() {
		return
	}
	s := p.find(m)
	if s == nil || s.stitched == nil || !s.hasTypeOf(m) {
		return
	}
	next := s.stitched
	if next.Kind() == Static || next.local.state != Advertised {
		return
	}
	relayed := pw.Message{Kind: pw.KindMACWithdraw, Peer: next.Peer, MACs: m.MACs}
	relayed.FEC = next.local.mapping.FEC
	t.send(next, relayed, next.nextTurn())
}

// find returns the segment that a message other than a Mapping is about, or nil.
func (p *Peer) find(m *pw.Message) *Segment {
	key := keyOf(m)
	s := p.index.get(key)
	if s == nil && key.AI != "" && m.Kind != pw.KindWithdraw {
		// Vendors differ on which end's identifiers come first in these messages.
		key.AI = key.AI.Swapped()
		s = p.index.get(key)
	}
	return s
}

// apply applies a message other than a Mapping to one segment.
func (t *Table) apply(s *Segment, m *pw.Message) {
	why := Refusal{Code: m.Code, At: cmp.Or(m.SwitchPoints.Last().Name(), m.Peer)}
	switch m.Kind {
	case pw.KindWithdraw:
		if !m.Covers(s.RemoteLabel()) {
			return // RFC 5036 A.1.5, LWd.3
		}
		t.unbind(s, why)
	case pw.KindRelease:
		t.receiveRelease(s, m, why)
	case pw.KindRequest:
		t.receiveRequest(s, m)
	case pw.KindAbort:
		t.receiveAbort(s, m)
	case pw.KindNotification:
		if m.Code == pw.NoBandwidth {
			s.receiveRefusedChange(m, why)
		}
		t.receiveNotification(s, m)
	}
	t.runOrDrop(s)
}

// runOrDrop runs a segment's owner. It drops a segment that has neither an owner nor a Mapping to retain.
func (t *Table) runOrDrop(s *Segment) {
	switch {
	case s.owner != nil:
		s.owner.Run()
	case s.RemoteLabel() == 0 && !s.Closed():
		t.drop(s)
	}
}

// receiveWildcard applies a message to every segment that it names (RFC 8077 §6.3.2 and §6.5, RFC 6667).
func (t *Table) receiveWildcard(p *Peer, m *pw.Message) {
	switch m.Kind {
	case pw.KindMapping:
		// FRR's answer to a Label Request has no PW ID. We match it by its label, and take the rest from the Mapping that we released.
		if s := p.requested[m.Label]; s != nil {
			t.bind(s, s.remote.released)
			s.owner.Run()
		}
	case pw.KindRequest:
		t.receiveWildcardRequest(p, m)
	case pw.KindWithdraw:
		t.reply(p, m, pw.KindRelease, 0)
		t.applyToAll(p, m)
	case pw.KindRelease:
		t.labels.Released(m.Label, m.Peer, t.Now())
		t.applyToAll(p, m)
	case pw.KindNotification:
		t.applyToAll(p, m)
	}
}

func (t *Table) applyToAll(p *Peer, m *pw.Message) {
	p.applyToAllOtherTypes(m)
	for _, s := range slices.Clone(p.segments) {
		named, inUse := s.RemoteFEC(), s.RemoteLabel() != 0
		if m.Kind == pw.KindRelease {
			named = s.local.mapping.FEC
			inUse = s.local.state == Advertised || len(s.local.withdrawals()) > 0
		}
		if inUse && !s.Closed() && s.Kind() != Static && wildcardCovers(m.FEC, named) {
			t.apply(s, m)
		}
	}
}

// receiveWildcardRequest answers a Typed Wildcard Label Request with our Mappings and an End-of-LIB (RFC 5918, RFC 5919).
func (t *Table) receiveWildcardRequest(p *Peer, m *pw.Message) {
	if m.FEC.Scope != pw.ByType {
		t.reply(p, m, pw.KindNotification, pw.NoRoute)
		return
	}
	answered := p.capabilities.EndOfLIB
	for _, s := range p.segments {
		if s.Kind() != Static && s.local.state == Advertised && wildcardCovers(m.FEC, s.local.mapping.FEC) {
			t.sendMapping(s, m.Request, s.nextTurn())
			answered = true
		}
	}
	t.sendEndOfLIB(p, m.FEC.Form, m.FEC.Type)
	if !answered {
		t.reply(p, m, pw.KindNotification, pw.NoRoute)
	}
}

// wildcardCovers reports whether a wildcard FEC element names the pseudowire that has the given one.
func wildcardCovers(wildcard, fec pw.FEC) bool {
	switch {
	case wildcard.Form == pw.Wildcard:
		return true
	case wildcard.Form != fec.Form:
		return false
	case wildcard.Scope == pw.ByType:
		return wildcard.Type == pw.AnyType || wildcard.Type == fec.Type
	}
	return wildcard.Group == fec.Group && fec.Type != pw.MultiSegment
}
