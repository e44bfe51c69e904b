package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// bfd is slow, so that a busy machine is not taken for a failure. BenchmarkFailover shows the speed.
const bfd = "--bfd 300ms"

// protected brings up the network with "acme" on two disjoint paths, and returns them.
func protected(n *lab.Network, peerFlags string, flags ...any) (primary, backup report.Path) {
	n.Up(peerFlags).Add("acme", append([]any{"--id 42 --backup disjoint"}, flags...)...)
	return n.WaitProtected("acme")
}

// waitOn waits until both ends have "acme" up on the path with these S-PEs.
func waitOn(n *lab.Network, hops []pw.RouterID) {
	hops = slices.Clone(hops)
	for _, u := range []*lab.PE{n.U1, n.U2} {
		u.WaitPseudowire("acme", fmt.Sprint("up on ", hops), func(p report.Pseudowire) bool {
			active, _ := lab.Paths(p)
			return p.State == report.Up && active != nil && slices.Equal(active.Hops, hops)
		})
		slices.Reverse(hops)
	}
}

func disjoint(t *testing.T, a, b report.Path) {
	t.Helper()
	if slices.ContainsFunc(a.Hops, func(hop pw.RouterID) bool { return slices.Contains(b.Hops, hop) }) {
		t.Errorf("the paths %v and %v share an S-PE", a.Hops, b.Hops)
	}
}

func borderOf(n *lab.Network, path report.Path) *lab.Link {
	return n.Link(n.ByID(path.Hops[0]), n.ByID(path.Hops[1]))
}

func TestDisjointPaths(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	primary, backup := protected(n, "--bandwidth 1G", "--bandwidth 100M")
	disjoint(t, primary, backup)
	if primary.Priority <= backup.Priority {
		t.Errorf("the primary has priority %d and the backup %d", primary.Priority, backup.Priority)
	}
	equal(t, "protection", n.U1.Pseudowire("acme").Protection, "protected")
	mentions(t, n.U1.Run("pw show acme"), "standby", n.S[0].ID, n.S[1].ID, n.S[2].ID, n.S[3].ID)
	carries(n, "acme")

	// The flood's other branches leave nothing behind, and nor does the pseudowire.
	for _, s := range n.S {
		s.WaitStatus("one cross-connect with two labels", func(s report.Status) bool {
			return s.Switched == report.Count{Total: 1, Up: 1} && s.LabelsUsed == 2
		})
	}
	n.U2.Run("pw delete acme")
	n.U1.Run("pw delete acme")
	waitClean(n.Lab, n.PEs()...)
}

func TestFailover(t *testing.T) {
	for name, fail := range map[string]func(n *lab.Network, west, east *lab.PE){
		"border link cut":      func(n *lab.Network, west, east *lab.PE) { n.Link(west, east).Cut() },
		"first link cut":       func(n *lab.Network, west, _ *lab.PE) { n.Link(n.U1, west).Cut() },
		"silent loss":          func(n *lab.Network, west, east *lab.PE) { n.Link(west, east).Silence() },
		"silent loss, one way": func(n *lab.Network, _, east *lab.PE) { n.Link(east, n.U2).DropTo(east) },
		"route lost":           func(_ *lab.Network, west, east *lab.PE) { west.DeleteRouteTo(east.ID) },
		"S-PE's machine dies":  func(_ *lab.Network, west, _ *lab.PE) { west.Isolate(); west.Kill() },
		"S-PE's daemon killed": func(_ *lab.Network, _, east *lab.PE) { east.Kill() },
	} {
		t.Run(name, func(t *testing.T) {
			n := newLab(t).TwoAS(lab.Direct)
			primary, backup := protected(n, bfd)
			// Or the two diagonal links would soon make a new pair, and take the traffic from the backup.
			n.Link(n.ByID(primary.Hops[0]), n.ByID(backup.Hops[1])).Cut()
			survives(t, n, name, func() {
				fail(n, n.ByID(primary.Hops[0]), n.ByID(primary.Hops[1]))
				waitOn(n, backup.Hops)
			})
		})
	}
}

func TestOneFailureAfterAnother(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	primary, backup := protected(n, bfd)

	// With one border router left on a side, no backup is disjoint until the other returns.
	for _, side := range []int{0, 1} {
		dead := n.ByID(primary.Hops[side])
		survives(t, n, dead.Name+" dies", func() {
			dead.Isolate()
			dead.Kill()
			waitOn(n, backup.Hops)
		})
		n.U1.WaitPseudowire("acme", "unprotected", func(p report.Pseudowire) bool { return p.Protection == "unprotected" })
		hitless(t, n, dead.Name+" returns", func() {
			dead.Reconnect()
			dead.Start()
			n.WaitPeers()
			primary, backup = n.WaitProtected("acme")
		})
		disjoint(t, primary, backup)
	}

	// Both paths at once leave the two diagonal links, which have to be signalled.
	survives(t, n, "both paths are cut", func() {
		borderOf(n, primary).Cut()
		borderOf(n, backup).Cut()
	})
	primary, backup = n.WaitProtected("acme")
	disjoint(t, primary, backup)
}

func TestBackupThatSharesAnSPE(t *testing.T) {
	l := newLab(t)
	n := l.Layers(lab.Direct,
		[]*lab.PE{l.PE("u1", lab.ID(1), lab.West)}, []*lab.PE{l.PE("a1", lab.ID(2), lab.West), l.PE("a2", lab.ID(3), lab.West)},
		[]*lab.PE{l.PE("b", lab.ID(4), lab.East)}, []*lab.PE{l.PE("u2", lab.ID(5), lab.East)})
	working(n, "--backup disjoint")
	equal(t, "protection with no disjoint path", n.U1.Pseudowire("acme").Protection, "unprotected")

	n.U1.Run("pw set acme --backup any")
	n.U2.Run("pw set acme --backup any")
	primary, backup := n.WaitProtected("acme")
	survives(t, n, "a cut", func() {
		borderOf(n, primary).Cut()
		waitOn(n, backup.Hops)
	})
}

func TestForwardingThroughSwitchover(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	primary, backup := protected(n, "")
	for _, u := range []*lab.PE{n.U1, n.U2} {
		hitless(t, n, "switchover at "+u.Name, func() {
			u.Run("pw switchover acme")
			waitOn(n, backup.Hops)
		})
		primary, backup = backup, primary
	}
	hitless(t, n, "the backup is cut", func() { borderOf(n, backup).Cut() })
}

func TestReverting(t *testing.T) {
	for name, flags := range map[string]string{"never": "", "after a time": "--revert 200ms"} {
		t.Run(name, func(t *testing.T) {
			n := newLab(t).TwoAS(lab.Direct)
			primary, backup := protected(n, "", flags)
			first := n.Link(n.U1, n.ByID(primary.Hops[0]))
			first.Cut()
			waitOn(n, backup.Hops)
			hitless(t, n, "the primary is restored", func() {
				first.Repair()
				if flags != "" {
					waitOn(n, primary.Hops)
					return
				}
				active, _ := n.WaitProtected("acme")
				equal(t, "the path in use", active.Hops, backup.Hops)
			})
		})
	}
}

func TestProvisionedBackup(t *testing.T) {
	l := newLab(t)
	s1, s2 := l.PE("s1", lab.ID(2), lab.West), l.PE("s2", lab.ID(3), lab.West)
	n := l.Layers(lab.Direct, []*lab.PE{l.PE("u1", lab.ID(1), lab.West)}, []*lab.PE{s1, s2}, []*lab.PE{l.PE("u2", lab.ID(4), lab.West)}).Up(bfd)
	for _, s := range n.S {
		s.Run(fmt.Sprintf("switch add x %s:1 %s:2", n.U1.ID, n.U2.ID))
	}
	for i, u := range []*lab.PE{n.U1, n.U2} {
		u.Run(fmt.Sprintf("pw add acme --signaling pwid --interface ce%d --id %[1]d --remote %s --backup-remote %s", i+1, s1.ID, s2.ID))
	}
	n.WaitProtected("acme")
	waitOn(n, ids(s1))

	link := n.Link(s1, n.U2)
	survives(t, n, "silent loss", func() {
		link.Silence()
		waitOn(n, ids(s2))
	})
	link.Repair()
	n.WaitProtected("acme")
	survives(t, n, "a cut", func() {
		n.Link(n.U1, s2).Cut()
		waitOn(n, ids(s1))
	})
}
