package spe

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	maxRefusals = 4096
	// promptInterval spaces the prompts, for each may start floods.
	promptInterval = 100 * time.Millisecond
)

// refusals remembers whose Mappings came to nothing here, so that they can be
// prompted when the network changes, and need not sit out their back-off.
type refusals struct {
	prompts []pw.Message
	index   map[pw.Service]int
	freed   bool // something has changed since they were refused
	next    segment.Time
}

// note remembers how to prompt a forward Mapping's source.
func (r *refusals) note(s *segment.Segment) {
	m := &s.Remote
	if m.Label == 0 {
		return // the source has withdrawn it
	}
	key := segment.ServiceOf(m)
	prompt := pw.Message{Kind: pw.KindRequest, Peer: s.Peer, Mapping: pw.Mapping{FEC: m.FEC}}
	if ms := m.MS(); ms != nil {
		key = pw.Service{Source: ms.Source, Target: ms.Target} // one prompt does for all between two U-PEs
		prompt.Kind, prompt.Code = pw.KindNotification, pw.SignalAgain
		prompt.Placement = &pw.Placement{MS: *ms, Path: m.Placement.Path}
		prompt.Placement.MS.Flags |= pw.Reverse
	}
	if i, known := r.index[key]; known {
		r.prompts[i] = prompt
	} else if len(r.prompts) < maxRefusals {
		if r.index == nil {
			r.index, r.freed = map[pw.Service]int{}, false
		}
		r.index[key], r.prompts = len(r.prompts), append(r.prompts, prompt)
	}
}

// Rerouted says that a route, a peer or some bandwidth has appeared.
func (p *SPE) Rerouted() { p.refusals.freed = true }

// Prompt passes another S-PE's prompt on towards the source: "signal again"
// back along its Path Vector, or a Label Request for a FEC that we released.
func (p *SPE) Prompt(m pw.Message) {
	if m.MS() == nil {
		if i, known := p.refusals.index[pw.Service{AI: m.FEC.AI}]; known && p.refusals.prompts[i].Peer != m.Peer {
			p.table.Send(p.refusals.prompts[i])
			p.refusals.prompts[i].Peer = 0 // once is enough, and a ring cannot keep it going
		}
		return
	}
	if i := m.Placement.Path.Index(p.table.RouterID); i > 0 && p.transit {
		placement := pw.Placement{MS: m.Placement.MS, Path: m.Placement.Path.Slice(0, i)}
		m.Peer, m.Placement = placement.Path.At(i-1), &placement
		p.table.Send(m)
	}
}

// Deadline returns when Tick next has work.
func (p *SPE) Deadline() segment.Time {
	deadline := segment.Never
	if len(p.expiring) > 0 {
		deadline = p.expiring[0].until.Truncate(time.Second) + time.Second
	}
	if r := &p.refusals; r.freed && len(r.prompts) > 0 {
		deadline = min(deadline, r.next)
	}
	return deadline
}

// Tick does what is due.
func (p *SPE) Tick() {
	p.expireFloods()
	if r := &p.refusals; r.freed && len(r.prompts) > 0 && r.next <= p.table.Now {
		for _, m := range r.prompts {
			p.table.Send(m)
		}
		*r = refusals{next: p.table.Now + promptInterval}
	}
}
