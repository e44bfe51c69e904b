package cluster

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

var (
	// ErrNoLeader means that no other member is known to lead.
	ErrNoLeader = errors.New("the cluster has no leader: a majority of its voters must be running and reach each other")

	errNotLeader   = errors.New("this member is not the leader")
	errNoQuorum    = errors.New("no quorum: the leader lost touch with a majority of the voters, or was replaced")
	errNotStored   = errors.New("no quorum: a majority of the voters did not store a write in time")
	errStalled     = errors.New("the disk has stalled")
	errSteppedDown = errors.New("the leader stepped down")
	errClosed      = errors.New("the member is shutting down")
)

// explain replaces Raft's errors with their cause.
func (c *Cluster) explain(err error) error {
	deposed := errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrLeadershipLost)
	disk := c.dir.store.recentFailure(c.timers.stall)
	switch {
	case errors.Is(err, raft.ErrRaftShutdown):
		return errClosed
	case err != nil && disk != nil && (deposed || strings.Contains(err.Error(), disk.Error())): // Raft copies the text, and does not wrap the error
		return disk
	case deposed:
		return errNoQuorum
	}
	return err
}

func (c *Cluster) leads(raftTerm uint64) bool {
	return c.raft.State() == raft.Leader && c.raft.CurrentTerm() == raftTerm
}

// runTerms begins a Term whenever Raft leads and there is none. LeaderCh drops
// events, so it serves only as a wakeup, and Raft's state decides.
func (c *Cluster) runTerms() {
	for c.ctx.Err() == nil {
		if c.raft.State() != raft.Leader {
			select {
			case <-c.raft.LeaderCh():
			case <-c.ctx.Done():
			}
			continue
		}
		t, err := c.begin()
		if err != nil {
			c.log.Debug("cannot begin a term", "error", err)
			sleep(c.ctx, c.timers.election/10)
			continue
		}
		c.log.Info("leading the cluster", "term", t.id)
		for t.leading() {
			select {
			case <-c.raft.LeaderCh():
			case <-t.Done():
			}
		}
		t.end(c.explain(raft.ErrLeadershipLost))
		c.log.Info("no longer leading the cluster", "term", t.id, "reason", t.Err())
	}
}

// begin commits the entry that starts a Term. The state machine rejects the
// commits of earlier Terms after it. Once it is applied, so is everything before it.
func (c *Cluster) begin() (*Term, error) {
	if err := c.lockLeadership(c.ctx); err != nil {
		return nil, err
	}
	defer c.unlockLeadership()
	c.fsm.target.Store(nil)
	serial := c.leases.acquire()
	var at position
	err := await(c.ctx, func() error {
		f := c.raft.Apply(entry{kind: entryBegin}.encode(), 0)
		err := waitApplied(f)
		if err == nil {
			at, _ = f.Response().(position)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	t := &Term{
		c: c, id: at.Term, claim: claim{at.RaftTerm, serial},
		wake: newWakeup(), formatRaised: newWakeup(), last: newBatch(entryCommit),
	}
	// A lone member has nobody to wait for, so its Term starts with the newest formats.
	// Otherwise reconcileMembers raises them, after Raft has connected to the live members.
	if c.Alone() {
		if err := await(c.ctx, func() error { return c.raiseFormats(t) }); err != nil {
			return nil, err
		}
	}
	t.last.finish(nil)
	t.ctx, t.end = context.WithCancelCause(c.ctx)
	c.term.Store(t)
	c.workers.Go(t.write)
	c.fsm.announce(t)
	return t, nil
}

// lockLeadership takes the lock that is held to begin a Term, to end one on
// purpose, and to change the membership.
func (c *Cluster) lockLeadership(ctx context.Context) error {
	select {
	case c.leadershipLock <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Cluster) unlockLeadership() { <-c.leadershipLock }

// currentTerm returns the Term in progress. It waits for one that is about to begin.
func (c *Cluster) currentTerm(ctx context.Context) (t *Term, err error) {
	var ok bool
	poll(ctx, c.timers.stall, func() bool {
		t = c.term.Load()
		ok = t != nil && t.leading()
		return ok || c.raft.State() != raft.Leader
	})
	if ok {
		return t, nil
	}
	if c.hasOtherLeader() {
		return nil, errNotLeader
	}
	return nil, ErrNoLeader
}

// withTerm calls do with the Term in progress, and lets no other begin meanwhile.
func (c *Cluster) withTerm(ctx context.Context, do func(*Term) error) error {
	t, err := c.currentTerm(ctx)
	if err != nil {
		return err
	}
	if err := c.lockLeadership(ctx); err != nil {
		return err
	}
	defer c.unlockLeadership()
	if err := t.Err(); err != nil {
		return err
	}
	return c.explain(do(t))
}

// StepDown hands the leadership to the voter that is furthest along, and
// returns once another member leads. It lets queued commits finish, ends the
// Term, and waits for [Term.Release] or the end of the lease.
func (c *Cluster) StepDown(ctx context.Context) error {
	return c.withTerm(ctx, func(t *Term) error {
		next, err := c.readySuccessor(ctx, t)
		if err != nil {
			return err
		}
		c.resign(ctx, t)
		// Heartbeats tell the voters that the lease is released. Wait until the successor has
		// acknowledged one, or an earlier heartbeat could arrive later and renew its promise.
		c.triggerHeartbeat()
		poll(ctx, c.timers.election, func() bool {
			return !c.leases.lastAck(next.ID, t.claim.raftTerm).claim.held()
		})
		for try := 0; try < 3 && c.leads(t.claim.raftTerm) && ctx.Err() == nil; try++ {
			err = await(ctx, func() error { return c.raft.LeadershipTransferToServer(next.ID, next.Address).Error() })
		}
		if c.leads(t.claim.raftTerm) {
			return fmt.Errorf("handing over to %s: %w", endpointOf(next).name, errors.Join(err, ctx.Err()))
		}
		if !poll(ctx, c.timers.stall, c.hasOtherLeader) {
			return fmt.Errorf("%s did not take over", endpointOf(next).name)
		}
		return nil
	})
}

// readySuccessor waits for another voter to hold all that is committed now.
func (c *Cluster) readySuccessor(ctx context.Context, t *Term) (next raft.Server, err error) {
	if len(c.voters()) < 2 {
		return next, errors.New("there is no other voter to take over")
	}
	asked := time.Now()
	committed := c.raft.CommitIndex()
	c.triggerHeartbeat()
	poll(ctx, c.timers.stall, func() bool {
		best := committed
		for _, v := range c.voters() {
			if a := c.leases.lastAck(v.ID, t.claim.raftTerm); a.sent.After(asked) && a.match >= best {
				next = v
				best = a.match
			}
		}
		return next.ID != "" || t.Err() != nil
	})
	if next.ID == "" {
		return next, errors.New("no other voter is reachable and up to date")
	}
	return next, nil
}

// resign lets a Term's queued commits finish, ends it, and returns once nothing relies on its lease.
func (c *Cluster) resign(ctx context.Context, t *Term) {
	_ = t.closeQueue(ctx, nil) // a failed commit is reported to whoever made it
	t.end(errSteppedDown)
	poll(context.WithoutCancel(ctx), c.leases.length, c.leases.expired)
	t.Release()
}

// triggerHeartbeat makes a leader send heartbeats now, and a follower check now
// whether its leader has timed out. Raft does both when its heartbeat timeout is
// lowered, so this raises the timeout by a nanosecond and lowers it again.
func (c *Cluster) triggerHeartbeat() {
	conf := c.raft.ReloadableConfig()
	for _, extra := range []time.Duration{1, 0} {
		conf.HeartbeatTimeout = c.timers.election + extra
		if err := c.raft.ReloadConfig(conf); err != nil {
			c.log.Error("cannot set Raft's timers", "error", err)
		}
	}
}

// monitorLeader detects a silent leader after one timeout; Raft alone takes up to
// three. On the leader, it ends a Term that cannot write if there are other voters.
func (c *Cluster) monitorLeader() {
	for wait := c.timers.election; sleep(c.ctx, wait); {
		wait = c.timers.election / 2
		if c.hasOtherLeader() {
			left := c.timers.election - time.Since(c.raft.LastContact())
			if left <= 0 {
				c.triggerHeartbeat()
			}
			wait = max(left, c.timers.election/50)
		}
		t := c.term.Load()
		switch {
		case t == nil:
		case c.mustStopLeading():
			t.end(errStalled)
		case t.stuck(2*c.timers.stall) && len(c.voters()) > 1:
			t.end(errNotStored)
		}
	}
}

// mustStopLeading reports whether the disk has stalled and another voter could lead.
func (c *Cluster) mustStopLeading() bool {
	return c.dir.store.stalled(c.timers.stall) && len(c.voters()) > 1
}
