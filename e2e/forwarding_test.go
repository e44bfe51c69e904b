package e2e

import (
	"bytes"
	"fmt"
	"net"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/lsr"
	"github.com/mspw/mspw/internal/lab/vlan"
	"github.com/mspw/mspw/internal/report"
)

// e2e/run runs the tests named TestForwarding… twice: with eBPF, and in QEMU with AF_MPLS.

func TestForwardingPort(t *testing.T) {
	for _, controlWord := range []string{"on", "off"} {
		t.Run("control word "+controlWord, func(t *testing.T) {
			n := working(newLab(t).Line(lab.Direct), "--control-word", controlWord)
			equal(t, "data plane", n.S[0].Status().Dataplane, dataplane)
			near := n.U1.Pseudowire("acme")
			equal(t, "control word", near.Local.ControlWord, controlWord == "on")
			equal(t, "the far end's control word", near.Remote.ControlWord, controlWord == "on")
			n.Must(n.CE2.Ping(n.CE1))
			carriesTCP(n)

			to := func(mac net.HardwareAddr) lab.Frame {
				frame := lab.NewFrame(100)
				frame.Destination = mac
				return frame
			}
			for what, frame := range map[string]lab.Frame{
				"the smallest frame":             lab.NewFrame(46),
				"a full frame with a tag":        lab.NewFrame(1500, 7),
				"two tags":                       lab.NewFrame(100, 7, 8),
				"a frame that starts as IPv4":    to(net.HardwareAddr{0x46, 0, 0, 0, 0, 1}),
				"a frame that starts as IPv6":    to(net.HardwareAddr{0x62, 0, 0, 0, 0, 1}),
				"a frame that starts as an ACH":  to(net.HardwareAddr{0x10, 0, 0, 0x21, 0, 1}),
				"a frame to a bridge's protocol": to(net.HardwareAddr{0x01, 0x80, 0xC2, 0, 0, 0}),
			} {
				if got := n.CE1.Deliver(n.CE2, frame); !bytes.Equal(got, frame.Bytes()) {
					t.Errorf("%s arrived as %x, want %x", what, got, frame.Bytes())
				}
			}
		})
	}
}

func TestForwardingVLANs(t *testing.T) {
	n := newLab(t).Line(lab.Direct).Up()
	n.Add("red", "--id 1 --vlan 100")
	n.Add("blue", "--id 2 --vlan 200 --control-word off")
	n.WaitUp("red")
	n.WaitUp("blue")

	red, blue := n.Stream(n.CE1.VLAN(100), n.CE2.VLAN(100)), n.Stream(n.CE1.VLAN(200), n.CE2.VLAN(200))
	red.Flowing()
	blue.Flowing()
	for name, stream := range map[string]*lab.Stream{"red": red, "blue": blue} {
		if tally := stream.Stop(); !tally.Perfect() {
			t.Errorf("%s: %v", name, tally)
		}
	}
	n.Must(n.Blocked(n.CE1.VLAN(300), n.CE2.VLAN(300)))
	n.Must(n.Blocked(n.CE1, n.CE2))

	vlan.Tag(n.CE1, 100)
	vlan.Tag(n.CE2, 100)
	carries(n, "red")
	carriesTCP(n)
}

func TestForwardingBetweenDirectPeers(t *testing.T) {
	n := working(newLab(t).Pair(lab.Direct))
	equal(t, "hops", n.U1.Pseudowire("acme").Paths[0].Hops, ids())
	carriesTCP(n)
}

func TestForwardingAcrossPRouters(t *testing.T) {
	for _, core := range []lsr.Core{lsr.PHP, lsr.NoPHP} {
		t.Run(string(core), func(t *testing.T) {
			n := working(newLab(t).Line(core))
			equal(t, "tunnel labels", fmt.Sprint(n.U1.Peer(n.S[0].ID).Tunnel.Labels), fmt.Sprintf("[%d]", lsr.TunnelLabel(n.S[0].ID)))
			carriesTCP(n)
		})
	}
}

func TestForwardingCounters(t *testing.T) {
	n := newLab(t).Pair(lab.Direct).Up()
	n.Add("acme", "--id 42")
	n.WaitUp("acme")
	frame := lab.NewFrame(986)
	for range 3 {
		if n.CE1.Deliver(n.CE2, frame) == nil {
			t.Fatal("a frame was lost")
		}
	}
	equal(t, "counters at u1", *n.U1.Pseudowire("acme").Counters, report.Counters{SentPackets: 3, SentBytes: 3000})
	equal(t, "counters at u2", *n.U2.Pseudowire("acme").Counters, report.Counters{ReceivedPackets: 3, ReceivedBytes: 3000})

	n.U2.Run("pw delete acme")
	n.U1.WaitDown("acme")
	n.Must(n.Blocked(n.CE1, n.CE2))
	if counters := n.U1.Pseudowire("acme").Counters; counters.SentDrops == 0 {
		t.Errorf("frames into a pseudowire that is down were not counted: %+v", counters)
	}
}

func TestForwardingOutlivesTheDaemon(t *testing.T) {
	n := working(newLab(t).Line(lab.Direct))
	before := activeSegments(n)
	for _, pe := range []*lab.PE{n.S[0], n.U1, n.U2} {
		provisioning := pe.Run("export")
		hitless(t, n, "kill -9 and restart of "+pe.Name, func() {
			pe.Kill()
			n.Must(n.CE1.Ping(n.CE2))
			pe.Start()
			n.WaitPeers()
			n.WaitUp("acme")
		})
		equal(t, pe.Name+"'s provisioning", pe.Run("export"), provisioning)
	}
	hitless(t, n, "stop and start of s2", func() {
		n.S[1].Stop()
		n.Must(n.CE1.Ping(n.CE2))
		n.S[1].Start()
		n.WaitPeers()
		n.WaitUp("acme")
	})
	equal(t, "labels", activeSegments(n), before)

	// The daemons must still be able to remove the entries that they adopted.
	n.U1.Run("pw delete acme")
	n.U2.Run("pw delete acme")
	waitClean(n.Lab, n.PEs()...)
	n.Must(n.Blocked(n.CE1, n.CE2))
}

func TestForwardingIsRepaired(t *testing.T) {
	n := working(newLab(t).Line(lab.Direct))
	s1, s2 := n.S[0], n.S[1]
	border := n.Link(s1, s2)

	survives(t, n, "the route to a peer is deleted and added", func() {
		s1.DeleteRouteTo(s2.ID)
		n.U1.WaitDown("acme")
		s1.RouteTo(s2.ID, s2)
		n.WaitUp("acme")
	})
	survives(t, n, "a core link is deleted and made again", func() {
		border.Delete()
		n.U1.WaitDown("acme")
		border.Recreate()
		n.WaitUp("acme")
	})
	survives(t, n, "our filters are deleted", func() {
		for _, port := range []struct {
			pe   *lab.PE
			name string
		}{{n.U1, "ce1"}, {n.U1, "to-s1"}, {s1, "to-s2"}} {
			port.pe.Output("tc", "qdisc", "del", "dev", port.name, "clsact")
		}
	})

	n.CE2.Unplug()
	n.U2.WaitDown("acme", report.AttachmentDown)
	n.CE2.Plug()
	n.WaitUp("acme")
	n.Must(n.CE2.Ping(n.CE1))
}
