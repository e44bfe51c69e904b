package upe

import (
	"cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// candidate is a copy of the forward Mapping that has reached the target.
type candidate struct {
	instance, answer *segment.Segment
	hops             pw.Hops // its S-PEs
	free             pw.Bandwidth

	faulty, superseded, chosen bool
	familiar                   bool // it came the way that the traffic goes
}

func (c *candidate) eligible() bool { return !c.faulty && !c.superseded }

func (c *candidate) placement() *pw.Placement { return c.instance.Remote.Placement }

// candidates appends the copies in the order of their arrival.
func (w *pseudowire) candidates(all []candidate) []candidate {
	for _, s := range w.Segments {
		if s.Path != 0 {
			continue
		}
		c := candidate{instance: s, hops: switchesOf(s), free: pw.Unlimited}
		c.familiar = w.usable(w.active) && c.hops == switchesOf(w.active)
		if p := c.placement(); p.Requested != (pw.Rates{}) {
			c.free = min(p.Available.Forward, p.Available.Reverse, s.Neighbour().Available(segment.ServiceOf(&s.Remote)))
		}
		for path := range w.paths {
			if path.Parent == s {
				c.answer, c.faulty = path, !w.intact(path)
			}
		}
		all = append(all, c)
	}
	return all
}

// older reports whether copy i is of an earlier attempt than copy j. Numbers
// wrap and start anywhere, so only near ones tell; otherwise arrival does.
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

// markSuperseded marks what the latest attempt for a primary replaces, and
// returns the backup that either end wishes for.
func (w *pseudowire) markSuperseded(all []candidate) config.Backup {
	latest := -1
	for i := range all {
		if !all[i].faulty && !all[i].placement().Excluding && (latest < 0 || older(all, latest, i)) {
			latest = i
		}
	}
	wish := w.config.Backup
	for i := range all {
		all[i].superseded = latest >= 0 && older(all, i, latest)
		if !all[i].superseded {
			wish = max(wish, wishOf(all[i].placement().MS.Flags))
		}
	}
	return wish
}

// merit ranks a primary, alone or with a backup. Its fields are in order of weight.
type merit struct {
	paths    int
	kept     int // what is in use stays, where nothing is gained by a change
	shared   int
	familiar int // a new attempt keeps to the old way, for the same reason
	free     pw.Bandwidth
	hops     int
}

func (a merit) compare(b merit) int {
	return cmp.Or(a.paths-b.paths, a.kept-b.kept, b.shared-a.shared, a.familiar-b.familiar, cmp.Compare(a.free, b.free), b.hops-a.hops)
}

func (w *pseudowire) meritOf(c *candidate) merit {
	m := merit{paths: 1, free: c.free, hops: c.hops.Len()}
	if c.familiar {
		m.familiar = 1
	}
	if c.answer != nil {
		if m.kept = 1; c.answer == w.active {
			m.kept = 3
		}
	}
	return m
}

// best returns the best pair that gives the protection wished for, or else the
// best copy. Ranking pairs keeps a greedy primary from spoiling its backup.
func (w *pseudowire) best(all []candidate, wish config.Backup) (primary, backup *candidate) {
	var top merit
	for i := range all {
		a := &all[i]
		if !a.eligible() {
			continue
		}
		x := w.meritOf(a)
		if x.compare(top) > 0 {
			top, primary = x, a
		}
		for j := range all[:i] {
			b := &all[j]
			if !b.eligible() || !protects(wish, a.hops, b.hops) {
				continue
			}
			y := w.meritOf(b)
			pair := merit{2, x.kept + y.kept, a.hops.Shared(b.hops), x.familiar + y.familiar, min(x.free, y.free), x.hops + y.hops}
			if pair.compare(top) > 0 {
				if top, primary, backup = pair, b, a; x.compare(y) > 0 {
					primary, backup = a, b
				}
			}
		}
	}
	return primary, backup
}
