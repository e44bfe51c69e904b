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

// startUnnumbered takes the IPv4 addresses and routes off a PE's core links, and has FRR's BGP announce its router ID over them.
// Every link of the PE gets the same link-local address.
func startUnnumbered(pe *lab.PE, number int) {
	l := pe.Lab()
	config := fmt.Sprintf("router bgp %d\n bgp router-id %s\n no bgp ebgp-requires-policy\n", 64500+number, pe.ID)
	for _, link := range pe.Links() {
		name := link.Interface(pe)
		pe.Output("ip", "address", "flush", "dev", name)
		l.Must(pe.Sysctl("net/ipv6/conf/"+name+"/addr_gen_mode", "1"))
		l.Must(pe.Sysctl("net/ipv6/conf/"+name+"/disable_ipv6", "0"))
		pe.Output("ip", "address", "add", fmt.Sprintf("fe80::%d/64", number), "dev", name, "nodad")
		config += fmt.Sprintf(" neighbor %s interface remote-as external\n neighbor %[1]s timers connect 1\n", name)
	}
	l.Must(pe.Sysctl("net/ipv4/nexthop_compat_mode", "0"))
	frr.Start(pe.Host, frr.Config{BGP: config + fmt.Sprintf(" address-family ipv4 unicast\n  network %s/32\n", pe.ID)})
}

// No link has an IPv4 address, and no PE has a route of mspw's own. Signalling and frames both follow BGP.
func TestBesideBGPUnnumbered(t *testing.T) {
	n := newLab(t).Line(lab.Direct)
	nstest.NeedTool(t, frr.Dir+"/bgpd")
	for i, pe := range n.PEs() {
		startUnnumbered(pe, i+1)
	}
	n.Start()
	n.AddPeers()
	n.Add("acme", "--id 42")
	carries(n, "acme")

	s1, s2 := n.S[0], n.S[1]
	route := s1.Output("ip", "route", "show", s2.ID.String())
	mentions(t, route, "nhid", "bgp")
	equal(t, "the route names its gateway", strings.Contains(route, "via"), false)
	equal(t, "the next hop is link-local", s1.Peer(s2.ID).Tunnel.NextHop.IsLinkLocalUnicast(), true)
	expectFinding(t, runDoctor(s1), "tunnels", doctor.OK)

	via := s1.Peer(n.U1.ID).Tunnel.NextHop.WithZone("to-u1")
	hitless(t, n, "naming the next hop", func() { s1.Run("peer set", n.U1.ID, "--via", via) })
	equal(t, "the stored next hop", s1.Peer(n.U1.ID).Config.Via.String(), via.String())

	// s2 is two hops from u1, and s1 would take a label of s2's for its own.
	n.U1.Run("peer add", s2.ID)
	s2.Run("peer add", n.U1.ID)
	n.U1.WaitPeer(s2.ID, "behind a router", func(p report.Peer) bool {
		return p.Session.State == "operational" && strings.Contains(p.Tunnel.Fault, "is a router on the way")
	})
	expectFinding(t, runDoctor(n.U1), "tunnels", doctor.Warning, s2.ID, "--tunnel-labels")
}
