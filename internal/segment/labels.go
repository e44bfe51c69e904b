package segment

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// shortRest lets the frames drain that were sent with a label before the peer released it.
const shortRest = 5 * time.Second

const (
	pageSize = 1024
	// maxRecorded bounds the unreleased labels that are listed in each commit.
	maxRecorded = 4096
)

// labels hands out labels: those never used first, then the one that has rested longest.
type labels struct {
	pw.LabelRange
	next     pw.Label // the first that was never used
	used     int
	holders  [(pw.MaxLabel + 1) / pageSize]*[pageSize]*Segment
	resting  []freed
	longRest time.Duration
	// unreleased is the labels that a peer may still send with. They rest once it
	// has released them, or once it must have given up on us (RFC 3478 §3.3).
	unreleased map[pw.Label]freed
	overdue    []freed // the same, oldest first, among some that have been released since
	owed       map[pw.RouterID]int
}

type freed struct {
	label pw.Label
	peer  pw.RouterID
	until Time
}

func newLabels(r pw.LabelRange, longRest time.Duration) labels {
	return labels{LabelRange: r, next: r.Lo, longRest: longRest, unreleased: map[pw.Label]freed{}, owed: map[pw.RouterID]int{}}
}

func (l *labels) holder(label pw.Label) *Segment {
	if label > pw.MaxLabel || l.holders[label/pageSize] == nil {
		return nil
	}
	return l.holders[label/pageSize][label%pageSize]
}

func (l *labels) hold(label pw.Label, s *Segment) {
	if l.holders[label/pageSize] == nil {
		l.holders[label/pageSize] = new([pageSize]*Segment)
	}
	l.holders[label/pageSize][label%pageSize] = s
	l.used++
}

// allocate returns zero if no label is free, or if the peer, by not releasing
// what we withdraw, is using up the others' share.
func (l *labels) allocate(s *Segment, now Time) pw.Label {
	if l.expire(now); l.owed[s.Peer] >= max(int(l.Hi-l.Lo)/4, pageSize) {
		return 0
	}
	for {
		var label pw.Label
		switch {
		case l.next <= l.Hi:
			label = l.next
			l.next++
		case len(l.resting) > 0 && l.resting[0].until <= now:
			label, l.resting = l.resting[0].label, l.resting[1:]
		default:
			return 0
		}
		if l.holder(label) == nil { // else a static segment has it
			l.hold(label, s)
			return label
		}
	}
}

func (l *labels) free(label pw.Label, peer pw.RouterID, released bool, now Time) {
	l.holders[label/pageSize][label%pageSize] = nil
	l.used--
	switch {
	case !l.Contains(label) || label >= l.next:
	case released:
		l.resting = append(l.resting, freed{label: label, until: now + shortRest})
	default:
		l.await(freed{label, peer, now + l.longRest})
	}
}

func (l *labels) await(f freed) {
	if before, waiting := l.unreleased[f.label]; waiting { // a static segment has had it since
		l.owed[before.peer]--
	}
	l.unreleased[f.label], l.overdue = f, append(l.overdue, f)
	l.owed[f.peer]++
}

// rest ends the wait for a label's release.
func (l *labels) rest(f freed, until Time) {
	delete(l.unreleased, f.label)
	l.owed[f.peer]--
	l.resting = append(l.resting, freed{label: f.label, until: until})
}

// release notes that a peer has let go of a label that we freed.
func (l *labels) release(label pw.Label, peer pw.RouterID, now Time) {
	if f, waiting := l.unreleased[label]; waiting && f.peer == peer {
		l.rest(f, now+shortRest)
	}
	if len(l.overdue) > 2*len(l.unreleased)+pageSize {
		l.overdue = slices.DeleteFunc(l.overdue, func(f freed) bool { return l.unreleased[f.label] != f })
	}
}

// releaseAll notes that a peer has let go of every label that we freed.
func (l *labels) releaseAll(peer pw.RouterID, now Time) {
	for _, f := range slices.Clone(l.overdue) {
		l.release(f.label, peer, now)
	}
}

func (l *labels) expire(now Time) {
	for len(l.overdue) > 0 && l.overdue[0].until <= now {
		f := l.overdue[0]
		if l.overdue = l.overdue[1:]; l.unreleased[f.label] == f {
			l.rest(f, f.until)
		}
	}
}

// listUnreleased returns the labels that peers have yet to release, unless they are too many to record.
func (l *labels) listUnreleased() (list []freed, whole bool) {
	if len(l.unreleased) > maxRecorded {
		return nil, false
	}
	for _, f := range l.unreleased {
		list = append(list, f)
	}
	slices.SortFunc(list, func(a, b freed) int { return cmp.Compare(a.label, b.label) })
	return list, true
}

// restored puts to rest the labels that were used before a restart and are free
// now. If it is not known which of them peers may still send with, all rest long.
func (l *labels) restored(unreleased []freed, whole bool, now Time) {
	l.next = min(max(l.next, l.Lo), l.Hi+1)
	for _, f := range unreleased {
		if f.until = now + l.longRest; l.Lo <= f.label && f.label < l.next && l.holder(f.label) == nil {
			l.await(f)
		}
	}
	until := now + l.longRest
	if whole {
		until = now + shortRest
	}
	for label := l.Lo; label < l.next; label++ {
		if _, waiting := l.unreleased[label]; !waiting && l.holder(label) == nil {
			l.resting = append(l.resting, freed{label: label, until: until})
		}
	}
}

// ByLabel returns the segment that a local label was given to, or nil.
func (t *Table) ByLabel(label pw.Label) *Segment { return t.labels.holder(label) }

// LabelsUsed returns the number of local labels in use.
func (t *Table) LabelsUsed() int { return t.labels.used }

// free takes a segment's label back.
func (t *Table) free(s *Segment, released bool) {
	if s.Local.Label != 0 {
		t.labels.free(s.Local.Label, s.Peer, released, t.Now)
		s.Local.Label, s.told = 0, false
		t.change(s)
	}
}
