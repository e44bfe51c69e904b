package segment

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// requestTime is how long a Label Request may wait for a label before it is declined.
const requestTime = 3 * time.Second

// Advertise makes want our Mapping for a segment, and gives it a label. It sends
// only what has changed, and returns false if no label is free. On ms-pw the
// priority is the segment's LocalPriority, not the one in want.
func (t *Table) Advertise(s *Segment, want pw.Mapping) bool {
	if s.Form == pw.Static {
		t.advertiseStatic(s, want)
		return true
	}
	if !t.Wanted(s, want.Status, want.HasStatus) {
		return true
	}
	if s.Local.Label != 0 && s.Side == Provisioned && s.peer.up && reshaped(&s.Local, &want) {
		// The peer may hold frames of the old shape, so the new one gets a new label.
		var why Refusal
		if s.Local.FEC.ControlWord && !want.FEC.ControlWord && s.Remote.Label != 0 && !s.Remote.FEC.ControlWord {
			why.Code = pw.WrongCBit // RFC 8077 §7.2
		}
		t.Withdraw(s, why)
	}
	want.Label = s.Local.Label
	if want.Label != 0 && want.Equal(&s.Local) {
		return true
	}
	if want.Label == 0 {
		if want.Label = t.labels.allocate(s, t.Now); want.Label == 0 {
			t.Due(s.Owner, t.Now+time.Second)
			return false
		}
	}
	s.Local, s.told, s.toldAt = want, true, 0
	t.change(s)
	t.sendMapping(s, s.request, true)
	s.Asked, s.request = false, 0
	return true
}

// reshaped reports whether two Mappings differ in more than their description.
func reshaped(a, b *pw.Mapping) bool {
	return a.FEC != b.FEC || a.Params != b.Params && a.Params.Without(pw.ParamDescription) != b.Params.Without(pw.ParamDescription)
}

// Wanted reports whether a segment with the given status should have a label,
// and withdraws it if not. Without the status TLV, that is how a fault is shown.
func (t *Table) Wanted(s *Segment, status pw.Status, statusTLV bool) bool {
	switch {
	case s.Form == pw.Static:
	case (s.plain || !statusTLV) && status&pw.Fault != 0:
		t.Withdraw(s, Refusal{})
		return false
	case s.Released && !t.Due(s.Owner, s.retryAt):
		return false
	}
	s.Released = false
	return true
}

func (t *Table) advertiseStatic(s *Segment, want pw.Mapping) {
	want.Label, want.Status = pw.Label(s.ID), s.Local.Status
	if !want.Equal(&s.Local) {
		s.Local = want
		t.change(s)
	}
}

// SetStatic gives a static segment the Mapping that its peer would have sent.
func (t *Table) SetStatic(s *Segment, remote pw.Mapping) {
	remote.Status, remote.HasStatus = s.Remote.Status, true
	t.setRemote(s, &remote)
}

// Signal tells the peer a segment's status, and on ms-pw its priority, if either
// has changed. at is the S-PE that set the status, if any did.
func (t *Table) Signal(s *Segment, status pw.Status, priority uint8, at pw.RouterID) {
	// A Mapping carries a status, but only a Notification can say which S-PE has the fault.
	located := s.Path == 0 && s.Side != Provisioned || status&pw.PSNFault == 0 || at == 0 || at == s.toldAt
	if s.Rx().Label == 0 || s.told && s.Local.Status == status && s.LocalPriority == priority && located {
		return
	}
	if !s.told || s.LocalPriority != priority {
		t.TouchLater(s.Owner)
	}
	t.noteStatus(s.Local.Status, status)
	if t.Rushing() && s.Path != 0 && located && (status^s.Local.Status)&^(pw.Standby|pw.RequestSwitchover) == 0 {
		// Both ends move by the faults alone. What they then say of their choice can follow.
		s.LocalPriority, s.told = priority, false
		t.Due(s.Owner, t.alarms.until)
		return
	}
	s.Local.Status, s.LocalPriority, s.told, s.toldAt = status, priority, true, at
	if !s.plain && s.Rx().HasStatus {
		t.sendStatus(s, at)
	}
}

// Told reports whether the peer has been told the segment's status.
func (s *Segment) Told() bool { return s.told }

func (t *Table) sendStatus(s *Segment, at pw.RouterID) {
	m := pw.Message{Kind: pw.KindNotification, Peer: s.Peer, Mapping: pw.Mapping{FEC: s.Rx().FEC}}
	switch ms := s.Rx().MS(); {
	case ms == nil:
	case t.Pending(s) || len(t.placements) >= maxReused:
		m.Placement = new(s.naming(*ms))
	default: // a fail-over should not wait for fresh memory
		t.placements = append(t.placements, s.naming(*ms))
		m.Placement = &t.placements[len(t.placements)-1]
	}
	m.Code, m.Status, m.HasStatus, m.SwitchPoints = pw.PWStatus, s.Local.Status, true, s.peer.naming(at)
	if s.Form == pw.Static {
		m.FEC, m.Label = s.Remote.FEC, s.Remote.Label // it travels in band (RFC 6478)
		m.FEC.ID = s.ID
	}
	t.send(s, m, t.Pending(s))
}

// SignalAgain asks the source of an ms-pw path for a new attempt.
func (t *Table) SignalAgain(s *Segment) {
	m := t.message(s, pw.KindNotification, s.Rx())
	m.Label, m.Code = 0, pw.SignalAgain
	t.send(s, m, t.Pending(s))
}

// Withdraw takes our label back, if the segment has one that was signalled.
func (t *Table) Withdraw(s *Segment, why Refusal) {
	if s.Local.Label == 0 || s.Form == pw.Static {
		return
	}
	if s.peer.up {
		s.withdrawn = s.Local.Label
		t.send(s, t.refusal(s, pw.KindWithdraw, &s.Local, why), true)
	}
	t.free(s, false)
}

// Release gives the peer's label back, if the segment has one.
func (t *Table) Release(s *Segment, why Refusal) {
	if s.Remote.Label == 0 || s.Form == pw.Static {
		return
	}
	t.send(s, t.refusal(s, pw.KindRelease, &s.Remote, why), true)
	if s.Side == Provisioned && s.Owner != nil {
		former := s.Remote
		s.former, s.refused = &former, why.Code != 0 && why.At == t.RouterID
	}
	t.end(s, why)
}

// Owed reports whether we released the peer's label in good order and have not asked for it since.
func (s *Segment) Owed() bool {
	return s.former != nil && !s.refused && s.peer.requested[s.former.Label] != s
}

// Request asks the peer for its label (RFC 8077 §7.3), unless it has just been asked.
func (t *Table) Request(s *Segment, typ pw.Type) {
	if s.Form == pw.Static || !s.peer.up || t.Now < s.quietTill {
		return
	}
	s.quietTill = t.Now + requestTime
	if s.former != nil {
		s.peer.requested[s.former.Label] = s
	}
	fec := s.FEC(typ, true)
	fec.AI = fec.AI.Swapped() // as in the Mapping that we want
	t.send(s, pw.Message{Kind: pw.KindRequest, Peer: s.Peer, Mapping: pw.Mapping{FEC: fec}}, true)
}

func (t *Table) forget(s *Segment) {
	if s.former != nil && s.peer.requested[s.former.Label] == s {
		delete(s.peer.requested, s.former.Label)
	}
	s.former = nil
}

// Answer answers the peer's Label Request, if there is one. With no label to
// give, it waits a little if one is on its way.
func (t *Table) Answer(s *Segment, coming bool) {
	switch {
	case !s.Asked:
	case s.Local.Label != 0:
		t.sendMapping(s, s.request, t.Pending(s))
		s.Asked, s.request = false, 0
	case !coming || t.Due(s.Owner, s.askedAt+requestTime):
		t.decline(s)
	}
}

func (t *Table) decline(s *Segment) {
	if s.Asked {
		t.send(s, pw.Message{Kind: pw.KindNotification, Peer: s.Peer, Code: pw.NoRoute, Request: s.request}, true)
		s.Asked, s.request = false, 0
	}
}

// replay repeats, on a new session, what a segment has told its peer.
func (t *Table) replay(s *Segment) {
	switch {
	case s.Form == pw.Static:
	case s.Local.Label != 0:
		s.toldAt = 0
		t.sendMapping(s, 0, t.Pending(s))
	case s.told:
		t.sendStatus(s, 0)
	}
}

func (t *Table) sendMapping(s *Segment, request pw.MessageID, hold bool) {
	m := pw.Message{Kind: pw.KindMapping, Peer: s.Peer, Mapping: s.Local, Request: request}
	if ms := m.MS(); ms != nil && ms.Priority != s.LocalPriority {
		placement := *m.Placement
		placement.MS.Priority, m.Placement = s.LocalPriority, &placement
	}
	t.send(s, m, hold)
}

func (t *Table) sendEndOfLIB(p *Peer, form pw.Form) {
	if p.capabilities.EndOfLIB {
		fec := pw.FEC{Form: form, Scope: pw.ByType, Type: pw.AnyType}
		t.sendTo(p, pw.Message{Kind: pw.KindNotification, Peer: p.Config.Address, Code: pw.EndOfLIB, Mapping: pw.Mapping{FEC: fec}}, true)
	}
}

// message starts a message about one of a segment's Mappings.
func (t *Table) message(s *Segment, kind pw.Kind, about *pw.Mapping) pw.Message {
	m := pw.Message{Kind: kind, Peer: s.Peer, Mapping: pw.Mapping{FEC: about.FEC, Label: about.Label}}
	if ms := about.MS(); ms != nil {
		m.Placement = new(s.naming(*ms))
	}
	return m
}

// naming returns the MS-PW TLV by which our messages name an ms-pw segment.
func (s *Segment) naming(ms pw.MSPW) pw.Placement {
	if ms.Path, ms.Priority, ms.Flags = s.Path, s.LocalPriority, ms.Flags&^pw.Reverse; s.Side == Theirs {
		ms.Flags |= pw.Reverse
	}
	return pw.Placement{MS: ms}
}

func (t *Table) refusal(s *Segment, kind pw.Kind, about *pw.Mapping, why Refusal) pw.Message {
	m := t.message(s, kind, about)
	if m.Code = why.Code; why.Code != 0 && why.Code != pw.WrongCBit {
		m.SwitchPoints = s.peer.naming(why.At)
	}
	return m
}

// naming returns an SP-PE TLV that names a PE. The last one is kept, for a mass of messages names the same.
func (p *Peer) naming(at pw.RouterID) pw.SwitchPoints {
	if at == 0 {
		return ""
	}
	if p.named != at {
		p.named, p.name = at, pw.SwitchPoints("").With(pw.SwitchPoint{Address: at})
	}
	return p.name
}

// answer replies to a message with no regard to any segment.
func (t *Table) answer(p *Peer, to *pw.Message, kind pw.Kind, code pw.Code) {
	m := pw.Message{Kind: kind, Peer: to.Peer, Code: code, Request: to.Request}
	if kind == pw.KindRelease {
		m.FEC, m.Label, m.Request = to.FEC, to.Label, 0
	}
	if ms := to.MS(); ms != nil && p.MultiSegment && kind == pw.KindRelease {
		m.Placement = &pw.Placement{MS: *ms}
		if m.Placement.MS.Flags ^= pw.Reverse; code != 0 {
			m.SwitchPoints = p.naming(t.RouterID)
		}
	}
	t.sendTo(p, m, true)
}

// Send sends a message that concerns no segment. A Label Request keeps its
// place behind any Release, or it would draw the Mapping that is being released.
func (t *Table) Send(m pw.Message) {
	if p := t.peers[m.Peer]; p != nil && (m.MS() == nil || p.MultiSegment) {
		t.sendTo(p, m, m.Kind == pw.KindRequest)
	}
}

// send queues a message. One that is held waits for the next batch, and the
// segment's later messages wait behind it.
func (t *Table) send(s *Segment, m pw.Message, hold bool) {
	switch {
	case s.Form == pw.Static:
		t.urgent.Messages = append(t.urgent.Messages, m)
		return
	case s.Side != Provisioned && !s.peer.MultiSegment:
		return
	case hold && s.peer.up:
		t.change(s)
	}
	t.sendTo(s.peer, m, hold)
}

func (t *Table) sendTo(p *Peer, m pw.Message, hold bool) {
	switch {
	case !p.up:
	case hold:
		t.next.held = append(t.next.held, held{m, p, p.session})
		t.backlog++
	default:
		t.urgent.Messages = append(t.urgent.Messages, m)
	}
}
