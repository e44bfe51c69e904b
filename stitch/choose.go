package stitch

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// resolveGrace is how long a tunnel keeps its last next hop while it waits for ARP, which tries three times.
const resolveGrace = 3 * time.Second

// hopChoice is the next hop that a tunnel should use. Making the choice changes nothing: resolve acts on it.
type hopChoice struct {
	hop         bpfHop     // zero if the tunnel is down
	fault       string     // why it is down
	gateway     netip.Addr // the next hop whose neighbour entry the choice depends on
	way         way        // the kernel's route that it follows
	links       []int      // the interfaces of all the usable next hops
	unresolved  bool       // it waits for ARP or for the adjacency check
	linkMissing bool       // a route uses an interface that is not in our list
	toCheck     []nextHop  // the next hops that need the adjacency check
}

// hopOrder says where the next hop in use comes among those that chooseHop tries.
type hopOrder uint8

const (
	currentFirst hopOrder = iota // Staying keeps the frames in order.
	currentLast                  // The next hop has failed, so the tunnel takes the one after it.
)

// chooseHop picks one next hop of the kernel's route. current is the hop that the tunnel has now.
func (h *host) chooseHop(t *tunnel, current *bpfHop, order hopOrder) hopChoice {
	search := waySearch{host: h, tunnel: t, current: current}
	found := search.find()
	choice := hopChoice{way: found, linkMissing: search.linkMissing, toCheck: search.toCheck}
	if len(found.usable) == 0 {
		// A route that has moved to a new neighbour should not take the tunnel down for the moment that its check takes.
		moved := !slices.ContainsFunc(found.hops, current.leadsTo)
		choice.unresolved = slices.ContainsFunc(search.toCheck, func(next nextHop) bool { return t.adjacencyOf(next) == awaited })
		if moved && choice.unresolved && h.mayKeep(t, current) {
			choice.hop = *current
		} else {
			choice.fault = found.fault
		}
		return choice
	}
	for _, next := range found.usable {
		if !slices.Contains(choice.links, next.ifindex) {
			choice.links = append(choice.links, next.ifindex)
		}
	}
	usable := inTurn(found.usable, current, order)
	if i := slices.IndexFunc(usable, func(next nextHop) bool { return next.neighbour.mac != nil }); i >= 0 {
		choice.hop = h.newHop(usable[i], current)
		choice.gateway = usable[i].gateway
		return choice
	}

	first := usable[0]
	choice.unresolved = true
	choice.gateway = first.gateway
	arpPending := slices.ContainsFunc(usable, func(next nextHop) bool { return !next.neighbour.failed() })
	lacksEcho := first.needsEcho && current.follows(first) && current.Confirmed == 0
	if arpPending && !lacksEcho && h.mayKeep(t, current) {
		choice.hop = *current
	} else {
		choice.fault = silentGateway(first, h.links[first.ifindex])
	}
	return choice
}

// mayKeep reports whether a tunnel can stay on its last next hop while it waits for a new one.
func (h *host) mayKeep(t *tunnel, current *bpfHop) bool {
	withinGrace := t.unresolvedSince.IsZero() || time.Since(t.unresolvedSince) < resolveGrace
	l := h.links[int(current.Ifindex)]
	return withinGrace && current.Unconfirmed == 0 && l != nil && l.fault() == ""
}

func silentGateway(next nextHop, l *link) string {
	return fmt.Sprintf("next hop %s does not answer on %s", next.gateway, l.name)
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

func (h *host) newHop(next nextHop, current *bpfHop) bpfHop {
	l := h.links[next.ifindex]
	hop := bpfHop{
		Ifindex: uint32(l.index), Mtu: uint32(l.mtu), Gateway: next.gateway.As16(),
		Depth: uint8(len(next.labels)), Offloads: flagIf[uint8](h.offloads(l), 1),
	}
	copy(hop.Addresses[:], slices.Concat(next.neighbour.mac, l.mac))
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

// reaches reports whether the hop leads to next, and no other machine is known to have taken that address.
func (h *bpfHop) reaches(next nextHop) bool {
	return h.leadsTo(next) && bytes.HasPrefix(h.Addresses[:], next.neighbour.mac)
}
