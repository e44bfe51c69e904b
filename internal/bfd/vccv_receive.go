package bfd

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// Receive takes a Control packet that came with a pseudowire's label. The peer is zero if the data plane cannot tell.
func (v *VCCV) Receive(label pw.Label, peer pw.RouterID, control []byte) {
	v.receive(label, peer, control, time.Now())
}

func (v *VCCV) receive(label pw.Label, peer pw.RouterID, control []byte, now time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	candidates := v.byLabel[label]
	if len(candidates) == 0 {
		return
	}
	received, err := parse(control)
	var p *path
	if err == nil {
		p, err = v.demultiplex(&received, label)
	}
	if err != nil && len(candidates) == 1 && candidates[0].mayComeFrom(peer) {
		candidates[0].discard(err, now)
	}
	if p == nil || !p.mayComeFrom(peer) {
		return
	}
	if p.farDiscriminator != received.myDiscriminator {
		// We answer at once, before the first packet of another path with this label can take its place.
		p.farDiscriminator = received.myDiscriminator
		p.sendNow = true
	}
	before := p.state
	p.receive(&received, now)
	if p.state == up && before != up {
		p.turn = time.Time{} // It no longer waits among the sessions that are not up.
	}
	if p.hasPacketDue(now) || p.verdict != p.reported {
		v.run(p, now)
	} else {
		v.timers.set(p, p.nextTimer(now))
	}
	if len(v.timers) > 0 && v.timers[0].due.Before(v.wakeAt) {
		signal(v.wake)
	}
}

func (p *path) mayComeFrom(peer pw.RouterID) bool { return peer == 0 || peer == p.config.Peer }

// demultiplex finds a packet's session (RFC 5880 §6.3, RFC 5885 §3.1). It returns neither a session nor an error if it cannot tell.
//
// At the source of an ms-pw several paths share a label, and the target may have a session for a path that we do not
// have yet, or no longer. So the label alone never lets a packet take down a session that is up, or turn one off.
// Nothing is lost by that: the target tells our packets apart by their labels, and its answer has our discriminator.
func (v *VCCV) demultiplex(received *packet, label pw.Label) (*path, error) {
	if received.yourDiscriminator != 0 {
		p := v.byDiscriminator[received.yourDiscriminator]
		if p == nil || p.config.ID.In != label {
			return nil, errOtherSession
		}
		return p, nil
	}
	candidates := v.byLabel[label]
	for _, p := range candidates {
		// Only a session that has come up has shown that the discriminator belongs to its own path.
		if p.state == up && p.farDiscriminator == received.myDiscriminator {
			return p, nil
		}
	}
	if len(candidates) == 1 && candidates[0].state != up && received.state != adminDown {
		return candidates[0], nil
	}
	return nil, nil
}
