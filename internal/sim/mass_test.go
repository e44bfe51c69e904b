package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// newCrowdedWorld has many protected pseudowires between two U-PEs, over two rows of two S-PEs.
func newCrowdedWorld(t *testing.T, seed uint64) *world {
	w := &world{network: newNetwork(t, seed), peers: map[*node][]config.Peer{}}
	for i := range 6 {
		p := w.add(fmt.Sprint("pe", i+1), i+1)
		p.config.Transit, p.config.Labels = i >= 2, pw.LabelRange{Lo: 1000, Hi: 100_000}
		p.start()
	}
	for _, pair := range [][2]int{{0, 2}, {2, 3}, {3, 1}, {0, 4}, {4, 5}, {5, 1}} {
		w.join(w.nodes[pair[0]], w.nodes[pair[1]])
	}
	w.run(time.Second)
	for id := 1; id <= 600; id++ {
		c := &circuit{ends: [2]*node(w.nodes)}
		for end := range c.configs {
			c.configs[end] = config.Pseudowire{
				Name: fmt.Sprint("pw", id), Interface: "eth1", VLAN: pw.VLAN(id), Remote: c.ends[1-end].id, ID: pw.ID(id), Backup: config.DisjointBackup,
			}
			w.provision(c, end)
		}
		w.circuits = append(w.circuits, c)
	}
	w.run(5 * time.Second)
	return w
}

// In a mass fail-over, all but the faults is put off. Frames must move without it, and nothing may be forgotten.
func TestMassFailover(t *testing.T) {
	w := newCrowdedWorld(t, 1)
	source, first := w.nodes[1], w.circuits[0]
	lost := source.frame(first.attachment()).via[0]
	source.links[lost.id].noBFD = false
	w.addPeer(source, config.Peer{Address: lost.id, Gateway: true})
	w.addPeer(lost, config.Peer{Address: source.id})
	w.run(time.Second)
	source.links[lost.id].setCut(true)
	w.run(20 * time.Millisecond)
	for _, p := range first.ends {
		if !p.pe.Workload().MassFailover {
			t.Errorf("%s has not noticed a mass fail-over", p.name)
		}
	}
	for _, c := range w.circuits {
		for _, p := range c.ends {
			if d := p.frame(c.attachment()); d.lost != "" || slices.Contains(d.via, lost) {
				t.Fatalf("%s has not moved at %s: %q", c.configs[0].Name, p.name, d.lost)
			}
		}
	}

	w.run(time.Second)
	source.links[lost.id].setCut(false)
	w.run(5 * time.Second)
	w.checkSettled()
	for _, c := range w.circuits {
		p := source.pseudowire(c.configs[0].Name)
		if p.State != report.Up || p.Protection != "protected" || slices.Contains(source.frame(c.attachment()).via, lost) {
			t.Fatalf("after the repair: %+v", p)
		}
	}
}

func TestAChangeOfWatchersIsPassedOnSlowly(t *testing.T) {
	w := newCrowdedWorld(t, 1)
	source := w.nodes[1]
	via := source.frame(w.circuits[0].attachment()).via
	unwatched := func() (n int) {
		for _, c := range w.circuits {
			paths := source.pseudowire(c.configs[0].Name).Paths
			if slices.ContainsFunc(paths, func(p report.Path) bool { return len(p.WatchedBy) == 0 }) {
				n++
			}
		}
		return n
	}
	for i, p := range via {
		p.links[via[1-i].id].noBFD = true
		w.addPeer(p, config.Peer{Address: via[1-i].id, Gateway: true, Echo: config.EchoOff})
	}
	w.run(time.Second + 30*time.Millisecond)
	if n := unwatched(); n == 0 || n == len(w.circuits) {
		t.Errorf("after a second, %d of %d pseudowires have heard of the change", n, len(w.circuits))
	}
	w.run(time.Second)
	if n := unwatched(); n != len(w.circuits) {
		t.Errorf("only %d of %d pseudowires have heard of the change", n, len(w.circuits))
	}
}

func TestMassChurn(t *testing.T) {
	for seed := uint64(1); seed <= *seeds/8; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w := newCrowdedWorld(t, seed)
			w.churn()
			for _, l := range w.links {
				if l.cut {
					l.setCut(false)
				}
			}
			w.run(settleTime)
			w.checkSettled()
			w.checkNothingLeft()
		})
	}
}
