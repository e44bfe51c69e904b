package segment

import (
	"iter"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// SegmentsWith yields the segments with a peer, in no order. The table must not change meanwhile.
func (t *Table) SegmentsWith(peer pw.RouterID) iter.Seq[*Segment] {
	var segments []*Segment
	if p := t.peers[peer]; p != nil {
		segments = p.segments
	}
	return slices.Values(segments)
}

// Static yields the static segments, in no order. The table must not change meanwhile.
func (t *Table) Static(yield func(*Segment) bool) {
	for _, p := range t.order {
		for _, s := range p.segments {
			if s.Form == pw.Static && !yield(s) {
				return
			}
		}
	}
}
