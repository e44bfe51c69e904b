package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const megabit pw.Bandwidth = 1e6

func waitReserved(pe, peer *lab.PE, want pw.Bandwidth) report.Peer {
	return pe.WaitPeer(peer.ID, fmt.Sprintf("reserved for %d bit/s", uint64(want)), func(p report.Peer) bool { return p.Reserved == want })
}

func TestAdmission(t *testing.T) {
	n := newLab(t).Line(lab.Direct).Up()
	s1, s2 := n.S[0], n.S[1]
	s1.Run("peer set", s2.ID, "--bandwidth 1G")
	s2.Run("peer set", s1.ID, "--bandwidth 1G")

	n.Add("first", "--id 1 --vlan 1 --bandwidth 600M --reverse-bandwidth 300M")
	n.WaitUp("first")
	equal(t, "free towards u1", *waitReserved(s2, s1, 600*megabit).Free, 400*megabit)
	equal(t, "free towards u2", *waitReserved(s1, s2, 300*megabit).Free, 700*megabit)
	mentions(t, s2.Run("peer show", s1.ID), "600M", "400M")

	n.Add("second", "--id 2 --vlan 2 --bandwidth 500M")
	refusedAt(t, n.U2, "second", s2, "bandwidth")
	n.Add("third", "--id 3 --vlan 3 --bandwidth 10M --reverse-bandwidth 800M")
	refusedAt(t, n.U2, "third", s1, "bandwidth")
	n.U2.Run("pw delete third")

	n.U2.Run("pw delete first")
	n.WaitUp("second")
	waitReserved(s2, s1, 500*megabit)
	n.U2.Run("pw delete second")
	waitClean(n.Lab, s1, s2)
}

func TestTheWiderPathIsChosen(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct).Up("--bandwidth 1G")
	a2, b1 := n.S[1], n.S[2]
	for _, hop := range [][2]*lab.PE{{n.U1, a2}, {a2, b1}, {b1, n.U2}} {
		hop[0].Run("peer set", hop[1].ID, "--bandwidth 10G")
		hop[1].Run("peer set", hop[0].ID, "--bandwidth 10G")
	}
	n.Add("acme", "--id 42 --bandwidth 2G")
	waitOn(n, ids(a2, b1))
	carries(n, "acme")
	waitClean(n.Lab, n.S[0], n.S[3])
}

func TestBandwidthChangeLosesNoFrame(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	protected(n, "--bandwidth 1G", "--bandwidth 600M")
	// 600M and 900M do not fit together: the old and new paths must share one reservation.
	for _, rate := range []pw.Bandwidth{900 * megabit, 100 * megabit} {
		hitless(t, n, fmt.Sprint("a change to ", rate), func() {
			n.U2.Run("pw set acme --bandwidth", uint64(rate))
			n.U1.Run("pw set acme --bandwidth", uint64(rate))
			for _, s := range n.S[:2] {
				waitReserved(s, n.U1, rate)
			}
			n.WaitProtected("acme")
		})
	}
}

func TestNextHopsFromTheKernel(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	n.Start()
	n.AddPeers()
	n.WaitPeers()
	n.Add("acme", "--id 42")
	n.U2.WaitDown("acme", report.NoRoute)

	a1, b2 := n.S[0], n.S[3]
	b2.RouteTo(n.U1.ID, a1)
	n.U2.RouteTo(n.U1.ID, b2)
	waitOn(n, ids(a1, b2))
	carries(n, "acme")
	mentions(t, n.U2.Run("route lookup", n.U1.ID), b2.ID, "kernel")
}

func TestNextHopsFromGateways(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	n.Start()
	n.AddPeers()
	n.EachRoute(func(pe, _ *lab.PE, via []*lab.PE) {
		for _, gateway := range via {
			pe.Run("peer set", gateway.ID, "--gateway")
		}
	})
	n.WaitPeers()
	n.Add("acme", "--id 42 --backup disjoint")
	primary, backup := n.WaitProtected("acme")
	disjoint(t, primary, backup)
	carries(n, "acme")
}

func TestPolicy(t *testing.T) {
	n := newLab(t).Line(lab.Direct)
	s1, s2 := n.S[0], n.S[1]
	s2.Flags = []string{"--transit=false"}
	n.Up()
	s1.Run("peer set", s2.ID, "--allow-target 198.51.100.128/25 --max-pseudowires 1")
	n.Add("acme", "--id 42 --vlan 1")
	refusedAt(t, n.U2, "acme", s2, "policy")

	s2.Flags = nil
	s2.Restart()
	refusedAt(t, n.U2, "acme", s1, "policy")
	s1.Run("peer set", s2.ID, "--allow-target 198.51.100.0/25")
	n.WaitUp("acme")

	n.Add("extra", "--id 43 --vlan 2")
	refusedAt(t, n.U2, "extra", s1, pw.NoResources.String())
	equal(t, "the first pseudowire", n.U2.Pseudowire("acme").State, report.Up)
}

func aii(u *lab.PE) string { return fmt.Sprintf("%d:%s:7", u.AS, u.ID) }

// upWithAIIRoutes is Up with routes to AIIs in place of those to addresses.
func upWithAIIRoutes(n *lab.Network) *lab.Network {
	n.Start()
	n.AddPeers()
	n.AddRoutes(func(u *lab.PE) string { return fmt.Sprintf("%d:%s/32", u.AS, u.ID) })
	n.WaitPeers()
	return n
}

// addAII provisions both ends of "acme" by their AIIs alone.
func addAII(n *lab.Network, flags ...any) {
	for i, u := range []*lab.PE{n.U1, n.U2} {
		u.Run(append([]any{fmt.Sprintf("pw add acme --interface ce%d --saii %s --taii %s", i+1, aii(u), aii(n.Far(u)))}, flags...)...)
	}
}

func TestSingleSidedProvisioning(t *testing.T) {
	n := upWithAIIRoutes(newLab(t).TwoAS(lab.Direct))
	n.U2.Run("pw add acme --interface ce2 --saii", aii(n.U2))
	n.U2.WaitDown("acme", report.Waiting)
	n.U1.Run("pw add acme --interface ce1 --role active --backup disjoint --saii", aii(n.U1), "--taii", aii(n.U2))
	primary, backup := n.WaitProtected("acme")
	disjoint(t, primary, backup)
	carries(n, "acme")

	n.U1.Run("pw delete acme")
	n.U2.WaitDown("acme", report.Waiting)
	waitClean(n.Lab, n.PEs()...)
}

func TestDynamicPlacementByRFC7267(t *testing.T) {
	n := upWithAIIRoutes(newLab(t).Line(lab.Direct))
	s1, s2 := n.S[0], n.S[1]
	s2.Run("peer set", s1.ID, "--bandwidth 100M")
	addAII(n, "--signaling aii --bandwidth 200M")
	refusedAt(t, n.U2, "acme", s2, "bandwidth")

	s2.Run("peer set", s1.ID, "--bandwidth 1G")
	carries(n, "acme")
	waitOn(n, ids(s1, s2))
	equal(t, "the higher AII's role", n.U2.Pseudowire("acme").Role, "active")
	equal(t, "signalling at s1", s1.Switches()[0].Signaling, "aii")
	waitReserved(s2, s1, 200*megabit)

	n.U2.Run("pw delete acme")
	n.U1.Run("pw delete acme")
	waitClean(n.Lab, n.PEs()...)
}

func TestExplicitRoutes(t *testing.T) {
	for _, signaling := range []string{"ms-pw", "aii"} {
		t.Run(signaling, func(t *testing.T) {
			n := upWithAIIRoutes(newLab(t).TwoAS(lab.Direct))
			a1, a2, b2 := n.S[0], n.S[1], n.S[3]
			n.U2.Run("route add 198.51.100.0/30 --via", b2.ID)
			route := func(hops ...string) {
				n.U2.Run("pw set acme --explicit-route", strings.Join(hops, ","))
			}
			addAII(n, "--signaling", signaling)

			route(b2.ID.String(), a1.ID.String())
			waitOn(n, ids(a1, b2))
			carries(n, "acme")

			route("loose:" + a2.ID.String())
			waitOn(n, ids(a2, b2))
			carries(n, "acme")

			n.U2.Run("pw disable acme")
			route(b2.ID.String(), "198.51.100.99")
			n.U2.Run("pw enable acme")
			refusedAt(t, n.U2, "acme", b2, "strict")
		})
	}
}
