package stitch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

var farCustomer = netip.MustParseAddr("203.0.113.2")

func TestPortCarriesFramesUntouched(t *testing.T) {
	to := func(frame []byte, mac ...byte) []byte { return slices.Concat(mac, frame[len(mac):]) }
	frames := [][]byte{
		sample,
		ethernet(0x88b5, portMTU),
		to(ethernet(7, 7), 1, 0x80, 0xc2, 0, 0, 0),         // a topology change BPDU, not padded
		to(ethernet(0x8809, 110), 1, 0x80, 0xc2, 0, 0, 2),  // LACP
		to(ethernet(0x88cc, 60), 1, 0x80, 0xc2, 0, 0, 0xe), // LLDP
		to(sample, 0x45), to(sample, 0x60), to(sample, 0x10), // like IPv4, IPv6 and an ACH
		dot1q(sample, 0), dot1q(sample, 0xb00a), dot1q(ethernet(0x88b5, portMTU), 5),
		tagged(dot1q(sample, 7), unix.ETH_P_8021AD, 0x2064),
		dot1q(dot1q(dot1q(dot1q(sample, 1), 2), 3), 4),
		slices.Concat(ethernet(unix.ETH_P_MPLS_UC, 0), bottom(100, 64), sample), // the customer's own MPLS
	}
	r := newRig(t, EBPF)
	for _, offloads := range []uint32{0, 1} {
		nstest.Do(t, r.net, func() error {
			_, err := ethtool(r.kernel.packets, "west", unix.ETHTOOL_STXCSUM, offloads)
			return err
		})
		eventually(t, func() error { return differ(uint32(r.peers.hop(westID).Offloads), offloads) })
		for e, word := range map[pw.Encapsulation][]byte{raw: nil, controlWord: word32(0)} {
			r.apply(pseudowire(wholePort, e))
			for _, frame := range frames {
				r.ce.send(frame)
				r.west.expectLabelled(bottom(200, 255), word, frame)
				r.west.sendLabelled(bottom(100, 255), word, frame)
				r.ce.expect(frame)
			}
		}
	}
	packets := uint64(4 * len(frames))
	size := uint64(4 * len(slices.Concat(frames...)))
	got, err := r.Counters(wholePort)
	must(t, errors.Join(err, differ(got, pw.Counters{SentPackets: packets, SentBytes: size, ReceivedPackets: packets, ReceivedBytes: size})))
	if r.link("ce").Attrs().Promisc == 0 {
		t.Error("the port is not promiscuous")
	}
}

// RFC 4448 §4.4.5.
func TestPauseFramesDoNotCross(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	pause := slices.Concat([]byte{1, 0x80, 0xc2, 0, 0, 1}, ethernet(unix.ETH_P_PAUSE, 46)[6:])
	inVLAN := dot1q(pause, 7) // With a tag it is data, which pauses no link.
	for _, frame := range [][]byte{pause, inVLAN} {
		r.ce.send(frame)
		r.west.sendLabelled(bottom(100, 255), frame)
	}
	r.west.expectLabelled(bottom(200, 255), inVLAN)
	r.ce.expect(inVLAN)
	r.awaitDrops("pause", 2)
}

// The cases are the table in RFC 4448 §4.4.1.
func TestServiceTags(t *testing.T) {
	inner := dot1q(sample, 0x6007)
	r := newRig(t, EBPF)
	for _, c := range []struct {
		vlan, requested          pw.VLAN
		kind                     pw.Type
		from, onWire, remote, to []byte
	}{
		{10, 0, pw.Ethernet, dot1q(sample, 0xa00a), sample, sample, dot1q(sample, 10)},
		{10, 0, pw.Ethernet, dot1q(inner, 10), inner, inner, dot1q(inner, 10)},
		{10, 0, pw.EthernetTagged, dot1q(inner, 0xa00a), dot1q(inner, 0xa00a), dot1q(inner, 0x4014), dot1q(inner, 0x400a)},
		{10, 20, pw.EthernetTagged, dot1q(sample, 0xa00a), dot1q(sample, 0xa014), dot1q(sample, 20), dot1q(sample, 10)},
		{0, 0, pw.EthernetTagged, sample, dot1q(sample, 0), dot1q(sample, 20), sample},
		{0, 20, pw.EthernetTagged, inner, dot1q(inner, 20), dot1q(inner, 0), inner},
	} {
		f := pseudowire(pw.Attachment{Interface: "ce", VLAN: c.vlan}, pw.Encapsulation{Type: c.kind})
		f.Circuits[0].RequestedVLAN = c.requested
		must(t, r.Replace(&f))
		r.ce.send(c.from)
		r.west.expectLabelled(bottom(200, 255), c.onWire)
		r.west.sendLabelled(bottom(100, 255), c.remote)
		r.ce.expect(c.to)
	}
}

func TestVLANsKeepApart(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pw.Forwarding{Circuits: []pw.Circuit{
		{Attachment: pw.Attachment{Interface: "ce", VLAN: 10}, Out: 210, To: westID, Encapsulation: raw},
		{Attachment: pw.Attachment{Interface: "ce", VLAN: 20}, Out: 220, To: eastID, Encapsulation: raw},
	}})
	strays := [][]byte{sample, dot1q(sample, 30), tagged(sample, unix.ETH_P_8021AD, 10)}
	for _, frame := range strays {
		r.ce.send(frame)
	}
	r.awaitDrops("no_circuit", uint64(len(strays)))
	r.ce.send(dot1q(sample, 20))
	r.east.expectLabelled(bottom(220, 255), sample)
	r.ce.send(dot1q(sample, 10))
	r.west.expectLabelled(bottom(210, 255), sample)

	r.apply(pseudowire(wholePort, raw)) // the whole-port circuit takes the frames that no VLAN circuit does
	for _, frame := range strays {
		r.ce.send(frame)
		r.west.expectLabelled(bottom(200, 255), frame)
	}
}

func TestSequenceNumbers(t *testing.T) {
	r := newRig(t, EBPF)
	f := pseudowire(wholePort, pw.Encapsulation{Type: pw.Ethernet, ControlWord: true, Sequenced: true})
	r.apply(f)
	sends := func(label uint32, numbers ...uint32) {
		t.Helper()
		for _, n := range numbers {
			r.ce.send(sample)
			r.west.expectLabelled(bottom(label, 255), word32(n), sample)
		}
	}
	sends(200, 1, 2, 3)
	r.circuits.find(wholePort).entry.SentSequence = 65534
	sends(200, 65535, 1, 2)
	f.Circuits[0].Out = 201
	r.apply(f)
	sends(201, 1, 2)

	var late uint64
	receives := func(delivered bool, numbers ...uint32) {
		t.Helper()
		for _, n := range numbers {
			frame := slices.Concat(sample, word32(n))
			r.west.sendLabelled(bottom(100, 255), word32(n), frame)
			if delivered {
				r.ce.expect(frame)
			} else {
				late++
				r.awaitDrops("out_of_order", late)
			}
		}
	}
	receives(true, 1, 2, 5, 0)
	receives(false, 3, 5, 40000)
	receives(true, 6, 30000, 60000, 65535, 1, 100)
	receives(false, 1, 2, 3, 4, 5, 6, 7, 8) // the far end has restarted its numbers
	receives(true, 9, 10)
}

func TestFlowLabels(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, pw.Encapsulation{Type: pw.Ethernet, ControlWord: true, FlowLabel: true}))
	flowOf := func(port uint16) uint32 {
		frame := slices.Concat(ethernet(unix.ETH_P_IP, 0), udp(farCustomer, port, 9, 30))
		r.ce.send(frame)
		got := r.west.next()[14:]
		label := binary.BigEndian.Uint32(got[4:]) >> 12
		if label < 16 || !bytes.Equal(got, slices.Concat(above(200, 255), bottom(label, 1), word32(0), frame)) {
			t.Fatalf("got %x", got)
		}
		return label
	}
	seen := make(map[uint32]bool)
	for port := range uint16(16) {
		must(t, differ(flowOf(port), flowOf(port)))
		seen[flowOf(port)] = true
	}
	if len(seen) < 12 {
		t.Errorf("16 flows got %d labels", len(seen))
	}
	r.west.sendLabelled(above(100, 255), bottom(77777, 1), word32(0), sample)
	r.ce.expect(sample)

	r.apply(pseudowire(wholePort, controlWord))
	r.west.sendLabelled(above(100, 255), bottom(77777, 1), word32(0), sample)
	r.awaitDrops("malformed", 1)
}

// plugTun makes the interface tun0, and returns the customer's end of it.
func (r *rig) plugTun() (tun *os.File) {
	t := r.tb
	t.Helper()
	nstest.Do(t, r.net, func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
		must(t, err)
		request, err := unix.NewIfreq("tun0")
		must(t, err)
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		tun = os.NewFile(uintptr(fd), "tun0")
		return errors.Join(err, tun.SetDeadline(time.Now().Add(patience)))
	})
	t.Cleanup(func() { _ = tun.Close() })
	must(t, r.net.SetUp("tun0", true))
	r.awaitPortFault("tun0", "")
	return tun
}

func expectPacket(tb testing.TB, tun *os.File, want []byte) {
	tb.Helper()
	got := make([]byte, 2000)
	n, err := tun.Read(got)
	if err != nil || !bytes.Equal(got[:n], want) {
		tb.Fatalf("got %x, %v; want %x", got[:n], err, want)
	}
}

func TestIPOnTun(t *testing.T) {
	r := newRig(t, EBPF)
	tun := r.plugTun()
	must(t, differ(r.State().Ports["tun0"], pw.Port{MTU: 1500, Layer3: true}))
	r.apply(pseudowire(pw.Attachment{Interface: "tun0"}, pw.Encapsulation{Type: pw.IP, ControlWord: true}))

	ipv6 := slices.Concat(word32(6<<28), word32(40<<16|59<<8|64), make([]byte, 72))
	for _, c := range []struct {
		packet, padding []byte
		length          uint32 // RFC 4385 §3
	}{{udp(farCustomer, 1, 9, 1472), nil, 0}, {udp(farCustomer, 1, 9, 2), make([]byte, 8), 34}, {ipv6, nil, 0}} {
		_, err := tun.Write(c.packet)
		must(t, err)
		r.west.expectLabelled(bottom(200, 255), word32(c.length<<16), c.packet)
		r.west.sendLabelled(bottom(100, 255), word32(c.length<<16), c.packet, c.padding)
		expectPacket(t, tun, c.packet)
	}
}

func TestFailOver(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	r.apply(pw.Forwarding{Ends: []pw.End{{In: 101, From: eastID, Attachment: wholePort, Encapsulation: raw}}})
	receivesOnBoth := func() {
		t.Helper()
		r.west.sendLabelled(bottom(100, 255), sample)
		r.ce.expect(sample)
		r.east.sendLabelled(bottom(101, 255), sample)
		r.ce.expect(sample)
	}
	receivesOnBoth()

	r.labels.mu.Lock() // a large batch holds this lock, and a fail-over must not wait for it
	r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: wholePort, Out: 201, To: eastID, Encapsulation: raw}}})
	r.labels.mu.Unlock()
	r.ce.send(sample)
	r.east.expectLabelled(bottom(201, 255), sample)

	r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: wholePort}}})
	r.ce.send(sample)
	r.awaitDrops("no_path", 1)
	receivesOnBoth()
	r.apply(pw.Forwarding{Detached: []pw.Attachment{wholePort}})
	receivesOnBoth()

	r.apply(pw.Forwarding{Unbound: []pw.Label{100, 101}})
	if filters := r.classifiers("ce"); filters != nil || r.link("ce").Attrs().Promisc != 0 {
		t.Errorf("the port is still promiscuous, or has the filters %v", filters)
	}
	_, err := r.Counters(wholePort)
	wantError(t, err, "is not an attachment circuit")
}

func TestAnEndThatStandsByDeliversNothing(t *testing.T) {
	r := newRig(t, EBPF)
	f := pseudowire(wholePort, raw)
	f.Ends[0].Standby = true
	r.apply(f)
	r.west.sendLabelled(bottom(100, 255), sample)
	r.awaitDrops("no_path", 1)

	r.apply(pseudowire(wholePort, raw))
	r.west.sendLabelled(bottom(100, 255), sample)
	r.ce.expect(sample)
}

func TestFramesTooBig(t *testing.T) {
	r := newRig(t, EBPF)
	must(t, r.net.Netlink.LinkSetMTU(r.link("west"), 1522))
	must(t, r.net.Netlink.LinkSetMTU(r.link("ce"), 1504))
	eventually(t, func() error { return differ(r.State().Ports["ce"].MTU+r.State().Tunnels[westID].MTU, 1504+1522) })
	r.apply(pseudowire(wholePort, controlWord))
	r.apply(pw.Forwarding{Ends: []pw.End{{In: 101, From: eastID, Attachment: wholePort, Encapsulation: raw}}})
	r.ce.send(ethernet(0x88b5, 1501))
	r.east.sendLabelled(bottom(101, 255), ethernet(0x88b5, 1600))
	r.awaitDrops("too_big", 2)
	r.ce.send(ethernet(0x88b5, 1500))
	r.west.expectLabelled(bottom(200, 255), word32(0), ethernet(0x88b5, 1500))
	got, err := r.Counters(wholePort)
	must(t, errors.Join(err, differ(got, pw.Counters{SentPackets: 1, SentBytes: 1514, SentDrops: 1, ReceivedDrops: 1})))
}

// The programs and the daemon each compute the overhead, and must agree on the largest frame that fits.
func TestOverheadAgreesWithThePrograms(t *testing.T) {
	const linkMTU = 1600
	r := newRig(t, EBPF)
	must(t, r.net.Netlink.LinkSetMTU(r.link("west"), linkMTU))
	eventually(t, func() error { return differ(r.State().Tunnels[westID].MTU, linkMTU) })
	var drops uint64
	for _, labels := range [][]pw.Label{nil, {500, 501, 502}} {
		r.setTunnels(westTunnel(labels...))
		for _, e := range []pw.Encapsulation{raw, controlWord, {Type: pw.EthernetTagged, ControlWord: true, FlowLabel: true}} {
			r.apply(pseudowire(wholePort, e))
			largest := linkMTU - pw.MPLSTunnel.Overhead(len(labels)) - e.Overhead()
			r.ce.send(ethernet(0x88b5, largest+1))
			drops++
			r.awaitDrops("too_big", drops)
			r.ce.send(ethernet(0x88b5, largest))
			must(t, differ(len(r.west.next()), 14+linkMTU))
		}
	}
}

func TestPortComesAndGoes(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(pw.Attachment{Interface: "late"}, raw))
	works := func(w *wire) {
		t.Helper()
		awaitPassage(w, bare, r.west)
		awaitPassage(r.west, r.west.under(bottom(100, 255)), w)
		r.awaitPortFault("late", "")
	}
	works(r.plugCustomer("late"))
	must(t, r.net.Netlink.LinkDel(r.link("late")))
	again := r.plugCustomer("late")
	works(again)

	must(t, again.net.SetUp("eth0", false))
	r.awaitPortFault("late", "late has no carrier")
	must(t, r.net.SetUp("late", false))
	r.awaitPortFault("late", "late is administratively down")

	must(t, r.net.SetUp("ce", false))
	must(t, r.net.Netlink.LinkSetName(r.link("late"), "old"))
	must(t, r.net.Netlink.LinkSetName(r.link("ce"), "late"))
	must(t, r.net.SetUp("late", true))
	works(r.ce)
}

func TestCircuitOnCoreLinkIsRefused(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: pw.Attachment{Interface: "west"}}}, Swaps: []pw.Swap{eastward(300, 400)}})
	r.awaitPortFault("west", "west carries the tunnel to 198.51.100.1")
	r.west.sendLabelled(bottom(300, 255), sample)
	r.east.expectLabelled(bottom(400, 254), sample)
}

func (m *machine) wantUp(name string, want bool) {
	m.tb.Helper()
	must(m.tb, differ(m.link(name).Attrs().RawFlags&unix.IFF_UP != 0, want))
	must(m.tb, differ(m.State().Ports[name].Fault, ""))
}

func TestHoldDown(t *testing.T) {
	r := newRig(t, EBPF)
	hold := func(vlan pw.VLAN, down bool) {
		r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: pw.Attachment{Interface: "ce", VLAN: vlan}, HoldDown: down}}})
	}
	hold(20, false)
	hold(10, true)
	r.wantUp("ce", true) // the other VLAN still needs the port
	hold(20, true)
	r.wantUp("ce", false)

	must(t, r.Close())
	r.start()
	r.wantUp("ce", false)
	must(t, r.ce.net.SetUp("eth0", false))
	hold(10, false)
	r.wantUp("ce", true) // it has no carrier yet, but that is no fault during carrierGrace
}

func TestLease(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
	r.Serve(time.Now().Add(time.Hour))
	r.ce.send(sample)
	r.west.expectLabelled(bottom(200, 255), sample)

	// The lease runs out with no daemon there.
	end := time.Now().Add(20 * time.Millisecond)
	r.Serve(end)
	must(t, r.Close())
	time.Sleep(time.Until(end))
	r.ce.send(sample)
	r.west.sendLabelled(bottom(100, 255), sample)
	r.start()
	r.awaitDrops("not_leader", 2)

	r.StandBy()
	r.wantUp("ce", false)
	r.west.sendLabelled(bottom(300, 255), sample)
	r.east.expectLabelled(bottom(400, 254), sample)

	r.Serve(time.Now().Add(time.Hour))
	r.wantUp("ce", true)
	awaitPassage(r.ce, bare, r.west)

	// A port that the operator took down is not ours to bring up.
	must(t, r.net.SetUp("ce", false))
	r.awaitPortFault("ce", "ce is administratively down")
	r.StandBy()
	r.ServeAlways()
	must(t, differ(r.link("ce").Attrs().RawFlags&unix.IFF_UP, 0))
}
