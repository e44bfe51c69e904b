package spe

import (
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

const (
	maxHints = 4096
	// hintInterval spaces the rounds of hints, because each hint may start floods.
	hintInterval = 100 * time.Millisecond
)

// retryHints remembers the Mappings that failed at this S-PE. When the network
// changes, it sends their sources a hint to try again before their back-off ends.
// On ms-pw the hint is "signal again". On FEC 129 it is a Label Request.
type retryHints struct {
	messages  []pw.Message
	byService map[pw.Service]int // Each value is an index into messages.
	due       bool               // The network has changed since the first of them failed.
	notBefore segment.Time
}

// remember notes the hint for the Mapping on a segment that is about to be released.
func (h *retryHints) remember(s *segment.Segment) {
	m := s.Remote()
	if m.Label == 0 {
		return // The Mapping was withdrawn or its session was lost, so nobody waits for a hint.
	}
	service := m.Service()
	hint := pw.Message{Kind: pw.KindRequest, Peer: s.Peer, Mapping: pw.Mapping{FEC: m.FEC}}
	if ms := m.MS(); ms != nil {
		service = pw.Service{Source: ms.Source, Target: ms.Target} // One hint serves all the pseudowires between two U-PEs.
		hint.Kind = pw.KindNotification
		hint.Code = pw.SignalAgain
		hint.Placement = &pw.Placement{MS: *ms, Path: m.Placement.Path}
		hint.Placement.MS.Flags |= pw.Reverse
	}
	if i, known := h.byService[service]; known {
		h.messages[i] = hint
		return
	}
	if len(h.messages) == 0 {
		h.byService = map[pw.Service]int{}
		h.due = false
	}
	if len(h.messages) < maxHints {
		h.byService[service] = len(h.messages)
		h.messages = append(h.messages, hint)
	}
}

// hasFailed reports whether a FEC 129 Mapping has failed here since the last round of hints.
func (h *retryHints) hasFailed(service pw.Service) bool {
	_, known := h.byService[service]
	return known
}

func (h *retryHints) networkChanged() { h.due = true }

func (h *retryHints) deadline() segment.Time {
	if !h.due || len(h.messages) == 0 {
		return engine.Never
	}
	return h.notBefore
}

func (h *retryHints) sendAll(t *segment.Table) {
	for _, m := range h.messages {
		t.SendHint(m)
	}
	*h = retryHints{notBefore: t.Now() + hintInterval}
}

// Rerouted says that a route, a peer or some bandwidth has appeared, so that Mappings which failed here may now succeed.
func (p *SPE) Rerouted() { p.hints.networkChanged() }

// Prompt passes another S-PE's retry hint on towards the source. "Signal again" goes
// back along its Path Vector. A Label Request goes to the peer whose Mapping we released.
func (p *SPE) Prompt(m pw.Message) {
	if m.MS() == nil {
		p.relayRequestHint(&m)
		return
	}
	if i := m.Placement.Path.Index(p.table.RouterID); i > 0 && p.transit {
		m.Placement = &pw.Placement{MS: m.Placement.MS, Path: m.Placement.Path.Slice(0, i)}
		m.Peer = m.Placement.Path.At(i - 1)
		p.table.SendHint(m)
	}
}

func (p *SPE) relayRequestHint(request *pw.Message) {
	i, known := p.hints.byService[pw.Service{AI: request.FEC.AI}]
	if !known {
		return
	}
	if hint := &p.hints.messages[i]; hint.Peer != request.Peer {
		p.table.SendHint(*hint)
		hint.Peer = 0 // We send it only once, so that a ring of S-PEs cannot keep it going.
	}
}
