package segment

import (
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/routing"
)

const (
	// maxRetainedBytes bounds the memory of one peer's Mappings that nothing uses.
	maxRetainedBytes = 64 << 20
	// retainedOverhead is what a retained Mapping costs beside its parts of variable length.
	retainedOverhead = 400
)

// Peer is a PE that segments lead to. It need not be configured, since provisioning may name it first.
type Peer struct {
	routing.Peer
	table      *Table
	configured bool

	state        sessionState
	session      *engine.Session
	capabilities pw.Capabilities
	helpUntil    Time
	endOfLIB     map[pw.Form]bool

	lastSession lastSession
	// lostBeforeRestart says that the session was lost before our own restart, so that the peer gets no reconnectGrace.
	lostBeforeRestart bool
	echo              echoExchange
	liveness          liveness
	pathState
	slowWake slowWake
	record   *peerRecord // It is nil until there is something to store.

	index     index
	segments  []*Segment
	requested map[pw.Label]*Segment // The segments that we have asked for again, by the label that we released.

	retained      int
	retainedBytes int
	otherTypes    otherTypes
	refusals      refusals
	// nextLabelCheck is when we next look for a free label, after telling the peer that we have none. It is zero otherwise.
	nextLabelCheck Time

	lastNamed       pw.RouterID
	lastSwitchPoint pw.SwitchPoints
	lastSummary     *pw.PathSummary
}

// Ready reports whether new pseudowires can be signalled through the peer.
func (p *Peer) Ready() bool { return p.Down == "" }

// Working reports whether the peer does all that it is configured to do.
func (p *Peer) Working() bool { return p.fault == 0 && (p.Up() || p.Config.LDP == config.Off) }

// Count returns the number of segments in use, and of Mappings that are only retained.
func (p *Peer) Count() (segments, retained int) {
	return len(p.segments) - p.retained, p.retained + p.otherTypes.count
}

// countRetained adds a segment to the peer's retained Mappings (+1) or takes it off (-1), if it is one.
func (p *Peer) countRetained(s *Segment, sign int) {
	if s.owner == nil && s.RemoteLabel() != 0 {
		p.retained += sign
		p.retainedBytes += sign * retainedSize(&s.remote.mapping)
	}
}

func retainedSize(m *pw.Mapping) int { return retainedOverhead + m.VariableSize() }

// peer returns the peer with the given address, and makes it if it is new.
func (t *Table) peer(address pw.RouterID) *Peer {
	p := t.peers[address]
	if p == nil {
		p = &Peer{table: t, index: newIndex(), requested: map[pw.Label]*Segment{}}
		p.Config.Address = address
		p.updatePathState()
		t.peers[address] = p
		t.peersByAge = append(t.peersByAge, p)
	}
	return p
}

// Peer returns the configured peer with the given address, or nil.
func (t *Table) Peer(address pw.RouterID) *Peer {
	if p := t.peers[address]; p != nil && p.configured {
		return p
	}
	return nil
}

// IsPeer reports whether an address is that of a configured peer.
func (t *Table) IsPeer(address pw.RouterID) bool { return t.Peer(address) != nil }

// CountPeers returns how many peers are configured, and how many of those have an LDP session.
func (t *Table) CountPeers() (configured, inSession int) {
	for _, p := range t.peersByAge {
		if p.configured {
			configured++
		}
		if p.Up() {
			inSession++
		}
	}
	return configured, inSession
}

// SetPeer adds or changes a configured peer.
func (t *Table) SetPeer(c config.Peer) {
	p := t.peer(c.Address)
	p.Config = c
	t.Routes.AddPeer(&p.Peer)
	if !p.configured {
		p.configured = true
		t.wake(p)
		t.FinishWaking()
	}
	if c.LDP == config.Off {
		t.SessionDown(c.Address, true)
	}
	p.reconcile()
	t.FinishWaking()
}

// RemovePeer ends everything that was signalled through a peer.
func (t *Table) RemovePeer(address pw.RouterID) {
	p := t.peer(address)
	p.configured = false
	p.Config = config.Peer{Address: address}
	p.Addresses = nil
	t.Routes.RemovePeer(address)
	t.SessionDown(address, true)
	t.FinishWaking()
	if p.record != nil {
		p.record.Remove()
		p.record = nil
	}
	p.lastSession = lastSession{}
}

// OfferRetained offers each retained Mapping again, after the provisioning has changed.
func (t *Table) OfferRetained() {
	for _, p := range t.peersByAge {
		if p.retained == 0 {
			continue
		}
		for _, s := range slices.Clone(p.segments) {
			if s.owner == nil && !s.Closed() {
				t.offer(s)
			}
		}
	}
}
