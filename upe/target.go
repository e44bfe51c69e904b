package upe

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	backupPriority = 1
	maxCopies      = 48
	maxPaths       = 4

	// gatherTime lets the copies of one flood arrive before any is chosen (draft §9.1.3).
	gatherTime = 20 * time.Millisecond
	// stragglerTime is how long a copy is awaited that would make a pair, or keep the traffic on its way.
	stragglerTime = 200 * time.Millisecond
	// lingerTime lets the frames on a path drain before it is retired.
	lingerTime = 500 * time.Millisecond
	// confirmTime is how long a source is expected to take to confirm a path.
	confirmTime = 2 * time.Second
	againTime   = 5 * time.Second
)

// acceptCopy takes a forward Mapping for this pseudowire.
func (w *pseudowire) acceptCopy(s *segment.Segment) {
	t, ms, service := w.upe.table, s.Remote.MS(), segment.ServiceOf(&s.Remote)
	var code pw.Code
	target := w.isTarget()
	theirs, ours := ms.Flags&pw.RoleConfigured != 0, w.config.Role == config.Active
	switch {
	case ms.Source == t.RouterID || s.Remote.Placement.Path.Contains(t.RouterID):
		code = pw.PWLoopDetected
	case w.config.Remote != 0 && ms.Source != w.config.Remote:
		code = pw.UnknownTAI
	case w.elected() && (ours && !theirs || ours == theirs && t.RouterID > ms.Source):
		code = pw.NotSelected // both ends are active: a configured role wins, then the higher address
	case target && len(w.Segments) > 0 && segment.ServiceOf(&w.Segments[0].Remote) != service:
		code = pw.Policy // a single-sided target serves one source at a time
	case len(w.Segments) >= maxCopies || !s.Neighbour().Ready():
		code = pw.NoResources
	default:
		code = s.Neighbour().Check(service, s.Remote.Placement.Requested.Reverse)
	}
	if code != 0 {
		if target {
			w.refusal, w.refusedFrom = w.refuse(code), s.Peer
		}
		t.Close(s, w.refuse(code))
		t.Run(w)
		return
	}
	if !target {
		w.closeAll()
	}
	t.Claim(w, s)
	t.Admit(s, service, s.Remote.Placement.Requested.Reverse)
	t.Run(w)
}

func (w *pseudowire) reconcileTarget() {
	w.pruneCopies()
	w.chooseByPriority()
	var buffer [8]candidate
	for !w.selectPaths(w.candidates(buffer[:0])) { //nolint:revive // each round that fails closes a copy
	}
	w.chooseByPriority()
	for s := range w.paths {
		// The request is used up, or two that linger could pull back and forth.
		if s.Remote.Status&pw.RequestSwitchover != 0 && w.usable(s) {
			s.Remote.Status &^= pw.RequestSwitchover
			w.prefer(s)
		}
	}
	// After a fault has moved us, the priorities follow, so that its repair does not move us back.
	if s := w.active; w.usable(s) && s.Heard && s.LocalPriority <= w.topPriority(s, true) {
		w.prefer(s)
	}
}

func (w *pseudowire) pruneCopies() {
	t := w.upe.table
	for _, s := range w.Segments {
		switch {
		case s.Closed():
		case s.Path == 0 && (s.Ended || !s.Neighbour().Ready() && !s.Answered()):
			if s.Answered() {
				w.refusal = s.Refusal
			}
			t.Close(s, w.refuse(pw.NoResources))
		case s.Ended:
			w.refusal = s.Refusal
			t.Close(s.Parent, s.Refusal)
		case s.Path != 0 && (w.changed || s.Parent.Fresh || s.Again):
			w.updateAnswer(s)
		}
	}
}

// selectPaths answers the best copies and lets go of the rest (draft §9.1.3). It
// returns false if one could not be answered, so that the choice has to be made again.
func (w *pseudowire) selectPaths(all []candidate) bool {
	t := w.upe.table
	wish := w.markSuperseded(all)
	if i := slices.IndexFunc(all, func(c candidate) bool { return c.eligible() && c.answer == nil }); i >= 0 {
		wait := gatherTime
		if w.usable(w.active) && !slices.ContainsFunc(all, func(c candidate) bool { return c.eligible() && c.familiar }) {
			wait = stragglerTime // nothing is down, so there is no hurry
		}
		if first := all[i]; (first.hops != "" || wish != config.NoBackup) && !t.Due(w, first.instance.Since+wait) {
			return true
		}
	}
	primary, backup := w.best(all, wish)
	confirmed, overdue := primary != nil, true
	for _, c := range [...]*candidate{primary, backup} {
		if c == nil {
			continue
		}
		if c.answer == nil && !w.answer(c, c == primary) {
			return false
		}
		if c.chosen = true; !c.answer.Heard {
			confirmed, overdue = false, t.Due(w, c.answer.Since+confirmTime) && overdue
		}
	}
	if confirmed && w.active != primary.answer && (backup == nil || w.active != backup.answer) &&
		(w.usable(primary.answer) || !w.usable(w.active)) {
		w.prefer(primary.answer)
	}
	complete, paths := wish == config.NoBackup || backup != nil, 0
	for i := len(all) - 1; i >= 0; i-- {
		c := &all[i]
		if c.answer != nil {
			paths++
		}
		switch {
		case c.chosen:
		case c.answer == nil && c.superseded:
			t.Close(c.instance, w.refuse(pw.NotSelected))
		case c.answer == nil && overdue && (complete || t.Due(w, c.instance.Since+stragglerTime)):
			// Runners-up are held until what was chosen is confirmed.
			code := pw.NotSelected
			if !complete && wish == config.DisjointBackup {
				code = pw.NotDisjoint
			}
			t.Close(c.instance, w.refuse(code))
		case c.answer != nil && c.answer != w.active && (paths > maxPaths || confirmed && w.spare(c, wish, primary, backup)):
			t.Close(c.instance, w.refuse(pw.NotSelected))
		}
	}
	return true
}

// spare reports whether a path that was not chosen can be retired.
func (w *pseudowire) spare(c *candidate, wish config.Backup, primary, backup *candidate) bool {
	// The path to revert to is awaited too, unless going back to it would cost the backup.
	pairs := backup == nil || protects(wish, c.hops, primary.hops) || protects(wish, c.hops, backup.hops)
	awaited := c.faulty && wish != config.NoBackup && backup == nil ||
		w.config.Revert > 0 && w.displaced && wholePath(c.answer) == w.home && pairs
	return (c.superseded || !awaited) && w.upe.table.Due(w, w.since+lingerTime)
}

// answer sends a copy its reverse Mapping (draft §9.2.1). Without a label, it releases the copy.
func (w *pseudowire) answer(c *candidate, primary bool) bool {
	t := w.upe.table
	w.lastPath = max(w.lastPath+1, 1)
	s := t.OpenPath(c.instance, w.lastPath)
	if s.LocalPriority = backupPriority; primary {
		s.LocalPriority = w.nextPriority(s)
	}
	if s.Remote.Status = c.instance.Remote.Status; w.active == nil {
		w.activate(s)
	}
	if !t.Advertise(s, w.reverse(s)) {
		w.refusal = w.refuse(pw.NoLabelResources)
		t.Close(c.instance, w.refusal)
		w.chooseByPriority()
		return false
	}
	c.answer, w.refusal = s, segment.Refusal{}
	return true
}

// reverse returns the reverse Mapping for a path. Its C-bit decides.
func (w *pseudowire) reverse(s *segment.Segment) pw.Mapping {
	forward, ours := s.Forward(), w.offer.Placement.MS
	m := w.mapping(forward.FEC.ControlWord && w.config.ControlWord == config.On)
	m.FEC, m.Status = s.FEC(0, m.FEC.ControlWord), w.status(s)
	m.FEC.AI = forward.FEC.AI.Swapped()
	ms := forward.Placement.MS
	ms.Flags, ms.HopCount, ms.TTL, ms.Priority, ms.Type, ms.Path = ours.Flags|pw.Reverse, 0, ours.TTL, 0, ours.Type, s.Path
	m.Placement = &pw.Placement{
		MS: ms, Path: forward.Placement.Path.With(w.upe.table.RouterID),
		Requested: forward.Placement.Requested, Available: forward.Placement.Available,
	}
	return m
}

// updateAnswer changes a reverse Mapping in place. The shape of the frames
// cannot change under way, so for that it asks for a new attempt.
func (w *pseudowire) updateAnswer(s *segment.Segment) {
	t, want := w.upe.table, w.reverse(s)
	s.Again = want.FEC.ControlWord != s.Local.FEC.ControlWord ||
		want.Params.Get(pw.ParamFlowLabel) != s.Local.Params.Get(pw.ParamFlowLabel)
	switch {
	case !s.Again:
		t.Advertise(s, want)
	case w.changed || t.Due(w, w.againAt):
		t.SignalAgain(s)
		w.againAt = t.Now + againTime
		t.Due(w, w.againAt)
	}
}
