package cluster

import (
	"context"
	"errors"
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

// runTerms begins or resumes a Term whenever Raft leads and none is in progress.
// LeaderCh drops events, so it serves only as a wakeup, and Raft's state decides.
func (c *Cluster) runTerms() {
	for c.ctx.Err() == nil {
		c.checkSuspendedTerm()
		t := c.term.Load()
		inProgress := t != nil && t.leading()
		if c.raft.State() == raft.Leader && !inProgress {
			if err := c.takeLeadership(); err != nil {
				c.log.Debug("cannot begin a term", "error", err)
				sleep(c.ctx, c.timers.election/10)
			}
			continue
		}
		var over <-chan struct{}
		if inProgress {
			over = t.Done()
		}
		select {
		case <-c.raft.LeaderCh():
		case <-over:
		case <-c.ctx.Done():
		}
	}
}

// takeLeadership acts on an election that this member has won.
func (c *Cluster) takeLeadership() error {
	if err := c.lockLeadership(c.ctx); err != nil {
		return err
	}
	defer c.unlockLeadership()
	if c.witness {
		return c.handOverAsWitness()
	}
	if c.mustStopLeading() {
		return errStalled // Raft has yet to learn of its successor. A new claim would make that wait.
	}
	c.checkSuspendedTerm()
	if t := c.term.Load(); t != nil && t.Err() == nil {
		return c.resume(t)
	}
	return c.begin()
}

// commitBegin commits the entry that starts a Term. The state machine rejects the
// commits of earlier Terms after it. Once it is applied, so is everything before it.
func (c *Cluster) commitBegin() (position, error) {
	c.fsm.target.Store(nil)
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
		return position{}, err
	}
	return at, nil
}

// begin starts a Term and announces it. The caller holds the leadership lock.
func (c *Cluster) begin() error {
	serial := c.leases.acquire()
	at, err := c.commitBegin()
	if err != nil {
		return err
	}
	t := &Term{c: c, wake: newWakeup(), formatRaised: newWakeup(), last: newBatch(entryCommit)}
	t.period.Store(newPeriod(at, serial))
	// A lone member has nobody to wait for, so its Term starts with the newest formats.
	// Otherwise reconcileMembers raises them, after Raft has connected to the live members.
	if c.Alone() {
		if err := await(c.ctx, func() error { return c.raiseFormats(t) }); err != nil {
			return err
		}
	}
	t.last.finish(nil)
	t.ctx, t.end = context.WithCancelCause(c.ctx)
	c.term.Store(t)
	c.helloDue.signal()
	c.log.Info("leading the cluster", "term", t.id())
	c.workers.Go(func() {
		t.write()
		c.helloDue.signal()
		c.log.Info("no longer leading the cluster", "term", t.id(), "reason", t.Err())
	})
	c.fsm.announce(t)
	return nil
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
// three. On the leader, it watches a Term that cannot commit.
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
		c.checkSuspendedTerm()
	}
}

// mustStopLeading reports whether the disk has stalled and another voter could lead.
func (c *Cluster) mustStopLeading() bool {
	return c.dir.store.stalled(c.timers.stall) && len(c.voters()) > 1
}
