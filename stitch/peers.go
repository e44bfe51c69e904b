package stitch

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/mspw/mspw/internal/pw"
)

// peers gives each peer a slot in the tunnel table, for as long as a tunnel or an entry refers to it.
// Slot zero means no peer.
type peers struct {
	table []bpfTunnel

	mu       sync.Mutex
	slots    map[pw.RouterID]uint16
	users    []int  // the reference count of each slot
	lastSlot uint16 // slots are given out in rotation, so that a packet in flight does not meet a reused one
}

func adoptPeers(table []bpfTunnel) *peers {
	p := &peers{table: table, slots: make(map[pw.RouterID]uint16), users: make([]int, len(table))}
	for slot := range table {
		if peer := table[slot].Peer; peer != 0 {
			p.slots[pw.RouterID(peer)] = uint16(slot)
		}
	}
	return p
}

// acquire returns a peer's slot, which stays allocated until release.
func (p *peers) acquire(peer pw.RouterID) (uint16, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	slot, ok := p.slots[peer]
	if !ok {
		if peer == 0 {
			return 0, errors.New("it names no peer")
		}
		limit := len(p.table) - 1
		if len(p.slots) == limit {
			return 0, fmt.Errorf("no room for peer %s: the data plane holds %d", peer, limit)
		}
		slot = p.lastSlot%uint16(limit) + 1
		for p.table[slot].Peer != 0 {
			slot = slot%uint16(limit) + 1
		}
		atomic.StoreUint32(&p.table[slot].Peer, uint32(peer))
		p.slots[peer] = slot
		p.lastSlot = slot
	}
	p.users[slot]++
	return slot, nil
}

// retain counts a reference to a slot that an earlier run allocated.
func (p *peers) retain(slot uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.users[slot]++
}

func (p *peers) release(slot uint16) {
	if slot == 0 {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.users[slot]--
	if p.users[slot] == 0 {
		delete(p.slots, pw.RouterID(p.table[slot].Peer))
		atomic.StoreUint32(&p.table[slot].Peer, 0)
	}
}

// at returns the peer that has a slot, or zero.
func (p *peers) at(slot uint16) pw.RouterID {
	return pw.RouterID(atomic.LoadUint32(&p.table[int(slot)%len(p.table)].Peer))
}

// hop returns the next hop towards a peer, which is zero if there is none.
func (p *peers) hop(peer pw.RouterID) bpfHop {
	p.mu.Lock()
	defer p.mu.Unlock()
	hop, _ := p.table[p.slots[peer]].current()
	return hop
}
