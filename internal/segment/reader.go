package segment

import (
	"iter"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// Reader lets code outside the core look at the segments, and change nothing.
// The table must get no input while one of its sequences is read.
type Reader struct{ table *Table }

// Reader returns a Reader of the table.
func (t *Table) Reader() Reader { return Reader{t} }

// RouterID returns the PE's router ID.
func (r Reader) RouterID() pw.RouterID { return r.table.RouterID }

// Find returns the segment with the given key, or nil.
func (r Reader) Find(key Key) *Segment { return r.table.Find(key) }

// ByLabel returns the segment that a local label was given to, or nil.
func (r Reader) ByLabel(label pw.Label) *Segment { return r.table.ByLabel(label) }

// WithPeer yields the segments with one peer, in no order.
func (r Reader) WithPeer(peer pw.RouterID) iter.Seq[*Segment] {
	var segments []*Segment
	if p := r.table.peers[peer]; p != nil {
		segments = p.segments
	}
	return slices.Values(segments)
}

// Static yields the static segments, in no order.
func (r Reader) Static() iter.Seq[*Segment] {
	return func(yield func(*Segment) bool) {
		for _, p := range r.table.peersByAge {
			for _, s := range p.segments {
				if s.Kind() == Static && !yield(s) {
					return
				}
			}
		}
	}
}
