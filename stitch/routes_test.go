//go:build mpls

package stitch

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

func init() { backends = append(backends, Kernel) }

// awaitRoutes waits until our routes, as the netlink library reads them, are these.
func (m *machine) awaitRoutes(want map[int]string) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		routes, err := m.net.Netlink.RouteListFiltered(netlink.FAMILY_MPLS, &netlink.Route{Protocol: routeProtocol}, netlink.RT_FILTER_PROTOCOL)
		got := make(map[int]string)
		for _, r := range routes {
			got[*r.MPLSDst] = fmt.Sprintf("%s via %s", r.NewDst, r.Via.(*netlink.Via).Addr)
		}
		if err != nil || !maps.Equal(got, want) {
			return fmt.Errorf("the routes are %v, want %v: %w", got, want, err)
		}
		return nil
	})
}

func (m *machine) mplsRoute(in, out int, protocol netlink.RouteProtocol) *netlink.Route {
	return &netlink.Route{
		MPLSDst: &in, NewDst: &netlink.MPLSDestination{Labels: []int{out}}, Protocol: protocol,
		Via: &netlink.Via{AddrFamily: netlink.FAMILY_V4, Addr: eastAddr.AsSlice()}, LinkIndex: m.link("east").Attrs().Index,
	}
}

const anotherDaemon = 193

func TestAutoTakesTheKernel(t *testing.T) {
	r := newRig(t, Auto)
	must(t, differ(r.Backend(), Kernel))
}

func TestRoutesEqualTheRecordsAfterChurn(t *testing.T) {
	r := newRig(t, Kernel)
	random := rand.New(rand.NewPCG(1, 2))
	want := make(map[int]string)
	for range 30 {
		var f pw.Forwarding
		for range 50 {
			in := 100 + random.IntN(300)
			f.Unbound = append(f.Unbound, pw.Label(in))
			delete(want, in)
		}
		for range 200 {
			in, out := 100+random.IntN(300), 1000+random.IntN(3)
			f.Swaps = append(f.Swaps, eastward(pw.Label(in), pw.Label(out)))
			want[in] = fmt.Sprintf("%d via %s", out, eastAddr)
		}
		in := 100 + random.IntN(300)
		f.Ends = []pw.End{{In: pw.Label(in), From: westID, Attachment: wholePort, Encapsulation: raw}}
		delete(want, in)
		r.apply(f)
		must(t, differ(len(r.State().Failed), 0))
	}
	r.awaitRoutes(want)
}

func TestRoutesAreRepaired(t *testing.T) {
	r := newRig(t, Kernel)
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400), eastward(5000, 401)}}) // one is above the range
	for _, damage := range []func() error{
		func() error { return r.net.Netlink.RouteDel(r.mplsRoute(300, 400, routeProtocol)) },
		func() error { return r.net.Netlink.RouteReplace(r.mplsRoute(300, 666, routeProtocol)) },
		func() error { return r.net.Netlink.RouteAdd(r.mplsRoute(301, 666, routeProtocol)) },
		func() error { return r.net.Sysctl("net/mpls/platform_labels", "1000") },
		func() error { return r.net.Sysctl("net/mpls/platform_labels", "0") },
		func() error { return r.net.Sysctl("net/mpls/conf/west/input", "0") },
	} {
		must(t, damage())
		r.awaitRoutes(map[int]string{300: "400 via 192.0.2.10", 5000: "401 via 192.0.2.10"})
		awaitPassage(r.west, r.west.under(bottom(5000, 255)), r.east)
	}
}

func TestAnotherDaemonsRoutes(t *testing.T) {
	r := newRig(t, Kernel)
	theirs := r.mplsRoute(300, 666, anotherDaemon)
	must(t, errors.Join(r.net.Netlink.RouteAdd(theirs), r.net.Netlink.RouteAdd(r.mplsRoute(50, 667, anotherDaemon))))
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400), eastward(301, 401)}})
	must(t, differ(fmt.Sprint(r.State().Failed), "map[300:another program has an MPLS route for label 300]"))
	must(t, r.net.Netlink.RouteDel(theirs))
	eventually(t, func() error { return differ(len(r.State().Failed), 0) })
	r.awaitRoutes(map[int]string{300: "400 via 192.0.2.10", 301: "401 via 192.0.2.10"})

	must(t, r.Replace(&pw.Forwarding{}))
	r.awaitRoutes(nil)
	r.west.sendLabelled(bottom(50, 255), sample)
	r.east.expectLabelled(bottom(667, 254), sample)
}

func TestTunnelTakesTheRoutesLabels(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
		const border = eastID + 1
		r.route(border, eastAddr, 600)
		r.route(eastID, eastAddr, 500, 501)
		for _, c := range []struct {
			pw.Tunnel
			want []pw.Label
		}{
			{pw.Tunnel{Peer: eastID, Addresses: []netip.Addr{farCustomer}}, []pw.Label{500, 501}},
			{pw.Tunnel{Peer: eastID, Labels: []pw.Label{700}}, []pw.Label{700}},
			{pw.Tunnel{Peer: eastID, Via: border.Addr(), Labels: []pw.Label{700}}, []pw.Label{600, 700}},
		} {
			r.setTunnels(westTunnel(), c.Tunnel)
			must(t, differ(fmt.Sprint(r.State().Tunnels[eastID].Labels), fmt.Sprint(c.want)))
			var stack []byte
			for _, label := range c.want {
				stack = append(stack, above(uint32(label), 255)...)
			}
			r.west.sendLabelled(bottom(300, 9), sample)
			r.east.expectLabelled(stack, bottom(400, 8), sample)
		}
		if backend == Kernel {
			r.awaitRoutes(map[int]string{300: "600/700/400 via 192.0.2.10"})
		}
	})
}

// Where the operator has turned MPLS on at a border, other daemons' labels pass, but ours below them are still refused.
func TestBorderWithOtherLabels(t *testing.T) {
	r := newRig(t, Kernel)
	r.SetTunnels([]pw.Tunnel{eastTunnel()})
	pop := 51
	must(t, errors.Join(r.net.Sysctl("net/mpls/conf/west/input", "1"), r.net.Sysctl("net/mpls/conf/lo/input", "1"),
		r.net.Netlink.RouteAdd(r.mplsRoute(50, 667, anotherDaemon)),
		r.net.Netlink.RouteAdd(&netlink.Route{MPLSDst: &pop, LinkIndex: loopbackIndex, Protocol: anotherDaemon})))
	external := westTunnel()
	external.External = true
	r.setTunnels(external, eastTunnel())
	r.apply(pw.Forwarding{Swaps: []pw.Swap{{In: 301, Out: 401, From: eastID, To: eastID}}})

	nested := slices.Concat(above(51, 255), bottom(301, 255), sample)
	r.west.sendLabelled(nested)
	r.awaitDrops("spoofed_label", 1)
	r.west.sendLabelled(bottom(50, 255), sample)
	r.east.expectLabelled(bottom(667, 254), sample)
	r.east.sendLabelled(nested)
	r.east.expectLabelled(bottom(401, 254), sample)
}

// Not every kernel has 802.1Q interfaces, but the one with AF_MPLS does.
func TestVLANInterfaces(t *testing.T) {
	r := newRig(t, Kernel)
	for _, id := range []int{5, 6} {
		vlan := &netlink.Vlan{VlanId: id, LinkAttrs: netlink.NewLinkAttrs()}
		vlan.Name = fmt.Sprintf("ce.%d", id)
		vlan.ParentIndex = r.link("ce").Attrs().Index
		must(t, errors.Join(r.net.Netlink.LinkAdd(vlan), r.net.SetUp(vlan.Name, true)))
	}
	// VLAN 5 is a core link, 6 a circuit on its own interface, and 7 a circuit on the port.
	gateway := netip.MustParseAddr("192.0.2.18")
	must(t, r.net.AddAddress("ce.5", netip.MustParsePrefix("192.0.2.17/29")))
	r.setNeighbour("ce.5", gateway, r.ce.far)
	// The peer has announced the next hop, so no adjacency check comes between the frames.
	r.setTunnels(pw.Tunnel{Peer: westID, Via: gateway, Addresses: []netip.Addr{gateway}})
	for _, at := range []pw.Attachment{{Interface: "ce.6"}, {Interface: "ce", VLAN: 7}} {
		f := pseudowire(at, raw)
		r.apply(f)
		vlan := max(6, uint16(at.VLAN))
		r.ce.send(dot1q(sample, vlan))
		r.ce.expect(dot1q(slices.Concat(r.ce.far, r.ce.near, []byte{0x88, 0x47}, bottom(200, 255), sample), 5))
		r.ce.send(dot1q(r.ce.labelled(bottom(100, 255), sample), 5))
		r.ce.expect(dot1q(sample, vlan))
	}
	r.StandBy()
	r.wantUp("ce", true)
	r.wantUp("ce.6", false)
}

func BenchmarkRoutesBesideIPBatch(b *testing.B) {
	ip := nstest.NeedTool(b, "ip")
	r := newRig(b, Kernel)
	f, undo := manySwaps(10_000)
	batch := func(line string, offset pw.Label) time.Duration {
		var lines strings.Builder
		for _, s := range f.Swaps {
			fmt.Fprintf(&lines, line, s.In+offset, s.Out)
		}
		cmd := exec.Command(ip, "-M", "-batch", "-")
		cmd.Stdin = strings.NewReader(lines.String())
		return timed(func() {
			must(b, r.net.Start(cmd))
			must(b, cmd.Wait())
		})
	}
	must(b, r.net.Sysctl("net/mpls/platform_labels", "100000"))
	took := compare(b, "x-ip-batch", func() time.Duration {
		defer r.apply(undo)
		return timed(func() { r.apply(f) })
	}, func() time.Duration {
		must(b, r.Close()) // our subscription to route changes would slow ip
		defer r.start()
		defer batch("route del %d as %d\n", 50_000)
		return batch("route add %d as %d via inet 192.0.2.10 dev east\n", 50_000)
	})
	b.ReportMetric(float64(len(f.Swaps))/took.Seconds(), "routes/s")
}
