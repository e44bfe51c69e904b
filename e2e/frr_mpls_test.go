//go:build mpls

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/frr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/report"
)

// u1 and s1 each run mspw beside FRR, set up as docs/inter-as.md says, and p runs FRR alone:
//
//	ce1 — u1 — p — s1 ═ u2 — ce2
func TestForwardingBesideFRR(t *testing.T) {
	nstest.NeedMPLS(t)
	l := newLab(t)
	nstest.NeedTool(t, frr.Dir+"/ospfd")
	u1, s1, u2, p := l.PE("u1", lab.ID(1), lab.West), l.PE("s1", lab.ID(2), lab.West), l.PE("u2", lab.ID(4), lab.East), l.Host("p")
	l.Connect(s1, u2)
	ce1, ce2 := l.Customer("ce1", u1), l.Customer("ce2", u2)

	blocks := interASBlocks(l, "Beside FRR")
	commands, ospfd, ldpd := blocks[1], blocks[2], blocks[3]
	for pe, address := range map[*lab.PE]string{u1: "198.51.100.101", s1: "198.51.100.102"} {
		l.Connect(pe, p)
		p.DeleteRouteTo(pe.ID) // OSPF is to find it
		own := strings.NewReplacer("s1#", pe.Name+"#", "198.51.100.102", address).Replace
		typeIn(l, own(commands))
		frr.Start(pe.Host, frr.Config{OSPF: own(ospfd), LDP: own(ldpd)})
	}
	p.Output("ip", "address", "add", "198.51.100.100/32", "dev", "lo")
	p.Output("sysctl", "net.mpls.platform_labels=1000", "net.mpls.conf.to-u1.input=1", "net.mpls.conf.to-s1.input=1")
	towards := func(link string) func(string) string {
		return strings.NewReplacer("198.51.100.102", "198.51.100.100", " to-p\n", " "+link+"\n").Replace
	}
	core := frr.Start(p, frr.Config{OSPF: towards("to-u1")(ospfd) + towards("to-s1")(ospfd), LDP: towards("to-u1")(ldpd) + "  interface to-s1\n"})

	l.Start()
	l.AddPeers()
	u1.Run("peer add", s1.ID)
	s1.Run("peer add", u1.ID)
	u1.Run("pw add acme --signaling pwid --interface ce1 --id 100 --remote", s1.ID)
	s1.Run("switch add acme", pwid(u1.ID, 100), pwid(u2.ID, 200))
	u2.Run("pw add acme --signaling pwid --interface ce2 --id 200 --remote", s1.ID)
	carried := func() {
		t.Helper()
		for pe, peer := range map[*lab.PE]*lab.PE{u1: s1, s1: u1} {
			tunnel := pe.WaitPeer(peer.ID, "up, with a label", func(p report.Peer) bool { return p.State == report.Up && len(p.Tunnel.Labels) == 1 }).Tunnel
			mentions(t, strings.Join(strings.Fields(pe.Output("ip", "route", "show", peer.ID.String())), " "), fmt.Sprint("encap mpls ", tunnel.Labels[0]), "ospf")
		}
		u1.WaitUp("acme")
		u2.WaitUp("acme")
		l.Stream(ce1, ce2).Flowing()
	}
	carried()
	mentions(t, s1.Output("ip", "-M", "route"), "proto ldp", "proto 173")

	core.Vtysh("configure", "mpls ldp", "address-family ipv4", "no interface to-s1")
	mentions(t, s1.WaitPeer(u1.ID, "without a tunnel", func(p report.Peer) bool { return p.Tunnel.Fault != "" }).Tunnel.Fault, "label")
	u2.WaitDown("acme")
	core.Vtysh("configure", "mpls ldp", "address-family ipv4", "interface to-s1")
	carried()
}
