package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// Term is this member's time as the leader, and the only way to write.
// Its methods may be called from any goroutine.
type Term struct {
	c      *Cluster
	period atomic.Pointer[period]
	ctx    context.Context
	end    context.CancelCauseFunc
	wake   wakeup
	lease  time.Time // guarded by leases.mu

	formatRaised wakeup
	progress     atomic.Pointer[time.Time] // when the batch being written last advanced; nil when idle

	mu          sync.Mutex
	queue       []*batch // not yet given to Raft
	last        *batch
	queueClosed bool      // no more commits are taken
	suspendedAt time.Time // zero unless the Term is known to be suspended
}

const (
	// maxQueued bounds the changes that wait for the disk, and so one commit.
	maxQueued = 1 << 30
	// window is how many entries Raft is given at once.
	window = 64
)

func (t *Term) id() uint64 { return t.period.Load().id }

func (t *Term) claim() claim { return t.period.Load().claim }

// Done is closed when the Term is over.
func (t *Term) Done() <-chan struct{} { return t.ctx.Done() }

// Err returns why the Term is over, or nil while it lasts.
func (t *Term) Err() error { return context.Cause(t.ctx) }

// End ends the Term for a reason of the caller's. The lease stands until it runs out or is released.
func (t *Term) End(cause error) { t.end(cause) }

// Commit queues changes and returns at once; the caller may then reuse the
// slice. They are applied all or none, after those of every earlier call. wait returns
// nil once they are on the disks of a quorum. An empty commit writes nothing
// and waits for the earlier ones.
//
// An error means that the Term is over. The commit may still have been applied,
// as the next Records show, but never without all those before it.
func (t *Term) Commit(changes []Change) (wait func() error) {
	for _, c := range changes {
		if err := c.check(); err != nil {
			t.end(err)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.queueClosed || t.Err() != nil {
		return t.waitEnd
	}
	if len(changes) == 0 {
		return t.last.wait
	}
	if len(t.queue) == 0 {
		t.enqueue(newBatch(entryCommit))
	}
	for _, c := range changes {
		t.last.add(c.Key, c.Value)
		if t.last.size > maxQueued {
			t.end(fmt.Errorf("more than %d MiB of changes are waiting for the disk", maxQueued>>20))
			break
		}
	}
	return t.last.wait
}

func (t *Term) waitEnd() error {
	<-t.Done()
	return t.Err()
}

func (t *Term) enqueue(b *batch) {
	t.queue = append(t.queue, b)
	t.last = b
	t.wake.signal()
}

// closeQueue refuses every commit after final, which may be nil, and waits for those already queued.
// It does not wait for a suspended Term, which could not resume while the caller holds the leadership lock.
func (t *Term) closeQueue(ctx context.Context, final *batch) error {
	t.mu.Lock()
	wait := t.waitEnd
	if !t.queueClosed && t.Err() == nil {
		t.queueClosed = true
		if final != nil {
			t.enqueue(final)
		}
		wait = t.last.wait
	}
	t.mu.Unlock()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for sleep(ctx, t.c.timers.helloInterval()) {
			if t.Suspended() {
				cancel(t.obstacle())
			}
		}
	}()
	return await(ctx, wait)
}

// write gives Raft one batch at a time; commits made meanwhile share the next.
func (t *Term) write() {
	for live := true; live; {
		live = t.wake.wait(t.ctx)
		t.mu.Lock()
		queue := t.queue
		t.queue = nil
		t.mu.Unlock()

		for _, b := range queue {
			err := t.writeBatch(b)
			if err != nil {
				t.end(t.c.explain(err))
				err = t.Err()
			}
			b.finish(err)
		}
	}
}

// writeBatch returns once a batch is applied. If the Term is suspended meanwhile, and resumes without the batch, it writes it again.
func (t *Term) writeBatch(b *batch) error {
	parts := b.parts
	for {
		s := t.period.Load()
		s.number(parts, b.last)
		entries := parts
		err := await(t.ctx, func() error { return t.apply(entries) })
		if err == nil || !t.wasInterrupted(s, err) {
			return err
		}
		select {
		case <-s.resumed:
		case <-t.Done():
			return t.Err()
		}
		if s.applied == s.sequence {
			return nil
		}
		// Raft may still hold the old entries, so their headers must not be written again.
		parts = make([][]byte, len(entries))
		for i := range entries {
			parts[i] = bytes.Clone(entries[i])
		}
	}
}

// number fills in the headers of a batch's parts.
func (s *period) number(parts [][]byte, last entryKind) {
	for i, part := range parts {
		s.sequence++
		e := entry{kind: entryPart, term: s.id, sequence: s.sequence}
		if i == len(parts)-1 {
			e.kind = last
		}
		e.putHeader(part)
	}
}

func (t *Term) apply(entries [][]byte) error {
	defer t.progress.Store(nil)
	var inFlight []raft.ApplyFuture
	for len(entries)+len(inFlight) > 0 {
		if err := t.Err(); err != nil {
			return err
		}
		t.progress.Store(new(time.Now()))
		if len(entries) > 0 && len(inFlight) < window {
			inFlight = append(inFlight, t.c.raft.Apply(entries[0], 0))
			entries = entries[1:]
			continue
		}
		if err := waitApplied(inFlight[0]); err != nil {
			return err
		}
		inFlight = inFlight[1:]
	}
	return nil
}

// waitApplied waits for an entry, and returns Raft's error or the state machine's.
func waitApplied(f raft.ApplyFuture) error {
	if err := f.Error(); err != nil {
		return err
	}
	err, _ := f.Response().(error)
	return err
}

// stuck reports whether an entry has waited longer than limit.
func (t *Term) stuck(limit time.Duration) bool {
	since := t.progress.Load()
	return since != nil && time.Since(*since) > limit
}

func (t *Term) leading() bool { return t.Err() == nil && t.c.leads(t.claim().RaftTerm) }

func (t *Term) confirmed() time.Time {
	return t.c.leases.confirmed(t.claim(), t.c.self.id, t.c.voters())
}

func (t *Term) acknowledged() time.Time {
	return t.c.leases.acknowledged(t.claim(), t.c.self.id, t.c.voters())
}

// Verify returns nil once a quorum has confirmed, since the call, that this
// member still leads. It does not wait for commits or for a disk.
func (t *Term) Verify(ctx context.Context) error {
	// Raft's own VerifyLeader will not do: it counts non-voters, and answers to heartbeats sent before the call.
	asked := time.Now()
	t.c.triggerHeartbeat()
	var ok bool
	poll(ctx, t.c.timers.stall, func() bool {
		ok = !t.acknowledged().Before(asked) && t.leading()
		return ok || t.Err() != nil
	})
	switch {
	case ok:
		return nil
	case t.Err() != nil:
		return t.Err()
	case ctx.Err() != nil:
		return ctx.Err()
	}
	return errNoQuorum
}

// Lease returns the time before which no other member can begin a Term, unless
// Release is called. It stops moving when no path leads to a quorum, or the Term ends.
func (t *Term) Lease() time.Time {
	// The margin is for clocks that run at different rates.
	until := t.confirmed().Add(t.c.leases.length * 99 / 100)
	return t.c.leases.extend(&t.lease, until, t.ownVoteCounts)
}

// ownVoteCounts reports whether the Term lasts, and this member has not moved on to a later election.
func (t *Term) ownVoteCounts() bool {
	return t.Err() == nil && t.c.raft.CurrentTerm() == t.claim().RaftTerm
}

// Release says that the caller no longer acts as the leader, so a successor
// need not wait for the lease to run out. It ends the Term if need be.
func (t *Term) Release() {
	t.end(errors.New("the leader gave up its term"))
	t.c.leases.release(t.claim().Serial)
	t.c.helloDue.signal()
}
