package segment

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/routing"
)

const (
	// resignalTime is how long a peer without graceful restart has to advertise again.
	resignalTime = 10 * time.Second

	// maxRetained bounds the memory, in bytes, of one peer's Mappings that nothing uses.
	maxRetained  = 64 << 20
	retainedSize = 400
)

// Peer is a PE that segments lead to. It need not be configured.
type Peer struct {
	routing.Peer
	Configured bool

	up           bool
	session      uint32 // counts the ends of sessions
	capabilities pw.Capabilities
	helping      bool
	helpUntil    Time
	endOfLIB     map[pw.Form]bool

	tunnel, bfd string // why each has failed
	fault       pw.Status

	index         index
	segments      []*Segment
	requested     map[pw.Label]*Segment // by the label that we released before we asked
	retained      int
	retainedBytes int

	named pw.RouterID
	name  pw.SwitchPoints
}

// Up reports whether the LDP session is operational.
func (p *Peer) Up() bool { return p.up }

// Ready reports whether new pseudowires can be signalled through the peer.
func (p *Peer) Ready() bool { return p.Down == "" }

// Working reports whether the peer is up, for all that it is configured to do.
func (p *Peer) Working() bool { return p.fault == 0 && (p.up || p.Config.LDP == config.Off) }

// Helping reports whether the peer's bindings from an earlier session are kept.
func (p *Peer) Helping() bool { return p.helping }

// Load returns the number of segments in use, and of Mappings that are only retained.
func (p *Peer) Load() (segments, retained int) { return len(p.segments) - p.retained, p.retained }

// retain counts a segment that has no owner in or out.
func (p *Peer) retain(s *Segment, n int) {
	if s.Owner == nil && s.Remote.Label != 0 {
		p.retained += n
		p.retainedBytes += n * (retainedSize + Size(&s.Remote))
	}
}

// Peer returns the peer with the given address.
func (t *Table) Peer(address pw.RouterID) *Peer {
	p := t.peers[address]
	if p == nil {
		p = &Peer{index: newIndex(), requested: map[pw.Label]*Segment{}}
		p.Config.Address = address
		p.update()
		t.peers[address], t.order = p, append(t.order, p)
	}
	return p
}

// IsPeer reports whether an address is that of a configured peer.
func (t *Table) IsPeer(address pw.RouterID) bool {
	p := t.peers[address]
	return p != nil && p.Configured
}

func (p *Peer) update() {
	p.fault, p.Down = 0, ""
	switch {
	case !p.Configured:
		p.fault, p.Down = pw.PSNTransmitFault, "it is not a peer"
	case p.bfd != "":
		p.fault, p.Down = pw.PSNReceiveFault|pw.PSNTransmitFault, p.bfd
	case p.tunnel != "":
		p.fault, p.Down = pw.PSNTransmitFault, p.tunnel
	case !p.up:
		p.Down = "its LDP session is down"
	}
}

// wake runs the owner of each of a peer's segments.
func (t *Table) wake(p *Peer) {
	p.update()
	t.watched = slices.Grow(t.watched, len(p.segments))
	for _, s := range slices.Clone(p.segments) {
		if s.Owner != nil && !s.closed && s.Path == 0 {
			t.Run(s.Owner)
		}
		if t.Drain != nil && len(t.urgent.Messages) >= drainSize {
			t.Drain()
		}
	}
}

// WakeAll runs every owner that has a segment, after a restart.
func (t *Table) WakeAll() {
	for _, p := range t.order {
		t.wake(p)
	}
}

// SetPeer adds or changes a configured peer.
func (t *Table) SetPeer(c config.Peer) {
	p := t.Peer(c.Address)
	p.Config = c
	t.Routes.AddPeer(&p.Peer)
	if !p.Configured {
		p.Configured = true
		t.wake(p)
	}
	if c.LDP == config.Off {
		t.SessionDown(c.Address, true)
	}
}

// RemovePeer ends everything that was signalled through a peer.
func (t *Table) RemovePeer(address pw.RouterID) {
	p := t.Peer(address)
	p.Configured, p.Config, p.Addresses = false, config.Peer{Address: address}, nil
	t.Routes.RemovePeer(address)
	t.SessionDown(address, true)
}

// SetFaults says why the tunnel to a peer, and BFD with it, have failed. It
// changes statuses, never an entry, and reports whether the peer is ready again.
func (t *Table) SetFaults(address pw.RouterID, tunnel, bfd string) bool {
	p := t.Peer(address)
	if p.tunnel == tunnel && p.bfd == bfd {
		return false
	}
	p.tunnel, p.bfd = tunnel, bfd
	t.wake(p)
	return p.Ready()
}

// SessionUp advertises everything to a peer, with the labels that it had before.
func (t *Table) SessionUp(address pw.RouterID, c pw.Capabilities) {
	p := t.Peer(address)
	if p.up {
		t.SessionDown(address, false)
	}
	if p.helping && c.Restart.Capable && c.Restart.Recovery == 0 {
		t.stopHelping(p) // it has lost its forwarding state (RFC 3478 §3.3)
	}
	p.up, p.capabilities, p.MultiSegment, p.endOfLIB = true, c, c.MultiSegment, map[pw.Form]bool{}
	p.helpUntil = t.Now + max(min(c.Restart.Recovery, t.GracefulRestart), resignalTime)
	if !p.helping {
		t.labels.releaseAll(address, t.Now)
	}
	for _, s := range p.segments {
		s.Released, s.retries = false, 0
		t.replay(s)
	}
	t.wake(p)
	t.sendEndOfLIB(p, pw.PWid)
	// FRR refuses this one and then stalls until its next read, so it goes only to a peer that has a use for it.
	if c.Restart.Capable || slices.ContainsFunc(p.segments, func(s *Segment) bool { return s.Form == pw.Generalized }) {
		t.sendEndOfLIB(p, pw.Generalized)
	}
}

// SessionDown keeps a peer's bindings if it is expected back (RFC 3478 §3.3), and drops them if not.
func (t *Table) SessionDown(address pw.RouterID, final bool) {
	p := t.Peer(address)
	if !p.up && !final {
		return
	}
	p.up = false
	p.session++
	wait := min(p.capabilities.Restart.Reconnect, t.GracefulRestart)
	t.startHelping(p, wait)
	if final || !p.capabilities.Restart.Capable || wait == 0 {
		t.stopHelping(p)
	}
	t.wake(p)
}

func (t *Table) startHelping(p *Peer, wait time.Duration) {
	p.helping, p.helpUntil = true, t.Now+wait
	p.update()
	for _, s := range p.segments {
		if s.Form != pw.Static {
			t.forget(s)
			s.Stale, s.Known, s.Asked, s.withdrawn = s.Remote.Label != 0, false, false, 0
		}
	}
}

func (t *Table) stopHelping(p *Peer) {
	p.helping = false
	t.sweep(p, pw.PWid)
	t.sweep(p, pw.Generalized)
	if p.up {
		t.labels.releaseAll(p.Config.Address, t.Now)
	}
}

// sweep drops the bindings that a peer has not refreshed.
func (t *Table) sweep(p *Peer, form pw.Form) {
	for _, s := range slices.Clone(p.segments) {
		if s.Form != form || s.closed || p.up && !s.Stale {
			continue
		}
		why := Refusal{pw.AIIUnreachable, t.RouterID}
		if s.Side == Provisioned {
			why, s.plain = Refusal{}, false
		}
		t.end(s, why)
		t.settle(s)
	}
}

func (t *Table) receiveEndOfLIB(p *Peer, form pw.Form) {
	if !p.helping || form != pw.PWid && form != pw.Generalized || p.endOfLIB[form] {
		return
	}
	p.endOfLIB[form] = true
	if t.sweep(p, form); len(p.endOfLIB) == 2 {
		t.stopHelping(p)
	}
}

// OfferRetained passes each retained Mapping to Unclaimed again, after provisioning has changed.
func (t *Table) OfferRetained() {
	for _, p := range t.order {
		if p.retained == 0 {
			continue
		}
		for _, s := range slices.Clone(p.segments) {
			if s.Owner == nil && !s.closed {
				t.Unclaimed(s)
			}
		}
	}
}
