package segment

import (
	"bytes"
	"slices"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/labels"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// codeSegments writes or reads an owner's segments, and then the links between them.
func (o *Owner) codeSegments(c *record.Codec) {
	record.Slice(c, &o.segments, codeSegment)
	if c.Err() != nil {
		return
	}
	for _, s := range o.segments {
		o.CodeReference(c, &s.instance)
		o.CodeReference(c, &s.stitched)
	}
}

func codeSegment(c *record.Codec, ref **Segment) {
	if c.Reading() {
		*ref = new(Segment)
	}
	s := *ref
	hasLocalLabel := s.LocalLabel() != 0
	hasRemoteLabel := s.RemoteLabel() != 0
	reserved := s.reservation != nil
	record.Bools(c, &hasLocalLabel, &hasRemoteLabel, &reserved,
		&s.remote.statusReceived, &s.local.statusSent, &s.remote.withdrawMethod, &s.outdated, &s.remote.mayHaveYielded)
	record.Uint(c, &s.Peer)
	record.Uint(c, &s.ID)
	record.Uint(c, &s.Path)
	record.Uint(c, &s.Form)
	record.Uint(c, &s.Side)
	record.String(c, &s.AI)
	record.Uint(c, &s.local.priority)
	record.Uint(c, &s.remote.priority)
	codeMapping(c, &s.local.mapping, hasLocalLabel)
	codeMapping(c, &s.remote.mapping, hasRemoteLabel)
	if c.Has(record.SecondFormat) {
		record.Uint(c, &s.vccvBFD)
	}
	if !reserved {
		return
	}
	if c.Reading() {
		s.reservation = new(reservation)
	}
	r := s.reservation
	record.Uint(c, &r.service.Source)
	record.Uint(c, &r.service.Target)
	record.Uint(c, &r.service.ID)
	record.String(c, &r.service.AI)
	record.Uint(c, &r.rate)
}

// codeMapping writes or reads a Mapping. Of one without a label, only the status and the summary are stored.
func codeMapping(c *record.Codec, m *pw.Mapping, hasLabel bool) {
	if hasLabel {
		record.Mapping(c, m)
	} else {
		record.Uint(c, &m.Status)
	}
	record.Summary(c, &m.Summary)
}

// CodeReference writes or reads a reference to one of the owner's segments, or nil.
func (o *Owner) CodeReference(c *record.Codec, s **Segment) {
	number := uint32(slices.Index(o.segments, *s) + 1)
	record.Uint(c, &number)
	if !c.Reading() || number == 0 {
		return
	}
	c.Check(int(number) <= len(o.segments))
	if c.Err() == nil {
		*s = o.segments[number-1]
	}
}

// restore sets the state that follows from a stored Mapping of ours (RFC 3478 §3.1).
func (l *local) restore() {
	if l.mapping.Label != 0 {
		l.state = Advertised
	}
}

// restore sets the state that follows from a stored Mapping of the peer's (RFC 3478 §3.1). FinishLoading then marks it as stale.
func (r *remote) restore() {
	if r.mapping.Label != 0 {
		r.state = Bound
	}
}

// Load reads an owner's record, and puts its segments into the table.
func (t *Table) Load(o *Owner, value []byte) error {
	if err := o.Load(value); err != nil {
		return err
	}
	for _, s := range o.segments {
		other := t.Find(s.Key) // The first release lets two segments differ only in how they write "no AGI".
		if !s.validRecord() || other != nil && other.Key == s.Key || t.labels.Holder(s.LocalLabel()) != nil {
			return record.ErrCorrupt
		}
		s.owner = o
		s.since = t.Now()
		s.local.restore()
		s.remote.restore()
		t.insert(s)
		if s.local.state == Advertised {
			t.labels.Assign(s.LocalLabel(), s)
		}
		if r := s.reservation; r != nil {
			s.peer.Reserve(r.service, r.rate)
		}
	}
	return nil
}

// validRecord reports whether a stored segment has all that the procedures rely on.
func (s *Segment) validRecord() bool {
	if s.LocalLabel() > pw.MaxLabel || s.Side > Upstream {
		return false
	}
	if s.Form == pw.Static && (s.ID > pw.ID(pw.MaxLabel) || s.Side != Standard) {
		return false
	}
	switch s.Kind() {
	case Instance:
		return s.instance == nil && s.forward().MS() != nil
	case Path:
		reverse := &s.remote.mapping
		if s.Side == Upstream {
			reverse = &s.local.mapping
		}
		return s.instance != nil && s.instance.Kind() == Instance && s.instance.Side == s.Side && reverse.MS() != nil
	default:
		return s.instance == nil
	}
}

// storedCounters is the record of the numbers that must not be given out again.
type storedCounters struct {
	value      []byte // The record as last written.
	incomplete bool   // It could not list the unreleased labels, because they were too many.
	codec      record.Codec
}

func (t *Table) codeCounters(c *record.Codec, snapshot *labels.Snapshot) {
	t.Engine.CodeLastID(c)
	record.Uint(c, &t.lastInstance)
	record.Uint(c, &snapshot.Next)
	record.Bools(c, &snapshot.Complete)
	record.Slice(c, &snapshot.Unreleased, func(c *record.Codec, u *labels.Unreleased) {
		record.Uint(c, &u.Label)
		record.Uint(c, &u.Peer)
	})
	if c.Has(record.SecondFormat) {
		record.Uint(c, &snapshot.Skipped.Lo)
		record.Uint(c, &snapshot.Skipped.Hi)
	}
}

// CountersOutdated reports whether the counters should be saved even if nothing
// else has changed. That is so once the unreleased labels are few enough to list
// again: until they are listed, a restart gives every free label the long hold-down.
func (t *Table) CountersOutdated() bool { return t.counters.incomplete && t.labels.CanListUnreleased() }

// SaveCounters adds the counters' record to a batch, if it has changed.
func (t *Table) SaveCounters(b *engine.Batch) {
	stored := &t.counters
	snapshot := t.labels.Snapshot()
	stored.incomplete = !snapshot.Complete
	t.Engine.StartRecord(&stored.codec)
	t.codeCounters(&stored.codec, &snapshot)
	if !bytes.Equal(stored.codec.Bytes(), stored.value) {
		stored.value = bytes.Clone(stored.codec.Bytes())
		b.Records = append(b.Records, record.Change{Table: record.Counters, Value: stored.value})
	}
}

// FinishLoading follows the last Load, with the counters' record or nil. We keep
// every peer's Mappings until it has had time to refresh them (RFC 3478 §3.1).
func (t *Table) FinishLoading(counters []byte) error {
	snapshot := labels.Snapshot{Complete: true}
	if counters != nil {
		c := record.Read(counters)
		t.codeCounters(c, &snapshot)
		if err := c.Err(); err != nil {
			return err
		}
		t.counters.value = counters
	}
	t.labels.Restore(snapshot, t.Now())
	t.echoTargetsChanged = true
	if counters == nil {
		t.labels.StartAt(t.FirstLabel)
	}
	for _, p := range t.peersByAge {
		if len(p.segments) > 0 {
			t.awaitReconnection(p)
		}
		p.updateEchoTarget()
		p.updatePathState()
	}
	return nil
}

// FirstKey returns the key of the first segment in an owner's record, which tells what kind of owner is needed to load it.
func FirstKey(value []byte) (Key, error) {
	c := record.Read(value)
	record.Entries(c, new(pw.Forwarding))
	c.Check(record.Len(c, 0) > 0)
	var first *Segment
	codeSegment(c, &first)
	return first.Key, c.Err()
}
