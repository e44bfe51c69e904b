package segment

import "math"

// messagesPerPause is how many urgent messages RunWoken gathers before it pauses.
// In a mass fail-over, the next PE can then start on them while we make the rest.
const messagesPerPause = 512

// wake queues the owner of each of a peer's segments to run, because the peer's state has changed.
func (t *Table) wake(p *Peer) {
	p.updatePathState()
	t.Engine.ExpectRuns(len(p.segments))
	t.woken = append(t.woken, p.segments...)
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
