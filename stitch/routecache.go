package stitch

import (
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"sync"

	"github.com/mspw/mspw/internal/pw"
)

// maxCachedRoutes bounds the cache, whose keys come from peers.
const maxCachedRoutes = 1 << 14

// routeCache answers NextHops, and remembers the answers until State.Routes grows.
type routeCache struct {
	plane *Plane

	mu       sync.Mutex
	routing  ipRouting
	version  uint64 // the value of State.Routes that the answers are for
	gateways map[netip.Addr][]netip.Addr
}

func (c *routeCache) get(target netip.Addr) []netip.Addr {
	c.mu.Lock()
	defer c.mu.Unlock()
	if version := c.plane.State().Routes; c.gateways == nil || version != c.version || len(c.gateways) == maxCachedRoutes {
		c.version = version
		c.gateways = make(map[netip.Addr][]netip.Addr)
	}
	gateways, ok := c.gateways[target]
	if !ok && target.IsValid() {
		gateways = slices.Clip(c.lookUp(target))
		c.gateways[target] = gateways // The lack of a route is cached too.
	}
	return gateways
}

// lookUp follows the route that an LDP session to the target would take, as a tunnel does.
// If that leads to no peer and a plain lookup does, it follows the plain one.
func (c *routeCache) lookUp(target netip.Addr) []netip.Addr {
	var peers peerNeighbours
	if published := c.plane.host.neighbours.Load(); published != nil {
		peers = *published
	}
	session := flow{to: target}
	if target.Is4() {
		session = sessionFlow(c.plane.cfg.RouterID.Addr(), target)
	}
	gateways, leadsToPeer := peers.gatewaysOf(c.routing.lookUp(session))
	if leadsToPeer || len(gateways) == 0 {
		return gateways
	}
	if plain, leadsToPeer := peers.gatewaysOf(c.routing.lookUp(flow{to: target})); leadsToPeer {
		return plain
	}
	return gateways
}

// peerNeighbour is how a peer can be recognised in the next hop of a route.
type peerNeighbour struct {
	peer      pw.RouterID
	transport netip.Addr
	addresses []netip.Addr
	adjacent  []hopKey
}

// peerNeighbours is sorted by peer, and never changed once it is published.
type peerNeighbours []peerNeighbour

// gatewaysOf returns a route's live gateways. After one that is a peer but is not among that peer's announced addresses comes the peer's LSR ID.
func (peers peerNeighbours) gatewaysOf(route ipRoute) (gateways []netip.Addr, leadsToPeer bool) {
	add := func(address netip.Addr) {
		if !slices.Contains(gateways, address) {
			gateways = append(gateways, address)
		}
	}
	for _, next := range route.hops {
		if next.dead {
			continue
		}
		add(next.gateway)
		for _, p := range peers {
			switch {
			case next.gateway == p.peer.Addr(), slices.Contains(p.addresses, next.gateway):
				leadsToPeer = true
			case next.gateway == p.transport, slices.Contains(p.adjacent, next.hopKey):
				leadsToPeer = true
				add(p.peer.Addr())
			}
		}
	}
	return gateways, leadsToPeer
}

// setAdjacent notes which of a tunnel's usable next hops are the peer although it has not announced their addresses.
func (h *host) setAdjacent(t *tunnel, usable []nextHop) {
	var adjacent []hopKey
	for _, next := range usable {
		if allNull(next.labels) && !next.needsEcho && !t.isPeersAddress(next) {
			adjacent = append(adjacent, next.hopKey)
		}
	}
	if !slices.Equal(adjacent, t.adjacent) {
		t.adjacent = adjacent
		h.publishNeighbours()
	}
}

// publishNeighbours tells NextHops of the peers. A change counts as one of the routes, since it may change the answers.
func (h *host) publishNeighbours() {
	peers := make(peerNeighbours, 0, len(h.tunnels))
	for _, peer := range slices.Sorted(maps.Keys(h.tunnels)) {
		t := h.tunnels[peer]
		peers = append(peers, peerNeighbour{peer, t.Transport, t.Addresses, t.adjacent})
	}
	if old := h.neighbours.Swap(&peers); old == nil || !reflect.DeepEqual(*old, peers) {
		h.publish(countRouteChange)
	}
}

func countRouteChange(s *State) bool {
	s.Routes++
	return true
}
