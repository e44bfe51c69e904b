package cluster

import (
	"iter"

	"github.com/hashicorp/raft"
)

// Event tells the reader of [Cluster.Events] about the records. It holds either
// Records or Changes. The first one, and the first after a Term, holds Records.
type Event struct {
	// Term, if not nil, says that this member now leads. Records is then
	// everything committed before it.
	Term *Term

	// Records, if not nil, is the whole state and replaces all earlier
	// events. It comes only once the member has caught up with a leader. Tables
	// come in ascending order, and the records within one in any order.
	Records iter.Seq2[Key, []byte]

	// Changes is what the leader has committed since the last event, as whole
	// commits in their order. A Term's own commits are not reported.
	Changes []Change
}

// A reader that falls further behind than this gets Records instead of Changes.
const (
	maxBacklog = 64 << 20
	changeSize = 64
)

// feed holds what the reader of Events has not received yet. fsm.mu guards it.
type feed struct {
	term        *Term // waiting to be announced
	sentRecords bool  // the reader has received Records, so changes are enough to bring it up to date
	changes     []Change
	size        int
	wake        wakeup
}

func (f *feed) reset() {
	f.sentRecords = false
	f.dropChanges()
}

func (f *feed) dropChanges() {
	f.changes = nil
	f.size = 0
}

func (f *feed) add(c Change) {
	if !f.sentRecords || c.Value == nil && c.Old == nil {
		return
	}
	f.changes = append(f.changes, c)
	f.size += changeSize + len(c.Value) + len(c.Old)
	if f.size > maxBacklog {
		f.reset()
	}
}

// catchUpTarget is what a leader had committed when this member first heard from it.
type catchUpTarget struct{ raftTerm, index uint64 }

// setCatchUpTarget keeps the first commit index that each leader sends.
func (f *fsm) setCatchUpTarget(raftTerm, committed uint64) {
	if g := f.target.Load(); g == nil || g.raftTerm < raftTerm {
		f.target.Store(&catchUpTarget{raftTerm, committed})
		f.feed.wake.signal()
	}
}

// caughtUp reports whether the target is applied. The entry that begins that
// leader's Term must be applied too, because a new leader's commit index is
// stale until it has committed an entry of its own.
func (f *fsm) caughtUp() bool {
	g := f.target.Load()
	return g != nil && f.RaftTerm == g.raftTerm && f.Index >= g.index
}

// announce queues a Term's event in place of anything not yet delivered.
func (f *fsm) announce(t *Term) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.feed.reset()
	f.feed.term = t
	f.feed.wake.signal()
}

func (f *fsm) nextEvent() (e Event, ok bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.feed.term != nil:
		e = Event{Term: f.feed.term, Records: f.records.view()}
		f.feed.term = nil
	case !f.feed.sentRecords && f.caughtUp():
		e = Event{Records: f.records.view()}
		f.feed.sentRecords = true
	case len(f.feed.changes) > 0:
		e = Event{Changes: f.feed.changes}
		f.feed.dropChanges()
	default:
		return e, false
	}
	return e, true
}

// Events returns the channel that tells of records and leadership. It has one
// reader, which may be slow. It is never closed.
func (c *Cluster) Events() <-chan Event { return c.events }

func (c *Cluster) deliverEvents() {
	for c.ctx.Err() == nil {
		e, ok := c.fsm.nextEvent()
		if !ok {
			c.fsm.feed.wake.wait(c.ctx)
			continue
		}
		if t := c.term.Load(); t != nil && !t.leading() {
			// End the Term before the reader gets an event from the next leader.
			t.end(c.explain(raft.ErrLeadershipLost))
		}
		var over <-chan struct{}
		if e.Term != nil {
			over = e.Term.Done()
		}
		select {
		case c.events <- e:
		case <-over:
			e.Term.Release() // the reader never received it, so nothing relies on its lease
		case <-c.ctx.Done():
		}
	}
}
