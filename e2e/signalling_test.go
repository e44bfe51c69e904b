package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/lsr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
	"github.com/mspw/mspw/internal/report"
)

func TestProvisioningOrder(t *testing.T) {
	// Each order ends with the same state, and no LDP session is reset on the way.
	for _, order := range []string{
		"peers routes u1 u2", "peers routes u2 u1", "peers u1 u2 routes", "u2 u1 routes peers",
	} {
		t.Run(order, func(t *testing.T) {
			n := newLab(t).Line(lab.Direct)
			n.Start()
			end := func(u *lab.PE) func() {
				return func() { n.AddEnd(u, "acme", "--id 42") }
			}
			steps := map[string]func(){
				"peers":  func() { n.AddPeers(); n.WaitPeers() },
				"routes": func() { n.AddRoutes(func(u *lab.PE) string { return u.ID.String() + "/32" }) },
				"u1":     end(n.U1),
				"u2":     end(n.U2),
			}
			for step := range strings.FieldsSeq(order) {
				steps[step]()
			}
			carries(n, "acme")
			equal(t, "hops from u1", n.U1.Pseudowire("acme").Paths[0].Hops, ids(n.S[0], n.S[1]))
			equal(t, "hops from u2", n.U2.Pseudowire("acme").Paths[0].Hops, ids(n.S[1], n.S[0]))
			for _, pe := range n.PEs() {
				var peers []report.Peer
				pe.JSON(&peers, "peer list")
				for _, peer := range peers {
					equal(t, fmt.Sprintf("flaps from %s to %s", pe.Name, peer.Address), peer.Session.Flaps, 0)
				}
			}
		})
	}
}

func TestEarlyMappingIsKept(t *testing.T) {
	n := newLab(t).Line(lab.Direct).Up()
	n.AddEnd(n.U2, "acme", "--id 42")
	n.U1.WaitPeer(n.S[0].ID, "holding a Mapping", func(p report.Peer) bool { return p.Retained == 1 })
	n.U2.WaitDown("acme", report.Waiting)
	n.AddEnd(n.U1, "acme", "--id 42")
	carries(n, "acme")
	equal(t, "Mappings still unused", n.U1.Peer(n.S[0].ID).Retained, 0)
}

func TestRoles(t *testing.T) {
	n := newLab(t).Line(lab.Direct).Up()
	for i, c := range []struct{ u1, u2, want string }{
		{"", "", "passive active"}, // the higher address
		{"--role active", "", "active passive"},
		{"--role active", "--role passive", "active passive"},
		{"--role active", "--role active", "passive active"},
	} {
		name := fmt.Sprint("pw", i+1)
		n.AddEnd(n.U1, name, "--id", i+1, "--vlan", i+1, c.u1)
		n.AddEnd(n.U2, name, "--id", i+1, "--vlan", i+1, c.u2)
		n.WaitUp(name)
		equal(t, fmt.Sprintf("roles with %q and %q", c.u1, c.u2), n.U1.Pseudowire(name).Role+" "+n.U2.Pseudowire(name).Role, c.want)
	}
	n.Add("shy", "--id 9 --vlan 9 --role passive")
	mentions(t, n.U2.WaitDown("shy", report.Waiting).Reason, "passive")
}

// refusedAt waits until the source says that the given PE refused its pseudowire, and why.
func refusedAt(t *testing.T, source *lab.PE, name string, by *lab.PE, why string) {
	t.Helper()
	p := source.WaitPseudowire(name, fmt.Sprintf("refused by %s with %q", by.ID, why), func(p report.Pseudowire) bool {
		return p.State == report.Down && p.At == by.ID && strings.Contains(p.Reason, why)
	})
	mentions(t, p.Reason, by.ID)
}

func TestRefusalsNameThePE(t *testing.T) {
	t.Run("TTL", func(t *testing.T) {
		n := newLab(t).Line(lab.Direct).Up()
		n.Add("acme", "--id 42 --ttl 2")
		refusedAt(t, n.U2, "acme", n.S[0], "TTL")
		mentions(t, n.U2.Run("pw show acme"), "down", "TTL", n.S[0].ID)
		waitClean(n.Lab, n.S...)
		n.U2.Run("pw set acme --ttl 3")
		carries(n, "acme")
	})

	t.Run("no route", func(t *testing.T) {
		n := newLab(t).Line(lab.Direct).Up()
		toU1 := n.U1.ID.String() + "/32"
		n.S[1].Run("route delete", toU1)
		n.Add("acme", "--id 42")
		refusedAt(t, n.U2, "acme", n.S[1], "no route")
		n.S[1].Run("route add 198.51.100.0/24 --via", n.S[0].ID)
		carries(n, "acme")
	})

	t.Run("loop", func(t *testing.T) {
		l := newLab(t)
		u, a, b, c := l.PE("u", lab.ID(9), lab.West), l.PE("a", lab.ID(2), lab.West), l.PE("b", lab.ID(3), lab.West), l.PE("c", lab.ID(4), lab.West)
		l.Customer("ce", u)
		ring := [][2]*lab.PE{{u, a}, {a, b}, {b, c}, {c, a}}
		for _, hop := range ring {
			l.Connect(hop[0], hop[1])
		}
		l.Start()
		l.AddPeers()
		for _, hop := range ring {
			hop[0].Run("route add 198.51.100.1/32 --via", hop[1].ID)
		}
		l.WaitPeers()
		u.Run("pw add acme --interface ce --remote 198.51.100.1 --id 42")
		refusedAt(t, u, "acme", c, "loop")
		waitClean(l, a, b, c)
	})
}

func TestLongestRouteWins(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	n.Start()
	n.AddPeers()
	n.EachRoute(func(pe, u *lab.PE, via []*lab.PE) {
		if u == n.U1 {
			pe.Run("route add 198.51.100.0/24 --via", via[0].ID)
			pe.Run("route add 198.51.100.0/30 --via", via[1].ID)
		}
	})
	n.WaitPeers()
	n.Add("acme", "--id 42")
	carries(n, "acme")
	equal(t, "hops", n.U1.Pseudowire("acme").Paths[0].Hops, ids(n.S[1], n.S[3]))
}

func TestTeardown(t *testing.T) {
	n := working(newLab(t).Line(lab.Direct))
	s1, s2 := n.S[0], n.S[1]

	// Without its target, the source's Mapping stays, to be answered later.
	n.U1.Run("pw delete acme")
	n.U2.WaitDown("acme")
	n.Must(n.Blocked(n.CE1, n.CE2))
	n.AddEnd(n.U1, "acme", "--id 42")
	carries(n, "acme")

	n.U2.Run("pw delete acme")
	n.U1.WaitDown("acme")
	waitClean(n.Lab, s1, s2, n.U2)
	n.Must(n.Blocked(n.CE1, n.CE2))
	n.AddEnd(n.U2, "acme", "--id 42")
	carries(n, "acme")

	s1.Run("peer delete", s2.ID)
	n.U1.WaitDown("acme")
	n.U2.WaitDown("acme")
	waitClean(n.Lab, s1, s2)
	n.Must(n.Blocked(n.CE1, n.CE2))
	s1.AddPeer(s2)
	carries(n, "acme")
}

func TestStatusIsRelayed(t *testing.T) {
	n := working(newLab(t).Line(lab.Direct))
	before := activeSegments(n)
	for u, ce := range map[*lab.PE]*lab.Customer{n.U1: n.CE1, n.U2: n.CE2} {
		n.Must(ce.SetUp(lab.CustomerInterface, false))
		mentions(t, u.WaitDown("acme", report.AttachmentDown).Reason, ce.Name)
		mentions(t, n.Far(u).WaitDown("acme", report.RemoteFault).Reason, "attachment circuit")
		n.Must(ce.SetUp(lab.CustomerInterface, true))
		carries(n, "acme")
	}

	border := n.Link(n.S[0], n.S[1])
	border.Cut()
	equal(t, "where u1 puts the fault", n.U1.WaitDown("acme", report.RemoteFault).At, n.S[0].ID)
	equal(t, "where u2 puts the fault", n.U2.WaitDown("acme", report.RemoteFault).At, n.S[1].ID)
	border.Repair()
	carries(n, "acme")
	equal(t, "labels after mere changes of status", activeSegments(n), before)
}

func TestParametersAreCheckedEndToEnd(t *testing.T) {
	n := newLab(t).Line(lab.Direct).Up()

	n.CE2.SetCircuitMTU(9000)
	n.Add("acme", "--id 42")
	for _, u := range []*lab.PE{n.U1, n.U2} {
		mentions(t, u.WaitDown("acme", report.MTUMismatch).Reason, 1500, 9000)
	}
	n.Must(n.Blocked(n.CE1, n.CE2))
	n.CE1.SetCircuitMTU(9000)
	carries(n, "acme")

	// One end's refusal of the control word turns it off for both.
	for _, u := range []*lab.PE{n.U1, n.U2} {
		for _, setting := range []string{"off", "on"} {
			u.Run("pw set acme --control-word", setting)
			for _, end := range []*lab.PE{n.U1, n.U2} {
				end.WaitPseudowire("acme", "up with the control word "+setting, func(p report.Pseudowire) bool {
					return p.State == report.Up && len(p.Paths) == 1 && p.Local.ControlWord == (setting == "on") && p.Remote.ControlWord == p.Local.ControlWord
				})
			}
			carries(n, "acme")
		}
	}

	n.U2.Run("pw set acme --type ethernet-tagged --vlan 7")
	mentions(t, n.U1.WaitDown("acme", report.TypeMismatch).Reason, "ethernet-tagged")
	n.U2.WaitDown("acme")
}

func TestDistantPeerNeedsATunnelLabel(t *testing.T) {
	n := newLab(t).Pair(lsr.PHP)
	n.Start()
	n.U1.Run("peer add", n.U2.ID)
	n.U2.AddPeer(n.U1)
	n.Add("acme", "--id 42")
	mentions(t, n.U1.WaitDown("acme", report.NoTunnel).Reason, n.U2.ID, "label")
	n.U2.WaitDown("acme")
	n.U1.Run("peer set", n.U2.ID, "--tunnel-labels", lsr.TunnelLabel(n.U2.ID))
	carries(n, "acme")
}

func TestMD5(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	nstest.NeedTool(t, "tshark")
	n.Start()
	right, wrong := n.File("right", "correct horse\n"), n.File("wrong", "battery staple\n")
	n.U1.AddPeer(n.U2, "--password-file", right)
	for _, flags := range []string{"", "--password-file " + wrong} {
		n.U2.AddPeer(n.U1, flags)
		// u2 has the higher address, so it is the one whose connection fails.
		peer := n.U2.WaitPeer(n.U1.ID, "failing", func(p report.Peer) bool { return p.Session.LastError != "" })
		equal(t, "state with "+flags, peer.State, report.Down)
		equal(t, "u1's view", n.U1.Peer(n.U2.ID).State, report.Down)
		n.U2.Run("peer delete", n.U1.ID)
	}

	capture := tshark.RecordLink(n.Link(n.U1, n.U2))
	n.U2.AddPeer(n.U1, "--password-file", right)
	n.Add("acme", "--id 42")
	carries(n, "acme")
	equal(t, "MD5 in peer show", n.U1.Peer(n.U2.ID).Session.MD5, true)
	signed := capture.Decode("tcp && ldp", "tcp.option_kind")
	if len(signed) == 0 {
		t.Error("no LDP was captured")
	}
	for _, options := range signed {
		mentions(t, options, 19)
	}
	for _, text := range []string{n.U1.Run("peer show", n.U2.ID), n.U1.Run("peer list --json"), n.U1.Run("export"), n.U1.Log()} {
		if strings.Contains(text, "correct horse") {
			t.Errorf("the password shows in:\n%s", text)
		}
	}
}

func TestOnlyConfiguredPeersAreAccepted(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	n.Start()
	n.U2.AddPeer(n.U1)
	n.Add("acme", "--id 42")
	n.U1.WaitDown("acme")
	n.U2.WaitDown("acme")
	n.Must(n.Blocked(n.CE1, n.CE2))
	equal(t, "the unconfigured host's session", n.U2.Peer(n.U1.ID).State, report.Down)
	n.U1.AddPeer(n.U2)
	carries(n, "acme")
}
