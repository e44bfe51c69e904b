package upe

import (
	"cmp"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// SwitchoverTime is how long the far end has to grant a switchover (RFC 6870 §6.3.1).
	SwitchoverTime = 3 * time.Second
	// settleTime is how long after a change of path the status with the fault that caused it may still arrive.
	settleTime = time.Second
)

// choice is which path a pseudowire sends on.
type choice struct {
	active      *segment.Segment
	activeSince segment.Time

	// requested is the path that we have asked the far end to switch over to, until requestExpires.
	requested      *segment.Segment
	requestExpires segment.Time

	// leftUnheard is a path that the traffic has left while the session with its peer was down.
	// The far end may have found a fault on it, which that peer could not pass on.
	leftUnheard *segment.Segment

	standbySince segment.Time // The far end has signalled standby on every usable path since then. It is zero if it does not.
	allStandby   bool         // That has lasted for settleTime.

	// triedForMTU is the path that we have already moved to, or asked for, because it fits.
	triedForMTU *segment.Segment

	revert revert
}

// revert is what it takes to go back to a path after its repair.
type revert struct {
	target       pw.Hops // The course of the path to go back to.
	displaced    bool    // A failure took us off that path.
	healthySince segment.Time
}

// usable reports whether a path has none of the faults that make a U-PE leave it. A nil path is not usable.
func (w *pseudowire) usable(s *segment.Segment) bool {
	if s == nil || s.Closed() {
		return false
	}
	faults := pw.PathFault
	if s.Side == segment.Standard {
		faults = pw.Fault // Attachment circuit faults count too, since the secondary pseudowire may end at another circuit.
	}
	return (ownFault(s)|s.RemoteStatus())&faults == 0 && w.forwards(s)
}

// proven reports whether a path is usable, and nothing leaves that in doubt. We move only to such a path, unless the active one has failed.
func (w *pseudowire) proven(s *segment.Segment) bool {
	return w.usable(s) && s.StatusReceived() && !s.Unconfirmed() && !w.awaitsBFD(s) && !w.wasLeftUnheard(s)
}

func (w *pseudowire) wasLeftUnheard(s *segment.Segment) bool {
	return s == w.leftUnheard && s != w.active && s.IsStale()
}

// avoided reports whether a path is to be used only if no other is good, because it is unconfirmed.
// After our own restart we stay on the active path until its peer has had time to reconnect.
func (w *pseudowire) avoided(s *segment.Segment) bool {
	return s.Unconfirmed() && (s != w.active || !s.AwaitsReconnection())
}

// activate makes a path, or nil, the one that we send on.
func (w *pseudowire) activate(s *segment.Segment) {
	if w.requested == s {
		w.requested = nil
	}
	if w.leftUnheard != nil && (w.leftUnheard.Closed() || !w.leftUnheard.IsStale()) {
		w.leftUnheard = nil
	}
	if s != w.active {
		if w.usable(w.active) && w.active.IsStale() {
			w.leftUnheard = w.active
		}
		w.active = s
		w.activeSince = w.now()
		w.MarkDirty()
	}
}

// noticeStandby notices that no path is active at the far end (RFC 6870 §5.1). It waits for settleTime,
// because a far end that is changing over signals standby on one before it clears it on the other.
func (w *pseudowire) noticeStandby() {
	if w.farEndHasActivePath() || !w.usable(w.active) || w.role.standingBy() {
		w.standbySince = 0
		w.allStandby = false
		return
	}
	w.standbySince = cmp.Or(w.standbySince, w.now())
	deadline := w.standbySince + settleTime
	w.allStandby = w.now() >= deadline
	if !w.allStandby {
		w.SetTimer(deadline)
	}
}

func (w *pseudowire) farEndHasActivePath() bool {
	for s := range w.paths {
		if !hasBit(s, pw.Standby) && w.usable(s) {
			return true
		}
	}
	return false
}

// requestSwitchover asks the far end to move to a path (RFC 6870 §6.3.1).
func (w *pseudowire) requestSwitchover(s *segment.Segment) {
	w.requested = s
	w.requestExpires = w.now() + SwitchoverTime
}

func (w *pseudowire) expireSwitchoverRequest() {
	switch {
	case w.requested == nil:
	case !w.usable(w.requested) || w.now() >= w.requestExpires:
		w.requested = nil
	default:
		w.SetTimer(w.requestExpires)
	}
}

// revertWhenDue goes back to the path that a failure took us off, once it has been healthy for the configured time.
func (w *pseudowire) revertWhenDue() {
	if w.active == nil {
		return
	}
	r, now := &w.revert, w.now()
	if course := w.role.course(w.active); r.target == "" || r.target == course {
		*r = revert{target: course}
		return
	}
	path := w.healthyRevertTarget()
	if path == nil {
		r.displaced = true
		r.healthySince = 0
		return
	}
	r.healthySince = cmp.Or(r.healthySince, now)

	if !r.displaced {
		// We have left a healthy path. Unless news of its failure follows, an operator has moved the traffic.
		if deadline := r.healthySince + settleTime; now < deadline {
			w.SetTimer(deadline)
			return
		}
		r.target = w.role.course(w.active)
		return
	}
	if w.config.Revert <= 0 {
		return
	}
	if deadline := r.healthySince + time.Duration(w.config.Revert); now < deadline {
		w.SetTimer(deadline)
		return
	}
	w.role.prefer(path)
	r.healthySince = now + SwitchoverTime // If the far end does not follow, we wait and ask again.
	w.RunSoon()
}

func (w *pseudowire) healthyRevertTarget() (found *segment.Segment) {
	for s := range w.paths {
		if w.role.course(s) == w.revert.target && w.proven(s) && !s.IsStale() && !w.wouldLoseMTU(s) {
			found = s
		}
	}
	return found
}

// Switchover moves a pseudowire to its other path. The function that it returns reports whether both ends are there yet.
func (u *UPE) Switchover(name string) (func() bool, error) {
	w := u.byName[name]
	if w == nil {
		return nil, config.Faults{{Section: config.PseudowiresSection, Name: name, Kind: config.NotFound, Message: "does not exist"}}
	}
	why := "it has no other path"
	for s := range w.paths {
		switch {
		case s == w.active:
		case w.usable(s) && s.Unconfirmed():
			why = "its other path is " + s.UnconfirmedCondition().Reason
		case w.usable(s) && s.IsStale():
			why = "the LDP session with " + s.Peer.String() + " is down, so the far end would not hear of it"
		case w.usable(s) && s.Kind() == segment.Path && w.wouldLoseMTU(s):
			why = "on its other path, " + w.mtuCondition(s).Reason
		case w.usable(s) && s.StatusReceived():
			w.switchOverTo(s)
			return func() bool { return w.active == s && s.RemoteStatus()&pw.Standby == 0 }, nil
		default:
			why = "its other path is down: " + w.pathCondition(s).Reason
		}
	}
	return nil, config.Faults{{Section: config.PseudowiresSection, Name: name, Kind: config.Conflict, Message: "cannot switch over: " + why}}
}

// switchOverTo makes a move that the operator wants, which nothing then reverts.
func (w *pseudowire) switchOverTo(s *segment.Segment) {
	w.role.prefer(s)
	w.revert.displaced = false
	if r, ok := w.role.(*provisioned); ok {
		r.usedPrimary = true
	}
	w.Run()
}
