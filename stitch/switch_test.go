package stitch

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

func TestSwap(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400), eastward(pw.MaxLabel, pw.MinLabel)}})
		r.west.sendLabelled(bottom(uint32(pw.MaxLabel), 255), sample)
		r.east.expectLabelled(bottom(16, 254), sample)

		// What tells the back ends apart: AF_MPLS clears the traffic class and copies the TTL.
		class := uint32(5 << 9)
		tunnelTTL := uint32(255)
		if backend == Kernel {
			class = 0
			tunnelTTL = 254
		}
		for _, labels := range [][]pw.Label{nil, {pw.ImplicitNull}, {pw.ExplicitNull}, {500}, {501, 502, 503, 504, 505, 506, 507, 508}} {
			r.setTunnels(westTunnel(), eastTunnel(labels...))
			r.labels.withRoutes((*routes).followTunnels)
			var tunnel []byte
			for _, label := range labels {
				if label != pw.ImplicitNull {
					tunnel = append(tunnel, above(uint32(label), class|tunnelTTL)...)
				}
			}
			for _, popped := range [][]byte{nil, above(99, 9), above(0, 1), slices.Concat(above(0, 9), above(99, 9))} {
				r.west.sendLabelled(popped, bottom(300, 5<<9|255), sample)
				r.east.expectLabelled(tunnel, bottom(400, class|254), sample)
			}
			r.west.sendLabelled(above(300, 5<<9|255), bottom(77777, 1), ethernet(0x88b5, portMTU))
			r.east.expectLabelled(tunnel, above(400, class|254), bottom(77777, 1), ethernet(0x88b5, portMTU))
		}

		r.apply(pw.Forwarding{Unbound: []pw.Label{300}, Swaps: []pw.Swap{{In: 301, Out: 401, From: westID, To: westID}}})
		r.west.sendLabelled(bottom(300, 255), sample)
		r.awaitDrops("unknown_label", 1)
		// A frame for another machine, or for another VLAN, is not ours to switch.
		r.west.send(slices.Concat([]byte{2, 0, 0, 0, 0, 9}, r.west.labelled(bottom(301, 200), sample)[6:]))
		r.west.send(dot1q(r.west.labelled(bottom(301, 200), sample), 5))
		r.west.send(dot1q(r.west.labelled(bottom(301, 255), sample), 0xa000))
		r.west.expectLabelled(bottom(401, 254), sample)
	})
}

// listenUDP reports what reaches the machine's own IP stack.
func (m *machine) listenUDP() *net.UDPConn {
	m.tb.Helper()
	var conn *net.UDPConn
	nstest.Do(m.tb, m.net, func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 9})
		return err
	})
	m.tb.Cleanup(func() { _ = conn.Close() })
	must(m.tb, errors.Join(conn.SetDeadline(time.Now().Add(patience)),
		m.net.Sysctl("net/ipv4/conf/all/rp_filter", "0"), m.net.Sysctl("net/ipv4/conf/west/rp_filter", "0"),
		m.net.Sysctl("net/ipv4/conf/ce/rp_filter", "0")))
	return conn
}

// forSelf returns a datagram of that size for listenUDP.
func forSelf(size int) []byte { return checksummed(udp(selfID.Addr(), 9, 9, size)) }

func checksummed(packet []byte) []byte {
	var sum uint32
	for i := 0; i < 20; i += 2 {
		sum += uint32(packet[i])<<8 | uint32(packet[i+1])
	}
	copy(packet[10:], word32(^(sum + sum>>16))[2:])
	return packet
}

func expectDatagram(tb testing.TB, conn *net.UDPConn, size int) {
	tb.Helper()
	n, err := conn.Read(make([]byte, 100))
	must(tb, errors.Join(err, differ(n, size)))
}

func TestTunnelEndsInIP(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		conn := r.listenUDP()
		r.west.sendLabelled(bottom(99, 64), forSelf(20))
		expectDatagram(t, conn, 20)
		r.west.sendLabelled(above(99, 64), bottom(0, 64), forSelf(21))
		expectDatagram(t, conn, 21)
	})
}

func TestCustomerReachesNeitherStackNorSwitch(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		conn := r.listenUDP()
		ip := func(size int) []byte { return slices.Concat(r.ce.near, r.ce.far, []byte{8, 0}, forSelf(size)) }
		r.ce.send(ip(20))
		expectDatagram(t, conn, 20) // without a circuit, the frame does reach the host

		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}, Circuits: []pw.Circuit{{Attachment: wholePort}}})
		r.ce.send(ip(21))
		r.ce.sendLabelled(bottom(300, 200), sample)
		r.awaitDrops("no_path", 2)

		r.apply(pw.Forwarding{Detached: []pw.Attachment{wholePort}, Circuits: []pw.Circuit{{Attachment: pw.Attachment{Interface: "ce", VLAN: 10}}}})
		r.ce.send(ip(22))
		r.ce.send(dot1q(ip(23), 0))
		r.awaitDrops("no_circuit", 2)
		r.ce.sendLabelled(bottom(300, 200), sample)
		r.awaitDrops("spoofed_label", 1)

		// An address on the port says that its untagged frames are the host's. Labels are still refused.
		must(t, r.net.AddAddress("ce", netip.MustParsePrefix("203.0.113.9/24")))
		eventually(t, func() error {
			return differ(slices.Contains(r.State().Addresses, netip.MustParseAddr("203.0.113.9")), true)
		})
		r.ce.sendLabelled(bottom(300, 200), sample)
		r.awaitDrops("spoofed_label", 2)
		r.ce.send(ip(24))
		expectDatagram(t, conn, 24)
		r.west.sendLabelled(bottom(300, 255), sample)
		r.east.expectLabelled(bottom(400, 254), sample)
	})
}

func TestOnlyCoreLinksBringLabels(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		other := r.plugCore("other", "192.0.2.17/29", "192.0.2.18/29")
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
		other.sendLabelled(bottom(300, 200), sample)
		r.west.sendLabelled(bottom(300, 255), sample)
		r.east.expectLabelled(bottom(400, 254), sample)

		must(t, r.Close())
		r.config.CoreInterfaces = []string{"other"}
		r.start()
		other.sendLabelled(bottom(300, 100), sample)
		r.east.expectLabelled(bottom(400, 99), sample)
	})
}

func TestBorderAcceptsOnlyThePeersLabels(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		external := westTunnel()
		external.External = true
		r.setTunnels(external, eastTunnel())
		const otherID = eastID + 1
		r.apply(pw.Forwarding{
			Swaps: []pw.Swap{eastward(300, 400), {In: 301, Out: 401, From: otherID, To: eastID}},
			Ends:  []pw.End{{In: 100, From: eastID, Attachment: wholePort, Encapsulation: raw}},
		})
		var spoofed uint64
		refuses := func(frames ...[]byte) {
			t.Helper()
			for _, frame := range frames {
				r.west.send(frame)
				spoofed++
				r.awaitDrops("spoofed_label", spoofed)
			}
			r.west.sendLabelled(bottom(300, 255), sample)
			r.east.expectLabelled(bottom(400, 254), sample)
		}
		others := r.west.labelled(bottom(301, 255), sample)
		r.west.send(dot1q(dot1q(others, 0), 0))
		r.awaitDrops("malformed", 1)
		refuses(others, dot1q(others, 0), r.west.labelled(above(99, 255), bottom(301, 255), sample),
			r.west.labelled(bottom(301, 1), sample), r.west.labelled(bottom(100, 255), sample), r.west.labelled(bottom(5000, 255), sample))

		// A second provider on the same link is told apart by its address.
		otherAddr := netip.MustParseAddr("192.0.2.3")
		otherMAC := net.HardwareAddr{2, 0, 0, 0, 0, 3}
		r.setNeighbour("west", otherAddr, otherMAC)
		r.setTunnels(external, eastTunnel(), pw.Tunnel{Peer: otherID, Via: otherAddr, External: true})
		fromOther := func(frame []byte) []byte { return slices.Concat(frame[:6], otherMAC, frame[12:]) }
		refuses(others, fromOther(r.west.labelled(bottom(300, 200), sample)))
		r.west.send(fromOther(others))
		r.east.expectLabelled(bottom(401, 254), sample)
	})
}

func (m *machine) expectProbe(label pw.Label, ttl uint8, payload []byte) {
	m.tb.Helper()
	select {
	case got := <-m.Probes():
		if got.Label != label || got.TTL != ttl || !bytes.Equal(got.Payload, payload) || time.Since(got.Time).Abs() > patience {
			m.tb.Fatalf("got %+v, want label %d, TTL %d and %x", got, label, ttl, payload)
		}
	case <-time.After(patience):
		m.tb.Fatalf("no probe with label %d", label)
	}
}

var (
	echoRequest = udp(netip.MustParseAddr("127.0.0.1"), 3503, 3503, 32)
	achRequest  = slices.Concat(word32(0x10000021), echoRequest)
)

func TestProbes(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		r.setTunnels(westTunnel(), eastTunnel(500))
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}, Ends: []pw.End{
			{In: 100, From: westID, Attachment: wholePort, Encapsulation: controlWord},
			{In: 101, From: westID, Attachment: wholePort, Encapsulation: raw},
			{In: 102, From: westID, Attachment: wholePort, Encapsulation: pw.Encapsulation{Type: pw.Ethernet, ControlWord: true, FlowLabel: true}},
		}})
		for _, c := range []struct {
			label          pw.Label
			ttl            uint8
			stack, payload []byte
		}{
			{300, 1, bottom(300, 1), achRequest},
			{300, 1, slices.Concat(above(99, 255), above(300, 1), bottom(77777, 1)), achRequest},
			{301, 1, bottom(301, 1), achRequest}, // no entry
			{100, 200, bottom(100, 200), achRequest},
			{101, 1, bottom(101, 1), echoRequest},
			{101, 200, slices.Concat(above(101, 200), bottom(gal, 1)), achRequest},
			{102, 200, slices.Concat(above(102, 200), bottom(77777, 1)), achRequest},
			{102, 200, bottom(102, 200), achRequest},
		} {
			r.west.sendLabelled(c.stack, c.payload)
			r.expectProbe(c.label, c.ttl, c.payload)
		}
		r.west.sendLabelled(bottom(101, 200), echoRequest)
		r.west.sendLabelled(bottom(101, 200), udp(westID.Addr(), 3503, 3503, 32))                     // a reply
		r.west.sendLabelled(bottom(101, 200), udp(netip.MustParseAddr("127.9.9.9"), 49152, 3784, 24)) // BFD
		r.awaitDrops("stray_probe", 3)
		r.west.sendLabelled(bottom(101, 255), sample)
		r.ce.expect(sample) // and no probe before it

		// A probe for the next PE must not expire at the P routers on its way.
		r.west.sendLabelled(bottom(300, 2), achRequest)
		r.east.expectLabelled(above(500, 255), bottom(400, 1), achRequest)

		must(t, r.Inject(eastID, 400, 2, achRequest))
		r.east.expectLabelled(above(500, 255), bottom(400, 2), achRequest)
		must(t, r.InjectGAL(westID, 200, 1, achRequest))
		r.west.expectLabelled(above(200, 1), bottom(gal, 1), achRequest)
		if err := r.Inject(eastID+1, 400, 2, achRequest); err == nil || !strings.Contains(err.Error(), "198.51.100.4 is down") {
			t.Errorf("a probe without a tunnel gave %v", err)
		}
	})
}

func TestProbeSizes(t *testing.T) {
	r := newRig(t, EBPF)
	const largest = 9216 + 4
	for n, name := range map[*ns.Namespace]string{r.net: "west", r.west.net: "eth0"} {
		must(t, n.WithLink(name, func(l netlink.Link) error { return n.Netlink.LinkSetMTU(l, 9300) }))
	}
	payload := ethernet(0x88b5, largest)
	for _, size := range []int{1, 256, 257, 2000, 2001, largest} {
		r.west.sendLabelled(bottom(300, 1), payload[:size])
		r.expectProbe(300, 1, payload[:size])
	}
	r.west.sendLabelled(bottom(300, 1), payload[:largest+1])
	r.awaitDrops("too_big", 1)
}

func TestProbeLimitIsPerPeer(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400), {In: 301, Out: 401, From: eastID, To: westID}}})
	go func() {
		for probe := range r.Probes() {
			if probe.Label == 301 {
				_ = r.Inject(eastID, 402, 1, probe.Payload)
			}
		}
	}()
	eventually(t, func() error {
		for range 500 {
			r.west.sendLabelled(bottom(300, 1), achRequest)
		}
		return differ(r.Drops()["probe_limit"] > 0, true)
	})
	must(t, differ(r.tables.tunnels[r.peers.slots[eastID]].ProbeTime, 0))
	r.east.sendLabelled(bottom(301, 1), achRequest)
	r.east.expectLabelled(bottom(402, 1), achRequest)
}

// Every way of cutting a frame short must end in a drop or a shorter frame, and leave the programs working.
func TestTruncatedPackets(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, pw.Encapsulation{Type: pw.EthernetTagged, ControlWord: true, FlowLabel: true}))
	headers := r.west.labelled(above(99, 255), above(100, 255), bottom(77777, 1), word32(0), dot1q(ethernet(unix.ETH_P_IP, 0), 1))
	for n := 14; n < len(headers); n++ {
		r.west.send(headers[:n])
	}
	r.awaitDrops("malformed", uint64(len(headers)-14))
	r.west.send(headers)
	r.ce.expect(ethernet(unix.ETH_P_IP, 0))
}
