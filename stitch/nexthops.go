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

// way is one next hop of an IP route.
type way struct {
	ifindex int
	gateway netip.Addr
	labels  []pw.Label
	dead    bool
}

// lookUp returns the next hops of the kernel's route to target.
func lookUp(handle *netlink.Handle, target netip.Addr) ([]way, error) {
	routes, err := handle.RouteGetWithOptions(target.AsSlice(), &netlink.RouteGetOptions{FIBMatch: true})
	// The last three are what unreachable, blackhole and prohibit routes give.
	for _, none := range []error{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EINVAL, unix.EACCES} {
		if errors.Is(err, none) {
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
	ways := make([]way, len(hops))
	for i, hop := range hops {
		w := way{ifindex: hop.LinkIndex, gateway: target, dead: hop.Flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) != 0}
		if via, ok := hop.Via.(*netlink.Via); ok {
			w.gateway = toAddr(via.Addr)
		} else if hop.Gw != nil {
			w.gateway = toAddr(hop.Gw)
		}
		if encap, ok := hop.Encap.(*netlink.MPLSEncap); ok {
			for _, label := range encap.Labels {
				w.labels = append(w.labels, pw.Label(label))
			}
		}
		ways[i] = w
	}
	return ways, nil
}

// neighbour returns a gateway's link-layer address, or else whether the kernel has given up on it.
// Our frames bypass the neighbour table, so it also asks the kernel to keep the entry fresh.
func (h *host) neighbour(l *link, gateway netip.Addr) (mac net.HardwareAddr, failed bool) {
	header := netlink.Ndmsg{Family: uint8(family(gateway)), Index: uint32(l.index)}
	destination := nl.NewRtAttr(unix.NDA_DST, gateway.AsSlice())
	state := netlink.NUD_NONE
	// An error means that there is no entry yet.
	_ = h.socket.request(unix.RTM_GETNEIGH, 0, func(body []byte) {
		if entry, err := netlink.NeighDeserialize(body); err == nil {
			state, mac = entry.State, entry.HardwareAddr
		}
	}, &header, destination)

	if state == netlink.NUD_NONE || state&(netlink.NUD_STALE|netlink.NUD_FAILED) != 0 {
		header.Flags = netlink.NTF_USE
		if err := h.socket.request(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_ACK, func([]byte) {}, &header, destination); err != nil {
			h.cfg.Log.Debug("cannot resolve a next hop", "address", gateway, "interface", l.name, "error", err)
		}
	}
	if len(mac) != len(l.mac) || state&(netlink.NUD_INCOMPLETE|netlink.NUD_FAILED) != 0 {
		mac = nil
	}
	return mac, state&netlink.NUD_FAILED != 0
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
	ways, _ := lookUp(c.netlink, target) // no route is an answer too
	for _, w := range ways {
		if !w.dead && !slices.Contains(gateways, w.gateway) {
			gateways = append(gateways, w.gateway)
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
