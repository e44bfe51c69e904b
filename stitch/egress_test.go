package stitch

import (
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

var (
	vlan10    = pw.Attachment{Interface: "ce", VLAN: 10}
	ipv6Frame = ethernet(unix.ETH_P_IPV6, 60)
)

// hostSends sends a frame as a program on the PE would, and reports whether it left.
func (m *machine) hostSends(link string, frame []byte) (left bool) {
	m.tb.Helper()
	to := &unix.SockaddrLinklayer{Ifindex: m.link(link).Attrs().Index, Protocol: bits.ReverseBytes16(uint16(frame[12])<<8 | uint16(frame[13]))}
	nstest.Do(m.tb, m.net, func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		err = unix.Sendto(fd, frame, 0, to)
		left = err == nil
		if errors.Is(err, unix.ENOBUFS) { // a filter has dropped it
			return nil
		}
		return err
	})
	return left
}

func (m *machine) awaitSilence(link string, want bool) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		if m.hostSends(link, ipv6Frame) == want {
			return fmt.Errorf("%s is silent: %t", link, !want)
		}
		return nil
	})
}

// awaitHostFrames waits until the host has tried to send so many more frames.
func (m *machine) awaitHostFrames(before, more uint64) {
	m.tb.Helper()
	eventually(m.tb, func() error { return differ(m.Drops()["host_frame"] >= before+more, true) })
}

// expectOnlyThePseudowire checks that the customer's next frame is one from the pseudowire.
func (r *rig) expectOnlyThePseudowire() {
	r.tb.Helper()
	r.west.sendLabelled(bottom(100, 255), sample)
	r.ce.expect(sample)
}

func (m *machine) egressFilters(link string) string {
	m.tb.Helper()
	var c cleanup
	defer c.run()
	listed, err := m.openReader(&c).listEgressFilters(m.link(link).Attrs().Index)
	must(m.tb, err)
	var names []string
	for _, filter := range listed {
		if filter.name != "" || filter.matches != matchesNone {
			names = append(names, strings.TrimSpace(filter.kind+" "+filter.name))
		}
	}
	return strings.Join(names, ", ")
}

func TestTheHostsStackIsSilentOnAWholePort(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	must(t, r.net.Sysctl("net/ipv6/conf/ce/router_solicitation_delay", "0"))
	must(t, r.net.Sysctl("net/ipv6/conf/ce/disable_ipv6", "0"))
	r.awaitHostFrames(0, 2) // MLD and DAD
	r.expectOnlyThePseudowire()

	// The operator's addresses stay, but the host neither asks for a neighbour nor answers one.
	must(t, r.net.AddAddress("ce", netip.MustParsePrefix("203.0.113.1/24")))
	must(t, r.net.Netlink.NeighSet(&netlink.Neigh{LinkIndex: r.link("ce").Attrs().Index, IP: farCustomer.AsSlice(), Flags: netlink.NTF_USE}))
	request := arpRequest(r.ce.far, farCustomer, netip.MustParseAddr("203.0.113.1"))
	r.ce.send(request)
	r.west.expectLabelled(bottom(200, 255), request)
	r.expectOnlyThePseudowire()

	// The link flaps while no daemon runs.
	before := r.Drops()["host_frame"]
	must(t, r.Close())
	must(t, errors.Join(r.net.SetUp("ce", false), r.net.SetUp("ce", true)))
	awaitRunning(t, r.net, "ce")
	r.start()
	r.awaitHostFrames(before, 2)
	r.expectOnlyThePseudowire()

	must(t, r.Replace(&pw.Forwarding{}))
	must(t, differ(r.egressFilters("ce"), ""))
	r.ce.next() // The host speaks again.
}

func arpRequest(mac []byte, from, to netip.Addr) []byte {
	frame := append([]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}, mac...)
	frame = append(frame, 0x08, 0x06, 0, 1, 0x08, 0, 6, 4, 0, 1)
	frame = append(append(frame, mac...), from.AsSlice()...)
	return append(append(frame, make([]byte, 6)...), to.AsSlice()...)
}

func TestWhatTheHostMaySendBesideVLANCircuits(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(vlan10, raw))
	for name, c := range map[string]struct {
		frame  []byte
		leaves bool
	}{
		"the circuit's VLAN":   {dot1q(sample, 0xa00a), false},
		"untagged IPv6":        {ipv6Frame, false},
		"another VLAN":         {dot1q(ipv6Frame, 20), true},
		"an 802.1ad tag":       {tagged(sample, unix.ETH_P_8021AD, 10), true},
		"a DHCP client's IPv4": {ethernet(unix.ETH_P_IP, 300), true},
	} {
		if left := r.hostSends("ce", c.frame); left != c.leaves {
			t.Errorf("%s left: %t", name, left)
		}
	}

	must(t, r.net.AddAddress("ce", netip.MustParsePrefix("203.0.113.1/24")))
	r.awaitSilence("ce", false)
	must(t, differ(r.hostSends("ce", dot1q(sample, 10)), false))
}

func TestABridgeFloodsNothingIntoACircuit(t *testing.T) {
	r := newRig(t, EBPF)
	lan := r.plugCustomer("lan")
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name = "bridge"
	must(t, r.net.Netlink.LinkAdd(bridge))
	must(t, errors.Join(r.net.Netlink.LinkSetMaster(r.link("ce"), bridge), r.net.Netlink.LinkSetMaster(r.link("lan"), bridge)))
	must(t, r.net.SetUp("bridge", true))
	r.apply(pseudowire(vlan10, raw))
	awaitPassage(lan, bare, r.ce)

	lan.send(dot1q(sample, 10))
	lan.send(dot1q(sample, 20))
	r.ce.expect(dot1q(sample, 20))
	r.west.sendLabelled(bottom(100, 255), sample)
	r.ce.expect(dot1q(sample, 10))
}

func TestSilenceFollowsThePort(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(pw.Attachment{Interface: "late"}, raw))
	r.plugCustomer("late")
	r.awaitSilence("late", true)
	must(t, r.net.Netlink.LinkDel(r.link("late")))
	r.plugCustomer("late")
	r.awaitSilence("late", true)

	r.tc("filter del dev late egress")
	r.awaitSilence("late", true)

	for _, rename := range [][2]string{{"late", "old"}, {"ce", "late"}} {
		must(t, r.net.SetUp(rename[0], false))
		must(t, r.net.Netlink.LinkSetName(r.link(rename[0]), rename[1]))
		must(t, r.net.SetUp(rename[1], true))
		awaitRunning(t, r.net, rename[1])
	}
	r.awaitSilence("old", false)
	r.awaitSilence("late", true)

	// A new layout's filter must use the new tables, which count its drops.
	must(t, r.Close())
	r.setLayoutNumber("lo", 0)
	r.start()
	must(t, r.Replace(new(pseudowire(pw.Attachment{Interface: "late"}, raw))))
	before := r.Drops()["host_frame"]
	must(t, differ(r.hostSends("late", sample), false))
	r.awaitDrops("host_frame", before+1)

	must(t, r.Close())
	nstest.Do(t, r.net, Purge)
	must(t, differ(r.hostSends("late", ipv6Frame), true))
	r.expectPurged()
}

func TestSilenceBesideOtherFilters(t *testing.T) {
	for _, priority := range []int{3, filterPriority, 20} {
		r := newRig(t, EBPF)
		r.tc("qdisc add dev ce clsact")
		r.tc("filter add dev ce egress prio %d %s", priority, takeAll)
		r.apply(pseudowire(wholePort, raw))
		must(t, differ(r.egressFilters("ce"), "bpf mspw_egress, u32"))
		must(t, differ(r.hostSends("ce", ipv6Frame), false))
		r.expectOnlyThePseudowire()
		must(t, r.Replace(&pw.Forwarding{}))
		must(t, differ(r.egressFilters("ce"), "u32"))
	}
}

func TestACircuitWorksWhereThePortCannotBeSilenced(t *testing.T) {
	r := newRig(t, EBPF)
	r.tc("qdisc add dev ce ingress")
	r.apply(pseudowire(wholePort, raw))
	r.awaitPortFault("ce", "")
	r.awaitOrder("ce", "mspw_customer")
	r.host.mu.Lock()
	why := r.host.ports[r.link("ce").Attrs().Index].notSilent
	r.host.mu.Unlock()
	must(t, differ(why, "its ingress qdisc takes no egress filter: delete that qdisc, and mspw adds clsact"))
	r.expectOnlyThePseudowire()

	r.tc("qdisc del dev ce ingress")
	r.awaitSilence("ce", true)
}

func TestTunIsSilent(t *testing.T) {
	r := newRig(t, EBPF)
	tun := r.plugTun()
	r.apply(pseudowire(tunPort, pw.Encapsulation{Type: pw.IP}))
	must(t, r.net.Sysctl("net/ipv6/conf/tun0/disable_ipv6", "0"))
	r.awaitHostFrames(0, 1)
	packet := udp(farCustomer, 1, 9, 100)
	r.west.sendLabelled(bottom(100, 255), packet)
	expectPacket(t, tun, packet)
}
