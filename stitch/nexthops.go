package stitch

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// nextHop is one next hop of an IP route.
type nextHop struct {
	ifindex int
	gateway netip.Addr
	labels  []pw.Label
	dead    bool
	route   netip.Prefix
	// needsEcho says that some labels are from a route that covers more than the tunnel's target.
	// Such a route's LSP usually ends at the router that made the route.
	needsEcho bool
}

// lookUpRoute returns the next hops of the kernel's route to target.
func lookUpRoute(handle *netlink.Handle, target netip.Addr) ([]nextHop, error) {
	routes, err := handle.RouteGetWithOptions(target.AsSlice(), &netlink.RouteGetOptions{FIBMatch: true})
	// The last three are what unreachable, blackhole and prohibit routes give.
	for _, noRoute := range []error{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EINVAL, unix.EACCES} {
		if errors.Is(err, noRoute) {
			routes, err = nil, nil
		}
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("look up the route to %s: %w", target, err)
	case len(routes) == 0:
		return nil, fmt.Errorf("no route to %s", target)
	case routes[0].Type != unix.RTN_UNICAST:
		return nil, fmt.Errorf("%s is a local or broadcast address", target)
	}
	r := routes[0]
	hops := r.MultiPath
	if len(hops) == 0 {
		hops = []*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Gw: r.Gw, Via: r.Via, Encap: r.Encap, Flags: r.Flags}}
	}
	prefix := netip.PrefixFrom(target, 0).Masked()
	if r.Dst != nil {
		length, _ := r.Dst.Mask.Size()
		prefix = netip.PrefixFrom(target, length).Masked()
	}
	found := make([]nextHop, len(hops))
	for i, hop := range hops {
		next := nextHop{ifindex: hop.LinkIndex, gateway: target, route: prefix, dead: hop.Flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) != 0}
		if via, ok := hop.Via.(*netlink.Via); ok {
			next.gateway = toAddr(via.Addr)
		} else if hop.Gw != nil {
			next.gateway = toAddr(hop.Gw)
		}
		if encap, ok := hop.Encap.(*netlink.MPLSEncap); ok {
			for _, label := range encap.Labels {
				next.labels = append(next.labels, pw.Label(label))
			}
		}
		next.needsEcho = len(next.labels) > 0 && !prefix.IsSingleIP()
		found[i] = next
	}
	return found, nil
}

// neighbour is the kernel's ARP or IPv6 neighbour entry for a gateway.
type neighbour struct {
	state int              // NUD_NONE if there is no entry
	mac   net.HardwareAddr // nil unless the gateway is resolved
}

// failed reports whether the kernel has given up resolving the gateway.
func (n neighbour) failed() bool { return n.state&netlink.NUD_FAILED != 0 }

// needsRefresh reports whether the kernel would leave the entry unconfirmed unless it is asked to resolve it.
func (n neighbour) needsRefresh() bool {
	return n.state == netlink.NUD_NONE || n.state&(netlink.NUD_STALE|netlink.NUD_FAILED) != 0
}

func (h *host) lookUpNeighbour(hop nextHop) neighbour {
	header := netlink.Ndmsg{Family: uint8(family(hop.gateway)), Index: uint32(hop.ifindex)}
	var found neighbour
	// An error means that there is no entry yet.
	_ = h.socket.request(unix.RTM_GETNEIGH, 0, func(body []byte) {
		if entry, err := netlink.NeighDeserialize(body); err == nil {
			found = neighbour{state: entry.State, mac: entry.HardwareAddr}
		}
	}, &header, nl.NewRtAttr(unix.NDA_DST, hop.gateway.AsSlice()))
	if len(found.mac) != len(h.links[hop.ifindex].mac) || found.state&(netlink.NUD_INCOMPLETE|netlink.NUD_FAILED) != 0 {
		found.mac = nil
	}
	return found
}

// refreshNeighbour asks the kernel to resolve a gateway. Our frames bypass the neighbour table, so they never cause that.
func (h *host) refreshNeighbour(hop nextHop) {
	header := netlink.Ndmsg{Family: uint8(family(hop.gateway)), Index: uint32(hop.ifindex), Flags: netlink.NTF_USE}
	destination := nl.NewRtAttr(unix.NDA_DST, hop.gateway.AsSlice())
	if err := h.socket.request(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_ACK, func([]byte) {}, &header, destination); err != nil {
		h.cfg.Log.Debug("cannot resolve a next hop", "address", hop.gateway, "interface", h.links[hop.ifindex].name, "error", err)
	}
}

// maxCachedRoutes bounds the cache, whose keys come from peers.
const maxCachedRoutes = 1 << 14

// routeCache remembers the gateways towards addresses until the IP routes change.
type routeCache struct {
	netlink *netlink.Handle

	mu       sync.Mutex
	gateways map[netip.Addr][]netip.Addr
}

func (c *routeCache) get(target netip.Addr) []netip.Addr {
	c.mu.Lock()
	defer c.mu.Unlock()
	gateways, ok := c.gateways[target]
	if ok || !target.IsValid() {
		return gateways
	}
	found, _ := lookUpRoute(c.netlink, target) // the lack of a route is cached too
	for _, next := range found {
		if !next.dead && !slices.Contains(gateways, next.gateway) {
			gateways = append(gateways, next.gateway)
		}
	}
	if c.gateways == nil || len(c.gateways) == maxCachedRoutes {
		c.gateways = make(map[netip.Addr][]netip.Addr)
	}
	c.gateways[target] = slices.Clip(gateways)
	return c.gateways[target]
}

func (c *routeCache) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.gateways = nil
}
