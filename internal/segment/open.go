package segment

import "github.com/mspw/mspw/internal/pw"

// Open gives an owner the segment with the given key, with any Mapping that was
// retained for it. If another owner has the segment, that one loses it: so
// provisioning takes precedence over what signalling has set up.
func (t *Table) Open(o *Owner, key Key) *Segment {
	var inherited pw.Mapping
	s := t.Find(key)
	if s != nil && s.owner != nil {
		inherited = s.remote.mapping
		t.evict(s)
		s = t.Find(key)
	}
	if s == nil {
		s = t.create(key)
	}
	s.peer.index.rename(s, key)
	t.bind(s, &inherited)
	t.Claim(o, s)
	if key.Kind() == Static {
		s.local.assignStatic(pw.Mapping{Label: pw.Label(key.ID)})
		t.labels.Assign(s.LocalLabel(), s)
	}
	return s
}

// evict takes a segment from its owner. It sends no Release, because the next owner inherits the peer's Mapping.
func (t *Table) evict(s *Segment) {
	t.unbind(s, t.Refusal(pw.NoResources))
	s.end()
	s.owner.Run()
	t.Close(s, Refusal{})
}

// Claim gives an owner a segment that has none.
func (t *Table) Claim(o *Owner, s *Segment) {
	s.peer.countRetained(s, -1)
	s.owner = o
	s.since = t.Now()
	s.events = 0
	if s.RemoteLabel() != 0 {
		s.events = MappingChanged
	}
	o.add(s)
	s.changed()
}

// OpenInstance opens a downstream instance, with a number that is not in use with the peer (draft §11).
func (t *Table) OpenInstance(o *Owner, peer pw.RouterID, form pw.Form) *Segment {
	for {
		t.lastInstance++
		key := Key{Peer: peer, ID: t.lastInstance, Form: form, Side: Downstream}
		if key.ID != 0 && t.Find(key) == nil {
			return t.Open(o, key)
		}
	}
}

// OpenPath opens a path on an instance. It returns nil if the number is taken.
func (t *Table) OpenPath(instance *Segment, id pw.PathID) *Segment {
	key := instance.Key
	key.Path = id
	if t.Find(key) != nil {
		return nil
	}
	path := t.Open(instance.owner, key)
	path.instance = instance
	return path
}

// SelectInstance opens the target's path on an upstream instance (draft §9.1.3).
// Until the source confirms the path, its status is that in the forward Mapping.
func (t *Table) SelectInstance(instance *Segment, id pw.PathID) *Segment {
	path := t.OpenPath(instance, id)
	path.remote.inheritStatus(&instance.remote)
	return path
}

// Stitch has a segment relay the Mapping, status and frames of another of its owner's segments.
func (t *Table) Stitch(s, relayed *Segment) {
	s.stitched = relayed
	s.owner.MarkDirty()
}

// Reconsider has the owner's next run treat the peer's Mapping as new, because the provisioning has changed.
func (t *Table) Reconsider(s *Segment) { s.events |= MappingChanged }

// MarkOutdated says that a new attempt is to replace an instance.
func (t *Table) MarkOutdated(instance *Segment) {
	instance.outdated = true
	instance.owner.MarkDirty()
}

// Close withdraws our label and releases the peer's, with the reason, and takes the
// segment out of the table. An instance's paths go with it, and need no message of their own.
func (t *Table) Close(s *Segment, why Refusal) {
	if s.Closed() {
		return
	}
	if s.owner != nil && s.Kind() == Instance {
		for path := range s.Paths() {
			path.refusal = why
			t.freeSilently(path)
			t.drop(path)
		}
	}
	if s.Kind() == Static {
		t.freeSilently(s)
	}
	t.Withdraw(s, why)
	t.Release(s, why)
	t.declineRequests(s, pw.NoRoute)
	s.refusal = why
	t.drop(s)
}

// WithdrawAndRetain closes a segment but retains the peer's Mapping, in case the provisioning returns (RFC 8077 §4).
func (t *Table) WithdrawAndRetain(s *Segment) {
	mapping := s.remote.mapping
	wasStale := s.remote.state == Stale
	s.remote.unbind() // Close then has no label to release.
	t.Close(s, Refusal{})
	if mapping.Label == 0 || s.Kind() == Static {
		return
	}
	retained := t.create(s.Key)
	t.bind(retained, &mapping)
	retained.remote.mayHaveYielded = s.remote.mayHaveYielded
	if wasStale {
		retained.remote.sessionLost()
	}
}

func (t *Table) create(key Key) *Segment {
	s := &Segment{Key: key}
	t.insert(s)
	return s
}

func (t *Table) insert(s *Segment) {
	p := t.peer(s.Peer)
	s.peer = p
	s.position = int32(len(p.segments))
	p.index.put(s)
	p.segments = append(p.segments, s)
}

// drop takes a segment out of the table, and sends nothing.
func (t *Table) drop(s *Segment) {
	p := s.peer
	t.CancelReservation(s)
	p.forgetRequest(s)
	p.countRetained(s, -1)
	p.index.delete(s)

	end := len(p.segments) - 1
	last := p.segments[end]
	last.position = s.position
	p.segments[s.position] = last
	p.segments[end] = nil
	p.segments = p.segments[:end]

	s.lifecycle = closed
	if s.owner != nil {
		s.owner.remove(s)
	}
}
