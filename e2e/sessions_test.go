package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/frr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func upWithBFD(p report.Peer) bool { return p.State == report.Up && p.BFD == "up" }

// waitAnnounced waits until a PE has exactly these addresses of a peer, besides its LSR ID.
func waitAnnounced(at, peer *lab.PE, links ...netip.Addr) {
	want := append([]netip.Addr{peer.ID.Addr()}, links...)
	slices.SortFunc(want, netip.Addr.Compare)
	at.WaitPeer(peer.ID, fmt.Sprint("to announce ", want), func(p report.Peer) bool { return slices.Equal(p.Session.Addresses, want) })
}

func TestBorderOnLinkAddresses(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	link := n.Link(n.U1, n.U2)
	n.Start()
	const bfdKey = "battery staple"
	for _, pe := range []*lab.PE{n.U1, n.U2} {
		far := n.Far(pe)
		pe.DeleteRouteTo(far.ID)
		pe.AddPeer(far, "--address", link.Address(far), "--local-address", link.Address(pe), "--hello-hold 30s --keepalive 20s",
			"--password-file", n.File("md5", "correct horse"), "--bfd 1s --bfd-password-file", n.File("bfd", bfdKey))
	}
	n.Add("acme", "--id 42")
	carries(n, "acme")
	n.U1.WaitPeer(n.U2.ID, "up with BFD", upWithBFD)
	shown := n.U1.Run("peer show", n.U2.ID)
	ends := fmt.Sprintf("local %s, remote %s\n", link.Address(n.U1), link.Address(n.U2))
	mentions(t, shown, "TCP MD5", "keepalive 20s", "hold time 30s, ours every 5s")
	equal(t, "the lines with the link's addresses, for LDP and BFD", strings.Count(shown, ends), 2)

	hitless(t, n, "new timers and single-hop BFD", func() {
		for _, pe := range []*lab.PE{n.U1, n.U2} {
			pe.Run("peer set", n.Far(pe).ID, "--keepalive 30s --hello-interval 1s --bfd-auth meticulous-md5 --bfd-address", link.Address(n.Far(pe)))
		}
		n.U1.WaitPeer(n.U2.ID, "up with the new KeepAlive time", func(p report.Peer) bool {
			return upWithBFD(p) && time.Duration(p.Session.KeepAlive) == 30*time.Second
		})
	})
	hitless(t, n, "a restart without BFD", func() {
		n.U1.Run("peer set", n.U2.ID, "--bfd off")
		n.U2.Run("peer set", n.U1.ID, "--bfd off")
		mentions(t, n.U1.Run("peer show", n.U2.ID), "no effect without --bfd")
		n.U1.Restart()
		n.WaitPeers()
	})
	for _, text := range []string{shown, n.U1.Run("peer list --json"), n.U1.Run("export"), n.U1.Log()} {
		if strings.Contains(text, bfdKey) || strings.Contains(text, "not a peer") {
			t.Errorf("the BFD password shows, or the peer is called a stranger:\n%s", text)
		}
	}
}

func TestFRRWithAnotherTransportAddress(t *testing.T) {
	l := newLab(t)
	nstest.NeedTool(t, frr.Dir+"/ldpd")
	pe, router := l.PE("pe", lab.ID(2), lab.West), l.Router("router", lab.ID(1))
	l.Connect(pe, router)
	transport := lab.ID(101)
	router.Output("ip", "address", "add", transport.String()+"/32", "dev", "lo")
	pe.RouteTo(transport, router)
	pe.Start()
	pe.Run("peer add", router.ID, "--password-file", l.File("md5", "secret"))
	frr.Start(router, frr.Config{LDP: fmt.Sprintf("mpls ldp\n router-id %v\n neighbor %v password secret\n address-family ipv4\n"+
		"  discovery transport-address %v\n  neighbor %[2]v targeted\n", router.ID, pe.ID, transport)})
	session := pe.WaitPeer(router.ID, "up", func(p report.Peer) bool { return p.State == report.Up }).Session
	equal(t, "its Hellos and its transport", []pw.RouterID{session.HelloSource, session.TransportAddress}, []pw.RouterID{transport, transport})
	equal(t, "what a router is told", fmt.Sprint(session.Announced), fmt.Sprint([]pw.RouterID{pe.ID}))
}

// u1 reaches s by one link, and routes u2 over a second one. All three share a management LAN.
func TestOnlyCoreAddressesAreAnnounced(t *testing.T) {
	l := newLab(t)
	u1, s, u2 := l.PE("u1", lab.ID(1), lab.West), l.PE("s", lab.ID(2), lab.West), l.PE("u2", lab.ID(3), lab.West)
	management := l.LAN("management", u1, s, u2)
	parallel := l.LAN("parallel", u1, s)
	west, east := l.Connect(u1, s), l.Connect(s, u2)
	u1.Output("ip", "route", "replace", u2.ID.String(), "via", parallel.Address(s).String())
	u2.Output("ip", "route", "replace", u1.ID.String(), "via", east.Address(s).String())
	s.Output("ip", "route", "add", "default", "via", management.Address(u2).String())
	l.Customer("ce1", u1)
	l.Customer("ce2", u2)
	l.Start()
	for _, u := range []*lab.PE{u1, u2} {
		u.AddPeer(s)
		s.AddPeer(u)
	}
	s.Run("peer add", lab.ID(9)) // Only the default route leads there.
	waitAnnounced(u1, s, west.Address(s))
	waitAnnounced(u2, s, east.Address(s))

	u1.Run("pw add acme --interface ce1 --id 42 --role active --remote", u2.ID)
	u2.Run("pw add acme --interface ce2 --id 42 --role passive --remote", u1.ID)
	u1.WaitUp("acme")
	waitAnnounced(u1, s, west.Address(s), parallel.Address(s))

	parallel.Delete()
	waitAnnounced(u1, s, west.Address(s))
}

func TestLocalAddressMovesWithTheLeader(t *testing.T) {
	l := newLab(t)
	c := &chain{Lab: l, t: t}
	c.addMembers(lab.ID(1))
	far := l.PE("far", lab.ID(2), lab.East)
	border := l.LAN("border", c.cluster.and(far)...)
	local := border.Address(c.cluster[2]).Next()
	far.Output("ip", "route", "delete", lab.ID(1).String())
	c.configure("border")
	l.Start()
	c.waitVoters(c.cluster)
	c.retry(c.cluster[0], "apply -f", l.File("peer.yaml", fmt.Sprintf("peers: [{address: %v, hello-address: %v, local-address: %v}]", far.ID, border.Address(far), local)))
	far.AddPeer(c.cluster[0], "--address", local, "--local-address", border.Address(far))
	waitAnnounced(far, c.cluster[0], local, border.Address(c.cluster[0]), border.Address(c.cluster[1]), border.Address(c.cluster[2]))

	old := c.leader(c.cluster)
	old.Run("cluster step-down")
	next := c.leader(c.cluster.without(old))
	next.WaitPeer(far.ID, "up", func(p report.Peer) bool { return p.State == report.Up && p.Session.LocalAddress.Addr() == local })
	if shown := old.Output("ip", "address"); strings.Contains(shown, local.String()+"/") {
		t.Errorf("the old leader still has %s:\n%s", local, shown)
	}
}
