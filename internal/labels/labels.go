// Package labels allocates a PE's local labels. A label that is freed is held
// down before it is used again, so that frames which still carry it cannot reach
// another customer. The package does no I/O and reads no clock.
package labels

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// ShortHoldDown lets the frames drain that a peer sent before it released a label.
const ShortHoldDown = 5 * time.Second

// MaxRecorded is the most unreleased labels that a Snapshot lists.
const MaxRecorded = 4096

// pageSize is how many labels' holders are allocated at a time.
const pageSize = 1024

// Allocator hands out the labels of one range, and knows the holder of each
// label in use, also of static labels outside that range. Times are durations
// since any fixed moment.
type Allocator[Holder any] struct {
	labels pw.LabelRange
	next   pw.Label // This label and those above it have never been used.
	// skipped is the labels below the first one that was given out. They have never been used either.
	skipped pw.LabelRange
	used    int
	holders [(pw.MaxLabel + 1) / pageSize]*[pageSize]*Holder

	// heldDown is the free labels that have been used, the first freed first.
	heldDown []freed

	// unreleased is the labels that we have withdrawn and that a peer may still send
	// with. Each waits for its Label Release, or until longHoldDown has passed, by
	// when a peer that has lost its session has dropped the label (RFC 3478 §3.3).
	unreleased   map[pw.Label]freed
	longHoldDown time.Duration
	// byAge lists the unreleased labels, the oldest first. It may also list some that have since been released.
	byAge            []freed
	unreleasedByPeer map[pw.RouterID]int
}

// freed is a label that may not be used again before a given time.
type freed struct {
	label pw.Label
	peer  pw.RouterID
	until time.Duration
}

// New returns an allocator with every label free. A withdrawn label that its peer never releases is held down for longHoldDown.
func New[Holder any](labels pw.LabelRange, longHoldDown time.Duration) *Allocator[Holder] {
	return &Allocator[Holder]{
		labels:           labels,
		next:             labels.Lo,
		longHoldDown:     longHoldDown,
		unreleased:       map[pw.Label]freed{},
		unreleasedByPeer: map[pw.RouterID]int{},
	}
}

// StartAt has an allocator that has given out nothing begin in the middle of its range. It gets to the labels below that after the highest.
func (a *Allocator[Holder]) StartAt(first pw.Label) {
	if first > a.labels.Lo && first <= a.labels.Hi {
		a.next = first
		a.skipped = pw.LabelRange{Lo: a.labels.Lo, Hi: first - 1}
	}
}

// Used returns the number of labels in use.
func (a *Allocator[Holder]) Used() int { return a.used }

// Holder returns the holder of a label, or nil.
func (a *Allocator[Holder]) Holder(label pw.Label) *Holder {
	if label > pw.MaxLabel || a.holders[label/pageSize] == nil {
		return nil
	}
	return a.holders[label/pageSize][label%pageSize]
}

// Assign gives a holder one particular label: a static one, or one from the records.
func (a *Allocator[Holder]) Assign(label pw.Label, holder *Holder) {
	if a.holders[label/pageSize] == nil {
		a.holders[label/pageSize] = new([pageSize]*Holder)
	}
	a.holders[label/pageSize][label%pageSize] = holder
	a.used++
}

// Allocate gives a holder a label to advertise to a peer: one that was never used
// or, after those, the one that was freed first. It returns zero if none is free.
// It also returns zero for a peer that has failed to release a quarter of the
// range, so that one peer cannot use up the others' labels.
func (a *Allocator[Holder]) Allocate(holder *Holder, peer pw.RouterID, now time.Duration) pw.Label {
	a.expireUnreleased(now)
	if a.hoards(peer) {
		return 0
	}
	for {
		var label pw.Label
		switch {
		case a.next <= a.labels.Hi:
			label = a.next
			a.next++
		case a.skipped.Lo != 0 && a.skipped.Lo <= a.skipped.Hi:
			label = a.skipped.Lo
			a.skipped.Lo++
		case len(a.heldDown) > 0 && a.heldDown[0].until <= now:
			label = a.heldDown[0].label
			a.heldDown = a.heldDown[1:]
		default:
			return 0
		}
		// A static segment may have taken a label within the range.
		if a.Holder(label) == nil {
			a.Assign(label, holder)
			return label
		}
	}
}

// hoards reports whether a peer has left so many labels unreleased that it gets no more.
func (a *Allocator[Holder]) hoards(peer pw.RouterID) bool {
	return a.unreleasedByPeer[peer] >= max(int(a.labels.Hi-a.labels.Lo)/4, pageSize)
}

// HasFree reports whether Allocate has a label to try for a peer.
func (a *Allocator[Holder]) HasFree(peer pw.RouterID, now time.Duration) bool {
	a.expireUnreleased(now)
	neverUsed := a.next <= a.labels.Hi || a.skipped.Lo != 0 && a.skipped.Lo <= a.skipped.Hi
	heldLongEnough := len(a.heldDown) > 0 && a.heldDown[0].until <= now
	return !a.hoards(peer) && (neverUsed || heldLongEnough)
}

// Free takes back a label that the peer no longer sends with.
func (a *Allocator[Holder]) Free(label pw.Label, now time.Duration) {
	a.unassign(label)
	if a.wasAllocated(label) {
		a.heldDown = append(a.heldDown, freed{label: label, until: now + ShortHoldDown})
	}
}

// PutBack takes back a label that no peer was ever told of, so that it needs no hold-down.
func (a *Allocator[Holder]) PutBack(label pw.Label) {
	a.unassign(label)
	a.heldDown = slices.Insert(a.heldDown, 0, freed{label: label})
}

// Withdraw takes back a label that the peer may send with until it has released it.
func (a *Allocator[Holder]) Withdraw(label pw.Label, peer pw.RouterID, now time.Duration) {
	a.unassign(label)
	if a.wasAllocated(label) {
		a.awaitRelease(freed{label: label, peer: peer, until: now + a.longHoldDown})
	}
}

func (a *Allocator[Holder]) unassign(label pw.Label) {
	a.holders[label/pageSize][label%pageSize] = nil
	a.used--
}

// wasAllocated reports whether Allocate has passed a label, so that only the hold-down can bring it back.
func (a *Allocator[Holder]) wasAllocated(label pw.Label) bool {
	return a.labels.Lo <= label && label < a.next && !a.skipped.Contains(label)
}

func (a *Allocator[Holder]) awaitRelease(f freed) {
	// The label is waiting already if a static segment took it while it was unreleased.
	if earlier, waiting := a.unreleased[f.label]; waiting {
		a.unreleasedByPeer[earlier.peer]--
	}
	a.unreleased[f.label] = f
	a.byAge = append(a.byAge, f)
	a.unreleasedByPeer[f.peer]++
}

// stopWaiting ends the wait for a label's release, and holds the label down until the given time.
func (a *Allocator[Holder]) stopWaiting(f freed, until time.Duration) {
	delete(a.unreleased, f.label)
	a.unreleasedByPeer[f.peer]--
	a.heldDown = append(a.heldDown, freed{label: f.label, until: until})
}

// Released says that a peer has released a label. It does nothing unless the label was withdrawn from that peer.
func (a *Allocator[Holder]) Released(label pw.Label, peer pw.RouterID, now time.Duration) {
	if f, waiting := a.unreleased[label]; waiting && f.peer == peer {
		a.stopWaiting(f, now+ShortHoldDown)
	}
	if len(a.byAge) > 2*len(a.unreleased)+pageSize {
		a.byAge = slices.DeleteFunc(a.byAge, func(f freed) bool { return a.unreleased[f.label] != f })
	}
}

// AllReleased says that a peer no longer has any label that was withdrawn from it.
func (a *Allocator[Holder]) AllReleased(peer pw.RouterID, now time.Duration) {
	for _, f := range slices.Clone(a.byAge) {
		a.Released(f.label, peer, now)
	}
}

func (a *Allocator[Holder]) expireUnreleased(now time.Duration) {
	for len(a.byAge) > 0 && a.byAge[0].until <= now {
		f := a.byAge[0]
		a.byAge = a.byAge[1:]
		if a.unreleased[f.label] == f {
			a.stopWaiting(f, f.until)
		}
	}
}

// Snapshot is what an allocator must remember across a restart, beside the labels in use.
type Snapshot struct {
	Next       pw.Label      // This label and those above it have never been used.
	Skipped    pw.LabelRange // Nor have these.
	Unreleased []Unreleased
	Complete   bool // If false, there were too many unreleased labels, and none is listed.
}

// Unreleased is a withdrawn label that a peer has yet to release.
type Unreleased struct {
	Label pw.Label
	Peer  pw.RouterID
}

// CanListUnreleased reports whether a Snapshot would be complete.
func (a *Allocator[Holder]) CanListUnreleased() bool { return len(a.unreleased) <= MaxRecorded }

// Snapshot returns what is to be stored.
func (a *Allocator[Holder]) Snapshot() Snapshot {
	s := Snapshot{Next: a.next, Skipped: a.skipped, Complete: a.CanListUnreleased()}
	if !s.Complete {
		return s
	}
	for _, f := range a.unreleased {
		s.Unreleased = append(s.Unreleased, Unreleased{Label: f.label, Peer: f.peer})
	}
	slices.SortFunc(s.Unreleased, func(x, y Unreleased) int { return cmp.Compare(x.Label, y.Label) })
	return s
}

// Restore follows the calls of Assign after a restart. It holds down each label
// that was used before and is free now. If the snapshot does not say which of
// them a peer may still send with, all get the long hold-down.
func (a *Allocator[Holder]) Restore(s Snapshot, now time.Duration) {
	a.next = min(max(s.Next, a.labels.Lo), a.labels.Hi+1)
	a.skipped = pw.LabelRange{Lo: max(s.Skipped.Lo, a.labels.Lo), Hi: min(s.Skipped.Hi, a.next-1)}
	for _, u := range s.Unreleased {
		if a.wasAllocated(u.Label) && a.Holder(u.Label) == nil {
			a.awaitRelease(freed{label: u.Label, peer: u.Peer, until: now + a.longHoldDown})
		}
	}
	until := now + a.longHoldDown
	if s.Complete {
		until = now + ShortHoldDown
	}
	for label := a.labels.Lo; label < a.next; label++ {
		if a.skipped.Contains(label) {
			label = a.skipped.Hi
			continue
		}
		if _, waiting := a.unreleased[label]; !waiting && a.Holder(label) == nil {
			a.heldDown = append(a.heldDown, freed{label: label, until: until})
		}
	}
}
