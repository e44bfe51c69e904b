package segment

import (
	"errors"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// requestTime is how long a Label Request may go unanswered, in either direction.
	requestTime = 3 * time.Second
	// firstReleaseBackOff is how long we first wait to advertise again after the peer has released our label.
	firstReleaseBackOff = time.Second
	// noLabelRetry is how soon an owner runs again when no label was free.
	noLabelRetry = time.Second
)

// ErrNoLabel says that no local label is free.
var ErrNoLabel = errors.New("no label is free")

// LocalState is the state of our Mapping on a segment.
//
//	Idle           → Advertised      we send a Mapping
//	Advertised     → Idle            we withdraw it
//	Advertised     → ReleasedByPeer  the peer releases it
//	ReleasedByPeer → Idle            the back-off ends, the peer sends a Label Request or a Mapping, or a session starts
type LocalState uint8

// The states. Invariant: the segment has a local label in Advertised, and only then.
const (
	Idle LocalState = iota
	Advertised
	ReleasedByPeer
)

func (s LocalState) String() string { return [...]string{"idle", "advertised", "released by peer"}[s] }

// local is what we have told the peer, and what it has asked of us.
type local struct {
	mapping pw.Mapping // Without a label, only its status counts.

	// retryAt ends the back-off in ReleasedByPeer. Each Release in a row doubles the back-off.
	retryAt  Time
	releases uint8

	state        LocalState
	priority     uint8 // Only a Path has one.
	statusSent   bool
	statusOrigin pw.RouterID // The S-PE that our last status named.

	// withdrawn is the label whose Release we wait for. We may advertise another meanwhile.
	withdrawn pw.Label
	request   labelRequest
}

// labelRequest is the peer's last Label Request.
type labelRequest struct {
	received Time
	id       pw.MessageID
	pending  bool
}

// advertise records the Mapping that we send, which carries a status (RFC 5036 A.2.1, SL.5).
func (l *local) advertise(m pw.Mapping) {
	l.state = Advertised
	l.mapping = m
	l.statusSent = true
	l.statusOrigin = 0
}

// assignStatic records a static segment's label and parameters, for which no Mapping is sent (RFC 8077 §4).
func (l *local) assignStatic(m pw.Mapping) {
	l.state = Advertised
	l.mapping = m
}

// withdraw takes our label out of use, without waiting for the Release (RFC 5036 A.1.14, note 1).
func (l *local) withdraw() {
	l.state = Idle
	l.mapping.Label = 0
	l.statusSent = false
}

// awaitRelease records that a Label Withdraw is outstanding (RFC 5036 A.2.3, SWd.2).
func (l *local) awaitRelease() { l.withdrawn = l.mapping.Label }

// withdrawAnswered deletes the record of the outstanding Label Withdraw (RFC 5036 A.1.4, LRl.4).
func (l *local) withdrawAnswered() { l.withdrawn = 0 }

// releaseReceived takes our label out of use (RFC 5036 A.1.4, LRl.11), and starts the back-off before we advertise again.
func (l *local) releaseReceived(t *Table) {
	l.state = ReleasedByPeer
	l.mapping.Label = 0
	l.statusSent = false
	if t.Now() > l.retryAt+maxBackOff {
		l.releases = 0
	}
	l.retryAt = t.BackOff(firstReleaseBackOff, l.releases)
	l.releases = min(l.releases+1, MaxTries)
}

// endBackOff lets us advertise again after a Release. RFC 5036 A.1.4, note 1, would
// have us wait for a Label Request. We also try unasked, in case the peer sends none.
func (l *local) endBackOff() {
	if l.state == ReleasedByPeer {
		l.state = Idle
	}
}

// requestReceived marks a Label Request as pending (RFC 5036 A.1.1, LRq.8). A peer that asks wants our Mapping now.
func (l *local) requestReceived(id pw.MessageID, now Time) {
	l.request = labelRequest{received: now, id: id, pending: true}
	l.endBackOff()
}

// requestAnswered deletes the record of the Label Request (RFC 5036 A.2.1, SL.7).
func (l *local) requestAnswered() { l.request = labelRequest{} }

// requestAborted says that the Label Request needs no answer (RFC 5036 A.1.3, LAbR.11).
func (l *local) requestAborted() { l.request.pending = false }

// sessionLost forgets what was outstanding on the session. Our label stays (RFC 3478 §3.3).
func (l *local) sessionLost() {
	l.requestAborted()
	l.withdrawAnswered()
}

// sessionStarted forgets the Releases of earlier sessions, so that every enabled pseudowire is advertised (RFC 8077 §6.3.1).
func (l *local) sessionStarted() {
	l.endBackOff()
	l.releases = 0
}

// LocalState returns the state of our Mapping.
func (s *Segment) LocalState() LocalState { return s.local.state }

// Local returns our Mapping. Unless the state is Advertised, it has no label and only its status counts.
func (s *Segment) Local() pw.Mapping { return s.local.mapping }

// LocalLabel returns the label in our Mapping, or zero.
func (s *Segment) LocalLabel() pw.Label { return s.local.mapping.Label }

// AwaitingRelease reports whether the peer has yet to answer our Label Withdraw.
func (s *Segment) AwaitingRelease() bool { return s.local.withdrawn != 0 }

// RequestPending reports whether the peer's Label Request waits for an answer.
func (s *Segment) RequestPending() bool { return s.local.request.pending }

// Advertise makes want our Mapping for a segment, and gives it a label (RFC 5036
// A.2.1). It sends nothing if the peer has that Mapping already, if the back-off
// after a Release is still running, or if the withdraw method forbids a label.
// On ms-pw the Mapping carries the segment's priority, not the one in want.
// The table also fills in the summary, and takes only the required size from want's.
func (t *Table) Advertise(s *Segment, want pw.Mapping) error {
	if s.Kind() == Static {
		t.advertiseStatic(s, want)
		return nil
	}
	if (s.remote.withdrawMethod || !want.HasStatus) && want.Status&pw.Fault != 0 {
		t.Withdraw(s, Refusal{}) // RFC 8077 §6.3.1
		return nil
	}
	t.EndBackOffWhenDue(s)
	if s.local.state == ReleasedByPeer {
		return nil
	}
	t.withdrawIfFramesChange(s, &want)

	want.Label = s.local.mapping.Label
	if s.local.state == Advertised && want.Equal(&s.local.mapping) {
		return nil
	}
	if s.local.state == Idle {
		want.Label = t.labels.Allocate(s, s.Peer, t.Now())
	}
	if want.Label == 0 {
		s.owner.SetTimer(t.Now() + noLabelRetry) // RFC 5036 A.2.1, SL.13
		return ErrNoLabel
	}
	var required pw.PacketSize
	if want.Summary != nil {
		required = want.Summary.Required
	}
	want.Summary = nil
	if want.HasStatus {
		want.Summary = s.wantedSummary(required)
	}
	s.local.advertise(want)
	s.changed()
	t.sendMapping(s, s.local.request.id, afterCommit)
	s.local.requestAnswered()
	return nil
}

func (t *Table) advertiseStatic(s *Segment, want pw.Mapping) {
	want.Label = pw.Label(s.ID)
	want.Status = s.local.mapping.Status
	if !want.Equal(&s.local.mapping) {
		s.local.assignStatic(want)
		s.changed()
	}
}

// withdrawIfFramesChange withdraws our label if the next Mapping differs in more than its description.
// Frames of the old form may still be on their way, so the new form needs a new label.
func (t *Table) withdrawIfFramesChange(s *Segment, want *pw.Mapping) {
	have := &s.local.mapping
	if s.local.state != Advertised || s.Side != Standard || !s.peer.Up() {
		return
	}
	if have.FEC == want.FEC && sameButForDescription(have.Params, want.Params) {
		return
	}
	var why Refusal
	theirs := &s.remote.mapping
	if have.FEC.ControlWord && !want.FEC.ControlWord && theirs.Label != 0 && !theirs.FEC.ControlWord {
		why.Code = pw.WrongCBit // RFC 8077 §7.2
	}
	t.Withdraw(s, why)
}

func sameButForDescription(a, b pw.Params) bool {
	return a == b || a.Without(pw.ParamDescription) == b.Without(pw.ParamDescription)
}

// EndBackOffWhenDue takes a segment from ReleasedByPeer to Idle if its back-off is over. If it is not, it sets the owner's timer.
func (t *Table) EndBackOffWhenDue(s *Segment) {
	switch {
	case s.local.state != ReleasedByPeer:
	case t.Now() < s.local.retryAt:
		s.owner.SetTimer(s.local.retryAt)
	default:
		s.local.endBackOff()
	}
}

// Withdraw takes our label back, if the segment has one that was signalled (RFC 5036 A.2.3).
func (t *Table) Withdraw(s *Segment, why Refusal) {
	if s.local.state != Advertised || s.Kind() == Static {
		return
	}
	if s.peer.Up() {
		s.local.awaitRelease()
		t.send(s, s.refusalMessage(pw.KindWithdraw, &s.local.mapping, why), afterCommit)
	}
	t.labels.Withdraw(s.LocalLabel(), s.Peer, t.Now())
	s.local.withdraw()
	s.changed()
}

// freeSilently takes back a label that has no Withdraw of its own: a static one, or that of a path whose instance closes.
func (t *Table) freeSilently(s *Segment) {
	if s.local.state != Advertised {
		return
	}
	if s.Kind() == Static || s.peer.Up() {
		t.labels.Free(s.LocalLabel(), t.Now())
	} else {
		t.labels.Withdraw(s.LocalLabel(), s.Peer, t.Now())
	}
	s.local.withdraw()
	s.changed()
}

// receiveRelease applies a Label Release (RFC 5036 A.1.4). A label of zero stands for any.
func (t *Table) receiveRelease(s *Segment, label pw.Label, why Refusal) {
	switch {
	case s.AwaitingRelease() && (label == 0 || label == s.local.withdrawn):
		t.labels.Released(s.local.withdrawn, s.Peer, t.Now())
		s.local.withdrawAnswered()
	case s.local.state == Advertised && (label == 0 || label == s.LocalLabel()):
		t.labels.Free(s.LocalLabel(), t.Now())
		s.local.releaseReceived(t)
		s.changed()
		s.events |= ReleaseReceived
		s.refusal = why
		if s.Side != Standard {
			s.end()
		}
	}
}

// receiveAbort applies a Label Abort Request (RFC 5036 A.1.3).
func (t *Table) receiveAbort(s *Segment, m *pw.Message) {
	if s.RequestPending() && s.local.request.id == m.Request {
		s.local.requestAborted()
		t.reply(s.peer, m, pw.KindNotification, pw.RequestAborted) // LAbR.3
	}
}

// AnswerRequest answers the peer's Label Request, if one is pending: with our
// Mapping (RFC 5036 A.1.1, LRq.9), or with "no route" if we have none (LRq.5).
// If labelExpected is set, it first waits up to requestTime for a label.
func (t *Table) AnswerRequest(s *Segment, labelExpected bool) {
	request := s.local.request
	switch deadline := request.received + requestTime; {
	case !request.pending:
	case s.local.state == Advertised:
		t.sendMapping(s, request.id, s.nextTurn())
		s.local.requestAnswered()
	case labelExpected && t.Now() < deadline:
		s.owner.SetTimer(deadline)
	default:
		t.declineRequest(s)
	}
}

func (t *Table) declineRequest(s *Segment) {
	if s.RequestPending() {
		t.send(s, pw.Message{Kind: pw.KindNotification, Peer: s.Peer, Code: pw.NoRoute, Request: s.local.request.id}, afterCommit)
		s.local.requestAnswered()
	}
}
