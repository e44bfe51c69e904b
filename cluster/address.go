package cluster

import (
	"context"
	"fmt"

	"github.com/hashicorp/raft"
)

// appendPause keeps Raft from appending to one follower while its address changes.
// After every append, Raft reads the follower's address without a lock, so
// Raft's main loop may write it only while the next append has not yet begun.
type appendPause struct {
	follower raft.ServerID
	reached  wakeup        // the follower's next append is waiting
	over     chan struct{} // closed when that append may go on
}

// changeAddress stores a member's new name or address. A voter keeps its vote.
// The caller holds the leadership lock, so there is one change at a time.
func (c *Cluster) changeAddress(ctx context.Context, p endpoint) error {
	address := p.server().Address
	if p.id == c.self.id {
		return c.raft.AddNonvoter(p.id, address, 0, 0).Error()
	}
	resume, err := c.transport.pauseAppends(ctx, p)
	if err != nil {
		return err
	}
	change := c.raft.AddNonvoter(p.id, address, 0, c.timers.stall)
	// Raft's main loop has taken the change, and answers this only after it has written the address.
	// If this member no longer leads, the change reports that too.
	_ = c.raft.VerifyLeader().Error()
	// The change may need this follower to be committed, so the pause ends first.
	resume()
	return change.Error()
}

// pauseAppends returns once the follower's next append is waiting for resume.
// Even an idle leader appends every one to two CommitTimeouts.
func (t *transport) pauseAppends(ctx context.Context, follower endpoint) (resume func(), err error) {
	pause := &appendPause{follower: follower.id, reached: newWakeup(), over: make(chan struct{})}
	t.pause.Store(pause)
	resume = func() {
		t.pause.CompareAndSwap(pause, nil)
		close(pause.over)
	}
	ctx, cancel := context.WithTimeout(ctx, t.c.timers.stall)
	defer cancel()
	if !pause.reached.wait(ctx) {
		resume()
		return nil, fmt.Errorf("waiting for %s to answer an append: %w", follower.name, context.Cause(ctx))
	}
	return resume, nil
}

// waitOutPause holds an append back while its follower's address changes.
// It returns an error once this member is shutting down.
func (t *transport) waitOutPause(follower raft.ServerID) error {
	pause := t.pause.Load()
	if pause == nil || pause.follower != follower {
		return nil
	}
	pause.reached.signal()
	select {
	case <-pause.over:
	case <-t.c.ctx.Done():
	}
	return context.Cause(t.c.ctx)
}
