package stitch

import (
	"cmp"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// resolveGrace is how long a tunnel keeps its next hop while ARP is at work: ARP's own three tries.
const resolveGrace = 3 * time.Second

// tunnel is the way to a peer.
type tunnel struct {
	pw.Tunnel
	slot    uint16
	adopted bool // left by an earlier run, and not yet named in this one
	state   pw.TunnelState
	links   []int      // those that it could leave by, when last there were any
	gateway netip.Addr // whose neighbour entry it depends on
	waiting time.Time  // since when that has been unresolved
}

func (h *bpfHop) gateway() netip.Addr { return netip.AddrFrom16(h.Gateway).Unmap() }

func (h *host) adoptTunnel(peer pw.RouterID, slot uint16) *tunnel {
	entry := &h.tables.tunnels[slot]
	t := &tunnel{Tunnel: pw.Tunnel{Peer: peer, External: entry.External != 0}, slot: slot, adopted: true}
	if hop, _ := entry.current(); hop.Ifindex != 0 {
		t.links = []int{int(hop.Ifindex)}
	}
	return t
}

func (h *host) setTunnels(wanted []pw.Tunnel) {
	h.mu.Lock()
	defer h.mu.Unlock()
	named := make(map[pw.RouterID]bool, len(wanted))
	for _, want := range wanted {
		named[want.Peer] = true
	}
	h.removeTunnels(func(t *tunnel) bool { return !t.adopted && !named[t.Peer] })
	fresh := false
	for _, want := range wanted {
		t := h.tunnels[want.Peer]
		if t == nil {
			t = new(tunnel)
			h.tunnels[want.Peer] = t
		} else if !t.adopted && reflect.DeepEqual(t.Tunnel, want) {
			continue
		}
		// The caller may have made an interface a moment ago, whose event is still on its way.
		if !fresh {
			fresh, h.unsettled = true, h.relist() != nil || h.unsettled
		}
		t.Tunnel, t.adopted = want, false
		t.Labels, t.Addresses = slices.Clone(want.Labels), slices.Clone(want.Addresses)
		h.resolve(t)
	}
	h.settle()
}

// pruneTunnels removes the adopted tunnels that this run has not named.
func (h *host) pruneTunnels() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.removeTunnels(func(t *tunnel) bool { return t.adopted })
	h.settle()
}

func (h *host) removeTunnels(unwanted func(*tunnel) bool) {
	for peer, t := range h.tunnels {
		if unwanted(t) {
			h.steer(t, bpfHop{})
			h.peers.release(t.slot)
			delete(h.tunnels, peer)
		}
	}
}

func (h *host) steer(t *tunnel, hop bpfHop) {
	if h.tables.tunnels[t.slot].reroute(hop) {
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
			if p, l := h.ports[index], h.links[index]; l != nil && p.err != nil && state.Fault == "" {
				state.Fault = fmt.Sprintf("%s: %v", l.name, p.err)
			}
		}
		states[peer] = state
	}
	return states
}

// resolve finds a tunnel's next hop and installs it. It reports whether others must hear of a change.
func (h *host) resolve(t *tunnel) bool {
	if t.adopted {
		return false
	}
	state, links := t.state, t.links
	if t.slot == 0 {
		var err error
		if t.slot, err = h.peers.acquire(t.Peer); err != nil {
			t.state, h.unsettled = pw.TunnelState{Fault: err.Error()}, true
			return true
		}
	}
	entry := &h.tables.tunnels[t.slot]
	entry.External = when[uint32](t.External, 1)
	current, _ := entry.current()

	hop, fault := h.choose(t, &current)
	h.steer(t, hop)
	t.state = pw.TunnelState{Fault: fault, NextHop: t.gateway}
	if l := h.links[int(hop.Ifindex)]; l != nil {
		t.state.Interface, t.state.NextHop, t.state.MTU = l.name, hop.gateway(), l.mtu
		for _, label := range hop.Labels[:hop.Depth] {
			t.state.Labels = append(t.state.Labels, pw.Label(label))
		}
	}
	return !reflect.DeepEqual(state, t.state) || !slices.Equal(links, t.links)
}

// choose returns the hop to use, or else why there is none.
func (h *host) choose(t *tunnel, current *bpfHop) (bpfHop, string) {
	ways, fault := h.ways(t, current)
	if len(ways) == 0 {
		t.gateway, t.waiting = netip.Addr{}, time.Time{}
		return bpfHop{}, fault
	}
	t.links = nil
	for _, w := range ways {
		if !slices.Contains(t.links, w.ifindex) {
			t.links = append(t.links, w.ifindex)
		}
	}
	// Among equal ways, the one in use stays, which keeps the frames in order.
	if i := slices.IndexFunc(ways, current.takes); i > 0 {
		ways[0], ways[i] = ways[i], ways[0]
	}
	pending := false
	for _, w := range ways {
		l := h.links[w.ifindex]
		mac, failed := h.neighbour(l, w.gateway)
		if mac == nil {
			pending = pending || !failed
			continue
		}
		t.gateway, t.waiting = w.gateway, time.Time{}
		hop := bpfHop{
			Ifindex: uint32(l.index), Mtu: uint32(l.mtu), Gateway: w.gateway.As16(),
			Depth: uint8(len(w.labels)), Offloads: when[uint8](h.offloads(l), 1),
		}
		copy(hop.Addresses[:], slices.Concat(mac, l.mac))
		for i, label := range w.labels {
			hop.Labels[i] = uint32(label)
		}
		return hop, ""
	}

	h.unsettled = true
	if t.gateway = ways[0].gateway; t.waiting.IsZero() {
		t.waiting = time.Now()
	}
	if l := h.links[int(current.Ifindex)]; pending && l != nil && l.fault() == "" && time.Since(t.waiting) < resolveGrace {
		return *current, ""
	}
	return bpfHop{}, fmt.Sprintf("next hop %s does not answer on %s", t.gateway, h.links[ways[0].ifindex].name)
}

func (h *bpfHop) takes(w way) bool { return int(h.Ifindex) == w.ifindex && h.gateway() == w.gateway }

// ways returns the next hops that would bring a pseudowire's label to the peer, or else why there are none.
func (h *host) ways(t *tunnel, current *bpfHop) (usable []way, fault string) {
	target := t.Peer.Addr()
	if t.Via.IsValid() {
		target = t.Via.Unmap()
	}
	found, err := lookUp(h.netlink, target)
	if err != nil {
		return nil, err.Error()
	}
	for _, w := range found {
		// A route to the next hop is only the first part of the tunnel.
		if t.Via.IsValid() {
			w.labels = append(w.labels, t.Labels...)
		} else if len(t.Labels) > 0 {
			w.labels = slices.Clone(t.Labels)
		}
		why := cmp.Or(h.linkFault(w), t.labelFault(w, current))
		w.labels = slices.DeleteFunc(w.labels, func(l pw.Label) bool { return l == pw.ImplicitNull })
		if why == "" && len(w.labels) > len(current.Labels) {
			why = fmt.Sprintf("the tunnel has %d labels, and the limit is %d", len(w.labels), len(current.Labels))
		}
		if why == "" {
			usable = append(usable, w)
		}
		fault = cmp.Or(fault, why)
	}
	return usable, fault
}

func (h *host) linkFault(w way) string {
	l, p := h.links[w.ifindex], h.ports[w.ifindex]
	switch {
	case l == nil:
		h.unsettled = true
		return fmt.Sprintf("the interface to %s has gone", w.gateway)
	case !l.ethernet():
		return fmt.Sprintf("next hop %s is on %s, which is not Ethernet", w.gateway, l.name)
	case p != nil && role(p.Role) == customer:
		return fmt.Sprintf("next hop %s is on %s, which is a customer's port", w.gateway, l.name)
	}
	return l.fault()
}

// labelFault refuses a way on which another router would see the pseudowire's label and take it for its own.
func (t *tunnel) labelFault(w way, current *bpfHop) string {
	if i := slices.IndexFunc(w.labels, func(l pw.Label) bool { return l > pw.MaxLabel }); i >= 0 {
		return fmt.Sprintf("tunnel label %d is above %d", w.labels[i], pw.MaxLabel)
	}
	switch {
	case len(w.labels) > 0, w.gateway == t.Peer.Addr(), slices.Contains(t.Addresses, w.gateway):
		return ""
	case len(t.Addresses) > 0:
		return fmt.Sprintf("no tunnel label, and next hop %s is not an address of %s", w.gateway, t.Peer)
	case w.gateway == t.Via, current.takes(w) && current.Depth == 0:
		// Until the peer lists its addresses, the operator's word holds, or what it listed before.
		return ""
	}
	return fmt.Sprintf("no tunnel label, and %s has not said that next hop %s is its own", t.Peer, w.gateway)
}
