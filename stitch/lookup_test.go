package stitch

import (
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

// runIP gives commands to ip(8), since the netlink library knows no nexthop objects.
func runIP(tb testing.TB, n *ns.Namespace, commands ...string) {
	tb.Helper()
	var output strings.Builder
	cmd := exec.Command(nstest.NeedTool(tb, "ip"), "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	cmd.Stderr = &output
	must(tb, n.Start(cmd))
	if err := cmd.Wait(); err != nil {
		tb.Fatalf("%q: %v: %s", commands, err, &output)
	}
}

// twoWayRig is a PE that has two links to east, and a swap from west to it.
type twoWayRig struct {
	*rig
	spare *wire
}

func twoWayTunnel() pw.Tunnel {
	return pw.Tunnel{Peer: eastID, Addresses: []netip.Addr{eastAddr, spareAddr}}
}

func newTwoWayRig(t *testing.T, backend Backend) *twoWayRig {
	t.Helper()
	r := &twoWayRig{rig: newRig(t, backend)}
	r.spare = r.plugCore("spare", "192.0.2.17/29", "192.0.2.18/29")
	r.setTunnels(westTunnel(), twoWayTunnel())
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
	return r
}

func (m *machine) ip(commands ...string) {
	m.tb.Helper()
	runIP(m.tb, m.net, commands...)
}

// leavesBy waits until the tunnel to east uses a link, and until frames do.
func (r *twoWayRig) leavesBy(name string) {
	r.tb.Helper()
	r.awaitTunnel(eastID, name)
	r.labels.withRoutes((*routes).followTunnels)
	awaitPassage(r.west, r.west.under(bottom(300, 255)), map[string]*wire{"east": r.east, "spare": r.spare}[name])
}

// bestBackend is Kernel where the tests have AF_MPLS, and EBPF elsewhere. So a test that runs in both places covers both.
func bestBackend() Backend { return backends[len(backends)-1] }

const noRouteEast = "no route to 198.51.100.3"

func TestNexthopObjects(t *testing.T) {
	r := newTwoWayRig(t, bestBackend())
	r.ip("nexthop add id 1 via 192.0.2.18 dev spare", "route replace 198.51.100.3 nhid 1")
	r.leavesBy("spare")

	// From here on, a route gives only its object's ID, and a change of the object is not announced for the route.
	must(t, r.net.Sysctl("net/ipv4/nexthop_compat_mode", "0"))
	r.ip("nexthop replace id 1 via 192.0.2.10 dev east")
	r.leavesBy("east")
	r.awaitNextHops(eastID.Addr(), eastAddr)
	r.ip("nexthop replace id 1 blackhole")
	r.awaitTunnelFault(eastID, noRouteEast)
	r.awaitNextHops(eastID.Addr())

	r.ip("nexthop replace id 1 via 192.0.2.10 dev east", "nexthop add id 2 via 192.0.2.18 dev spare",
		"nexthop add id 10 group 1,3/2", "route replace 198.51.100.3 nhid 10")
	r.awaitNextHops(eastID.Addr(), eastAddr, spareAddr)
	r.leavesBy("east")
	r.ip("nexthop delete id 1")
	r.leavesBy("spare")

	r.ip("nexthop add id 1 via 192.0.2.10 dev east", "nexthop add id 11 group 1/2 type resilient buckets 8", "route replace 198.51.100.3 nhid 11")
	r.awaitNextHops(eastID.Addr(), eastAddr, spareAddr)
	must(t, r.spare.net.SetUp("eth0", false)) // The kernel deletes object 2, and announces only the link's change.
	r.leavesBy("east")
	r.awaitNextHops(eastID.Addr(), eastAddr)
	r.ip("nexthop delete id 11")
	r.awaitTunnelFault(eastID, noRouteEast)
}

func TestPolicyRules(t *testing.T) {
	r := newTwoWayRig(t, bestBackend())
	r.ip("route add default via 192.0.2.18 table 100")
	// East has the higher address, so it connects to our port 646.
	for _, selector := range []string{"from 198.51.100.2", "ipproto tcp sport 646", "iif lo uidrange 0-0 to 198.51.100.3"} {
		r.ip("rule add " + selector + " lookup 100")
		r.leavesBy("spare")
		r.awaitNextHops(eastID.Addr(), spareAddr)
		r.ip("rule delete " + selector + " lookup 100")
		r.leavesBy("east")
		r.awaitNextHops(eastID.Addr(), eastAddr)
	}

	r.ip("rule add pref 20 from 198.51.100.2 to 198.51.100.3 prohibit")
	r.awaitTunnelFault(eastID, noRouteEast)
	r.ip("rule add pref 10 from 192.0.2.1 lookup 100", "rule add pref 11 ipproto udp lookup 100",
		"rule add pref 12 dport 646 lookup 100", "rule delete pref 20")
	r.leavesBy("east")
	r.awaitNextHops(westID.Addr(), spareAddr) // We connect to west's port 646.
	r.awaitTunnel(westID, "west")             // That next hop is another peer, so frames cannot go the session's way.
}

// A cluster's follower does not have the router ID, and its tunnels should be those that it will need as the leader.
func TestPolicyRuleForAnAbsentSource(t *testing.T) {
	r := newTwoWayRig(t, EBPF)
	must(t, r.net.Sysctl("net/ipv4/ip_forward", "1"))
	must(t, r.net.Sysctl("net/ipv4/conf/all/rp_filter", "0"))
	must(t, r.net.Sysctl("net/ipv4/conf/lo/rp_filter", "0"))
	r.ip("address delete 198.51.100.2/32 dev lo", "route add default via 192.0.2.18 table 100", "rule add from 198.51.100.2 lookup 100")
	r.leavesBy("spare")

	must(t, r.net.Sysctl("net/ipv4/ip_forward", "0"))
	r.leavesBy("east")
}

// A rule may send LDP through a management network, while the main table has the way for frames.
func TestSessionsWayCannotCarryFrames(t *testing.T) {
	r := newTwoWayRig(t, EBPF)
	r.plugCore("management", "192.0.2.25/29", "192.0.2.26/29")
	r.ip("route add default via 192.0.2.26 table 100", "rule add from 198.51.100.2 lookup 100", "route replace 198.51.100.3 via 192.0.2.18")
	r.leavesBy("spare")
	r.awaitNextHops(eastID.Addr(), spareAddr)

	r.setTunnels(westTunnel(), pw.Tunnel{Peer: eastID, Via: eastAddr, Labels: []pw.Label{500}})
	r.leavesBy("east")
}

func TestTunnelFollowsTheSessionsAddresses(t *testing.T) {
	r := newTwoWayRig(t, EBPF)
	r.setTunnels(westTunnel(), pw.Tunnel{Peer: eastID, Source: spareAddr.Prev(), Transport: spareAddr})
	r.leavesBy("spare")
	r.ip("route delete 198.51.100.3", "route add 203.0.113.1 via 192.0.2.18")
	r.awaitNextHops(netip.MustParseAddr("203.0.113.1"), spareAddr, eastID.Addr())
	r.leavesBy("spare")

	tunnel := twoWayTunnel()
	tunnel.Source = netip.MustParseAddr("192.0.2.1")
	tunnel.Transport = netip.MustParseAddr("203.0.113.3")
	r.SetTunnels([]pw.Tunnel{westTunnel(), tunnel})
	r.awaitTunnelFault(eastID, "no route to 203.0.113.3")
	r.ip("route add 203.0.113.3 via 192.0.2.10 table 100", "rule add from 192.0.2.1 lookup 100")
	r.leavesBy("east")

	// The operator's labels stay with the next hop of the host route to the LSR ID, but implicit null does not.
	r.ip("route add 198.51.100.3 via 192.0.2.18")
	for label, link := range map[pw.Label]string{500: "spare", pw.ImplicitNull: "east"} {
		tunnel.Labels = []pw.Label{label}
		r.setTunnels(westTunnel(), tunnel)
		r.leavesBy(link)
	}
}

func FuzzParseLookups(f *testing.F) {
	gateway := nl.NewRtAttr(unix.RTA_GATEWAY, eastAddr.AsSlice()).Serialize()
	entry := slices.Concat([]byte{16, 0, 0, 0, 2, 0, 0, 0}, gateway)
	f.Add(slices.Concat(make([]byte, unix.SizeofRtMsg), nl.NewRtAttr(unix.RTA_MULTIPATH, slices.Concat(entry, entry)).Serialize()))
	encap := nl.NewRtAttr(unix.NHA_ENCAP|unix.NLA_F_NESTED, nil)
	encap.AddRtAttr(unix.MPLS_IPTUNNEL_DST, nl.EncodeMPLSStack(500, 501))
	f.Add(slices.Concat(make([]byte, unix.SizeofNhmsg), encap.Serialize(), nl.NewRtAttr(unix.NHA_GROUP, make([]byte, 12)).Serialize(),
		nl.NewRtAttr(unix.NHA_ENCAP_TYPE, nl.Uint16Attr(unix.LWTUNNEL_ENCAP_MPLS)).Serialize()))
	f.Fuzz(func(t *testing.T, body []byte) {
		for _, next := range append(parseIPRoute(body).hops, parseNexthopObject(body).hop) {
			if slices.ContainsFunc(next.labels, func(l pw.Label) bool { return l > pw.MaxLabel }) {
				t.Errorf("the labels are %v", next.labels)
			}
		}
	})
}
