package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// canReassemble is the interface parameter that lets the far end fragment (RFC 4623 §4).
const canReassemble pw.ParamType = 0x09

func offeringReassembly(m pw.Message) pw.Message {
	m.Params = m.Params.With(canReassemble, "\x00\x00")
	return m
}

func TestAPeerThatFragmentsIsReported(t *testing.T) {
	l := newLab(t)
	u := l.PE("u", lab.ID(1), lab.West)
	ce := l.Customer("ce", u)
	monitored(u)
	u.Start()
	v := newVendor(t, l, u, "far", lab.ID(2), pw.Capabilities{})
	v.send(offeringReassembly(ldptest.Mapping(7, 700)))
	u.WaitPeer(v.ID, "retained", func(p report.Peer) bool { return p.Retained == 1 })
	ours := v.addPWid(u, 7)
	equal(t, "our offer to reassemble", ours.Params.Get(canReassemble), "")
	equal(t, "the cause before any fragment", u.WaitUp("p7").Cause, "")

	link := l.Link(u, v)
	send := func(controlWord string, payload []byte) {
		entry := []byte{byte(ours.Label >> 12), byte(ours.Label >> 4), byte(ours.Label<<4) | 1, 255}
		packet := lab.Frame{
			Destination: u.Interface(link.Interface(u)).HardwareAddr, Source: v.Interface(link.Interface(v)).HardwareAddr,
			Type: unix.ETH_P_MPLS_UC, Payload: slices.Concat(entry, ldptest.Hex(controlWord), payload),
		}
		v.Send(link.Interface(v), packet.Bytes())
	}
	customer := ce.OpenSocket(lab.CustomerInterface, lab.ReceiveIncoming)
	large, small := lab.NewFrame(1500).Bytes(), lab.NewFrame(100)
	send("0040 0001", large[:1400])
	send("0080 0002", large[1400:])
	send("0000 0003", small.Bytes())
	got, err := customer.Receive()
	l.Must(err)
	equal(t, "the customer's first frame", lab.ParseFrame(got).Payload, small.Payload)

	u.Restart()
	v.open(u)
	v.send(ldptest.Mapping(7, 700))
	p := u.WaitPseudowire("p7", "told of fragments", func(p report.Pseudowire) bool { return p.Cause == report.PeerFragments })
	equal(t, "who fragments", p.At, v.ID)
	equal(t, "fragments", p.Counters.ReceivedFragments, 2)
	mentions(t, u.Run("pw show p7"), "the peer fragments", "raise the MTU", "as fragments")
	mentions(t, u.Run("pw list"), "up (peer-fragments)")
	waitMetric(l, machines{u}, "/metrics", 1, "mspw_pseudowires_peer_fragments")
	waitMetric(l, machines{u}, "/metrics", 2, "mspw_dataplane_dropped_packets_total", `reason="fragment"`)
	waitMetric(l, machines{u}, "/metrics/pseudowires", 2, "mspw_pseudowire_received_fragments_total")

	b := newBrowser(t, l, u)
	b.open(monitorURL)
	b.waitFor("#pseudowires .badge.impaired", "up (peer-fragments)")
	b.click("#pseudowires button.name")
	mentions(t, b.text(".details"), "Received as fragments")
	equal(t, "the browser's errors", b.errors, nil)
}

func waitSilent(pe *lab.PE, port string) {
	pe.Lab().Wait(pe.Name+" to filter "+port, func() error {
		if !strings.Contains(pe.Output("tc", "filter", "show", "dev", port, "egress"), "mspw_egress") {
			return errors.New("it has no egress filter")
		}
		return nil
	})
}

func TestUpgradeKeepsTheCountersAndSilencesThePort(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	n.U1.Binary = firstRelease(t)
	n.Up().Add("acme", "--id 42")
	n.WaitUp("acme")
	bothWays := func() {
		t.Helper()
		crosses(t, n.CE1, n.CE2, lab.NewFrame(986))
		crosses(t, n.CE2, n.CE1, lab.NewFrame(986))
	}
	bothWays()

	n.U1.Stop()
	n.U1.Binary = binary
	n.U1.Start()
	waitSilent(n.U1, "ce1")
	n.WaitUp("acme")
	bothWays()
	equal(t, "the counters", *n.U1.Pseudowire("acme").Counters, report.Counters{SentPackets: 2, SentBytes: 2000, ReceivedPackets: 2, ReceivedBytes: 2000})
}

func TestTheMembersOfAClusterAreSilentOnTheirPorts(t *testing.T) {
	l := newLab(t)
	c := &chain{Lab: l, t: t}
	c.addMembers(lab.ID(1))
	ce := l.Customer("ce", c.cluster.and()...)
	c.configure("members")
	monitored(c.cluster...)
	l.Start()
	c.waitVoters(c.cluster)
	first := c.leader(c.cluster)
	first.Run("pw add acme --interface ce --signaling pwid --id 1 --remote", lab.ID(2))
	for _, m := range c.cluster {
		waitSilent(m, "ce")
		l.Must(m.Sysctl("net/ipv6/conf/ce/disable_ipv6", "0"))
	}
	customer := ce.OpenSocket(lab.CustomerInterface, lab.ReceiveIncoming)

	// A new leader brings its port up, which starts its IPv6.
	next := c.cluster.without(first)[0]
	c.makeLeader(next)
	l.Wait(next.Name+" to try to speak", func() error {
		_, scrape := fetch(l, next, "/metrics")
		if dropped, _ := sumOf(scrape, "mspw_dataplane_dropped_packets_total", `reason="host_frame"`); dropped < 2 {
			return fmt.Errorf("%v frames were dropped", dropped)
		}
		return nil
	})
	if err := customer.Drained(); err != nil {
		t.Errorf("the customer heard the PE: %v", err)
	}

	next.Run("pw delete acme")
	l.Wait("the ports to speak again", func() error {
		if customer.Drained() == nil {
			return errors.New("the customer has heard nothing")
		}
		return nil
	})
}

// An S-PE neither adds nor removes the offer, since it passes fragments on as they are (RFC 6073 §7.4.2).
func TestSwitchLeavesFragmentationToTheEnds(t *testing.T) {
	s, a, b := vendorsAcross(t)
	s.Run("switch add x", pwid(a.ID, 1), pwid(b.ID, 2))
	fromA, fromB := offeringReassembly(ldptest.Mapping(1, 100)), ldptest.Mapping(2, 200)
	a.send(fromA)
	equal(t, "the parameters at b", b.expect(pw.KindMapping, 0).Params, fromA.Params)
	b.send(fromB)
	equal(t, "the parameters at a", a.expect(pw.KindMapping, 0).Params, fromB.Params)
}
