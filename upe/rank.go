package upe

import (
	"cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// candidate is a forward Mapping that has reached the target.
type candidate struct {
	instance  *segment.Segment
	path      *segment.Segment // It is nil until we answer.
	switches  pw.Hops          // The S-PEs that it crossed.
	available pw.Bandwidth     // The least that was free on its way.

	fits       bool // Its tunnels carry the MTU.
	faulty     bool // Its path has a PSN fault.
	superseded bool // A later attempt replaces it.
	samePath   bool // It came the way that the traffic goes now.
}

func (c *candidate) eligible() bool { return !c.faulty && !c.superseded }

func (c *candidate) placement() *pw.Placement { return c.instance.Remote().Placement }

// candidates appends the forward Mappings to a list, in the order of their arrival.
func (r *target) candidates(all []candidate) []candidate {
	w := r.w
	for _, s := range w.Segments() {
		if s.Kind() != segment.Instance {
			continue
		}
		c := candidate{instance: s, switches: switchesOf(s), available: pw.Unlimited}
		c.samePath = w.usable(w.active) && c.switches == switchesOf(w.active)
		if p := c.placement(); p.Requested != (pw.Rates{}) {
			c.available = min(p.Available.Forward, p.Available.Reverse, s.Neighbour().Available(s.Remote().Service()))
		}
		c.fits = w.fits(s)
		for path := range s.Paths() {
			c.path = path
			c.fits = w.fits(path)
			c.faulty = !intact(path)
		}
		all = append(all, c)
	}
	return all
}

// older reports whether candidate i is of an earlier attempt than candidate j. Attempt numbers
// start anywhere and wrap, so only two that are near each other tell. Otherwise the order of arrival does.
func older(all []candidate, i, j int) bool {
	const near = 64
	a, b := all[i].placement().MS.Attempt, all[j].placement().MS.Attempt
	switch {
	case a-b < near:
		return false
	case b-a < near:
		return true
	}
	return i < j
}

// markSuperseded marks the candidates that are older than the latest attempt for a primary. An attempt for a backup replaces nothing.
func markSuperseded(all []candidate) {
	latest := -1
	for i := range all {
		if !all[i].faulty && !all[i].placement().Excluding && (latest < 0 || older(all, latest, i)) {
			latest = i
		}
	}
	for i := range all {
		all[i].superseded = latest >= 0 && older(all, i, latest)
	}
}

// requestedProtection returns the stronger of the two ends' requests.
func (r *target) requestedProtection(all []candidate) config.Backup {
	requested := r.w.config.Backup
	for i := range all {
		if !all[i].superseded {
			requested = max(requested, protectionIn(all[i].placement().MS.Flags))
		}
	}
	return requested
}

// rank orders a primary, alone or with a backup. Each field counts only where those before it are equal.
type rank struct {
	anyFits   int          // One path that carries the MTU is better than two that do not.
	paths     int          // A pair is better than one path.
	fits      int          // More paths that carry the MTU are better.
	inUse     int          // What is in use stays, since nothing would be gained by a change.
	shared    int          // Fewer S-PEs in common are better.
	samePath  int          // A new attempt keeps to the old way, so that the traffic does not move.
	available pw.Bandwidth // More is better.
	hops      int          // Fewer are better.
}

// The active path counts for more than two other paths that are in use.
const (
	answeredWeight = 1
	activeWeight   = 3
)

func (a rank) above(b rank) bool {
	return 0 < cmp.Or(
		cmp.Compare(a.anyFits, b.anyFits),
		cmp.Compare(a.paths, b.paths),
		cmp.Compare(a.fits, b.fits),
		cmp.Compare(a.inUse, b.inUse),
		cmp.Compare(b.shared, a.shared),
		cmp.Compare(a.samePath, b.samePath),
		cmp.Compare(a.available, b.available),
		cmp.Compare(b.hops, a.hops),
	)
}

func (r *target) rankAlone(c *candidate) rank {
	alone := rank{paths: 1, available: c.available, hops: c.switches.Len()}
	if c.fits {
		alone.anyFits = 1
		alone.fits = 1
	}
	if c.samePath {
		alone.samePath = 1
	}
	switch c.path {
	case nil:
	case r.w.active:
		alone.inUse = activeWeight
	default:
		alone.inUse = answeredWeight
	}
	return alone
}

func (r *target) rankPair(a, b *candidate) rank {
	x, y := r.rankAlone(a), r.rankAlone(b)
	return rank{
		anyFits:   max(x.anyFits, y.anyFits),
		paths:     2,
		fits:      x.fits + y.fits,
		inUse:     x.inUse + y.inUse,
		shared:    a.switches.Shared(b.switches),
		samePath:  x.samePath + y.samePath,
		available: min(x.available, y.available),
		hops:      x.hops + y.hops,
	}
}

// best returns the best pair that has the requested protection, or else the best candidate alone.
// It ranks whole pairs, because the best primary may leave no way for a backup.
func (r *target) best(all []candidate, requested config.Backup) (primary, backup *candidate) {
	var top rank
	for i := range all {
		later := &all[i]
		if !later.eligible() {
			continue
		}
		if alone := r.rankAlone(later); alone.above(top) {
			top = alone
			primary, backup = later, nil
		}
		for j := range all[:i] {
			earlier := &all[j]
			if !earlier.eligible() || !protects(requested, later.switches, earlier.switches) {
				continue
			}
			if pair := r.rankPair(later, earlier); pair.above(top) {
				top = pair
				primary, backup = earlier, later
			}
		}
	}
	if backup != nil && r.rankAlone(backup).above(r.rankAlone(primary)) {
		return backup, primary
	}
	return primary, backup
}
