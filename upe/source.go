package upe

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

const (
	firstRetry = 100 * time.Millisecond
	// protectDelay keeps the search for a new backup out of the way of the fail-over.
	protectDelay = 500 * time.Millisecond
	// answerTime is how long a target that is known to be provisioned may leave a flood unanswered.
	answerTime = 10 * time.Second
)

// backOff spaces retries.
type backOff struct {
	at    segment.Time
	tries uint8
	turn  uint16 // counts every try, to vary them
}

// due reports whether it is time to try, and if so counts the try.
func (b *backOff) due(w *pseudowire) bool {
	t := w.upe.table
	if !t.Due(w, b.at) {
		return false
	}
	b.at, b.tries, b.turn = t.BackOff(firstRetry, b.tries), min(b.tries+1, 16), b.turn+1
	t.Due(w, b.at)
	return true
}

// need is what a source floods for.
type need uint8

const (
	nothing need = iota
	aPath
	aBackup
)

// search is a source's pursuit of paths.
type search struct {
	flooded pw.Mapping // the offer that the current instances were made from
	need    need
	retry   backOff
	// refusal is the weightiest end of the latest flood, and earlier that of the one before.
	refusal, earlier segment.Refusal
	againAt          segment.Time // when a target may next say "signal again"
	refusedFrom      pw.RouterID  // the sender of the last copy that a target refused
}

// hurry ends every back-off, and reports whether anything waited for one.
func (w *pseudowire) hurry() (waiting bool) {
	w.retry.at, waiting = 0, w.need != nothing
	for i := range w.legs {
		w.legs[i].retry.at, waiting = 0, waiting || w.legs[i].segment == nil
	}
	return waiting
}

// elected reports whether this end signals first, unless the far end overrules it (draft §9).
func (w *pseudowire) elected() bool {
	c := w.config
	return c.Role == config.Active || c.Role == config.Elected && (c.SAII == "" || c.TAII != "") && w.upe.table.RouterID > w.remote
}

func (w *pseudowire) isTarget() bool {
	return !w.elected() || len(w.Segments) > 0 && w.Segments[0].Side == segment.Theirs
}

func wishFlags(b config.Backup) pw.Flags {
	return [...]pw.Flags{config.AnyBackup: pw.BackupWanted, config.DisjointBackup: pw.BackupWanted | pw.DisjointWanted}[b]
}

func wishOf(f pw.Flags) config.Backup {
	switch {
	case f&pw.DisjointWanted != 0:
		return config.DisjointBackup
	case f&pw.BackupWanted != 0:
		return config.AnyBackup
	}
	return config.NoBackup
}

// offerPlacement makes the offer a forward Mapping (draft §9.1.1).
func (w *pseudowire) offerPlacement() {
	t, c := w.upe.table, w.config
	ms := pw.MSPW{
		Flags: wishFlags(c.Backup), TTL: cmp.Or(c.TTL, config.DefaultTTL), Type: w.offer.FEC.Type,
		ID: c.ID, Source: t.RouterID, Target: w.remote,
	}
	if c.Role != config.Elected {
		ms.Flags |= pw.RoleConfigured
	}
	w.offer.Placement = &pw.Placement{
		MS: ms, Path: pw.Hops("").With(t.RouterID), ASPath: pw.ASPath("").With(t.AS),
		Requested: w.rates(), ExplicitRoute: pw.NewExplicitRoute(c.ExplicitRoute),
	}
	if w.offer.FEC.Form = pw.PWid; c.SAII != "" {
		w.offer.FEC.Form, w.offer.FEC.AI = pw.Generalized, pw.NewAI(c.AGI, c.SAII, c.TAII)
	}
}

// wholePath returns an ms-pw path's LSRs, from the source to the target.
func wholePath(s *segment.Segment) pw.Hops {
	if s.Side == segment.Ours {
		return s.Remote.Placement.Path
	}
	return s.Local.Placement.Path
}

// switches returns the S-PEs on a Path Vector.
func switches(path pw.Hops, ms *pw.MSPW) pw.Hops {
	if path.Len() > 0 && path.At(0) == ms.Source {
		path = path.Slice(1, path.Len())
	}
	if path.Len() > 0 && path.At(path.Len()-1) == ms.Target {
		path = path.Slice(0, path.Len()-1)
	}
	return path
}

func switchesOf(s *segment.Segment) pw.Hops {
	forward := s.Forward()
	if s.Side == segment.Theirs {
		return switches(forward.Placement.Path, forward.MS())
	}
	return switches(wholePath(s), forward.MS())
}

// protects reports whether two sets of S-PEs make the pair that is wished for.
func protects(wish config.Backup, a, b pw.Hops) bool {
	return a != b && (wish == config.AnyBackup || wish == config.DisjointBackup && a.Shared(b) == 0)
}

// intact reports whether a path has no fault that another could mend.
func (w *pseudowire) intact(s *segment.Segment) bool {
	return (w.upe.table.Fault(s)|s.Remote.Status)&pw.PSNFault == 0
}

// protection returns the backup that either end wishes for, and whether there is one.
func (w *pseudowire) protection() (wish config.Backup, protected bool) {
	wish = w.config.Backup
	for s := range w.paths {
		wish = max(wish, wishOf(s.Tx().MS().Flags))
	}
	for a := range w.paths {
		for b := range w.paths {
			if w.current(a) && w.current(b) && a.Heard && b.Heard && protects(wish, switchesOf(a), switchesOf(b)) {
				return wish, true
			}
		}
	}
	return wish, false
}

func (w *pseudowire) current(s *segment.Segment) bool { return !s.Parent.Outdated && w.intact(s) }

func (w *pseudowire) reconcileSource() {
	if w.changed && !w.flooded.Equal(&w.offer) {
		w.flooded = w.offer
		w.renew()
	}
	for s := range w.paths {
		w.checkPath(s)
	}
	pending, answered := false, slices.ContainsFunc(w.Segments, func(s *segment.Segment) bool { return s.Path != 0 })
	for _, s := range w.Segments {
		if s.Path == 0 {
			pending = w.checkBranch(s, answered) || pending
		}
	}
	w.chooseByPriority()

	var primary *segment.Segment
	for s := range w.paths {
		if w.current(s) && (primary == nil || s == w.active) {
			primary = s
		}
	}
	w.dropOutdated(primary)
	wish, protected := w.protection()
	switch {
	case primary == nil:
		w.setNeed(aPath)
	case wish != config.NoBackup && !protected:
		w.setNeed(aBackup)
	default:
		w.setNeed(nothing)
	}
	if w.need != nothing && !pending && w.retry.due(w) {
		w.flood(primary)
	}
}

// renew has every instance replaced. They carry on until the target retires them.
func (w *pseudowire) renew() {
	for _, s := range w.Segments {
		s.Outdated = s.Path == 0
	}
	w.retry = backOff{}
	w.upe.table.Touch(w)
}

// dropOutdated ends the instances that the target should have retired by now. It
// forgets that they are outdated if the attempt that replaced them fails soon after.
func (w *pseudowire) dropOutdated(primary *segment.Segment) {
	t := w.upe.table
	for _, s := range w.Segments {
		if s.Outdated && primary != nil && t.Due(w, primary.Since+answerTime) {
			t.Close(s, segment.Refusal{})
			w.chooseByPriority()
		}
	}
}

func (w *pseudowire) setNeed(n need) {
	if n == w.need {
		return
	}
	now := w.upe.table.Now
	if w.retry = (backOff{at: min(w.retry.at, now+firstRetry)}); n == aBackup && (w.need == nothing || w.hasFaultyPath()) {
		w.retry.at = now + protectDelay
	}
	if w.need = n; n == nothing {
		w.refusal, w.earlier = segment.Refusal{}, segment.Refusal{}
	}
}

func (w *pseudowire) hasFaultyPath() bool {
	return slices.ContainsFunc(w.Segments, func(s *segment.Segment) bool { return s.Path != 0 && !w.intact(s) })
}

// checkPath takes in a reverse Mapping (draft §9.2.3), or ends its path.
func (w *pseudowire) checkPath(s *segment.Segment) {
	t, forward := w.upe.table, s.Forward()
	if s.Ended {
		w.refusal = s.Refusal
		t.Close(s, s.Refusal)
		return
	}
	if code := t.Admit(s, segment.ServiceOf(forward), forward.Placement.Requested.Forward); code != 0 {
		w.refusal = w.refuse(code)
		t.Close(s.Parent, w.refusal)
		return
	}
	if s.Again && !s.Parent.Outdated {
		w.renew()
	}
	s.Again = false
}

// checkBranch ends a branch that can come to nothing, and reports whether it awaits an answer.
func (w *pseudowire) checkBranch(s *segment.Segment, targetKnown bool) bool {
	t := w.upe.table
	switch {
	case s.Closed():
		return false
	case s.Ended && s.Answered():
		w.refusal = s.Refusal
	case s.Ended:
		w.refusal = w.refusal.Weigh(s.Refusal)
	case s.Answered():
		return false
	case !s.Neighbour().Ready():
		w.refusal = w.refusal.Weigh(w.refuse(pw.AIIUnreachable))
	case !s.Outdated && (!targetKnown || !t.Due(w, s.Since+answerTime)):
		return true
	}
	t.Close(s, segment.Refusal{})
	return false
}

// query returns the next attempt: for a primary, or else for a backup to the given one.
func (w *pseudowire) query(primary *segment.Segment) routing.Query {
	placement := *w.offer.Placement
	placement.MS.Attempt = w.attempt + 1
	// A path that is only faulty may recover first, and should then stay. So the
	// attempt is marked as one for a backup, which replaces nothing.
	placement.Excluding = slices.ContainsFunc(w.Segments, func(s *segment.Segment) bool { return s.Path != 0 && !s.Parent.Outdated })
	if primary != nil {
		// The live path itself may stand in the way of a pair, and duplicates
		// may hide one. So the tries also exclude none of its S-PEs, and then each.
		live := switchesOf(primary)
		turn := int(w.retry.turn-1) % (live.Len() + 2)
		placement.Exclude = live
		switch {
		case placement.ExplicitRoute != "" && (turn%2 == 1 || primary.Forward().Placement.ExplicitRoute != ""):
			placement.ExplicitRoute = "" // it binds one path only
		case placement.ExplicitRoute != "" || turn == 0:
		default:
			placement.Exclude = live.Slice(max(turn-2, 0), turn-1)
		}
	}
	// Only a next hop knows whether it has the bandwidth to send back to us.
	return routing.Query{Service: segment.ServiceOf(&w.offer), Placement: &placement, Wider: w.refusal.Code == pw.NoBandwidth}
}

func (w *pseudowire) flood(primary *segment.Segment) {
	t, query := w.upe.table, w.query(primary)
	choice := t.Routes.NextHops(query)
	w.attempt, w.earlier, w.refusal = w.attempt+1, w.refusal, segment.Refusal{}
	if len(choice.Hops) == 0 {
		w.refusal = w.refuse(choice.Code)
	}
	for _, hop := range choice.Hops {
		s, m, placement := t.Branch(w, hop, w.offer.FEC.Form), w.offer, *query.Placement
		placement.MS.Instance, placement.ExplicitRoute = s.ID, choice.Route
		if placement.Requested != (pw.Rates{}) {
			placement.Available = pw.Rates{Forward: s.Neighbour().Available(query.Service), Reverse: pw.Unlimited}
		}
		m.FEC, m.Placement = s.FEC(0, m.FEC.ControlWord), &placement
		if m.FEC.AI = w.offer.FEC.AI; w.port.Fault != "" {
			m.Status = pw.ACFault
		}
		t.Admit(s, query.Service, 0) // routing has checked it
		if !t.Advertise(s, m) {
			w.refusal = w.refuse(pw.NoLabelResources)
			t.Close(s, w.refusal)
		}
	}
}
