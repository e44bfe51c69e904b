package segment

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// This file applies the peer's Label Releases. One may answer a Withdraw of ours, or
// give back the label in use. If it names no label, we have to work out which it does.

const (
	// promptAnswerTime is how long after a Withdraw a Release is taken for its answer without doubt.
	promptAnswerTime = time.Second
	// maxWithdrawals bounds the Withdraws whose answers one segment waits for. A further one has the oldest forgotten.
	maxWithdrawals = 8
)

// withdrawal is a Label Withdraw of ours that the peer has not answered.
type withdrawal struct {
	sent        Time
	label       pw.Label
	typ         pw.Type
	controlWord bool
	// optional says that it was a Wrong C-Bit Withdraw. RFC 8077 §7.2 leaves that unanswered, but some routers answer it.
	optional bool
}

func (l *local) withdrawals() []withdrawal {
	if l.unanswered == nil {
		return nil
	}
	return l.unanswered.withdrawals
}

// awaitRelease records that a Label Withdraw is outstanding (RFC 5036 A.2.3, SWd.2).
func (l *local) awaitRelease(why Refusal, now Time) {
	if len(l.withdrawals()) == maxWithdrawals {
		l.withdrawAnswered(0)
	}
	fec := &l.mapping.FEC
	w := withdrawal{sent: now, label: l.mapping.Label, typ: fec.Type, controlWord: fec.ControlWord, optional: why.Code == pw.WrongCBit}
	l.awaiting().withdrawals = append(l.withdrawals(), w)
}

// withdrawAnswered deletes the record of an outstanding Label Withdraw (RFC 5036 A.1.4, LRl.4), and returns it.
func (l *local) withdrawAnswered(i int) withdrawal {
	w := l.unanswered.withdrawals[i]
	l.unanswered.withdrawals = slices.Delete(l.unanswered.withdrawals, i, i+1)
	return w
}

// AwaitingRelease reports whether the peer has yet to answer a Label Withdraw that it must answer.
func (s *Segment) AwaitingRelease() bool {
	return slices.ContainsFunc(s.local.withdrawals(), func(w withdrawal) bool { return !w.optional })
}

// receiveRelease applies a Label Release (RFC 5036 A.1.4).
func (t *Table) receiveRelease(s *Segment, m *pw.Message, why Refusal) {
	if i := t.answeredWithdrawal(s, m); i >= 0 {
		w := s.local.withdrawAnswered(i)
		t.labels.Released(w.label, s.Peer, t.Now())
		isLate := t.Now() > w.sent+promptAnswerTime
		if isLate && !m.NamesLabel() && s.local.hasFECOf(m) {
			t.sendMapping(s, 0, s.nextTurn()) // If the peer did mean the label in use, it now gets that back.
		}
		return
	}
	if !m.FEC.IsWildcard() && !m.NamesLabel() && s.Kind() == PWid && !sameType(m.FEC.Type, s.local.mapping.FEC.Type) {
		return
	}
	for !m.NamesLabel() && len(s.local.withdrawals()) > 0 {
		t.labels.Released(s.local.withdrawAnswered(0).label, s.Peer, t.Now())
	}
	if s.local.state != Advertised || !m.Covers(s.LocalLabel()) {
		return
	}
	if s.Side == Standard && t.Now() < s.local.crossesUntil {
		// If the peer gets our repeated Mapping after it has sent this Release, it takes the label for a new one.
		s.local.awaitRelease(Refusal{}, t.Now())
		t.send(s, s.message(pw.KindWithdraw, &s.local.mapping), afterCommit)
	}
	t.labels.Free(s.LocalLabel(), t.Now())
	s.local.releaseReceived(t)
	s.changed()
	s.events |= ReleaseReceived
	s.refusal = why
	if s.Side != Standard {
		s.end()
	}
}

// answeredWithdrawal returns the position of the Withdraw that a Release answers, or -1.
func (t *Table) answeredWithdrawal(s *Segment, m *pw.Message) int {
	return slices.IndexFunc(s.local.withdrawals(), func(w withdrawal) bool {
		switch {
		case m.NamesLabel():
			return m.Label == w.label
		case m.FEC.IsWildcard():
			return false // We withdraw by no wildcard, so this Release is about every label.
		case s.Kind() == PWid && !sameType(m.FEC.Type, w.typ):
			return false
		case !w.optional || m.Code == pw.WrongCBit:
			return true
		}
		// An answer comes soon, and repeats the Withdraw's FEC (RFC 8077 §6.2.3). Our next Mapping has another C-bit.
		return m.FEC.ControlWord == w.controlWord && t.Now() <= w.sent+requestTime
	})
}

// hasFECOf reports whether we advertise a label with the PW type and the C-bit that a message has.
func (l *local) hasFECOf(m *pw.Message) bool {
	fec := &l.mapping.FEC
	return l.state == Advertised && sameType(m.FEC.Type, fec.Type) && m.FEC.ControlWord == fec.ControlWord
}
