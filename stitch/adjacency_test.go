package stitch

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/pw"
)

const routerFault = "no tunnel label, and next hop 192.0.2.10 is a router on the way to 198.51.100.3: add a labelled route, or set --tunnel-labels"

// loopbackOnly is the tunnel to a peer whose Address message has only its LSR ID.
func loopbackOnly(via netip.Addr) pw.Tunnel {
	return pw.Tunnel{Peer: eastID, Via: via, Addresses: []netip.Addr{eastID.Addr()}}
}

// makeRouter has the far end of a wire forward IP, with a default route through a gateway at our end.
func (w *wire) makeRouter(gateway string) {
	w.tb.Helper()
	must(w.tb, errors.Join(w.net.Sysctl("net/ipv4/ip_forward", "1"), w.net.Sysctl("net/ipv4/icmp_ratelimit", "0")))
	runIP(w.tb, w.net, "route add 0.0.0.0/0 via "+gateway+" dev eth0")
}

func (w *wire) becomeEast() {
	w.tb.Helper()
	must(w.tb, w.net.AddAddress("lo", netip.PrefixFrom(eastID.Addr(), 32)))
}

// awaitShown waits until the check of the tunnel to east has this result for a gateway.
func (m *machine) awaitShown(gateway netip.Addr, want adjacency) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		m.host.mu.Lock()
		defer m.host.mu.Unlock()
		for hop, check := range m.host.tunnels[eastID].checks {
			if hop.gateway == gateway {
				return differ(check.shown, want)
			}
		}
		return errors.New("there is no check")
	})
}

// tick repeats the checks without waiting for the clock.
func (m *machine) tick(times int) {
	for range times {
		m.host.update(&events{tick: true})
	}
}

func TestPingShowsWhoTheNextHopIs(t *testing.T) {
	r := newTwoWayRig(t, EBPF)
	r.east.makeRouter("192.0.2.9")
	for _, via := range []netip.Addr{{}, eastAddr} {
		r.SetTunnels([]pw.Tunnel{westTunnel(), loopbackOnly(via)})
		r.awaitTunnelFault(eastID, routerFault)
	}
	must(t, differ(len(r.State().Tunnels[eastID].Exits), 1))
	r.west.sendLabelled(bottom(300, 255), ethernet(0x88b5, 60))
	r.awaitDrops("no_tunnel", 1)
	r.awaitNextHops(eastID.Addr(), eastAddr)

	r.east.becomeEast()
	r.setTunnels(westTunnel(), loopbackOnly(netip.Addr{}))
	r.west.sendLabelled(bottom(300, 255), sample)
	r.east.expectLabelled(bottom(400, 254), sample)
	r.awaitNextHops(eastID.Addr(), eastAddr, eastID.Addr())

	// Silence changes nothing, but the LSR ID's move to a machine further away does.
	must(t, r.east.net.Sysctl("net/ipv4/icmp_echo_ignore_all", "1"))
	r.tick(2 * silentAfter)
	must(t, differ(r.State().Tunnels[eastID].Fault, ""))
	runIP(t, r.east.net, "address delete 198.51.100.3/32 dev lo")
	r.tick(1)
	r.awaitTunnelFault(eastID, routerFault)
	r.awaitNextHops(eastID.Addr(), eastAddr)
}

func TestAnswerHoldsOnlyForOneMachine(t *testing.T) {
	r := newTwoWayRig(t, EBPF)
	r.east.makeRouter("192.0.2.9")
	r.east.becomeEast()
	r.setTunnels(loopbackOnly(netip.Addr{}))
	r.awaitShown(eastAddr, peerAnswered)
	r.setNeighbour("east", eastAddr, net.HardwareAddr{2, 0, 0, 0, 0, 7})
	eventually(t, func() error { return differ(r.peers.hop(eastID), bpfHop{}) })
}

func TestNextHopThatAnswersNoPing(t *testing.T) {
	r := newTwoWayRig(t, EBPF)
	isDown := func() bool { return r.State().Tunnels[eastID].Fault != "" }

	// The next hop in use stays until the check has had its time.
	r.SetTunnels([]pw.Tunnel{loopbackOnly(netip.Addr{})})
	must(t, differ(isDown(), false))
	r.tick(silentAfter)
	must(t, differ(isDown(), true))

	// Via counts only after that time, since the next hop might yet prove to be another router.
	r.SetTunnels([]pw.Tunnel{loopbackOnly(eastAddr)})
	must(t, differ(isDown(), false))
	must(t, r.net.SetUp("east", false))
	r.setNeighbour("spare", spareAddr, r.spare.far)
	r.SetTunnels([]pw.Tunnel{loopbackOnly(spareAddr)})
	must(t, differ(isDown(), true))
	r.tick(silentAfter)
	must(t, differ(isDown(), false))

	listsALink := loopbackOnly(spareAddr)
	listsALink.Addresses = append(listsALink.Addresses, eastAddr)
	r.SetTunnels([]pw.Tunnel{listsALink})
	must(t, differ(isDown(), true))
}

func TestCheckedNextHopOutlastsARestartAndAMove(t *testing.T) {
	r := newTwoWayRig(t, EBPF)
	r.east.makeRouter("192.0.2.9")
	r.east.becomeEast()
	r.setTunnels(westTunnel(), loopbackOnly(netip.Addr{}))
	must(t, r.Close())
	r.start()
	r.SetTunnels([]pw.Tunnel{westTunnel(), loopbackOnly(netip.Addr{})})
	must(t, differ(r.State().Tunnels[eastID].Fault, ""))

	// Until the new next hop answers, frames take the old one.
	r.route(eastID, spareAddr)
	r.host.update(&events{routes: true})
	must(t, differ(r.State().Tunnels[eastID].Interface, "east"))
	r.spare.becomeEast()
	r.spare.makeRouter("192.0.2.17")
	r.leavesBy("spare")
}

// BGP unnumbered gives an IPv4 route an IPv6 gateway, and the same link-local address may be on every link.
func TestIPv6NextHop(t *testing.T) {
	r := newTwoWayRig(t, bestBackend())
	gateway := netip.MustParseAddr("fe80::2")
	for name, w := range map[string]*wire{"east": r.east, "spare": r.spare} {
		must(t, errors.Join(r.net.Sysctl("net/ipv6/conf/"+name+"/disable_ipv6", "0"), w.net.Sysctl("net/ipv6/conf/eth0/disable_ipv6", "0")))
		r.ip("address add fe80::1/64 nodad dev " + name)
		runIP(t, w.net, "address add fe80::2/64 nodad dev eth0", "address add 2001:db8::2/64 nodad dev eth0")
		w.makeRouter("inet6 fe80::1")
	}
	r.spare.becomeEast()
	r.ip("route replace 198.51.100.3 nexthop via inet6 fe80::2 dev east nexthop via inet6 fe80::2 dev spare",
		"route add 203.0.113.1 via inet6 fe80::2 dev east", "route add 203.0.113.2 via inet6 fe80::2 dev spare")
	r.leavesBy("spare")
	must(t, differ(r.State().Tunnels[eastID].NextHop, gateway))
	must(t, differ(r.State().Tunnels[eastID].Multipath, false))
	r.awaitNextHops(netip.MustParseAddr("203.0.113.2"), gateway, eastID.Addr())
	r.awaitNextHops(netip.MustParseAddr("203.0.113.1"), gateway)

	must(t, r.net.Netlink.RouteDel(&netlink.Route{Dst: eastRoute}))
	r.setTunnels(westTunnel(), pw.Tunnel{Peer: eastID, Via: gateway.WithZone("east"), Labels: []pw.Label{500}})
	r.leavesBy("east")
	r.SetTunnels([]pw.Tunnel{westTunnel(), {Peer: eastID, Via: netip.MustParseAddr("2001:db8::2")}})
	r.awaitTunnelFault(eastID, "no route to 2001:db8::2")
	r.ip("route add 2001:db8::/64 dev spare")
	r.leavesBy("spare")
}

func FuzzParsePingAnswer(f *testing.F) {
	request := ping{eastID.Addr(), 7}.packet(selfID.Addr())
	f.Add(slices.Concat(request[:ipHeaderSize], make([]byte, icmpHeaderSize)))
	f.Add(slices.Concat(request[:ipHeaderSize], []byte{icmpTimeExceeded, 0, 0, 0, 0, 0, 0, 0}, request))
	f.Fuzz(func(t *testing.T, packet []byte) {
		if answered, shown := parsePingAnswer(packet); answered.to.Is4() != (shown != awaited) {
			t.Errorf("%x shows %d of %+v", packet, shown, answered)
		}
	})
}
