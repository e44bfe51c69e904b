package labels

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const longHoldDown = time.Minute

type holder struct{ _ int }

var fourLabels = pw.LabelRange{Lo: 16, Hi: 19}

// exhausted returns an allocator whose four labels are all in use.
func exhausted() *Allocator[holder] {
	a := New[holder](fourLabels, longHoldDown)
	for range 4 {
		a.Allocate(new(holder), 0, 0)
	}
	return a
}

// expectLabels allocates until nothing is free, and compares what it got.
func expectLabels(t *testing.T, a *Allocator[holder], now time.Duration, want ...pw.Label) {
	t.Helper()
	for _, label := range append(want, 0) {
		if got := a.Allocate(new(holder), 0, now); got != label {
			t.Fatalf("at %v, got label %d and want %d", now, got, label)
		}
	}
}

func TestFreedLabelsAreHeldDownAndTheOldestGoesFirst(t *testing.T) {
	a := exhausted()
	a.Free(18, 0)
	a.Free(16, time.Second)
	expectLabels(t, a, ShortHoldDown-1)
	expectLabels(t, a, time.Second+ShortHoldDown, 18, 16)
}

func TestAnUnreleasedLabelWaitsForItsOwnPeer(t *testing.T) {
	a := exhausted()
	a.Withdraw(16, 1, 0)
	a.Withdraw(17, 1, 0)
	a.Withdraw(18, 2, 0)
	a.Released(16, 2, 0)
	a.Released(17, 1, 0)
	expectLabels(t, a, 2*ShortHoldDown, 17)
	a.AllReleased(2, 2*ShortHoldDown)
	expectLabels(t, a, longHoldDown-1, 18)
	expectLabels(t, a, longHoldDown, 16)
}

func TestAStaticLabelInTheRangeIsSkipped(t *testing.T) {
	a := New[holder](pw.LabelRange{Lo: 16, Hi: 18}, longHoldDown)
	a.Assign(17, new(holder))
	expectLabels(t, a, 0, 16, 18)
}

func TestARestartRemembersWhatWasNotReleased(t *testing.T) {
	before := exhausted()
	before.Withdraw(16, 1, 0)
	restart := func(s Snapshot) *Allocator[holder] {
		a := New[holder](fourLabels, longHoldDown)
		a.Assign(19, new(holder))
		a.Restore(s, 0)
		return a
	}
	a := restart(before.Snapshot())
	expectLabels(t, a, ShortHoldDown-1)
	expectLabels(t, a, longHoldDown-1, 17, 18)
	expectLabels(t, a, longHoldDown, 16)

	incomplete := Snapshot{Next: before.Snapshot().Next}
	expectLabels(t, restart(incomplete), longHoldDown-1)
}

func TestAPeerThatReleasesNothingCannotUseUpTheLabels(t *testing.T) {
	const greedy, other = 1, 2
	a := New[holder](pw.LabelRange{Lo: 16, Hi: 8016}, longHoldDown)
	given := 0
	for label := a.Allocate(new(holder), greedy, 0); label != 0; label = a.Allocate(new(holder), greedy, 0) {
		a.Withdraw(label, greedy, 0)
		given++
	}
	if label := a.Allocate(new(holder), other, 0); given != 2000 || label == 0 {
		t.Errorf("the peer was given %d labels, and another then got %d", given, label)
	}
	a.AllReleased(greedy, 0)
	if a.Allocate(new(holder), greedy, 0) == 0 {
		t.Error("it gets no label after releasing them all")
	}
}

func TestAStartInTheMiddleUsesTheWholeRange(t *testing.T) {
	a := New[holder](fourLabels, longHoldDown)
	a.StartAt(18)
	expectLabels(t, a, 0, 18, 19, 16, 17)
}

func TestSkippedLabelsNeedNoHoldDownAfterARestart(t *testing.T) {
	before := New[holder](fourLabels, longHoldDown)
	before.StartAt(18)
	used := before.Allocate(new(holder), 0, 0)
	before.Free(used, 0)

	a := New[holder](fourLabels, longHoldDown)
	a.Restore(before.Snapshot(), 0)
	expectLabels(t, a, 0, 19, 16, 17)
	expectLabels(t, a, ShortHoldDown, used)
}
