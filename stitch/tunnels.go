package stitch

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// tunnel is the PSN tunnel to a peer.
type tunnel struct {
	pw.Tunnel
	slot            uint16
	adopted         bool // an earlier run left it, and SetTunnels has not listed it yet
	state           pw.TunnelState
	links           []int        // the interfaces that it could leave by, when it last had any
	gateway         netip.Addr   // the next hop whose neighbour entry it depends on
	unresolvedSince time.Time    // zero unless it is waiting for ARP
	target          netip.Addr   // the address whose route it follows
	route           netip.Prefix // the kernel's route that its next hop is from
	bfdDeadline     time.Time    // when BFD has had long enough to come up on this next hop

	checks   map[hopKey]*adjacencyCheck
	adjacent []hopKey // the next hops of its route that are the peer, under addresses that it has not announced
}

// dependsOn reports whether the neighbour entry of any of these addresses matters to the tunnel.
func (t *tunnel) dependsOn(neighbours map[netip.Addr]bool) bool {
	for hop := range t.checks {
		if neighbours[hop.gateway] {
			return true
		}
	}
	return neighbours[t.gateway]
}

func (h *bpfHop) gateway() netip.Addr { return netip.AddrFrom16(h.Gateway).Unmap() }

func (h *bpfHop) labels() (labels []pw.Label) {
	for _, label := range h.Labels[:h.Depth] {
		labels = append(labels, pw.Label(label))
	}
	return labels
}

// header returns what precedes the pseudowire's label in a frame to this hop.
func (h *bpfHop) header() []byte {
	header := binary.BigEndian.AppendUint16(h.Addresses[:], unix.ETH_P_MPLS_UC)
	for _, label := range h.Labels[:h.Depth] {
		header = binary.BigEndian.AppendUint32(header, label<<labelShift|maxTTL)
	}
	return header
}

// adoptTunnel adds the tunnel that a slot of the table already holds.
func (h *host) adoptTunnel(peer pw.RouterID, slot uint16) {
	entry := &h.tables.tunnels[slot]
	t := &tunnel{Tunnel: pw.Tunnel{Peer: peer, External: entry.External != 0}, slot: slot, adopted: true}
	if hop, _ := entry.current(); hop.Ifindex != 0 {
		t.links = []int{int(hop.Ifindex)}
	}
	h.tunnels[peer] = t
}

func (h *host) setTunnels(wanted []pw.Tunnel) {
	h.mu.Lock()
	defer h.mu.Unlock()
	listed := make(map[pw.RouterID]bool, len(wanted))
	for _, want := range wanted {
		listed[want.Peer] = true
	}
	h.removeTunnels(func(t *tunnel) bool { return !t.adopted && !listed[t.Peer] })
	linksRead := false
	for _, want := range wanted {
		t := h.tunnels[want.Peer]
		if t == nil {
			t = new(tunnel)
			h.tunnels[want.Peer] = t
		} else if !t.adopted && reflect.DeepEqual(t.Tunnel, want) {
			continue
		}
		// The caller may have made an interface a moment ago, whose notification is still on its way.
		if !linksRead {
			linksRead = true
			if err := h.readLinks(); err != nil {
				h.needsRetry = true
			}
		}
		t.Tunnel = want
		t.Labels = slices.Clone(want.Labels)
		t.Addresses = slices.Clone(want.Addresses)
		t.adopted = false
		// A change of the tunnel often follows a new session, so the peer may only now have a route back.
		for hop, check := range t.checks {
			h.sendPing(t, hop, check)
		}
		h.resolve(t)
	}
	h.publishNeighbours()
	h.configureLinks()
}

// removeAdoptedTunnels removes the tunnels of an earlier run that SetTunnels has not listed.
func (h *host) removeAdoptedTunnels() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.removeTunnels(func(t *tunnel) bool { return t.adopted })
	h.configureLinks()
}

func (h *host) removeTunnels(unwanted func(*tunnel) bool) {
	for peer, t := range h.tunnels {
		if unwanted(t) {
			h.setHop(t, bpfHop{})
			h.setChecks(t, nil)
			h.peers.release(t.slot)
			delete(h.tunnels, peer)
		}
	}
}

func (h *host) setHop(t *tunnel, hop bpfHop) {
	changed := h.tables.tunnels[t.slot].setHop(hop)
	if changed {
		h.rerouted()
	}
}

func (h *host) tunnelStates() map[pw.RouterID]pw.TunnelState {
	states := make(map[pw.RouterID]pw.TunnelState, len(h.tunnels))
	for peer, t := range h.tunnels {
		if t.adopted {
			continue
		}
		state := t.state
		for _, index := range t.links {
			l := h.links[index]
			if l != nil && h.ports[index].err != nil && state.Fault == "" {
				state.Fault = fmt.Sprintf("%s: %v", l.name, h.ports[index].err)
			}
		}
		hop, _ := h.tables.tunnels[t.slot].current()
		if hop.Unconfirmed != 0 {
			state.Unconfirmed = state.Fault == ""
			state.Fault = t.unconfirmedFault()
		}
		states[peer] = state
	}
	return states
}

func (t *tunnel) unconfirmedFault() string {
	return fmt.Sprintf("the labels %v are from the route %s, whose LSP may end before %s, and no tunnel echo confirms them: "+
		"add a labelled host route, or set --tunnel-labels", t.state.Labels, t.route, t.target)
}

// resolve finds a tunnel's next hop and installs it. It reports whether the tunnel's state or interfaces have changed.
func (h *host) resolve(t *tunnel) bool { return h.resolveInOrder(t, currentFirst) }

func (h *host) resolveInOrder(t *tunnel, order hopOrder) bool {
	if t.adopted {
		return false
	}
	if t.slot == 0 {
		slot, err := h.peers.acquire(t.Peer)
		if err != nil {
			t.state = pw.TunnelState{Fault: err.Error()}
			h.needsRetry = true
			return true
		}
		t.slot = slot
	}
	entry := &h.tables.tunnels[t.slot]
	entry.External = flagIf[uint32](t.External, 1)
	current, _ := entry.current()

	choice := h.chooseHop(t, &current, order)
	// The next hops that are not chosen are resolved too, so that the tunnel can move to them at once.
	for _, next := range slices.Concat(choice.way.usable, choice.toCheck) {
		if next.neighbour.needsRefresh() {
			h.refreshNeighbour(next)
		}
	}
	h.setChecks(t, choice.toCheck)
	h.setAdjacent(t, choice.way.usable)
	if choice.unresolved || choice.linkMissing {
		h.needsRetry = true
	}
	h.setHop(t, choice.hop)
	if t.bfdDeadline.IsZero() || order == currentLast || choice.hop.routeFields() != current.routeFields() {
		t.bfdDeadline = time.Now().Add(bfdDwell())
	}

	oldState := t.state
	oldLinks := t.links
	faultChanged := choice.hop.Unconfirmed != current.Unconfirmed || choice.way.prefix != t.route
	t.state = h.stateOf(&choice)
	t.gateway = choice.gateway
	t.target = choice.way.to
	t.route = choice.way.prefix
	if choice.links != nil {
		t.links = choice.links
	}
	if !choice.unresolved {
		t.unresolvedSince = time.Time{}
	} else if t.unresolvedSince.IsZero() {
		t.unresolvedSince = time.Now()
	}
	return faultChanged || !reflect.DeepEqual(oldState, t.state) || !slices.Equal(oldLinks, t.links)
}

func (h *host) stateOf(choice *hopChoice) pw.TunnelState {
	state := pw.TunnelState{Fault: choice.fault, NextHop: choice.gateway, Multipath: len(choice.way.usable) > 1}
	if l := h.links[int(choice.hop.Ifindex)]; l != nil {
		state.Interface = l.name
		state.NextHop = choice.hop.gateway()
		state.Labels = choice.hop.labels()
		state.MTU = l.mtu
	}
	for _, next := range choice.way.hops {
		if l := h.links[next.ifindex]; l != nil {
			state.Exits = append(state.Exits, pw.Exit{Interface: l.name, NextHop: next.gateway})
		}
	}
	return state
}
