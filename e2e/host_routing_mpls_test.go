//go:build mpls

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/frr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/report"
)

// u1 has its router ID and its core link in a VRF, and no route in the main table. Its answers to u2's echo are swaps.
func TestForwardingInAVRF(t *testing.T) {
	nstest.NeedMPLS(t)
	n := newLab(t).Pair(lab.Direct)
	u1, u2 := n.U1, n.U2
	ip := func(format string, args ...any) {
		u1.Output("ip", "-batch", n.File("commands", fmt.Sprintf(format, args...)))
	}
	// Only the adjacency check can show that these next hops are u2, which does not announce them.
	u2.Output("ip", "route", "add", "local", "203.0.113.2/31", "dev", "lo")
	ip(`link add core up type vrf table 10
		address delete %s/32 dev lo
		address add %[1]s/32 dev core
		link set to-u2 master core
		route add %s vrf core nexthop via 203.0.113.2 dev to-u2 onlink nexthop via 203.0.113.3 dev to-u2 onlink`, u1.ID, u2.ID)

	const remedy = "start mspw with 'ip vrf exec core'"
	mentions(t, u1.Exec(u1.Binary, u1.RunArgs()...).Stderr, "is in the VRF core", remedy)
	expectFinding(t, runDoctor(u1, "--router-id", u1.ID), "router-id", doctor.Failed, remedy)

	outside := u1.Binary
	u1.Wrap("ip vrf exec core")
	n.Start()
	u1.Binary = outside
	u1.AddPeer(u2, "--bfd 1s")
	u2.AddPeer(u1)
	n.Add("acme", "--id 42")
	carries(n, "acme")

	// With a single next hop, BFD no longer keeps to the tunnel's interface, but it must keep to the VRF.
	ip("route replace %s vrf core via 203.0.113.3 dev to-u2 onlink", u2.ID)
	u2.Run("peer set", u1.ID, "--bfd 1s")
	u2.WaitPeer(u1.ID, "watched", func(p report.Peer) bool { return p.BFD == "up" && p.Echo == "up" })
	expectFinding(t, runDoctor(u1), "router-id", doctor.OK, "in the VRF core")

	ip("route delete %s vrf core", u2.ID)
	u1.WaitPeer(u2.ID, "without a route", func(p report.Peer) bool { return strings.HasSuffix(p.Tunnel.Fault, "in the VRF core") })
}

// Each machine runs FRR's OSPF with segment routing, set up as docs/inter-as.md says, and no LDP but mspw's:
//
//	ce1 — u1 — p — u2 — ce2
func TestForwardingBesideSegmentRouting(t *testing.T) {
	nstest.NeedMPLS(t)
	l := newLab(t)
	nstest.NeedTool(t, frr.Dir+"/ospfd")
	u1, u2, p := l.PE("u1", lab.ID(3), lab.West), l.PE("u2", lab.ID(4), lab.West), l.Router("p", lab.ID(9))
	ce1, ce2 := l.Customer("ce1", u1), l.Customer("ce2", u2)
	const shortTimers = " timers throttle spf 0 50 200\n timers throttle lsa all 0\n timers lsa min-arrival 0\n"
	ospfd := interASBlocks(l, "Beside segment routing")[0] + shortTimers
	configFor := func(h *lab.Host, link string) string {
		index := fmt.Sprint("index ", uint8(h.ID))
		return strings.NewReplacer("198.51.100.2", h.ID.String(), "index 2", index, " to-p\n", " "+link+"\n").Replace(ospfd)
	}
	l.Must(p.Sysctl("net/mpls/platform_labels", "100000"))
	routers := map[*lab.PE]*frr.Router{}
	for _, pe := range []*lab.PE{u1, u2} {
		l.Connect(pe, p)
		p.DeleteRouteTo(pe.ID) // OSPF is to find the routes.
		pe.DeleteRouteTo(p.ID)
		l.Must(p.Sysctl("net/mpls/conf/to-"+pe.Name+"/input", "1"))
		l.Must(pe.Sysctl("net/mpls/platform_labels", "100000"))
		l.Must(pe.Sysctl("net/mpls/conf/to-p/input", "1"))
		routers[pe] = frr.Start(pe.Host, frr.Config{OSPF: configFor(pe.Host, "to-p")})
	}
	frr.Start(p, frr.Config{OSPF: configFor(p, "to-u1") + configFor(p, "to-u2")})

	l.Start()
	u1.Run("peer add", u2.ID)
	u2.Run("peer add", u1.ID)
	u1.Run("pw add acme --interface ce1 --id 42 --remote", u2.ID)
	u2.Run("pw add acme --interface ce2 --id 42 --remote", u1.ID)
	carriedWith := func(label string) {
		t.Helper()
		u1.WaitPeer(u2.ID, "up with "+label, func(p report.Peer) bool { return p.Echo == "up" && fmt.Sprint(p.Tunnel.Labels) == label })
		u1.WaitUp("acme")
		u2.WaitUp("acme")
		l.Stream(ce1, ce2).Flowing()
	}
	carriedWith("[16004]")

	// With another index, and without penultimate-hop popping.
	routers[u2].Vtysh("configure", "router ospf", "segment-routing prefix 198.51.100.4/32 index 44 explicit-null")
	carriedWith("[16044]")
}
