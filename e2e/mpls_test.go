//go:build mpls

package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func init() { dataplane = "kernel" }

func TestForwardingWithMPLSRoutes(t *testing.T) {
	nstest.NeedMPLS(t)
	n := newLab(t).Line(lab.Direct)
	s1, s2 := n.S[0], n.S[1]
	s1.Flags = []string{"--dataplane", "auto"}
	s2.Flags = []string{"--dataplane", "ebpf"}
	working(n)
	equal(t, "what auto chose", s1.Status().Dataplane, "kernel")
	equal(t, "AF_MPLS routes with eBPF", swapLabels(s2), nil)

	path := activeSegments(n)
	labels := []pw.Label{path[0].Forward, path[1].Back}
	slices.Sort(labels)
	equal(t, "AF_MPLS routes", swapLabels(s1), labels)
	mentions(t, s1.Output("ip", "-M", "route"),
		fmt.Sprintf("%d as to %d via inet %s dev to-s2", path[0].Forward, path[1].Forward, n.Link(s1, s2).Address(s2)),
		fmt.Sprintf("%d as to %d via inet %s dev to-u1", path[1].Back, path[0].Back, n.Link(s1, n.U1).Address(n.U1)))

	s1.Output("ip", "-M", "route", "add", "500", "dev", "lo")
	survives(t, n, "a route is deleted", func() { s1.Output("ip", "-M", "route", "del", fmt.Sprint(labels[0])) })
	survives(t, n, "a route is deleted while the daemon is down", func() {
		s1.Kill()
		s1.Output("ip", "-M", "route", "del", fmt.Sprint(labels[1]))
		s1.Start()
	})
	equal(t, "AF_MPLS routes after the repairs", swapLabels(s1), labels)
	mentions(t, s1.Output("ip", "-M", "route"), "500 dev lo") // mspw must not delete another's route
}

func TestForwardingWhenAnotherOwnsTheLabel(t *testing.T) {
	nstest.NeedMPLS(t)
	n := newLab(t).Line(lab.Direct).Up()
	s1, s2 := n.S[0], n.S[1]
	first := fmt.Sprint(nextLabel(s1, n.U1, s2))
	s1.Output("ip", "-M", "route", "add", first, "dev", "lo")
	// Provisioned, because an ms-pw source would signal again at once, and find a free label.
	s1.Run("switch add acme", pwid(n.U1.ID, 42), pwid(s2.ID, 42))
	s2.Run("switch add acme", pwid(s1.ID, 42), pwid(n.U2.ID, 42))
	n.U1.Run("pw add acme --signaling pwid --id 42 --interface", n.CE1.Name, "--remote", s1.ID)
	n.U2.Run("pw add acme --signaling pwid --id 42 --interface", n.CE2.Name, "--remote", s2.ID)
	for _, u := range []*lab.PE{n.U1, n.U2} {
		equal(t, "where "+u.Name+" puts the fault", u.WaitDown("acme", report.RemoteFault).At, s1.ID)
	}
	mentions(t, s1.Switches()[0].Reason, first)
	s1.Output("ip", "-M", "route", "del", first)
	carries(n, "acme")
	waitAgreed(n, 1)
}

// nextLabel returns the label that a PE with no pseudowires will give out next. It follows those of the echo, which start anywhere.
func nextLabel(pe *lab.PE, peers ...*lab.PE) pw.Label {
	for _, peer := range peers {
		pe.WaitPeer(peer.ID, "watched by the echo", func(p report.Peer) bool { return p.Echo == "up" })
	}
	all, taken := pe.Labels(), inspect.EchoLabels(pe)
	next := taken[0]
	for slices.Contains(taken, next) {
		next = all.Lo + (next+1-all.Lo)%(all.Hi+1-all.Lo)
	}
	return next
}

func TestForwardingThroughJumpsOfTheClock(t *testing.T) {
	if !emulated {
		nstest.Missing(t, "a clock of its own to set: run it under e2e/vm")
	}
	n := newLab(t).Line(lab.Direct).Up("--bfd 1s")
	n.Add("acme", "--id 42")
	carries(n, "acme")
	for _, jump := range []time.Duration{48 * time.Hour, -48 * time.Hour} {
		hitless(t, n, fmt.Sprint("a jump of ", jump), func() {
			n.Must(unix.ClockSettime(unix.CLOCK_REALTIME, new(unix.NsecToTimespec(time.Now().Add(jump).UnixNano()))))
			n.S[0].Restart() // what it stored is now from the past or the future
			n.WaitPeers()
			waitAgreed(n, 1)
		})
	}
	equal(t, "flaps away from the restarts", n.U2.Peer(n.S[1].ID).Session.Flaps, 0)
}
