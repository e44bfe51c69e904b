package segment

import (
	"cmp"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
)

const (
	// unansweredTime is how long a Mapping that has no answer keeps its bandwidth.
	unansweredTime = 2 * time.Second
	// briefTime is how long a reservation may last and still be only part of an attempt.
	briefTime = time.Second
	// refusalInterval is how often the refusal of a change is repeated.
	refusalInterval = 10 * time.Second
)

// reservation is a segment's share of the tunnel to its peer.
type reservation struct {
	service pw.Service
	rate    pw.Bandwidth

	since    Time
	lapsesAt Time // It is zero unless the segment awaits an answer.
	// refusedChange is from the peer's last Notification about our rates, if it has sent one.
	refusedChange *RefusedChange
}

// RefusedChange is a PE's answer to a working pseudowire's new rates that it cannot reserve.
type RefusedChange struct {
	Refusal
	InEffect pw.Rates
}

// Reserve counts a segment against its peer's limits, at the rate that we send on
// it. It returns why that cannot be done, or zero. An earlier reservation then stays.
func (t *Table) Reserve(s *Segment, service pw.Service, rate pw.Bandwidth) pw.Code {
	if r := s.reservation; r != nil && r.rate == rate {
		r.lapsesAt = 0
		return 0
	}
	if code := s.peer.Admit(service, rate); code != 0 {
		return code
	}
	t.ReserveRegardless(s, service, rate)
	return 0
}

// ReserveRegardless is Reserve for a segment whose frames flow already, so that it counts even beyond its peer's limits.
func (t *Table) ReserveRegardless(s *Segment, service pw.Service, rate pw.Bandwidth) {
	before := s.reservation
	s.reservation = &reservation{service: service, rate: rate, since: t.Now()}
	s.peer.Reserve(service, rate)
	t.giveBack(s.peer, before)
	s.owner.MarkDirty()
}

// ReserveUntilAnswered is Reserve for a segment whose pseudowire may still lack the answer from its other end.
// Until that comes, it reserves only once, and AwaitAnswer applies.
func (t *Table) ReserveUntilAnswered(s *Segment, service pw.Service, rate pw.Bandwidth, answered bool) pw.Code {
	if answered || s.reservation == nil {
		if code := t.Reserve(s, service, rate); code != 0 {
			return code
		}
	}
	if !answered {
		t.AwaitAnswer(s)
	}
	return 0
}

// AwaitAnswer gives a segment's bandwidth back once it has waited unansweredTime for an answer. The far end may be
// disabled or not provisioned, and others can use the bandwidth meanwhile. The owner calls Reserve again when the answer comes.
func (t *Table) AwaitAnswer(s *Segment) {
	r := s.reservation
	if r == nil || r.rate == 0 {
		return
	}
	r.lapsesAt = cmp.Or(r.lapsesAt, t.Now()+unansweredTime)
	if t.Now() < r.lapsesAt {
		s.owner.SetTimer(r.lapsesAt)
		return
	}
	t.ReserveRegardless(s, r.service, 0)
}

// RequestedRates returns the rates in the peer's Mapping, or zero if there is no Mapping.
func (s *Segment) RequestedRates() pw.Rates {
	m := &s.remote.mapping
	if m.Label == 0 || m.Placement == nil {
		return pw.Rates{}
	}
	return m.Placement.Requested
}

// Reserved reports whether the segment counts against its peer's limits.
func (s *Segment) Reserved() bool { return s.reservation != nil }

// CancelReservation undoes Reserve.
func (t *Table) CancelReservation(s *Segment) {
	if s.reservation == nil {
		return
	}
	t.giveBack(s.peer, s.reservation)
	s.reservation = nil
	s.owner.MarkDirty()
}

// giveBack returns a reservation, which may be nil, to its peer.
func (t *Table) giveBack(p *Peer, r *reservation) {
	if r == nil {
		return
	}
	p.Return(r.service, r.rate)
	if p.TakeRelief() {
		t.relief.due = true
		if t.Now() >= r.since+briefTime {
			t.relief.backOff = 0
			t.relief.notBefore = 0
		}
	}
}

// relief times the retries that follow when bandwidth has been freed. Attempts that fail free
// bandwidth too, and two could wake each other for ever. So for brief reservations there is a back-off.
type relief struct {
	due       bool
	backOff   uint8
	notBefore Time
}

func (r *relief) deadline() Time {
	if !r.due {
		return engine.Never
	}
	return r.notBefore
}

// TakeRelief reports whether bandwidth has been freed that something was refused for, and it is time to retry.
func (t *Table) TakeRelief() bool {
	r := &t.relief
	if r.deadline() > t.Now() {
		return false
	}
	if t.Now() > r.notBefore+maxBackOff {
		r.backOff = 0
	}
	*r = relief{backOff: min(r.backOff+1, MaxTries), notBefore: t.BackOff(HintInterval, r.backOff)}
	return true
}

// RefuseChange tells the peer that the new rates in its Mapping cannot be reserved. RFC 7267 §4.2 knows only a Release,
// which would take a working pseudowire down. So we send an advisory Notification, with the rates that stay in effect.
// The owner calls this on every run. An mspw is told until it goes back to those rates, since a restart may lose the message.
func (t *Table) RefuseChange(s *Segment, refused RefusedChange) {
	if s.peer.MultiSegment {
		s.owner.SetTimer(t.Now() + refusalInterval)
	}
	if s.peer.MultiSegment || s.HasEvent(MappingChanged) {
		t.RelayRefusedChange(s, refused)
	}
}

// RelayRefusedChange sends that Notification once.
func (t *Table) RelayRefusedChange(s *Segment, refused RefusedChange) {
	if s.Kind() == Static || s.RemoteLabel() == 0 {
		return
	}
	t.RememberFailure(s)
	m := s.refusalMessage(pw.KindNotification, &s.remote.mapping, refused.Refusal)
	m.Label = 0
	m.Placement = &pw.Placement{Requested: refused.InEffect}
	t.send(s, m, s.nextTurn())
}

// receiveRefusedChange applies the Notification that RefuseChange sends.
func (s *Segment) receiveRefusedChange(m *pw.Message, why Refusal) {
	if s.Side == Standard && s.reservation != nil {
		s.reservation.refusedChange = &RefusedChange{Refusal: why, InEffect: m.Requested()}
		s.events |= ChangeRefused
	}
}

// RefusedChange returns what the event ChangeRefused is about, or nil if there is no such event.
// The owner must ask before it changes the segment's reservation.
func (s *Segment) RefusedChange() *RefusedChange {
	if !s.HasEvent(ChangeRefused) || s.reservation == nil {
		return nil
	}
	return s.reservation.refusedChange
}
