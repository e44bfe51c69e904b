package segment

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const longRest = time.Minute

// spent returns labels 16 to 19, all in use.
func spent() *labels {
	l := newLabels(pw.LabelRange{Lo: 16, Hi: 19}, longRest)
	for range 4 {
		l.allocate(new(Segment), 0)
	}
	return &l
}

func expectLabels(t *testing.T, l *labels, now Time, want ...pw.Label) {
	t.Helper()
	for _, label := range append(want, 0) {
		if got := l.allocate(new(Segment), now); got != label {
			t.Fatalf("at %v, got label %d and want %d", now, got, label)
		}
	}
}

func TestLabelsRestAndTheOldestGoesFirst(t *testing.T) {
	l := spent()
	l.free(18, 1, true, 0)
	l.free(16, 1, true, time.Second)
	expectLabels(t, l, shortRest-1)
	expectLabels(t, l, time.Second+shortRest, 18, 16)
}

func TestAnUnreleasedLabelWaitsForItsOwnPeer(t *testing.T) {
	l := spent()
	l.free(16, 1, false, 0)
	l.free(17, 1, false, 0)
	l.free(18, 2, false, 0)
	l.release(16, 2, 0)
	l.release(17, 1, 0)
	expectLabels(t, l, 2*shortRest, 17)
	l.releaseAll(2, 2*shortRest)
	expectLabels(t, l, longRest-1, 18)
	expectLabels(t, l, longRest, 16)
}

func TestAStaticLabelInTheRangeIsSkipped(t *testing.T) {
	l := newLabels(pw.LabelRange{Lo: 16, Hi: 18}, longRest)
	l.hold(17, new(Segment))
	expectLabels(t, &l, 0, 16, 18)
}

func TestARestartRemembersWhatWasNotReleased(t *testing.T) {
	before := spent()
	before.free(16, 1, false, 0)
	unreleased, whole := before.listUnreleased()
	restart := func(whole bool) *labels {
		l := newLabels(before.LabelRange, longRest)
		l.next = before.next
		l.hold(19, new(Segment))
		l.restored(unreleased, whole, 0)
		return &l
	}
	l := restart(whole)
	expectLabels(t, l, shortRest-1)
	expectLabels(t, l, longRest-1, 17, 18)
	expectLabels(t, l, longRest, 16)
	expectLabels(t, restart(false), longRest-1)
}

func TestAPeerThatReleasesNothingCannotUseUpTheLabels(t *testing.T) {
	l := newLabels(pw.LabelRange{Lo: 16, Hi: 8016}, longRest)
	greedy, given := &Segment{Key: Key{Peer: 1}}, 0
	for label := l.allocate(greedy, 0); label != 0; label = l.allocate(greedy, 0) {
		l.free(label, greedy.Peer, false, 0)
		given++
	}
	if other := l.allocate(&Segment{Key: Key{Peer: 2}}, 0); given != 2000 || other == 0 {
		t.Errorf("the peer was given %d labels, and another then got %d", given, other)
	}
	if l.releaseAll(greedy.Peer, 0); l.allocate(greedy, 0) == 0 {
		t.Error("it gets no label after releasing them all")
	}
}
