package stitch

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/pw"
)

var eastRoute = ns.IPNet(netip.PrefixFrom(eastID.Addr(), 32))

func (m *machine) setNeighbour(link string, addr netip.Addr, mac net.HardwareAddr) {
	m.tb.Helper()
	must(m.tb, m.net.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex: m.link(link).Attrs().Index, State: netlink.NUD_PERMANENT, IP: addr.AsSlice(), HardwareAddr: mac,
	}))
}

func TestTunnelFaults(t *testing.T) {
	r := newRig(t, EBPF)
	elsewhere := []netip.Addr{netip.MustParseAddr("192.0.2.99")}
	const distant = eastID + 1
	const (
		remedy   = "; if not, add a labelled route, or set --tunnel-labels"
		unsaid   = "no tunnel label, and 198.51.100.4 has not said that next hop 192.0.2.10 is its own: if it is, let it answer ping or set --via 192.0.2.10" + remedy
		unlisted = "no tunnel label, and next hop 192.0.2.10 is not an address of 198.51.100.4: if it is that peer, let it answer ping or set --tunnel-labels 3" + remedy
	)
	r.route(distant, eastAddr)
	must(t, r.net.Netlink.RouteAdd(&netlink.Route{Dst: ns.IPNet(netip.PrefixFrom((distant + 2).Addr(), 32)), Type: unix.RTN_BLACKHOLE}))
	for _, c := range []struct {
		pw.Tunnel
		fault string
	}{
		{pw.Tunnel{Peer: distant}, unsaid},
		{pw.Tunnel{Peer: distant, Addresses: []netip.Addr{distant.Addr()}}, unsaid},
		{pw.Tunnel{Peer: distant, Addresses: elsewhere}, unlisted},
		{pw.Tunnel{Peer: distant, Addresses: elsewhere, Via: eastAddr}, unlisted},
		{pw.Tunnel{Peer: distant, Via: netip.MustParseAddr("fe80::2%north")}, "there is no interface north, which --via names"},
		{pw.Tunnel{Peer: distant, Via: eastAddr}, ""},
		{pw.Tunnel{Peer: distant, Addresses: elsewhere, Labels: []pw.Label{500}}, ""},
		{pw.Tunnel{Peer: distant, Labels: make([]pw.Label, 9)}, "the tunnel has 9 labels, and the limit is 8"},
		{pw.Tunnel{Peer: distant, Labels: []pw.Label{1 << 20}}, "tunnel label 1048576 is above 1048575"},
		{pw.Tunnel{Peer: distant + 1}, "no route to 198.51.100.5"},
		{pw.Tunnel{Peer: distant + 2}, "no route to 198.51.100.6"},
		{pw.Tunnel{Peer: selfID}, "198.51.100.2 is a local or broadcast address"},
		{pw.Tunnel{Peer: pw.RouterIDFrom(eastAddr)}, ""},
		{pw.Tunnel{Peer: distant, Via: eastAddr.Next()}, "next hop 192.0.2.11 does not answer on east"},
	} {
		r.SetTunnels(nil)
		r.SetTunnels([]pw.Tunnel{c.Tunnel})
		if state := r.State().Tunnels; len(state) != 1 || state[c.Peer].Fault != c.fault {
			t.Errorf("%+v gave %+v, want %q", c.Tunnel, state, c.fault)
		}
	}

	r.setTunnels(eastTunnel(500, pw.ImplicitNull))
	want := pw.TunnelState{Interface: "east", NextHop: eastAddr, Labels: []pw.Label{500}, MTU: coreMTU, Exits: []pw.Exit{{Interface: "east", NextHop: eastAddr}}}
	if got := r.State().Tunnels[eastID]; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestTunnelFollowsTheKernel(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		spare := r.plugCore("spare", "192.0.2.17/29", "192.0.2.18/29")
		r.setTunnels(westTunnel(), pw.Tunnel{Peer: eastID, Addresses: []netip.Addr{eastAddr, spareAddr}})
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400), {In: 301, Out: 401, From: eastID, To: westID}}})
		leavesBy := func(name string, w *wire) {
			t.Helper()
			r.awaitTunnel(eastID, name)
			r.labels.withRoutes((*routes).followTunnels)
			awaitPassage(r.west, r.west.under(bottom(300, 255)), w)
		}

		r.route(eastID, spareAddr)
		leavesBy("spare", spare)
		r.east.sendLabelled(bottom(301, 255), sample) // the peer may still use the old link
		r.west.expectLabelled(bottom(401, 254), sample)

		must(t, r.net.Netlink.RouteDel(&netlink.Route{Dst: eastRoute}))
		r.awaitTunnelFault(eastID, "no route to 198.51.100.3")
		r.west.sendLabelled(bottom(300, 255), sample)
		r.awaitDrops("no_tunnel", 1)
		must(t, r.net.Netlink.RouteReplace(&netlink.Route{Dst: eastRoute, MultiPath: []*netlink.NexthopInfo{
			{Gw: eastAddr.AsSlice()}, {Gw: spareAddr.AsSlice()},
		}}))
		leavesBy("east", r.east)

		must(t, r.east.net.SetUp("eth0", false))
		leavesBy("spare", spare)
		must(t, r.net.Netlink.LinkDel(r.link("spare")))
		r.route(eastID, eastAddr)
		r.awaitTunnelFault(eastID, "east has no carrier")

		must(t, r.net.Netlink.LinkDel(r.link("east")))
		r.east = r.plugCore("east", "192.0.2.9/29", "192.0.2.10/29")
		r.route(eastID, eastAddr)
		leavesBy("east", r.east)
		awaitPassage(r.east, r.east.under(bottom(301, 255)), r.west)

		must(t, r.net.SetUp("east", false))
		must(t, errors.Join(r.net.Netlink.LinkSetName(r.link("east"), "east.1"), r.net.SetUp("east.1", true)))
		r.route(eastID, eastAddr)
		leavesBy("east.1", r.east)

		// Another machine takes over the next hop's address.
		r.east.far = net.HardwareAddr{2, 0, 0, 0, 0, 7}
		r.setNeighbour("east.1", eastAddr, r.east.far)
		eventually(t, func() error {
			hop := r.peers.hop(eastID)
			return differ(string(hop.Addresses[:6]), string(r.east.far))
		})
		r.west.sendLabelled(bottom(300, 255), sample)
		r.east.expectLabelled(bottom(400, 254), sample)
	})
}

func TestSilentNextHop(t *testing.T) {
	r := newRig(t, EBPF)
	must(t, r.net.Sysctl("net/ipv4/neigh/east/retrans_time_ms", "50"))
	must(t, r.east.net.Sysctl("net/ipv4/conf/eth0/arp_ignore", "8"))
	must(t, r.net.Netlink.NeighDel(&netlink.Neigh{LinkIndex: r.link("east").Attrs().Index, IP: eastAddr.AsSlice()}))
	r.awaitTunnelFault(eastID, "next hop 192.0.2.10 does not answer on east")
	must(t, r.east.net.Sysctl("net/ipv4/conf/eth0/arp_ignore", "0"))
	r.awaitTunnel(eastID, "east")
}

func (m *machine) awaitNextHops(to netip.Addr, want ...netip.Addr) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		if got := m.NextHops(to); !slices.Equal(got, want) {
			return fmt.Errorf("next hops to %s are %v, want %v", to, got, want)
		}
		return nil
	})
}

func TestNextHops(t *testing.T) {
	r := newRig(t, EBPF)
	awaits := r.awaitNextHops
	awaits(eastAddr, eastAddr)
	awaits(farCustomer)
	awaits(selfID.Addr())
	awaits(eastID.Addr(), eastAddr)

	before := r.State().Routes
	must(t, r.net.Netlink.RouteReplace(&netlink.Route{Dst: eastRoute, MultiPath: []*netlink.NexthopInfo{
		{Gw: westAddr.AsSlice()}, {Gw: eastAddr.AsSlice()},
	}}))
	awaits(eastID.Addr(), westAddr, eastAddr)
	for r.State().Routes == before {
		<-r.Changed()
	}
	must(t, r.net.SetUp("west", false))
	awaits(eastID.Addr(), eastAddr)
}

func TestAssignedAddresses(t *testing.T) {
	r := newRig(t, EBPF)
	r.ip("address add 203.0.113.1 peer 203.0.113.8/31 dev east", "address add 203.0.113.2/32 dev lo scope host")
	const want = "[{west 192.0.2.1 192.0.2.0/29} {east 192.0.2.9 192.0.2.8/29} {lo 198.51.100.2 198.51.100.2/32} {east 203.0.113.1 203.0.113.8/31}]"
	r.host.update(&events{links: true})
	must(t, differ(fmt.Sprint(r.State().Assigned), want))
}

func TestEventOverflow(t *testing.T) {
	r := newRig(t, EBPF)
	must(t, r.watcher.socket.SetReceiveBufferSize(1, false))
	r.watcher.mu.Lock() // stalls the reader, so that what follows the burst is lost
	for i := range 100 {
		must(t, r.net.SetRoute(netip.PrefixFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(i)}), 32), westAddr))
	}
	must(t, r.net.Netlink.QdiscDel(clsact(r.link("west").Attrs().Index)))
	must(t, r.net.Netlink.RouteDel(&netlink.Route{Dst: eastRoute}))
	r.watcher.mu.Unlock()
	r.awaitTunnelFault(eastID, "no route to 198.51.100.3")

	r.route(eastID, eastAddr)
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
	awaitPassage(r.west, r.west.under(bottom(300, 255)), r.east)
}
