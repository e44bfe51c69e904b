package segment

import (
	"hash/maphash"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// codeOwner is what follows the entries in a state record: the segments, then the owner's own part.
func codeOwner(c *record.Codec, o Owner) {
	b := o.Base()
	record.Slice(c, &b.Segments, codeSegment)
	if c.Err() != nil {
		return
	}
	for _, s := range b.Segments {
		b.CodeSegment(c, &s.Parent)
		b.CodeSegment(c, &s.Mate)
	}
	o.Code(c)
}

func codeSegment(c *record.Codec, ref **Segment) {
	if c.Reading() {
		*ref = new(Segment)
	}
	s := *ref
	local, remote, booked := s.Local.Label != 0, s.Remote.Label != 0, s.service != nil
	record.Bools(c, &local, &remote, &booked, &s.Heard, &s.told, &s.plain, &s.Outdated)
	record.Uint(c, &s.Peer)
	record.Uint(c, &s.ID)
	record.Uint(c, &s.Path)
	record.Uint(c, &s.Form)
	record.Uint(c, &s.Side)
	record.String(c, &s.AI)
	record.Uint(c, &s.LocalPriority)
	record.Uint(c, &s.RemotePriority)
	codeMapping(c, &s.Local, local)
	codeMapping(c, &s.Remote, remote)
	if booked {
		if c.Reading() {
			s.service = new(pw.Service)
		}
		record.Uint(c, &s.service.Source)
		record.Uint(c, &s.service.Target)
		record.Uint(c, &s.service.ID)
		record.String(c, &s.service.AI)
		record.Uint(c, &s.rate)
	}
}

func codeMapping(c *record.Codec, m *pw.Mapping, whole bool) {
	if whole {
		record.Mapping(c, m)
	} else {
		record.Uint(c, &m.Status)
	}
}

// CodeSegment codes a reference to one of the object's segments, or nil.
func (o *Object) CodeSegment(c *record.Codec, s **Segment) {
	n := uint32(slices.Index(o.Segments, *s) + 1)
	if record.Uint(c, &n); c.Reading() && n != 0 {
		if c.Check(int(n) <= len(o.Segments)); c.Err() == nil {
			*s = o.Segments[n-1]
		}
	}
}

// codeCounters is the record of what must not be given out again. It returns
// the labels that peers have yet to release, and whether that is all of them.
func (t *Table) codeCounters(c *record.Codec) (unreleased []freed, whole bool) {
	unreleased, whole = t.labels.listUnreleased()
	record.Uint(c, &t.lastID)
	record.Uint(c, &t.instance)
	record.Uint(c, &t.labels.next)
	record.Bools(c, &whole)
	record.Slice(c, &unreleased, func(c *record.Codec, f *freed) {
		record.Uint(c, &f.label)
		record.Uint(c, &f.peer)
	})
	return unreleased, whole
}

// Load reads an owner's state record.
func (t *Table) Load(o Owner, value []byte) error {
	b, c := o.Base(), record.Read(value)
	t.entries.Reset()
	record.Entries(c, &t.entries)
	if codeOwner(c, o); c.Err() != nil {
		return c.Err()
	}
	for _, s := range b.Segments {
		if c.Check(s.sound() && t.Find(s.Key) == nil && t.ByLabel(s.Local.Label) == nil); c.Err() != nil {
			return c.Err()
		}
		s.Owner, s.Since = o, t.Now
		if t.insert(s); s.Local.Label != 0 {
			t.labels.hold(s.Local.Label, s)
		}
		if s.service != nil {
			s.peer.Reserve(*s.service, s.rate)
		}
	}
	b.entries, b.sum = value, maphash.Bytes(recordSeed, value)
	return nil
}

// sound reports whether a stored segment has what the procedures rely on.
func (s *Segment) sound() bool {
	if s.Local.Label > pw.MaxLabel || s.Side > Theirs || s.Form == pw.Static && s.ID > pw.ID(pw.MaxLabel) {
		return false
	}
	switch {
	case s.Side == Provisioned:
		return s.Parent == nil && s.Path == 0
	case s.Path == 0:
		return s.Parent == nil && s.Forward().MS() != nil
	}
	return s.Parent != nil && s.Parent.Path == 0 && s.Parent.Side == s.Side &&
		(s.Side == Ours && s.Remote.MS() != nil || s.Side == Theirs && s.Local.MS() != nil)
}

// Restored ends loading, given the counters' record. Every peer's bindings are
// kept until it has had time to refresh them (RFC 3478 §3.1).
func (t *Table) Restored(counters []byte) error {
	unreleased, whole := []freed(nil), true
	if counters != nil {
		c := record.Read(counters)
		if unreleased, whole = t.codeCounters(c); c.Err() != nil {
			return c.Err()
		}
		t.counters = counters
	}
	t.labels.restored(unreleased, whole, t.Now)
	for _, p := range t.order {
		if len(p.segments) > 0 {
			t.startHelping(p, max(t.GracefulRestart, resignalTime))
		}
	}
	return nil
}
