package segment

import "github.com/mspw/mspw/internal/pw"

// RemoteState is the state of the peer's Mapping on a segment.
//
//	any          → Bound         the peer sends a Mapping
//	Bound        → Withdrawn     the peer withdraws it
//	Bound, Stale → ReleasedByUs  we release it, and may want it again
//	Bound, Stale → Rejected      we release it because we cannot use it
//	ReleasedByUs → Requested     we send a Label Request
//	Bound        → Stale         the session is lost
//	Stale        → None          the peer withdraws it, or does not refresh it in time
//	the others   → None          the session is lost
type RemoteState uint8

// The states. Invariant: the segment has the peer's label in Bound and Stale, and only then.
const (
	None RemoteState = iota
	Bound
	Stale
	Withdrawn
	ReleasedByUs
	Rejected
	Requested
)

func (s RemoteState) String() string {
	return [...]string{"none", "bound", "stale", "withdrawn", "released by us", "rejected", "requested"}[s]
}

// remote is what the peer has told us, and what we have asked of it.
type remote struct {
	mapping pw.Mapping // Without a label, only its status counts.
	// released is the Mapping that we gave back on a standard segment, until the peer advertises again or the session ends.
	released    *pw.Mapping
	nextRequest Time // We send no Label Request before then.

	faultOrigin    pw.RouterID // The S-PE that set the status, if the status named one.
	state          RemoteState
	priority       uint8 // Only a Path has one.
	statusReceived bool
	withdrawMethod bool // The peer's Mapping had no PW Status TLV (RFC 8077 §6.3.3).
	// mayHaveYielded says that C=0 in the peer's Mapping may be only its answer to ours, and not its preference (RFC 8077 §7.2).
	mayHaveYielded bool
}

// bind records the peer's Mapping (RFC 5036 A.1.2, LMp.16), which ends any Label Request of ours (LMp.2).
func (r *remote) bind(m *pw.Mapping, side Side) {
	if r.mapping.Status != m.Status {
		r.faultOrigin = 0
	}
	r.state = Bound
	r.mapping = *m
	r.statusReceived = true
	r.withdrawMethod = !m.HasStatus && side == Standard
	r.released = nil
	r.nextRequest = 0
	if ms := m.MS(); ms != nil {
		r.priority = ms.Priority
	}
}

// learnAGI records how a peer that has no Mapping writes the AGI, given the identifiers in its message and ours.
func (r *remote) learnAGI(theirs, ours pw.AI) {
	agi, _, _ := theirs.Split()
	_, saii, taii := ours.Split()
	r.mapping.FEC.AI = pw.NewAI(agi, taii, saii)
}

// unbind deletes the peer's Mapping (RFC 5036 A.1.5, LWd.4; RFC 3478 §3.3 for a stale one).
func (r *remote) unbind() {
	r.mapping.Label = 0
	r.mapping.Status = 0
	r.mapping.Summary = nil
	switch r.state {
	case Bound:
		r.state = Withdrawn
	case Stale:
		r.state = None
	}
}

// release records that we have sent a Label Release for a Mapping that we may want again. An S-PE
// does so to pass on a Release (RFC 5036 A.1.4, LRl.10), and a U-PE to renegotiate the C-bit (RFC 8077 §7.3).
func (r *remote) release(m pw.Mapping) {
	r.state = ReleasedByUs
	r.released = &m
}

// reject records that we have sent a Label Release for a Mapping that we cannot use (RFC 8077 §6.2.3, §7.1).
func (r *remote) reject(m pw.Mapping) {
	r.state = Rejected
	r.released = &m
}

// request records that we have sent a Label Request (RFC 5036 A.2.2, SLRq.4). A rejected Mapping stays rejected.
func (r *remote) request(now Time) {
	r.nextRequest = now + requestTime
	if r.state == ReleasedByUs {
		r.state = Requested
	}
}

// sessionLost marks the peer's Mapping as stale (RFC 3478 §3.3), and forgets what else happened in the session.
func (r *remote) sessionLost() {
	r.released = nil
	r.state = None
	if r.mapping.Label != 0 {
		r.state = Stale
	}
}

// forgetMethod undoes the negotiation of the status method (RFC 8077 §6.3.3) when the peer's Mapping
// goes with its session. A Label Withdraw does not undo it: that is how the withdraw method shows a fault.
func (r *remote) forgetMethod() { r.withdrawMethod = false }

// RemoteState returns the state of the peer's Mapping.
func (s *Segment) RemoteState() RemoteState { return s.remote.state }

// Remote returns the peer's last Mapping, with its latest status. It has a label only in Bound and Stale.
func (s *Segment) Remote() pw.Mapping { return s.remote.mapping }

// RemoteLabel returns the label in the peer's Mapping, or zero.
func (s *Segment) RemoteLabel() pw.Label { return s.remote.mapping.Label }

// RemoteFEC returns the FEC element of the peer's last Mapping.
func (s *Segment) RemoteFEC() pw.FEC { return s.remote.mapping.FEC }

// MappedInSession reports whether the peer has sent a Mapping for the segment in this session, even if it is gone again.
func (s *Segment) MappedInSession() bool { return s.remote.state != None && s.remote.state != Stale }

// MayHaveYielded reports whether C=0 in the peer's Mapping may be only its answer to ours, and not its preference.
func (s *Segment) MayHaveYielded() bool { return s.remote.mayHaveYielded }

// SetMayHaveYielded records that. It outlasts a restart, and stays with a Mapping that is retained.
func (t *Table) SetMayHaveYielded(s *Segment, may bool) { s.remote.mayHaveYielded = may }

// receiveMapping applies a Label Mapping (RFC 5036 A.1.2).
func (t *Table) receiveMapping(p *Peer, m *pw.Message) {
	key := keyOf(m)
	if !validMapping(p, key, m) {
		t.refuseAtOnce(p, m, pw.Misconfiguration)
		return
	}
	s, code := t.segmentForMapping(p, key, m)
	if s == nil {
		t.refuseAtOnce(p, m, code)
		return
	}
	t.replaceOtherType(s, m)
	if s.isOtherType(m) {
		t.retainOtherType(s, m)
		return
	}
	if s.remote.state == Bound && s.RemoteLabel() != m.Label && s.Side == Standard {
		t.send(s, s.message(pw.KindRelease, &s.remote.mapping), afterCommit) // LMp.10a
	}
	t.bind(s, &m.Mapping)
	if s.owner != nil {
		s.owner.Run()
		return
	}
	t.offer(s)
	if s.owner == nil && p.retainedBytes > maxRetainedBytes {
		t.Close(s, t.Refusal(pw.NoResources))
	}
}

// refuseAtOnce releases a Mapping that has been given to no segment.
func (t *Table) refuseAtOnce(p *Peer, m *pw.Message, code pw.Code) {
	p.noteRefusal(&m.Mapping, t.Refusal(code))
	t.reply(p, m, pw.KindRelease, code)
}

func validMapping(p *Peer, key Key, m *pw.Message) bool {
	if m.Label < pw.MinLabel || m.Label > pw.MaxLabel {
		return false
	}
	ms := m.MS()
	if ms == nil {
		return m.FEC.Type != pw.MultiSegment
	}
	// A reverse Mapping names a path, and a forward Mapping does not.
	return m.FEC.Type == pw.MultiSegment && p.MultiSegment && ms.Source != 0 && (key.Side == Downstream) == (key.Path != 0)
}

// segmentForMapping finds or makes the segment that a Mapping is for. If there can be none, it returns why.
func (t *Table) segmentForMapping(p *Peer, key Key, m *pw.Message) (*Segment, pw.Code) {
	if key.Side == Downstream {
		return t.pathForMapping(key, m)
	}
	s := p.index.get(key)
	if s == nil {
		return t.create(key), 0
	}
	if key.Side == Upstream && (*s.remote.mapping.Placement != *m.Placement || s.RemoteFEC().AI != m.FEC.AI) {
		// The peer has used the instance number again, for another attempt.
		t.unbind(s, t.Refusal(pw.NoResources))
		t.runOrDrop(s)
		return t.create(key), 0
	}
	return s, 0
}

// pathForMapping finds or opens the path that a reverse Mapping is for (draft §9.2.2).
func (t *Table) pathForMapping(key Key, m *pw.Message) (*Segment, pw.Code) {
	instanceKey := key
	instanceKey.Path = 0
	instance := t.Find(instanceKey)
	if instance == nil {
		return nil, pw.NotSelected
	}
	forward := &instance.local.mapping
	service := m.Service()
	service.AI = service.AI.Swapped()
	if service != forward.Service() || m.MS().Attempt != forward.MS().Attempt {
		return nil, pw.Misconfiguration
	}
	if path := t.Find(key); path != nil {
		return path, 0
	}
	if len(instance.owner.segments) >= maxSegments {
		return nil, pw.NoResources
	}
	return t.OpenPath(instance, key.Path), 0
}

// bind gives a segment the peer's Mapping. It ignores one without a label.
func (t *Table) bind(s *Segment, m *pw.Mapping) {
	if m.Label == 0 {
		return
	}
	if !s.remote.mapping.Equal(m) {
		s.events |= MappingChanged
		s.changed()
	}
	if s.owner != nil && s.Suspended() {
		s.owner.saveBeforeSending() // The label is the peer's again, so the entries that use it come back.
	}
	// A new Mapping normally makes us advertise again at once. It does not if we
	// rejected the last one: two PEs that reject each other would loop.
	if s.remote.state != Rejected {
		s.local.endBackOff()
	}
	if s.local.state != ReleasedByPeer {
		s.refusal = Refusal{}
	}
	s.peer.forgetRequest(s)
	s.peer.forgetRefusal(m)
	s.peer.countRetained(s, -1)
	s.remote.bind(m, s.Side)
	s.peer.countRetained(s, +1)
}

// BindStatic gives a static segment the Mapping that its peer would have sent.
func (t *Table) BindStatic(s *Segment, m pw.Mapping) {
	m.Status = s.RemoteStatus()
	m.HasStatus = true
	t.bind(s, &m)
}

// unbind deletes the peer's Mapping, and sends nothing. That ends an ms-pw segment.
func (t *Table) unbind(s *Segment, why Refusal) {
	s.peer.countRetained(s, -1)
	if s.RemoteLabel() != 0 {
		s.changed()
	}
	s.remote.unbind()
	s.refusal = why
	if s.Side != Standard {
		s.end()
	}
}

// Release gives the peer's label back, if the segment has one that was signalled.
// If why has a status code and names this PE, the state becomes Rejected. If it has no code, or
// is passed on from another PE, the state becomes ReleasedByUs, and the peer waits for a Label Request.
func (t *Table) Release(s *Segment, why Refusal) {
	if s.RemoteLabel() == 0 || s.Kind() == Static {
		return
	}
	mapping := s.remote.mapping
	t.send(s, s.refusalMessage(pw.KindRelease, &mapping, why), afterCommit)
	t.unbind(s, why)
	s.peer.noteRefusal(&mapping, why)
	switch {
	case s.Side != Standard || s.owner == nil:
		// The segment is about to close, and nobody will ask for the Mapping again.
	case why.Code != 0 && why.At == t.RouterID:
		s.remote.reject(mapping)
	default:
		s.remote.release(mapping)
	}
}
