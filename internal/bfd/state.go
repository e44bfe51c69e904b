package bfd

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// State is a session's state.
type State struct {
	Name string // admin-down, down, init or up
	Up   bool
	// Failed says that the verdict is pw.Failed.
	Failed bool
	Reason string // why it is not up at present
	// Liveness is Failed from the loss of a session that was up or expected, until it is up again or the peer
	// turns BFD off. Its reason does not change meanwhile. It stays Working while a session recovers from our own stall.
	Liveness pw.Liveness
	Ends     Ends // It is zero for VCCV.
}

// summary holds what a State is made from. Unlike a State, it can be built without allocating.
type summary struct {
	state     state
	verdict   pw.Verdict
	detection time.Duration // It is zero until both ends are up, and have left the slow interval.
	failure   string
	reason    string
	fault     error // why we cannot send or receive
}

func (s *session) summarize(fault error) summary {
	if s.state == up && s.remote.state == up {
		return summary{state: up, verdict: s.verdict, detection: s.detectionTime()}
	}
	if s.state == up {
		return summary{state: up, verdict: s.verdict}
	}
	return summary{state: s.state, verdict: s.verdict, failure: s.failure, reason: s.whyNotUp(), fault: fault}
}

func (v summary) describe() State {
	s := State{Name: v.state.String(), Up: v.state == up, Failed: v.verdict == pw.Failed, Reason: v.reason}
	if v.fault != nil {
		s.Reason += "; " + v.fault.Error()
	}
	s.Liveness.Verdict = v.verdict
	s.Liveness.Detection = v.detection
	switch v.verdict {
	case pw.Undecided:
		s.Liveness.Reason = s.Reason
	case pw.Failed:
		s.Liveness.Reason = v.failure
	case pw.TurnedOff:
		s.Liveness.Reason = reasonTurnedOff
	case pw.Working:
	}
	return s
}

// keepIfSame returns the old error if the new one says the same, because a summary compares errors by identity.
func keepIfSame(old, err error) error {
	if old != nil && err != nil && old.Error() == err.Error() {
		return old
	}
	return err
}
