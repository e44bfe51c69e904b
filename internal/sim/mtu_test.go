package sim

import (
	"fmt"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/report"
)

// The links' MTUs. An Ethernet pseudowire of MTU 1500 with the control word needs 1522.
const (
	smallLink, largeLink = 1521, 1522
	pseudowireOverhead   = 22
)

// TestRandomMTUs makes a third of the links too small, and then another third. A pseudowire
// must take a path that carries its MTU if there is one, and otherwise be up and say what fits.
func TestRandomMTUs(t *testing.T) {
	var moved, small int
	for seed := range forEachSeed {
		if seed%3 == 0 || seed%16 == 0 {
			continue // Bandwidth is scarce in these networks, or they are very large.
		}
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := newWorld(t, seed, allOfThisRelease)
			w.shuffleMTUs()
			for _, c := range w.circuits {
				w.provision(c, 0)
				w.provision(c, 1)
			}
			w.run(settleTime)
			small += w.checkMTUs()

			w.shuffleMTUs()
			for _, c := range w.circuits {
				if w.smallestLink(c) == smallLink && w.hasLargePath(c) {
					moved++
				}
			}
			w.run(settleTime)
			small += w.checkMTUs()
			w.checkNothingLeft()
		})
	}
	if *onlySeed == 0 && (moved == 0 || small == 0) {
		t.Errorf("the networks test too little: %d pseudowires had to move, and %d had only small paths", moved, small)
	}
}

func (w *world) shuffleMTUs() {
	for _, l := range w.links {
		l.setMTU([]int{smallLink, largeLink, largeLink}[w.rand.IntN(3)])
	}
}

// smallestLink returns the least MTU on the way that a pseudowire's frames take.
func (w *world) smallestLink(c *circuit) int {
	way := slices.Concat(c.ends[:1], c.ends[0].frame(c.attachment()).via, c.ends[1:])
	least := largeLink
	for i, p := range way[1:] {
		least = min(least, p.tunnels[way[i].id].MTU)
	}
	return least
}

func (w *world) hasLargePath(c *circuit) bool {
	reached := []*node{c.ends[0]}
	for i := 0; i < len(reached); i++ {
		p := reached[i]
		for peer, l := range p.links {
			if p.tunnels[peer].MTU == largeLink && (i == 0 || p.config.Transit) && !slices.Contains(reached, l.other(p)) {
				reached = append(reached, l.other(p))
			}
		}
	}
	return slices.Contains(reached, c.ends[1])
}

// checkMTUs returns how many pseudowires have only paths that are too small.
func (w *world) checkMTUs() (small int) {
	w.checkSettled()
	for _, c := range w.circuits {
		least := w.smallestLink(c)
		if least == smallLink && w.hasLargePath(c) {
			w.Errorf("at %v %s is on a path that is too small, beside one that is not", w.now, c.configs[0].Name)
		}
		for i, p := range c.ends {
			r := p.pseudowire(c.configs[i].Name)
			if r.State != report.Up || r.PathMTU != least-pseudowireOverhead || (r.Cause == report.SmallMTU) != (least == smallLink) {
				w.Errorf("at %v %s crosses a link of MTU %d, and %s shows %+v with a path MTU of %d", w.now, r.Name, least, p.name, r.Condition, r.PathMTU)
			}
		}
		if least == smallLink {
			small++
		}
	}
	return small
}
