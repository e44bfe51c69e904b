package segment

import (
	"math"
	"slices"
	"time"
)

// messagesPerPause is how many urgent messages RunWoken gathers before it pauses.
// In a mass fail-over, the next PE can then start on them while we make the rest.
const messagesPerPause = 512

// wake queues the owner of each of a peer's segments to run, because the peer's state has changed.
func (t *Table) wake(p *Peer) {
	p.updatePathState()
	t.Engine.ExpectRuns(len(p.segments))
	t.woken = append(t.woken, p.segments...)
	p.slowWake = slowWake{}
}

const (
	// slowWakeDelay lets a further change follow, such as BFD coming up after it was turned on.
	slowWakeDelay = time.Second
	// A slow wake runs the owners of slowWakeBatch segments every slowWakeInterval.
	slowWakeBatch    = 128
	slowWakeInterval = 25 * time.Millisecond
)

// slowWake is the segments of a peer whose owners have yet to run for a change that is not urgent.
type slowWake struct {
	segments []*Segment
	due      Time
}

// wakeSlowly is wake for a change that can wait. A Notification for each of many
// segments at once would load every PE on their paths, and might make a fast BFD fail.
func (t *Table) wakeSlowly(p *Peer) {
	if len(p.segments) <= slowWakeBatch {
		t.wake(p)
		return
	}
	p.slowWake = slowWake{segments: slices.Clone(p.segments), due: t.Now() + slowWakeDelay}
}

// continueSlowWake wakes the next batch, if it is due.
func (t *Table) continueSlowWake(p *Peer) {
	w := &p.slowWake
	if w.segments == nil || t.Now() < w.due {
		return
	}
	n := min(len(w.segments), slowWakeBatch)
	t.woken = append(t.woken, w.segments[:n]...)
	w.segments = w.segments[n:]
	w.due = t.Now() + slowWakeInterval
	if len(w.segments) == 0 {
		w.segments = nil
	}
}

// Waking reports whether woken owners have yet to run.
func (t *Table) Waking() bool { return len(t.woken) > 0 }

// RunWoken runs woken owners, and pauses once they have made many urgent messages.
func (t *Table) RunWoken() { t.runWoken(messagesPerPause) }

// FinishWaking runs all the woken owners.
func (t *Table) FinishWaking() { t.runWoken(math.MaxInt) }

func (t *Table) runWoken(maxMessages int) {
	for t.Waking() {
		s := t.woken[0]
		t.woken = t.woken[1:]
		// A path's owner runs for the path's instance.
		if s.owner != nil && !s.Closed() && s.Kind() != Path {
			s.owner.Run()
		}
		if t.Engine.UrgentMessages() >= maxMessages {
			break
		}
	}
	if !t.Waking() {
		t.woken = nil
	}
}

// RunAll runs every owner that has a segment, after a restart.
func (t *Table) RunAll() {
	for _, p := range t.peersByAge {
		t.wake(p)
		t.FinishWaking()
	}
}
