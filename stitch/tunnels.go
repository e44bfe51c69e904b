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
	links           []int      // the interfaces that it could leave by, when it last had any
	gateway         netip.Addr // the next hop whose neighbour entry it depends on
	unresolvedSince time.Time  // zero unless it is waiting for ARP
}

func (h *bpfHop) gateway() netip.Addr { return netip.AddrFrom16(h.Gateway).Unmap() }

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
		h.resolve(t)
	}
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
		states[peer] = state
	}
	return states
}

// resolve finds a tunnel's next hop and installs it. It reports whether the tunnel's state or interfaces have changed.
func (h *host) resolve(t *tunnel) bool {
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

	choice := h.chooseHop(t, &current)
	for _, next := range choice.toRefresh {
		h.refreshNeighbour(next)
	}
	if choice.unresolved || choice.linkMissing {
		h.needsRetry = true
	}
	h.setHop(t, choice.hop)

	oldState := t.state
	oldLinks := t.links
	t.state = h.stateOf(&choice)
	t.gateway = choice.gateway
	if choice.links != nil {
		t.links = choice.links
	}
	if !choice.unresolved {
		t.unresolvedSince = time.Time{}
	} else if t.unresolvedSince.IsZero() {
		t.unresolvedSince = time.Now()
	}
	return !reflect.DeepEqual(oldState, t.state) || !slices.Equal(oldLinks, t.links)
}

func (h *host) stateOf(choice *hopChoice) pw.TunnelState {
	hop := &choice.hop
	l := h.links[int(hop.Ifindex)]
	if l == nil {
		return pw.TunnelState{Fault: choice.fault, NextHop: choice.gateway}
	}
	state := pw.TunnelState{Interface: l.name, NextHop: hop.gateway(), MTU: l.mtu}
	for _, label := range hop.Labels[:hop.Depth] {
		state.Labels = append(state.Labels, pw.Label(label))
	}
	return state
}
