package segment

import (
	"errors"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const (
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

	// crossesUntil is how long a Release may have crossed a repetition of our Mapping.
	crossesUntil Time
	unanswered   *unanswered // It is nil until there is a Withdraw or a Request.
}

// unanswered is the messages on a segment that await an answer in this session. Each list has the oldest first.
type unanswered struct {
	withdrawals []withdrawal   // We may advertise another label meanwhile.
	requests    []labelRequest // These are the peer's.
}

// awaiting returns the messages that await an answer, so that one may be added.
func (l *local) awaiting() *unanswered {
	if l.unanswered == nil {
		l.unanswered = new(unanswered)
	}
	return l.unanswered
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

// repeated records that our Mapping is sent again with the same label.
func (l *local) repeated(now Time) { l.crossesUntil = now + requestTime }

// withdraw takes our label out of use, without waiting for the Release (RFC 5036 A.1.14, note 1).
func (l *local) withdraw() {
	l.state = Idle
	l.mapping.Label = 0
	l.statusSent = false
}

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

// sessionLost forgets what was outstanding on the session. Our label stays (RFC 3478 §3.3).
func (l *local) sessionLost() { l.unanswered = nil }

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
	if s.Kind() == Generalized {
		want.FEC.AI = s.identifiers()
	}
	t.withdrawIfFramesChange(s, &want)

	want.Label = s.local.mapping.Label
	if s.local.state == Advertised && want.Equal(&s.local.mapping) {
		return nil
	}
	isRepetition := s.local.state == Advertised
	if s.local.state == Idle {
		want.Label = t.labels.Allocate(s, s.Peer, t.Now())
	}
	if want.Label == 0 {
		s.owner.SetTimer(t.Now() + noLabelRetry) // RFC 5036 A.2.1, SL.13
		t.declineRequests(s, pw.NoLabelResources)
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
	sent := t.answerWithMapping(s, afterCommit)
	if !sent {
		t.sendMapping(s, 0, afterCommit)
	}
	s.local.crossesUntil = 0
	if isRepetition {
		s.local.repeated(t.Now())
	}
	return nil
}

// identifiers returns the identifiers for our Mapping on a FEC 129 segment. Routers write "no AGI" as an empty
// one or as zeros, and may match only their own form, so we use the peer's. We change no
// Mapping for the sake of another mspw, since the two would chase each other's form for ever.
func (s *Segment) identifiers() pw.AI {
	theirs := s.remote.mapping.FEC.AI.Swapped()
	followsPeer := s.peer.Up() && !s.peer.MultiSegment
	switch {
	case s.local.state == Advertised && (!followsPeer || theirs == ""):
		return s.local.mapping.FEC.AI
	case theirs != "":
		return theirs
	}
	return s.AI
}

// HasOtherFormOfAGI reports whether our Mapping should be sent anew, because the peer writes "no AGI" differently.
func (s *Segment) HasOtherFormOfAGI() bool {
	return s.Kind() == Generalized && s.local.state == Advertised && s.identifiers() != s.local.mapping.FEC.AI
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
		s.local.awaitRelease(why, t.Now())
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
