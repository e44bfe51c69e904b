package spe

import (
	"maps"
	"slices"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// waiters is what has not been released, but may do better once the network has changed.
type waiters struct {
	crossConnects map[record.ID]*relay
	// retained says that some Mappings are retained for want of a next hop.
	retained  bool
	due       bool
	notBefore segment.Time
}

// awaitNetworkChange has the cross-connect run once after the next change.
func (r *relay) awaitNetworkChange() { r.spe.waiters.crossConnects[r.RecordID()] = r }

// Rerouted says that a route, a peer or some bandwidth has appeared, so that Mappings which failed here may now succeed.
func (p *SPE) Rerouted() {
	p.table.NetworkChanged()
	p.waiters.due = len(p.waiters.crossConnects) > 0 || p.waiters.retained
}

func (w *waiters) deadline() segment.Time {
	if !w.due {
		return engine.Never
	}
	return w.notBefore
}

func (p *SPE) runWaiters() {
	all := p.waiters
	p.waiters = waiters{crossConnects: map[record.ID]*relay{}, notBefore: p.table.Now() + segment.HintInterval}
	for _, id := range slices.Sorted(maps.Keys(all.crossConnects)) {
		all.crossConnects[id].RunSoon()
	}
	if all.retained {
		p.table.OfferRetained()
	}
}

// Prompt passes another S-PE's retry hint on towards the source. "Signal again" goes
// back along its Path Vector. A Label Request goes to the peer whose Mapping we released.
func (p *SPE) Prompt(m pw.Message) {
	if m.MS() == nil {
		p.table.RelayRequestHint(&m)
		return
	}
	if i := m.Placement.Path.Index(p.table.RouterID); i > 0 && p.transit {
		m.Placement = &pw.Placement{MS: m.Placement.MS, Path: m.Placement.Path.Slice(0, i)}
		m.Peer = m.Placement.Path.At(i - 1)
		p.table.SendHint(m)
	}
}
