//go:build mpls

package stitch

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/mspw/mspw/internal/pw"
)

// awaitLabels waits until the tunnel to east works, and pushes these labels.
func (m *machine) awaitLabels(want ...pw.Label) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		state := m.State().Tunnels[eastID]
		return differ(fmt.Sprint(state.Fault, state.Labels), fmt.Sprint("", want))
	})
}

func TestLabelsOfNexthopObjects(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newTwoWayRig(t, backend)
		must(t, r.net.Sysctl("net/ipv4/nexthop_compat_mode", "0"))
		r.ip("nexthop add id 1 encap mpls 500/501 via 192.0.2.10 dev east", "nexthop add id 2 encap mpls 600 via 192.0.2.18 dev spare",
			"nexthop add id 10 group 1/2", "route replace 198.51.100.3 nhid 10")
		r.awaitLabels(500, 501)
		r.ip("nexthop replace id 1 encap mpls 502 via 192.0.2.10 dev east")
		r.awaitLabels(502)
		r.ip("nexthop replace id 10 group 2")
		r.awaitLabels(600)
		r.labels.withRoutes((*routes).followTunnels)
		r.west.sendLabelled(bottom(300, 9), sample)
		r.spare.expectLabelled(above(600, 255), bottom(400, 8), sample)

		r.ip("nexthop replace id 2 encap mpls 500 via 192.0.2.18 dev spare", "route add 198.51.100.0/24 nhid 10", "route delete 198.51.100.3")
		r.awaitTunnelFault(eastID, unconfirmedFault)
	})
}

func TestLabelledRouteToTheLSRIDComesFirst(t *testing.T) {
	r := newTwoWayRig(t, EBPF)
	r.route(eastID, eastAddr, 500)
	r.setTunnels(pw.Tunnel{Peer: eastID, Transport: spareAddr})
	r.awaitLabels(500)
	r.ip("route delete 198.51.100.3")
	r.awaitTunnel(eastID, "spare")

	r.ip("route add 203.0.113.3 encap mpls 600 via 192.0.2.10")
	r.setTunnels(pw.Tunnel{Peer: eastID, Transport: netip.MustParseAddr("203.0.113.3")})
	r.awaitLabels(600)
}

// Not every kernel has VRFs, but the one with AF_MPLS does. The end-to-end tests run a daemon inside one.
func TestVRFThatTheDaemonIsNotIn(t *testing.T) {
	r := newRig(t, EBPF)
	r.ip("link add core type vrf table 10", "link set core up", "link set east master core",
		"address delete 198.51.100.2/32 dev lo", "address add 198.51.100.2/32 dev core", "route add 198.51.100.3 via 192.0.2.10 vrf core")
	r.awaitTunnelFault(eastID, noRouteEast+": 198.51.100.2 is in the VRF core, so start mspw with 'ip vrf exec core'")
	eventually(t, func() error { return differ(fmt.Sprint(r.State().Assigned), "[{west 192.0.2.1 192.0.2.0/29}]") })
	r.ip("route add 198.51.100.3 dev core")
	r.awaitTunnelFault(eastID, "the route to 198.51.100.3 leads into the VRF core: start mspw with 'ip vrf exec core'")
}
