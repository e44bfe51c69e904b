package segment

import (
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// maxSegments bounds one owner's segments, and so the paths that a peer can open on one instance.
const maxSegments = 64

// Handler is a pseudowire or a cross-connect. Its Code covers only what it keeps beside its segments.
type Handler interface {
	engine.Handler
	// Provisioning returns what the operator made it from, or nil if signalling made it.
	Provisioning() config.Object
	// Mismatch says why it cannot use the peer's Mapping on one of its segments, with both values. It returns "" if it can.
	Mismatch(*Segment) string
}

// Owner is the part of a pseudowire or a cross-connect that holds its segments.
type Owner struct {
	engine.Owner
	handler Handler
	// segments is replaced, not edited, when one is removed. So a loop over it may close segments.
	segments []*Segment
}

// InitOwner makes o the owner for a handler, with the given record.
func (t *Table) InitOwner(o *Owner, table record.Table, id record.ID, h Handler) {
	o.handler = h
	o.Init(t.Engine, table, id, (*engineHandler)(o))
}

// Segments returns the owner's segments, in the order in which it got them. The caller must not change the list.
func (o *Owner) Segments() []*Segment { return o.segments }

// Owns reports whether a segment is one of the owner's.
func (o *Owner) Owns(s *Segment) bool { return s.owner == o }

// MoveToFront makes a segment the owner's first.
func (o *Owner) MoveToFront(s *Segment) {
	if i := slices.Index(o.segments, s); i > 0 {
		o.segments = slices.Concat([]*Segment{s}, o.segments[:i], o.segments[i+1:])
		o.MarkDirty()
	}
}

// saveBeforeSending has the owner saved in the next batch. Later messages about any of its segments wait behind that batch.
func (o *Owner) saveBeforeSending() {
	for _, s := range o.segments {
		s.changed()
	}
}

func (o *Owner) add(s *Segment) {
	if o.segments == nil {
		o.segments = make([]*Segment, 0, 2) // Most owners have one or two.
	}
	o.segments = append(o.segments, s)
}

func (o *Owner) remove(s *Segment) {
	o.segments = slices.DeleteFunc(slices.Clone(o.segments), func(other *Segment) bool { return other == s })
	o.MarkDirty()
}

// engineHandler is an Owner as the engine sees it. It adds the segments' part to each of the handler's steps.
type engineHandler Owner

func (h *engineHandler) Reconcile() {
	h.handler.Reconcile()
	for _, s := range h.segments {
		s.events = 0
	}
}

func (h *engineHandler) Entries(f *pw.Forwarding) { h.handler.Entries(f) }

func (h *engineHandler) Observe() { h.handler.Observe() }

func (h *engineHandler) Code(c *record.Codec) {
	(*Owner)(h).codeSegments(c)
	if c.Err() == nil {
		h.handler.Code(c)
	}
}

// Provisioning returns what the segment's owner was provisioned as. It returns nil if signalling made the owner, or if there is none.
func (s *Segment) Provisioning() config.Object {
	if s.owner == nil {
		return nil
	}
	return s.owner.handler.Provisioning()
}

// Switched reports whether a cross-connect owns the segment.
func (s *Segment) Switched() bool {
	return s.owner != nil && s.owner.RecordTable() == record.CrossConnects
}

// OwnerEntries returns what the data plane should hold for the segment's owner.
func (s *Segment) OwnerEntries() pw.Forwarding {
	var f pw.Forwarding
	s.owner.handler.Entries(&f)
	return f
}
