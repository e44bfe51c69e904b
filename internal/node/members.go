package node

import (
	"context"
	"encoding/binary"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

const (
	shareInterval = 250 * time.Millisecond
	// unpluggedTime lets the other members say that they have lost the same peer.
	unpluggedTime = time.Second
)

// machine is what a member tells the others by gossip. It is encoded as `reached:16`, then IPv4 addresses.
type machine struct {
	reached   int // The number of peers that it has a working tunnel to.
	addresses []netip.Addr
}

func (n *node) machineOf(kernel stitch.State) machine {
	m := machine{addresses: n.coreAddresses(kernel)}
	for _, t := range kernel.Tunnels {
		if t.Fault == "" {
			m.reached++
		}
	}
	return m
}

func (m machine) encode() []byte {
	note := binary.BigEndian.AppendUint16(nil, uint16(m.reached))
	for _, a := range m.addresses {
		if len(note)+4 <= cluster.MaxNote {
			note = append(note, a.AsSlice()...)
		}
	}
	return note
}

func decodeMachine(note []byte) (m machine) {
	if len(note) < 2 {
		return m
	}
	m.reached = int(binary.BigEndian.Uint16(note))
	for note = note[2:]; len(note) >= 4; note = note[4:] {
		m.addresses = append(m.addresses, netip.AddrFrom4([4]byte(note)))
	}
	return m
}

// share keeps the other members informed of this machine, and acts on what they say of theirs.
func (n *node) share(ctx context.Context) {
	if !n.ClusterAddress.IsValid() {
		return
	}
	ticker := time.NewTicker(shareInterval)
	defer ticker.Stop()
	links := map[pw.RouterID]string{}
	lastFit := time.Now()
	for {
		kernel := n.plane.State()
		own := n.machineOf(kernel)
		if err := n.cluster.SetNote(own.encode()); err != nil {
			n.Log.Error("cannot inform the other members", "error", err)
		}
		l := n.leader.Load()
		if l != nil {
			l.announceMembers()
		}
		fault := unplugged(kernel, links)
		rememberLinks(kernel, links)
		if fault == "" || l == nil || !n.othersReachMore(own.reached) {
			lastFit = time.Now()
		} else if time.Since(lastFit) >= unpluggedTime {
			n.Log.Warn("stepping down, as the other members reach more peers", "reason", fault)
			if err := n.cluster.StepDown(ctx); err != nil {
				n.Log.Warn("cannot step down", "error", err)
			}
			lastFit = time.Now()
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

// unplugged returns the fault of an interface whose failure has broken a tunnel, or "". links has the interface that each tunnel last used.
func unplugged(kernel stitch.State, links map[pw.RouterID]string) string {
	for peer, link := range links {
		if fault := kernel.Ports[link].Fault; fault != "" && kernel.Tunnels[peer].Fault != "" {
			return fault
		}
	}
	return ""
}

// rememberLinks notes each tunnel's interface, which the kernel no longer names once the route has gone.
func rememberLinks(kernel stitch.State, links map[pw.RouterID]string) {
	maps.DeleteFunc(links, func(peer pw.RouterID, _ string) bool {
		_, wanted := kernel.Tunnels[peer]
		return !wanted
	})
	for peer, t := range kernel.Tunnels {
		if t.Interface != "" {
			links[peer] = t.Interface
		}
	}
}

// othersReachMore reports whether every other live member reaches more peers. Any of them may be the successor.
func (n *node) othersReachMore(reached int) bool {
	alive := slices.DeleteFunc(n.cluster.Notes(), func(note cluster.Note) bool { return !note.Alive })
	return len(alive) > 0 && !slices.ContainsFunc(alive, func(note cluster.Note) bool { return decodeMachine(note.Text).reached <= reached })
}
