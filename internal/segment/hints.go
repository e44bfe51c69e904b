package segment

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
)

const (
	maxHints = 4096
	// failedHopTime is how long a next hop that has released a routed Mapping is passed over.
	failedHopTime = time.Second
	// HintInterval spaces the rounds of retry hints, and of the retries that they cause, because each may start floods.
	HintInterval = 100 * time.Millisecond
)

// retryHints remembers the Mappings that have failed at this PE. When the network
// changes, it sends their sources a hint to try again before their back-off ends.
// On ms-pw the hint is "signal again". Otherwise it is a Label Request.
type retryHints struct {
	hints     []retryHint
	byName    map[mappingName]int // Each value is an index into hints.
	due       bool                // The network has changed since the first of them failed.
	notBefore Time
}

type retryHint struct {
	message pw.Message
	// failedHops is the next hops that have released a routed Mapping. They count until failedHopsExpire.
	failedHops       []pw.RouterID
	failedHopsExpire Time
}

// hintName returns what one hint is for. On ms-pw, one serves all the pseudowires between two U-PEs.
func hintName(peer pw.RouterID, m *pw.Mapping) mappingName {
	if ms := m.MS(); ms != nil {
		return mappingName{service: pw.Service{Source: ms.Source, Target: ms.Target}}
	}
	name := nameOf(m)
	if m.FEC.Form == pw.PWid {
		name.service.Source = peer // A PW ID means nothing beyond its two peers.
	}
	return name
}

// RememberFailure notes the hint for the peer's Mapping on a segment. It must come before that Mapping is released.
func (t *Table) RememberFailure(s *Segment) {
	h, m := &t.hints, &s.remote.mapping
	if m.Label == 0 {
		return // The Mapping was withdrawn or its session was lost, so nobody waits for a hint.
	}
	hint := pw.Message{Kind: pw.KindRequest, Peer: s.Peer, Mapping: pw.Mapping{FEC: m.FEC}}
	if ms := m.MS(); ms != nil {
		hint.Kind = pw.KindNotification
		hint.Code = pw.SignalAgain
		hint.Placement = &pw.Placement{MS: *ms, Path: m.Placement.Path}
		hint.Placement.MS.Flags |= pw.Reverse
	}
	if known := h.find(s.Peer, m); known != nil {
		known.message = hint
		return
	}
	if len(h.hints) == 0 {
		h.byName = map[mappingName]int{}
		h.due = false
	}
	if len(h.hints) < maxHints {
		h.byName[hintName(s.Peer, m)] = len(h.hints)
		h.hints = append(h.hints, retryHint{message: hint})
	}
}

func (h *retryHints) find(peer pw.RouterID, m *pw.Mapping) *retryHint {
	if i, known := h.byName[hintName(peer, m)]; known {
		return &h.hints[i]
	}
	return nil
}

// RememberFailedHop follows RememberFailure for a routed Mapping that a next hop has released.
func (t *Table) RememberFailedHop(s *Segment, hop pw.RouterID) {
	if known := t.hints.find(s.Peer, &s.remote.mapping); known != nil {
		if t.Now() >= known.failedHopsExpire {
			known.failedHops = nil
			known.failedHopsExpire = t.Now() + failedHopTime
		}
		if !slices.Contains(known.failedHops, hop) {
			known.failedHops = append(known.failedHops, hop)
		}
	}
}

// FailedHops returns the next hops that have lately released a routed Mapping.
func (t *Table) FailedHops(s *Segment) []pw.RouterID {
	if known := t.hints.find(s.Peer, &s.remote.mapping); known != nil && t.Now() < known.failedHopsExpire {
		return known.failedHops
	}
	return nil
}

// NetworkChanged says that a route, a peer or some bandwidth has appeared, so that Mappings which failed here may now succeed.
func (t *Table) NetworkChanged() { t.hints.due = true }

// RelayRequestHint passes a Label Request on to the peer whose Mapping for that FEC has failed here.
func (t *Table) RelayRequestHint(request *pw.Message) {
	known := t.hints.find(request.Peer, &request.Mapping)
	if known != nil && known.message.Peer != request.Peer {
		t.SendHint(known.message)
		known.message.Peer = 0 // We send it only once, so that a ring of S-PEs cannot keep it going.
	}
}

func (h *retryHints) deadline() Time {
	if !h.due || len(h.hints) == 0 {
		return engine.Never
	}
	return h.notBefore
}

func (t *Table) sendHintsWhenDue() {
	if t.hints.deadline() > t.Now() {
		return
	}
	for i := range t.hints.hints {
		t.SendHint(t.hints.hints[i].message)
	}
	t.hints = retryHints{notBefore: t.Now() + HintInterval}
}
