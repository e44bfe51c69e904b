package segment

import (
	"strings"
	"testing"
)

func TestCheckRejectsBrokenStates(t *testing.T) {
	for _, row := range []struct {
		want   string
		damage func(*Segment)
	}{
		{"we have a label in Advertised", func(s *Segment) { s.local.state = Idle }},
		{"the allocator has our label for another", func(s *Segment) { s.local.mapping.Label++ }},
		{"2 labels are in use", func(s *Segment) { s.peer.table.labels.Allocate(s, neighbour, 0) }},
		{"we have the peer's label in Bound and Stale", func(s *Segment) { s.remote.state = Withdrawn }},
		{"we remember the released Mapping", func(s *Segment) { s.remote.released = &s.remote.mapping }},
		{"stale only while its peer restarts", func(s *Segment) { s.remote.state = Stale }},
		{"need a session", func(s *Segment) { s.peer.state = sessionDown }},
		{"a Label Request is recorded", func(s *Segment) { s.peer.requested[100] = s }},
		{"is not where the index has it", func(s *Segment) { s.peer.index.delete(s) }},
		{"but 1 are counted", func(s *Segment) { s.peer.retained++ }},
		{"its owner does not have it", func(s *Segment) { s.owner.remove(s) }},
		{"its owner has not closed it", (*Segment).end},
		{"its owner has not run", func(s *Segment) { s.events = MappingChanged }},
		{"a path has an instance", func(s *Segment) { s.instance = s }},
		{"its stitched segment is gone", func(s *Segment) { s.stitched = new(Segment) }},
		{"a change that will not be saved", func(s *Segment) { s.outdated = true }},
	} {
		b := newRig(t)
		b.prepare("we advertise, Mapping, 1s")
		row.damage(b.s)
		if err := b.Check(); err == nil || !strings.Contains(err.Error(), row.want) {
			t.Errorf("Check returns %v, want %q", err, row.want)
		}
	}
}
