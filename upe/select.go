package upe

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// maxPaths bounds the paths that a target keeps while it replaces some with others.
	maxPaths = 4

	// gatherTime lets the forward Mappings of one attempt arrive before any is chosen (draft §9.1.3).
	gatherTime = 20 * time.Millisecond
	// lateMappingTime is how long we wait for a forward Mapping that would complete a pair, or keep the traffic on its path.
	lateMappingTime = 200 * time.Millisecond
	// drainTime lets the frames on a path arrive before it is released.
	drainTime = 500 * time.Millisecond
	// confirmTime is how long a source is expected to take to confirm a path.
	confirmTime = 2 * time.Second
)

// selection is the target's choice among the candidates.
type selection struct {
	requested       config.Backup
	primary, backup *candidate // Either may be nil.
	confirmation    confirmation
}

// confirmation is whether the source has confirmed the paths that the target chose.
type confirmation uint8

const (
	confirmationAwaited confirmation = iota
	confirmationOverdue              // The source has had its time, or there is nothing to confirm.
	confirmationReceived
)

// complete reports whether the selection has the requested protection.
func (s *selection) complete() bool { return s.requested == config.NoBackup || s.backup != nil }

// selectPaths answers the best forward Mappings, and releases the rest (draft §9.1.3).
func (r *target) selectPaths() {
	w := r.w
	var buffer [8]candidate
	for {
		all := r.candidates(buffer[:0])
		markSuperseded(all)
		chosen := selection{requested: r.requestedProtection(all)}
		if deadline := r.gatherDeadline(all, chosen.requested); w.now() < deadline {
			w.SetTimer(deadline)
			return
		}
		chosen.primary, chosen.backup = r.best(all, chosen.requested)
		if err := r.answerChosen(&chosen); err != nil {
			continue // One candidate has been released for want of a label, so we choose again among the rest.
		}
		r.moveToChosen(&chosen)
		r.releaseOthers(all, &chosen)
		return
	}
}

// gatherDeadline returns until when to wait for more forward Mappings before answering a new one. It is zero if there is no need to wait.
func (r *target) gatherDeadline(all []candidate, requested config.Backup) segment.Time {
	i := slices.IndexFunc(all, func(c candidate) bool { return c.eligible() && c.path == nil })
	if i < 0 {
		return 0
	}
	first := &all[i]
	if first.switches == "" && first.fits && requested == config.NoBackup {
		return 0 // It came straight from the source, and nothing can be better.
	}
	samePathArrived := slices.ContainsFunc(all, func(c candidate) bool { return c.eligible() && c.samePath })
	if r.w.usable(r.w.active) && !samePathArrived {
		return first.instance.Since() + lateMappingTime // Frames flow meanwhile, so we can afford to wait.
	}
	return first.instance.Since() + gatherTime
}

// answerChosen answers those of the chosen candidates that have no path yet, and notes whether the source has confirmed them all.
func (r *target) answerChosen(chosen *selection) error {
	chosen.confirmation = confirmationReceived
	if chosen.primary == nil {
		chosen.confirmation = confirmationOverdue
	}
	for _, c := range [...]*candidate{chosen.primary, chosen.backup} {
		if c == nil {
			continue
		}
		if c.path == nil {
			if err := r.answer(c, c == chosen.primary); err != nil {
				return err
			}
		}
		switch deadline := c.path.Since() + confirmTime; {
		case c.path.StatusReceived():
		case r.w.now() < deadline:
			r.w.SetTimer(deadline)
			chosen.confirmation = confirmationAwaited
		default:
			chosen.confirmation = min(chosen.confirmation, confirmationOverdue)
		}
	}
	return nil
}

// answer opens a candidate's path and sends its reverse Mapping (draft §9.2.1). If no label is free, it releases the candidate.
func (r *target) answer(c *candidate, isPrimary bool) error {
	w, t := r.w, r.w.table()
	w.lastPath = max(w.lastPath+1, 1)
	path := t.SelectInstance(c.instance, w.lastPath)
	first := uint8(backupPriority)
	if isPrimary {
		first = r.makeRoomAtTop(path)
	}
	t.SetFirstPriority(path, first)
	if w.active == nil {
		w.activate(path)
	}
	if err := t.Advertise(path, r.reverseMapping(path)); err != nil {
		r.refusal = t.Refusal(pw.NoLabelResources)
		t.Close(c.instance, r.refusal)
		r.chooseByPriority()
		return err
	}
	c.path = path
	r.refusal = segment.Refusal{}
	return nil
}

// moveToChosen takes the traffic off a path that was not chosen, once the source has confirmed those that were.
func (r *target) moveToChosen(chosen *selection) {
	w := r.w
	if chosen.confirmation != confirmationReceived {
		return
	}
	onChosen := w.active == chosen.primary.path || chosen.backup != nil && w.active == chosen.backup.path
	if !onChosen && (w.usable(chosen.primary.path) || !w.usable(w.active)) {
		r.prefer(chosen.primary.path)
	}
}

// releaseOthers releases the candidates that were not chosen, each when it is of no more use. It starts with the newest.
func (r *target) releaseOthers(all []candidate, chosen *selection) {
	t := r.w.table()
	paths := 0
	for i := len(all) - 1; i >= 0; i-- {
		c := &all[i]
		if c.path != nil {
			paths++
		}
		switch {
		case c == chosen.primary || c == chosen.backup:
		case c.path == nil:
			r.releaseUnanswered(c, chosen)
		case c.path == r.w.active:
		case paths > maxPaths:
			t.Close(c.instance, t.Refusal(pw.NotSelected))
		case chosen.confirmation == confirmationReceived && (c.superseded || !r.awaitsRepair(c, chosen)):
			r.releaseWhenDrained(c)
		}
	}
}

// releaseUnanswered releases a runner-up. We hold it until what we chose is confirmed, and a little longer if a late Mapping could pair with it.
func (r *target) releaseUnanswered(c *candidate, chosen *selection) {
	t := r.w.table()
	switch deadline := c.instance.Since() + lateMappingTime; {
	case c.superseded:
		t.Close(c.instance, t.Refusal(pw.NotSelected))
	case chosen.confirmation == confirmationAwaited:
	case !chosen.complete() && t.Now() < deadline:
		r.w.SetTimer(deadline)
	case !chosen.complete() && chosen.requested == config.DisjointBackup:
		t.Close(c.instance, t.Refusal(pw.NotDisjoint))
	default:
		t.Close(c.instance, t.Refusal(pw.NotSelected))
	}
}

func (r *target) releaseWhenDrained(c *candidate) {
	t := r.w.table()
	if deadline := r.w.activeSince + drainTime; t.Now() < deadline {
		r.w.SetTimer(deadline)
		return
	}
	t.Close(c.instance, t.Refusal(pw.NotSelected))
}

// awaitsRepair reports whether a path that was not chosen is worth keeping. That is so if
// it is faulty and there is no other backup, or if it is the revert target and going back to it would not cost the backup.
func (r *target) awaitsRepair(c *candidate, chosen *selection) bool {
	w := r.w
	if c.faulty && !chosen.complete() {
		return true
	}
	isRevertTarget := w.config.Revert > 0 && w.revert.displaced && r.course(c.path) == w.revert.target && c.fits
	keepsBackup := chosen.backup == nil ||
		protects(chosen.requested, c.switches, chosen.primary.switches) || protects(chosen.requested, c.switches, chosen.backup.switches)
	return isRevertTarget && keepsBackup
}
