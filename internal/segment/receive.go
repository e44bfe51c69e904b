package segment

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// maxSegments bounds one owner's segments, and so a peer's paths on one instance.
const maxSegments = 64

// Receive applies a peer's message.
func (t *Table) Receive(m *pw.Message) {
	p := t.peers[m.Peer]
	switch {
	case p == nil || !p.up && m.FEC.Form != pw.Static || m.FEC.Form == 0:
	case m.Kind == pw.KindNotification && m.Code == pw.EndOfLIB:
		t.receiveEndOfLIB(p, m.FEC.Form)
	case m.FEC.Form == pw.Wildcard || m.FEC.Scope != pw.One:
		t.receiveWildcard(p, m)
	case m.Kind == pw.KindMapping:
		t.receiveMapping(p, m)
	default:
		s := p.find(m)
		if m.Kind == pw.KindWithdraw {
			t.answer(p, m, pw.KindRelease, 0) // also after Wrong C-Bit: FRR waits for it
		}
		if m.Kind == pw.KindRelease {
			t.labels.release(m.Label, m.Peer, t.Now)
		}
		switch {
		case s != nil && (s.Owner != nil || m.Kind != pw.KindRequest):
			t.apply(s, m)
		case m.Kind == pw.KindRequest:
			t.answer(p, m, pw.KindNotification, pw.NoRoute)
		}
	}
}

func keyOf(m *pw.Message) Key {
	key := Key{Peer: m.Peer, Form: m.FEC.Form, ID: m.FEC.ID}
	switch ms := m.MS(); {
	case ms == nil && (m.Kind == pw.KindRelease || m.Kind == pw.KindRequest || m.Kind == pw.KindAbort):
		key.AI = m.FEC.AI // these name our Mapping (RFC 8077 §6.2.3)
	case ms == nil:
		key.AI = m.FEC.AI.Swapped()
	case ms.Flags&pw.Reverse != 0:
		key.Side, key.ID, key.Path = Ours, ms.Instance, ms.Path
	default:
		key.Side, key.ID, key.Path = Theirs, ms.Instance, ms.Path
	}
	return key
}

func (p *Peer) find(m *pw.Message) *Segment {
	key := keyOf(m)
	s := p.index.get(key)
	if s == nil && key.AI != "" && m.Kind != pw.KindWithdraw {
		key.AI = key.AI.Swapped() // vendors differ on whose view these carry
		s = p.index.get(key)
	}
	return s
}

// Carries reports whether an owner has a FEC 129 segment with any peer on which we write these identifiers.
func (t *Table) Carries(ai pw.AI) bool {
	return slices.ContainsFunc(t.order, func(p *Peer) bool {
		s := p.index.get(Key{Peer: p.Config.Address, Form: pw.Generalized, AI: ai})
		return s != nil && s.Owner != nil
	})
}

// apply is what every message but a Mapping does to one segment.
func (t *Table) apply(s *Segment, m *pw.Message) {
	why := Refusal{m.Code, cmp.Or(m.SwitchPoints.Last().Name(), m.Peer)}
	switch m.Kind {
	case pw.KindWithdraw:
		if m.Label != 0 && m.Label != s.Remote.Label {
			return
		}
		t.end(s, why)
	case pw.KindRelease:
		t.receiveRelease(s, m.Label, why)
	case pw.KindRequest:
		s.Asked, s.askedAt, s.request, s.Released = true, t.Now, m.Request, false
	case pw.KindAbort:
		if s.Asked && s.request == m.Request {
			s.Asked = false
			t.answer(s.peer, m, pw.KindNotification, pw.RequestAborted)
		}
	case pw.KindNotification:
		t.receiveStatus(s, m)
	case pw.KindMapping:
	}
	t.settle(s)
}

// settle runs a segment's owner, or drops it if it has neither owner nor label.
func (t *Table) settle(s *Segment) {
	switch {
	case s.Owner != nil:
		t.Run(s.Owner)
	case s.Remote.Label == 0 && !s.closed:
		t.drop(s)
	}
}

// end forgets the peer's Mapping.
func (t *Table) end(s *Segment, why Refusal) {
	s.peer.retain(s, -1)
	if s.Remote.Label != 0 {
		t.change(s)
	}
	s.Remote.Label, s.Remote.Status, s.Stale, s.Refusal = 0, 0, false, why
	s.Ended = s.Side != Provisioned
}

func (t *Table) receiveRelease(s *Segment, label pw.Label, why Refusal) {
	switch {
	case s.withdrawn != 0 && (label == 0 || label == s.withdrawn):
		t.labels.release(s.withdrawn, s.Peer, t.Now)
		s.withdrawn = 0
	case s.Local.Label != 0 && (label == 0 || label == s.Local.Label):
		t.free(s, true)
		if t.Now > s.retryAt+maxBackOff {
			s.retries = 0
		}
		s.Released, s.Spurned, s.Ended, s.Refusal = true, true, s.Side != Provisioned, why
		s.retryAt, s.retries = t.BackOff(time.Second, s.retries), min(s.retries+1, 16)
	}
}

func (t *Table) receiveStatus(s *Segment, m *pw.Message) {
	s.Again = s.Again || m.Code == pw.SignalAgain && s.Side == Ours
	if m.HasStatus {
		t.noteStatus(s.Remote.Status, m.Status)
		s.Remote.Status, s.FaultAt, s.Heard = m.Status, m.SwitchPoints.Last().Name(), true
	}
	if s.Owner == nil {
		return
	}
	t.TouchLater(s.Owner)
	switch ms := m.MS(); {
	case ms == nil:
	case s.Path == 0: // it is about the whole instance
		for _, child := range s.Owner.Base().Segments {
			if child.Parent == s {
				t.receiveStatus(child, m)
			}
		}
	case s.Side == Ours && ms.Path != 0 && ms.Priority != 0:
		s.RemotePriority = ms.Priority
	}
}

func (t *Table) receiveMapping(p *Peer, m *pw.Message) {
	key, ms := keyOf(m), m.MS()
	if m.Label < pw.MinLabel || m.Label > pw.MaxLabel || (ms != nil) != (m.FEC.Type == pw.MultiSegment) ||
		ms != nil && (!p.MultiSegment || ms.Source == 0 || (key.Side == Ours) != (key.Path != 0)) {
		t.answer(p, m, pw.KindRelease, pw.Misconfiguration)
		return
	}
	s := p.index.get(key)
	if s != nil && key.Side == Theirs && (*s.Remote.Placement != *m.Placement || s.Remote.FEC.AI != m.FEC.AI) {
		// The number now stands for another flood.
		t.end(s, Refusal{pw.NoResources, t.RouterID})
		t.settle(s)
		s = nil
	}
	if key.Side == Ours {
		var code pw.Code
		if s, code = t.pathFor(key, m); s == nil {
			t.answer(p, m, pw.KindRelease, code)
			return
		}
	}
	if s == nil {
		s = t.create(key)
	}
	if s.Remote.Label != 0 && s.Remote.Label != m.Label && !s.Stale && s.Side == Provisioned {
		t.send(s, t.message(s, pw.KindRelease, &s.Remote), true) // RFC 5036 §A.1.2, LMp.10
	}
	t.setRemote(s, &m.Mapping)
	if s.Owner != nil {
		t.Run(s.Owner)
		return
	}
	if t.Unclaimed(s); s.Owner == nil && p.retainedBytes > maxRetained {
		t.Close(s, Refusal{pw.NoResources, t.RouterID})
	}
}

// pathFor returns the segment for a reverse Mapping, or why there is none (draft §9.2.2).
func (t *Table) pathFor(key Key, m *pw.Message) (*Segment, pw.Code) {
	s := t.Find(key)
	key.Path = 0
	parent := t.Find(key)
	if parent == nil {
		return nil, pw.NotSelected
	}
	service := ServiceOf(&m.Mapping)
	service.AI = service.AI.Swapped()
	switch {
	case service != ServiceOf(&parent.Local) || m.MS().Attempt != parent.Local.MS().Attempt:
		return nil, pw.Misconfiguration
	case s != nil:
		return s, 0
	case len(parent.Owner.Base().Segments) >= maxSegments:
		return nil, pw.NoResources
	}
	return t.OpenPath(parent, m.MS().Path), 0
}

func (t *Table) setRemote(s *Segment, m *pw.Mapping) {
	if m.Label == 0 {
		return
	}
	if !s.Remote.Equal(m) {
		s.Fresh = true
		t.change(s)
	} else if s.Owner != nil && s.Remote.Status != m.Status {
		t.TouchLater(s.Owner)
	}
	if s.Remote.Status != m.Status {
		s.FaultAt = 0
	}
	s.peer.retain(s, -1)
	s.Remote = *m
	s.peer.retain(s, 1)
	if ms := m.MS(); ms != nil {
		s.RemotePriority = ms.Priority
	}
	// Two PEs that refuse each other's Mappings must not also prompt each other.
	s.Released = s.Released && s.refused
	if !s.Released {
		s.Refusal = Refusal{}
	}
	s.Stale, s.Known, s.Heard, s.refused, s.quietTill = false, true, true, false, 0
	s.plain = !m.HasStatus && s.Side == Provisioned
	t.forget(s)
}

// receiveWildcard applies a message to every segment that it names (RFC 8077 §6.3.2, §6.5, RFC 6667).
func (t *Table) receiveWildcard(p *Peer, m *pw.Message) {
	switch m.Kind {
	case pw.KindMapping:
		// FRR answers a Request with the label alone; the rest is as before.
		if s := p.requested[m.Label]; s != nil {
			t.setRemote(s, s.former)
			t.Run(s.Owner)
		}
		return
	case pw.KindAbort:
		return
	case pw.KindWithdraw:
		t.answer(p, m, pw.KindRelease, 0)
	case pw.KindRequest:
		if m.FEC.Scope != pw.ByType {
			t.answer(p, m, pw.KindNotification, pw.NoRoute)
			return
		}
		defer t.sendEndOfLIB(p, m.FEC.Form)
	case pw.KindRelease, pw.KindNotification:
	}
	for _, s := range slices.Clone(p.segments) {
		named := &s.Remote
		if m.Kind == pw.KindRelease || m.Kind == pw.KindRequest {
			named = &s.Local
		}
		switch {
		case s.closed || named.Label == 0 || s.Form == pw.Static || !names(m.FEC, named.FEC):
		case m.Kind == pw.KindRequest:
			t.sendMapping(s, m.Request, t.Pending(s))
		default:
			t.apply(s, m)
		}
	}
}

func names(wildcard, fec pw.FEC) bool {
	switch {
	case wildcard.Form == pw.Wildcard:
		return true
	case wildcard.Form != fec.Form:
		return false
	case wildcard.Scope == pw.ByType:
		return wildcard.Type == pw.AnyType || wildcard.Type == fec.Type
	}
	return wildcard.Group == fec.Group && fec.Type != pw.MultiSegment
}
