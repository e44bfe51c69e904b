package stitch

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/vrf"
)

// way is one of the kernel's routes that a tunnel might follow.
type way struct {
	ipRoute
	usable []nextHop // the next hops that would bring a pseudowire's label to the peer, each with the labels to push
	fault  string    // why the first of the others would not
}

// wayRank orders ways from the worst to the best.
type wayRank uint8

const (
	unusable wayRank = iota
	usableWithEcho
	usableAtOnce
)

func (w *way) rank() wayRank {
	switch {
	case len(w.usable) == 0:
		return unusable
	case slices.ContainsFunc(w.usable, func(next nextHop) bool { return !next.needsEcho }):
		return usableAtOnce
	}
	return usableWithEcho
}

// waySearch finds the route that a tunnel should follow. It changes nothing.
type waySearch struct {
	host    *host
	tunnel  *tunnel
	current *bpfHop

	toCheck     []nextHop // the next hops that only the adjacency check can show to be the peer
	linkMissing bool      // a route uses an interface that is not in our list
}

// transport returns the peer's end of the LDP session.
func (t *tunnel) transport() netip.Addr { return cmp.Or(t.Transport, t.Peer.Addr()) }

func (h *host) sessionFlow(t *tunnel) flow {
	return sessionFlow(cmp.Or(t.Source, h.cfg.RouterID.Addr()), t.transport())
}

// find returns the way of the LDP session, unless the operator has named another or the session's cannot carry labelled packets.
func (s *waySearch) find() way {
	h, t := s.host, s.tunnel
	if t.Via.IsValid() {
		return s.assess(h.routeToVia(t))
	}
	session := h.routing.lookUp(h.sessionFlow(t))
	toLSRID := session
	if t.transport() != t.Peer.Addr() {
		toLSRID = h.routing.lookUp(sessionFlow(h.cfg.RouterID.Addr(), t.Peer.Addr()))
	}
	first, second := session, toLSRID
	// An LSP to the LSR ID is meant for labelled packets, and the session's route may be meant only for management.
	if toLSRID.prefix.IsSingleIP() && (toLSRID.isLabelled() || !allNull(t.Labels)) {
		first, second = toLSRID, session
	}
	best := s.assess(first)
	if len(t.Labels) > 0 {
		return best // The next hop of another route would read other meanings into the operator's labels.
	}
	if best.rank() < usableAtOnce && second.flow != first.flow {
		best = better(best, s.assess(second))
	}
	// Rules may send only LDP over a network without MPLS. But a rule that bars the way to the peer bars it for the tunnel too.
	if best.rank() < usableAtOnce && toLSRID.err == nil {
		best = better(best, s.assess(h.routing.lookUp(flow{to: t.Peer.Addr()})))
	}
	return best
}

func better(preferred, other way) way {
	if other.rank() > preferred.rank() {
		return other
	}
	return preferred
}

// allNull reports whether the next hop itself would look at what lies below these labels.
func allNull(labels []pw.Label) bool {
	return !slices.ContainsFunc(labels, func(l pw.Label) bool { return l != pw.ImplicitNull && l != pw.ExplicitNull })
}

// routeToVia returns the route to the address that the operator has named.
func (h *host) routeToVia(t *tunnel) ipRoute {
	via := flow{to: t.Via.Unmap().WithZone("")}
	if name := t.Via.Zone(); name != "" {
		l := h.linkNamed(name)
		if l == nil {
			return ipRoute{flow: via, err: fmt.Errorf("there is no interface %s, which --via names", name)}
		}
		return ipRoute{flow: via, hops: []nextHop{{hopKey: hopKey{l.index, via.to}}}}
	}
	// The table that a rule gives to LDP often has only a default route, which would lead past a neighbour.
	plain := h.routing.lookUp(via)
	if via.to.Is6() || plain.isOnLink() || plain.prefix.IsSingleIP() {
		return plain
	}
	asSession := h.sessionFlow(t)
	asSession.to = via.to
	if route := h.routing.lookUp(asSession); route.err == nil {
		return route
	}
	return plain
}

func (s *waySearch) assess(route ipRoute) way {
	w := way{ipRoute: route}
	if route.err != nil {
		w.fault = route.err.Error()
	}
	if errors.Is(route.err, errNoRoute) {
		w.fault += s.host.vrfRemedy(s.host.sessionFlow(s.tunnel).from)
	}
	for _, next := range route.hops {
		next, fault := s.assessHop(next)
		if fault == "" {
			w.usable = append(w.usable, next)
		}
		w.fault = cmp.Or(w.fault, fault)
	}
	return w
}

// assessHop returns a next hop with its neighbour entry and the labels to push, or why the tunnel cannot use it.
func (s *waySearch) assessHop(next nextHop) (_ nextHop, fault string) {
	h, t := s.host, s.tunnel
	if h.links[next.ifindex] == nil {
		s.linkMissing = true
	}
	if fault := h.linkFault(next); fault != "" {
		return next, fault
	}
	next.neighbour = h.lookUpNeighbour(next)
	if t.Via.IsValid() {
		// The route to Via is only the first part of the tunnel.
		next.labels = slices.Concat(next.labels, t.Labels)
	} else if len(t.Labels) > 0 {
		next.labels = t.Labels
		next.needsEcho = false // the operator has said that these labels lead to the peer
	}
	if len(next.labels) == 0 && !t.isPeersAddress(next) {
		s.toCheck = append(s.toCheck, next)
		if !t.isAdjacent(next, s.current) {
			return next, t.adjacencyFault(next, h.links[next.ifindex])
		}
	}
	next.labels = slices.DeleteFunc(slices.Clone(next.labels), func(l pw.Label) bool { return l == pw.ImplicitNull })
	return next, labelFault(next.labels)
}

// linkFault says why a tunnel cannot leave by a next hop's interface.
func (h *host) linkFault(next nextHop) string {
	l := h.links[next.ifindex]
	p := h.ports[next.ifindex]
	switch {
	case l == nil:
		return fmt.Sprintf("the interface to %s has gone", next.gateway)
	case l.isVRF():
		return fmt.Sprintf("the route to %s leads into %s: %s", next.gateway, vrf.Name(l.name), vrf.Name(l.name).HowToStart())
	case !l.isEthernet():
		return fmt.Sprintf("next hop %s is on %s, which is not Ethernet", next.gateway, l.name)
	case p != nil && p.role() == customerRole:
		return fmt.Sprintf("next hop %s is on %s, which is a customer's port", next.gateway, l.name)
	}
	return l.fault()
}

// labelFault says why the data plane cannot push these labels.
func labelFault(labels []pw.Label) string {
	if i := slices.IndexFunc(labels, func(l pw.Label) bool { return l > pw.MaxLabel }); i >= 0 {
		return fmt.Sprintf("tunnel label %d is above %d", labels[i], pw.MaxLabel)
	}
	if limit := len(bpfHop{}.Labels); len(labels) > limit {
		return fmt.Sprintf("the tunnel has %d labels, and the limit is %d", len(labels), limit)
	}
	return ""
}

// vrfRemedy returns what to add to the fault that there is no route, if a VRF may be the cause.
func (h *host) vrfRemedy(source netip.Addr) string {
	var holders []vrf.Name
	for _, l := range h.links {
		if l.has(source) {
			holders = append(holders, h.vrfName(h.vrfOf(l)))
		}
	}
	own := h.vrfName(h.routing.vrf)
	switch {
	case len(holders) > 0 && !slices.Contains(holders, own):
		holder := slices.Min(holders)
		return fmt.Sprintf(": %s is in %s, so %s", source, holder, holder.HowToStart())
	case own != vrf.Default:
		return " in " + own.String()
	}
	return ""
}

func (h *host) vrfName(index int) vrf.Name {
	if l := h.links[index]; l != nil {
		return vrf.Name(l.name)
	}
	return vrf.Default
}
