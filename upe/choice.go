package upe

import (
	"cmp"
	"math"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// SwitchoverTime is how long the far end has to grant a switchover (RFC 6870 §6.3.1).
	SwitchoverTime = 3 * time.Second
	// settleTime is how long the news of a failure may trail behind the move that it caused.
	settleTime = time.Second
)

// choice is which path a pseudowire sends on.
type choice struct {
	active *segment.Segment
	since  segment.Time

	asked      *segment.Segment // the far end has been asked to move to it
	askedUntil segment.Time

	home         pw.Hops // the way of the path to revert to
	displaced    bool    // a failure took us from it
	healthySince segment.Time

	usedPrimary   bool
	disagreeSince segment.Time
}

// usable reports whether a path has none of the faults that make a U-PE leave it.
func (w *pseudowire) usable(s *segment.Segment) bool {
	faults := pw.PathFault
	if s != nil && s.Side == segment.Provisioned {
		faults = pw.Fault // the backup may lead to another attachment circuit
	}
	return s != nil && !s.Closed() && w.forwards(s) && (w.upe.table.Fault(s)|s.Remote.Status)&faults == 0
}

func (w *pseudowire) activate(s *segment.Segment) {
	if w.asked == s {
		w.asked = nil
	}
	if s != w.active {
		w.active, w.since = s, w.upe.table.Now
		w.upe.table.Touch(w)
	}
}

func priority(s *segment.Segment) uint8 {
	if s.Side == segment.Ours {
		return s.RemotePriority
	}
	return s.LocalPriority
}

// chooseByPriority sends on the usable ms-pw path of the highest priority. Both
// ends apply the same rule to the same facts, so they need no handshake.
func (w *pseudowire) chooseByPriority() {
	rank := func(s *segment.Segment) int {
		r := int(priority(s))<<16 | int(s.Path)
		if s.Heard { // the target leaves no path for one that the source has not confirmed
			r |= 1 << 24
		}
		if w.usable(s) {
			r |= 1 << 25
		}
		return r
	}
	var best *segment.Segment
	for s := range w.paths {
		if best == nil || rank(s) > rank(best) {
			best = s
		}
	}
	if w.usable(best) || w.active == nil || w.active.Closed() {
		w.activate(best)
	}
}

// topPriority returns the highest priority among the paths other than s.
func (w *pseudowire) topPriority(s *segment.Segment, onlyConfirmed bool) (top uint8) {
	for other := range w.paths {
		if other != s && (other.Heard || !onlyConfirmed) {
			top = max(top, priority(other))
		}
	}
	return top
}

// nextPriority returns a priority above those of the paths other than s. Only
// ever raising one path means that no order of Notifications makes a tie.
func (w *pseudowire) nextPriority(s *segment.Segment) uint8 {
	top := w.topPriority(s, false)
	if top < math.MaxUint8 {
		return max(top, backupPriority) + 1
	}
	for other := range w.paths {
		if other != s {
			w.upe.table.Signal(other, w.status(other), backupPriority, 0)
		}
	}
	return backupPriority + 1
}

// prefer moves both ends to a path: the target by its priority, any other end by asking.
func (w *pseudowire) prefer(s *segment.Segment) {
	t := w.upe.table
	if s.Side != segment.Theirs {
		w.asked, w.askedUntil = s, t.Now+SwitchoverTime
		return
	}
	if w.activate(s); s.LocalPriority <= w.topPriority(s, false) {
		t.Signal(s, w.status(s), w.nextPriority(s), 0)
	}
}

// preference returns the status bits that report the choice, or ask for another (RFC 6870 §5).
func (w *pseudowire) preference(s *segment.Segment) (bits pw.Status) {
	chosen := w.active
	if (chosen == nil || chosen.Closed()) && len(w.legs) > 0 {
		chosen = w.legs[0].segment
	}
	if chosen != nil && s != chosen && len(w.legs) != 1 {
		bits = pw.Standby
	}
	// A source that a fault has moved asks too, for the target may not have heard of it.
	if s == w.asked || s == w.active && s.Side == segment.Ours && w.usable(s) && w.topPriority(s, false) > s.RemotePriority {
		bits |= pw.RequestSwitchover
	}
	return bits
}

// chooseLeg chooses between a provisioned primary and backup. No end owns the
// choice, so where they differ the primary wins.
func (w *pseudowire) chooseLeg() {
	t, primary := w.upe.table, w.legs[0].segment
	if len(w.legs) == 1 {
		w.activate(primary)
		return
	}
	here, other := primary, w.legs[1].segment
	if w.active == other && other != nil || here == nil {
		here, other = other, here
	}
	elsewhere := w.usable(here) && w.usable(other) && here.Remote.Status&pw.Standby != 0 && other.Remote.Status&pw.Standby == 0
	if !elsewhere {
		w.disagreeSince = t.Now
	}
	switch {
	case !w.usable(other):
	case !w.usable(here), other.Remote.Status&pw.RequestSwitchover != 0:
		here = other
	case here.Remote.Status&pw.RequestSwitchover != 0:
	case other == primary && !w.usedPrimary, other == w.asked && other.Remote.Status&pw.Standby == 0:
		here = other
	case elsewhere && (other == primary || t.Due(w, w.disagreeSince+settleTime)):
		here = other // a far end that insists on the backup has its reasons
	}
	if w.activate(here); here == primary && w.usable(here) && !w.usedPrimary {
		w.usedPrimary = true
		t.Touch(w)
	}
}

// way identifies a path by its course, which outlasts its segments.
func (w *pseudowire) way(s *segment.Segment) pw.Hops {
	switch {
	case s.Side != segment.Provisioned:
		return wholePath(s)
	case s == w.legs[0].segment:
		return "primary"
	}
	return "backup"
}

// revert returns to the path that a failure took us from, once it has been healthy for long enough.
func (w *pseudowire) revert() {
	t := w.upe.table
	if w.asked != nil && (!w.usable(w.asked) || t.Due(w, w.askedUntil)) {
		w.asked = nil
	}
	if w.active == nil {
		return
	}
	if w.home == "" || w.home == w.way(w.active) {
		w.home, w.displaced, w.healthySince = w.way(w.active), false, 0
		return
	}
	var home *segment.Segment
	for s := range w.paths {
		if w.way(s) == w.home && w.usable(s) && s.Heard {
			home = s
		}
	}
	w.healthySince = cmp.Or(w.healthySince, t.Now)
	switch wait := time.Duration(w.config.Revert); {
	case home == nil:
		w.displaced, w.healthySince = true, 0
	case !w.displaced && t.Due(w, w.healthySince+settleTime):
		w.home = w.way(w.active) // the far end's operator has moved it
		t.TouchLater(w)
	case w.displaced && wait > 0 && t.Due(w, w.healthySince+wait):
		w.prefer(home)
		w.healthySince = t.Now + SwitchoverTime
		t.Due(w, t.Now+1)
	}
}

// Switchover moves a pseudowire to its other path. The function that it returns reports whether it is there yet.
func (u *UPE) Switchover(name string) (func() bool, error) {
	w := u.byName[name]
	if w == nil {
		return nil, config.Faults{{Section: config.PseudowiresSection, Name: name, Kind: config.NotFound, Message: "does not exist"}}
	}
	why := "it has no other path"
	for s := range w.paths {
		switch {
		case s == w.active:
		case w.usable(s) && s.Heard:
			w.prefer(s)
			w.displaced, w.usedPrimary = false, true
			u.table.Run(w)
			return func() bool { return w.active == s && s.Remote.Status&pw.Standby == 0 }, nil
		default:
			why = "its other path is down: " + w.pathCondition(s).Reason
		}
	}
	return nil, config.Faults{{Section: config.PseudowiresSection, Name: name, Kind: config.Conflict, Message: "cannot switch over: " + why}}
}
