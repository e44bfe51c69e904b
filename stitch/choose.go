package stitch

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// resolveGrace is how long a tunnel keeps its last next hop while it waits for ARP, which tries three times.
const resolveGrace = 3 * time.Second

// hopChoice is the next hop that a tunnel should use. Making the choice changes nothing: resolve acts on it.
type hopChoice struct {
	hop         bpfHop       // zero if the tunnel is down
	fault       string       // why it is down
	gateway     netip.Addr   // the next hop whose neighbour entry the choice depends on
	links       []int        // the interfaces of all the usable next hops
	unresolved  bool         // there are usable next hops, but ARP has resolved none of them
	linkMissing bool         // the route uses an interface that is not in our list
	multipath   bool         // more than one next hop is usable
	route       netip.Prefix // the kernel's route to the tunnel's target
	toRefresh   []nextHop    // the next hops that the kernel should resolve again
}

// hopOrder says where the next hop in use comes among those that chooseHop tries.
type hopOrder uint8

const (
	currentFirst hopOrder = iota // Staying keeps the frames in order.
	currentLast                  // The next hop has failed, so the tunnel takes the one after it.
)

// chooseHop picks one next hop of the kernel's route. current is the hop that the tunnel has now.
func (h *host) chooseHop(t *tunnel, current *bpfHop, order hopOrder) hopChoice {
	route, err := lookUpRoute(h.netlink, t.target())
	if err != nil {
		return hopChoice{fault: err.Error()}
	}
	choice := hopChoice{linkMissing: slices.ContainsFunc(route, func(next nextHop) bool { return h.links[next.ifindex] == nil })}
	choice.route = route[0].route
	usable, fault := h.usableHops(t, route, current)
	if len(usable) == 0 {
		choice.fault = fault
		return choice
	}
	for _, next := range usable {
		if !slices.Contains(choice.links, next.ifindex) {
			choice.links = append(choice.links, next.ifindex)
		}
	}
	choice.multipath = len(usable) > 1
	usable = inTurn(usable, current, order)
	arpPending := false
	// The next hops that are not chosen are resolved too, so that the tunnel can move to them at once.
	for _, next := range usable {
		entry := h.lookUpNeighbour(next)
		if entry.needsRefresh() {
			choice.toRefresh = append(choice.toRefresh, next)
		}
		if entry.mac != nil && choice.hop.Ifindex == 0 {
			choice.hop = h.newHop(next, entry.mac, current)
			choice.gateway = next.gateway
		}
		arpPending = arpPending || !entry.failed()
	}
	if choice.hop.Ifindex != 0 {
		return choice
	}

	choice.unresolved = true
	choice.gateway = usable[0].gateway
	withinGrace := t.unresolvedSince.IsZero() || time.Since(t.unresolvedSince) < resolveGrace
	currentLink := h.links[int(current.Ifindex)]
	lacksEcho := current.Unconfirmed != 0 || usable[0].needsEcho && current.follows(usable[0]) && current.Confirmed == 0
	if arpPending && withinGrace && !lacksEcho && currentLink != nil && currentLink.fault() == "" {
		choice.hop = *current
	} else {
		choice.fault = fmt.Sprintf("next hop %s does not answer on %s", choice.gateway, h.links[usable[0].ifindex].name)
	}
	return choice
}

// inTurn returns the next hops in the order in which to try them.
func inTurn(usable []nextHop, current *bpfHop, order hopOrder) []nextHop {
	first := slices.IndexFunc(usable, current.follows)
	if first < 0 {
		first = slices.IndexFunc(usable, current.leadsTo)
	}
	switch {
	case first < 0:
		// The peer may have no echo, so a next hop that needs none is the best start.
		first = max(0, slices.IndexFunc(usable, func(next nextHop) bool { return !next.needsEcho }))
	case order == currentLast:
		first++
	}
	return slices.Concat(usable[first:], usable[:first])
}

// target returns the address whose route the tunnel follows.
func (t *tunnel) target() netip.Addr {
	if t.Via.IsValid() {
		return t.Via.Unmap()
	}
	return t.Peer.Addr()
}

func (h *host) newHop(next nextHop, mac net.HardwareAddr, current *bpfHop) bpfHop {
	l := h.links[next.ifindex]
	hop := bpfHop{
		Ifindex: uint32(l.index), Mtu: uint32(l.mtu), Gateway: next.gateway.As16(),
		Depth: uint8(len(next.labels)), Offloads: flagIf[uint8](h.offloads(l), 1),
	}
	copy(hop.Addresses[:], slices.Concat(mac, l.mac))
	for i, label := range next.labels {
		hop.Labels[i] = uint32(label)
	}
	if next.needsEcho {
		hop.setConfirmed(current.Confirmed != 0 && current.follows(next))
	}
	return hop
}

// setConfirmed says whether a hop that needs the tunnel echo may carry customers' frames.
func (h *bpfHop) setConfirmed(confirmed bool) {
	h.Confirmed = flagIf[uint8](confirmed, 1)
	h.Unconfirmed = flagIf[uint8](!confirmed, 1)
}

func (h *bpfHop) needsEcho() bool { return h.Confirmed != 0 || h.Unconfirmed != 0 }

// follows reports whether the hop has the interface, the gateway and the labels of next.
func (h *bpfHop) follows(next nextHop) bool {
	return h.leadsTo(next) && slices.Equal(h.labels(), next.labels)
}

func (h *bpfHop) leadsTo(next nextHop) bool {
	return int(h.Ifindex) == next.ifindex && h.gateway() == next.gateway
}

// usableHops returns the next hops of a route that would bring a pseudowire's label to
// the peer, each with the labels to push. fault says why the first of the others would not.
func (h *host) usableHops(t *tunnel, route []nextHop, current *bpfHop) (usable []nextHop, fault string) {
	for _, next := range route {
		if t.Via.IsValid() {
			// The route to Via is only the first part of the tunnel.
			next.labels = slices.Concat(next.labels, t.Labels)
		} else if len(t.Labels) > 0 {
			next.labels = slices.Clone(t.Labels)
			next.needsEcho = false // the operator has said that these labels lead to the peer
		}
		why := cmp.Or(h.linkFault(next), t.labelFault(next, current))
		next.labels = slices.DeleteFunc(next.labels, func(l pw.Label) bool { return l == pw.ImplicitNull })
		if why == "" && len(next.labels) > len(current.Labels) {
			why = fmt.Sprintf("the tunnel has %d labels, and the limit is %d", len(next.labels), len(current.Labels))
		}
		if why == "" {
			usable = append(usable, next)
		}
		fault = cmp.Or(fault, why)
	}
	return usable, fault
}

// linkFault says why a tunnel cannot leave by a next hop's interface.
func (h *host) linkFault(next nextHop) string {
	l := h.links[next.ifindex]
	p := h.ports[next.ifindex]
	switch {
	case l == nil:
		return fmt.Sprintf("the interface to %s has gone", next.gateway)
	case !l.isEthernet():
		return fmt.Sprintf("next hop %s is on %s, which is not Ethernet", next.gateway, l.name)
	case p != nil && p.role() == customerRole:
		return fmt.Sprintf("next hop %s is on %s, which is a customer's port", next.gateway, l.name)
	}
	return l.fault()
}

// labelFault says why a next hop's labels will not do. Without a tunnel label, the next hop must
// be the peer itself: any other router would take the pseudowire's label for one of its own.
func (t *tunnel) labelFault(next nextHop, current *bpfHop) string {
	if i := slices.IndexFunc(next.labels, func(l pw.Label) bool { return l > pw.MaxLabel }); i >= 0 {
		return fmt.Sprintf("tunnel label %d is above %d", next.labels[i], pw.MaxLabel)
	}
	switch {
	case len(next.labels) > 0, next.gateway == t.Peer.Addr(), slices.Contains(t.Addresses, next.gateway):
		return ""
	case len(t.Addresses) > 0:
		return fmt.Sprintf("no tunnel label, and next hop %s is not an address of %s", next.gateway, t.Peer)
	case next.gateway == t.Via, current.leadsTo(next) && current.Depth == 0:
		// Until the peer lists its addresses, we trust the operator's Via and the next hop already in use.
		return ""
	}
	return fmt.Sprintf("no tunnel label, and %s has not said that next hop %s is its own", t.Peer, next.gateway)
}
