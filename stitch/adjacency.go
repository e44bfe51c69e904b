package stitch

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
)

// A tunnel without labels works only if its next hop is the peer itself: any other router would take the
// pseudowire's label for one of its own. Where the peer's addresses do not show that, the adjacency check does.
// It sends the next hop a ping for the peer's transport address, which only the peer can answer and no router forwards.

// silentAfter is how many ticks a next hop gets for its first answer. It is pinged at every tick, also once it has answered.
const silentAfter = 3

// adjacency is what the check has shown of a next hop. Only another answer replaces an answer, since routers drop ICMP when they are busy.
type adjacency uint8

const (
	awaited        adjacency = iota // There is no answer yet.
	silent                          // No answer has come in time.
	peerAnswered                    // The next hop is the peer.
	routerAnswered                  // The next hop would have forwarded the ping, so it is not the peer.
)

// adjacencyCheck is the check of one next hop of one tunnel.
type adjacencyCheck struct {
	ping
	mac   net.HardwareAddr // the machine that is being asked; nil until the gateway is resolved
	shown adjacency
	ticks int
}

// covers reports whether the check is about the machine that now has the next hop's address.
func (c *adjacencyCheck) covers(t *tunnel, next nextHop) bool {
	sameMachine := next.neighbour.mac == nil || bytes.Equal(c.mac, next.neighbour.mac)
	return sameMachine && c.to == t.transport()
}

func (t *tunnel) adjacencyOf(next nextHop) adjacency {
	if check := t.checks[next.hopKey]; check != nil && check.covers(t, next) {
		return check.shown
	}
	return awaited
}

// isPeersAddress reports whether a next hop has an address that is known to be the peer's.
func (t *tunnel) isPeersAddress(next nextHop) bool {
	return next.gateway == t.Peer.Addr() || next.gateway == t.Transport || slices.Contains(t.Addresses, next.gateway)
}

// isAdjacent reports whether a next hop with some other address is the peer all the same.
func (t *tunnel) isAdjacent(next nextHop, current *bpfHop) bool {
	shown := t.adjacencyOf(next)
	isVia := next.gateway == t.Via.WithZone("")
	switch {
	case shown == peerAnswered:
		return true
	case isVia && len(t.Addresses) == 0:
		// A peer without LDP need not have the address that names it, so the operator's word is all that counts.
		return true
	case shown == routerAnswered:
		return false
	case current.Depth == 0 && current.reaches(next) && (shown == awaited || len(t.Addresses) == 0):
		// The next hop in use stays while the check runs, so that a restart loses no frame.
		return true
	}
	return shown == silent && isVia && !t.listContradicts(next)
}

// listContradicts reports whether the peer's Address messages would have had the next hop's address, if it were the
// peer's. They have no IPv6 addresses, and some routers list only the address of their own end of the session.
func (t *tunnel) listContradicts(next nextHop) bool {
	for _, address := range t.Addresses {
		if address != t.Peer.Addr() && address != t.Transport {
			return next.gateway.Is4()
		}
	}
	return false
}

// adjacencyFault says why a next hop on a link does not count as the peer, and what to do.
func (t *tunnel) adjacencyFault(next nextHop, l *link) string {
	const needsLabel = "add a labelled route, or set --tunnel-labels"
	switch {
	case next.neighbour.failed():
		return silentGateway(next, l)
	case t.adjacencyOf(next) == routerAnswered:
		return fmt.Sprintf("no tunnel label, and next hop %s is a router on the way to %s: %s", next.gateway, t.Peer, needsLabel)
	case t.listContradicts(next):
		return fmt.Sprintf("no tunnel label, and next hop %s is not an address of %s: if it is that peer, let it answer ping or set --tunnel-labels 3; if not, %s",
			next.gateway, t.Peer, needsLabel)
	}
	via := next.gateway
	if via.IsLinkLocalUnicast() {
		via = via.WithZone(l.name)
	}
	return fmt.Sprintf("no tunnel label, and %s has not said that next hop %s is its own: if it is, let it answer ping or set --via %s; if not, %s",
		t.Peer, next.gateway, via, needsLabel)
}

// setChecks checks these next hops of a tunnel from now on, and no others. A new check pings at once.
func (h *host) setChecks(t *tunnel, hops []nextHop) {
	old := t.checks
	for _, check := range old {
		delete(h.pinged, check.ping)
	}
	t.checks = nil
	for _, next := range hops {
		if t.checks[next.hopKey] != nil {
			continue
		}
		check := old[next.hopKey]
		if check == nil || !check.covers(t, next) {
			check = &adjacencyCheck{ping: ping{t.transport(), rand.Uint32()}, mac: next.neighbour.mac}
			h.sendPing(t, next.hopKey, check)
		}
		if t.checks == nil {
			t.checks = make(map[hopKey]*adjacencyCheck)
		}
		t.checks[next.hopKey] = check
		h.pinged[check.ping] = t
	}
}

func (h *host) sendPing(t *tunnel, hop hopKey, check *adjacencyCheck) {
	l := h.links[hop.ifindex]
	if l == nil || check.mac == nil {
		return
	}
	source := h.routing.sourceFor(h.sessionFlow(t))
	if !source.IsValid() {
		return
	}
	if err := check.send(h.packets, l, check.mac, source); err != nil {
		h.cfg.Log.Debug("cannot ping a next hop", "address", hop.gateway, "interface", l.name, "error", err)
	}
}

// repeatChecks is called at each tick. It reports whether the tunnel must be resolved again.
func (h *host) repeatChecks(t *tunnel) (mustResolve bool) {
	for hop, check := range t.checks {
		check.ticks++
		h.sendPing(t, hop, check)
		if check.shown == awaited && check.ticks >= silentAfter {
			check.shown = silent
			mustResolve = true
		}
		if check.mac == nil {
			mustResolve = true // Resolving the tunnel starts ARP again.
		}
	}
	return mustResolve
}

func (h *host) pingAnswered(answered ping, shown adjacency) {
	h.mu.Lock()
	defer h.mu.Unlock()
	t := h.pinged[answered]
	if t == nil {
		return
	}
	isNews := false
	for _, check := range t.checks {
		if check.ping == answered && check.shown != shown {
			check.shown = shown
			isNews = true
		}
	}
	if !isNews {
		return
	}
	changed := h.resolve(t)
	if changed {
		h.configureLinks()
	}
}
