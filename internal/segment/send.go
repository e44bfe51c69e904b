package segment

import "github.com/mspw/mspw/internal/pw"

// turn says when a message may be sent.
type turn uint8

const (
	atOnce      turn = iota
	afterCommit      // It waits until the next batch is committed and installed.
)

// nextTurn returns the turn of a message that needs no commit itself, but must not overtake one about the same segment.
func (s *Segment) nextTurn() turn {
	if s.Pending() {
		return afterCommit
	}
	return atOnce
}

// send sends a message about a segment. If it waits for a commit, the segment's later messages wait behind it.
func (t *Table) send(s *Segment, m pw.Message, when turn) {
	if s.Kind() == Static {
		t.Engine.Send(m) // It travels in band, and needs no session.
		return
	}
	if s.Side != Standard && !s.peer.MultiSegment {
		return
	}
	if when == afterCommit && s.peer.Up() {
		s.changed()
	}
	t.sendTo(s.peer, m, when)
}

// sendTo sends a message on a peer's session. Without a session it drops the message.
func (t *Table) sendTo(p *Peer, m pw.Message, when turn) {
	if !p.capabilities.PathSummary {
		m.Summary = nil // The peer had the capability in an earlier session, but has none now.
	}
	switch {
	case !p.Up():
	case when == afterCommit:
		t.Engine.SendAfterCommit(m, p.session)
	default:
		t.Engine.Send(m)
	}
}

// SendHint sends a retry hint, which is about no segment: "signal again", or a
// Label Request. A Request waits behind our Releases, or the peer would answer
// it with the very Mapping that we are releasing.
func (t *Table) SendHint(m pw.Message) {
	p := t.peers[m.Peer]
	switch {
	case p == nil, m.MS() != nil && !p.MultiSegment:
	case m.Kind == pw.KindRequest:
		t.sendTo(p, m, afterCommit)
	default:
		t.sendTo(p, m, atOnce)
	}
}

func (t *Table) sendMapping(s *Segment, request pw.MessageID, when turn) {
	m := pw.Message{Kind: pw.KindMapping, Peer: s.Peer, Mapping: s.local.mapping, Request: request}
	if ms := m.MS(); ms != nil && ms.Priority != s.local.priority {
		m.Placement = new(*m.Placement)
		m.Placement.MS.Priority = s.local.priority
	}
	t.send(s, m, when)
}

// reply answers a message with a Release or a Notification, whether or not it is about a segment of ours.
func (t *Table) reply(p *Peer, to *pw.Message, kind pw.Kind, code pw.Code) {
	m := pw.Message{Kind: kind, Peer: to.Peer, Code: code}
	if kind != pw.KindRelease {
		m.Request = to.Request
		t.sendTo(p, m, afterCommit)
		return
	}
	m.FEC = to.FEC
	m.Label = to.Label
	m.NamesLabelZero = to.NamesLabelZero
	if ms := to.MS(); ms != nil && p.MultiSegment {
		m.Placement = &pw.Placement{MS: *ms}
		m.Placement.MS.Flags ^= pw.Reverse
		if code != 0 {
			m.SwitchPoints = p.switchPointOf(t.RouterID)
		}
	}
	t.sendTo(p, m, afterCommit)
}

// message starts a message about one of the segment's Mappings.
func (s *Segment) message(kind pw.Kind, about *pw.Mapping) pw.Message {
	m := pw.Message{Kind: kind, Peer: s.Peer, Mapping: pw.Mapping{FEC: about.FEC, Label: about.Label}}
	if ms := about.MS(); ms != nil {
		m.Placement = new(s.placement(*ms))
	}
	return m
}

// refusalMessage returns a Withdraw or a Release with the reason, and with the PE that decided so.
func (s *Segment) refusalMessage(kind pw.Kind, about *pw.Mapping, why Refusal) pw.Message {
	m := s.message(kind, about)
	m.Code = why.Code
	if why.Code != 0 && why.Code != pw.WrongCBit {
		m.SwitchPoints = s.peer.switchPointOf(why.At)
	}
	return m
}

// placement returns the MS-PW TLV by which our messages name an ms-pw segment.
func (s *Segment) placement(ms pw.MSPW) pw.Placement {
	ms.Path = s.Path
	ms.Priority = s.local.priority
	ms.Flags &^= pw.Reverse
	if s.Side == Upstream {
		ms.Flags |= pw.Reverse
	}
	return pw.Placement{MS: ms}
}

// switchPointOf returns an SP-PE TLV that names a PE, or none for zero. The peer
// keeps the last one, because the messages of a mass fail-over all name the same PE.
func (p *Peer) switchPointOf(address pw.RouterID) pw.SwitchPoints {
	if address == 0 {
		return ""
	}
	if p.lastNamed != address {
		p.lastNamed = address
		p.lastSwitchPoint = pw.SwitchPoints("").With(pw.SwitchPoint{Address: address})
	}
	return p.lastSwitchPoint
}
