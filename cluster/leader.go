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
	switch disk := c.dir.store.failed(c.timers.stall); {
	case errors.Is(err, raft.ErrRaftShutdown):
		return errClosed
	case err != nil && disk != nil && (deposed || strings.Contains(err.Error(), disk.Error())): // Raft quotes it
		return disk
	case deposed:
		return errNoQuorum
	}
	return err
}

func (c *Cluster) leads(raftTerm uint64) bool {
	return c.raft.State() == raft.Leader && c.raft.CurrentTerm() == raftTerm
}

// lead begins a Term whenever Raft leads without one. LeaderCh drops events,
// so it only prompts a look at Raft's state.
func (c *Cluster) lead() {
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

// begin commits the entry that fences off every earlier Term. Once it has been
// applied, so has everything before it.
func (c *Cluster) begin() (*Term, error) {
	if err := c.lockOffice(c.ctx); err != nil {
		return nil, err
	}
	defer c.unlockOffice()
	c.fsm.goal.Store(nil)
	serial := c.leases.acquire()
	var at position
	err := await(c.ctx, func() error {
		f := c.raft.Apply(entry{kind: entryBegin}.encode(), 0)
		err := outcome(f)
		if err == nil {
			at, _ = f.Response().(position)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	t := &Term{c: c, id: at.Term, claim: claim{at.RaftTerm, serial}, wake: newWakeup(), last: newBatch(entryCommit)}
	t.last.finish(nil)
	t.ctx, t.end = context.WithCancelCause(c.ctx)
	c.term.Store(t)
	c.workers.Go(t.write)
	c.fsm.announce(t)
	return t, nil
}

// The office is held to begin a Term, to end one on purpose, and to change the membership.
func (c *Cluster) lockOffice(ctx context.Context) error {
	select {
	case c.office <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (c *Cluster) unlockOffice() { <-c.office }

// liveTerm returns the Term in progress. It waits for one that is about to begin.
func (c *Cluster) liveTerm(ctx context.Context) (t *Term, err error) {
	var ok bool
	poll(ctx, c.timers.stall, func() bool {
		t = c.term.Load()
		ok = t != nil && t.leading()
		return ok || c.raft.State() != raft.Leader
	})
	if ok {
		return t, nil
	}
	if _, ok := c.otherLeader(); ok {
		return nil, errNotLeader
	}
	return nil, ErrNoLeader
}

// inOffice calls do with the Term in progress, and lets no other begin meanwhile.
func (c *Cluster) inOffice(ctx context.Context, do func(*Term) error) error {
	t, err := c.liveTerm(ctx)
	if err != nil {
		return err
	}
	if err := c.lockOffice(ctx); err != nil {
		return err
	}
	defer c.unlockOffice()
	if err := t.Err(); err != nil {
		return err
	}
	return c.explain(do(t))
}

// StepDown hands the leadership to the voter that is furthest along, and
// returns once another member leads. It lets queued commits finish, ends the
// Term, and waits for [Term.Release] or the end of the lease.
func (c *Cluster) StepDown(ctx context.Context) error {
	return c.inOffice(ctx, func(t *Term) error {
		next, err := c.readySuccessor(ctx, t)
		if err != nil {
			return err
		}
		c.resign(ctx, t)
		// Heartbeats carry the release. One that crossed the transfer could undo it.
		c.hurry()
		poll(ctx, c.timers.election, func() bool {
			return !c.leases.answer(next.ID, t.claim.raftTerm).claim.held()
		})
		for try := 0; try < 3 && c.leads(t.claim.raftTerm) && ctx.Err() == nil; try++ {
			err = await(ctx, func() error { return c.raft.LeadershipTransferToServer(next.ID, next.Address).Error() })
		}
		if c.leads(t.claim.raftTerm) {
			return fmt.Errorf("handing over to %s: %w", peerOf(next).name, errors.Join(err, ctx.Err()))
		}
		if !poll(ctx, c.timers.stall, func() bool { _, ok := c.otherLeader(); return ok }) {
			return fmt.Errorf("%s did not take over", peerOf(next).name)
		}
		return nil
	})
}

// readySuccessor waits for another voter to hold all that is committed now.
func (c *Cluster) readySuccessor(ctx context.Context, t *Term) (next raft.Server, err error) {
	if len(c.voters()) < 2 {
		return next, errors.New("there is no other voter to take over")
	}
	asked, committed := time.Now(), c.raft.CommitIndex()
	c.hurry()
	poll(ctx, c.timers.stall, func() bool {
		best := committed
		for _, v := range c.voters() {
			if a := c.leases.answer(v.ID, t.claim.raftTerm); a.sent.After(asked) && a.match >= best {
				next, best = v, a.match
			}
		}
		return next.ID != "" || t.Err() != nil
	})
	if next.ID == "" {
		return next, errors.New("no other voter is reachable and up to date")
	}
	return next, nil
}

// resign ends a Term in good order, and returns once nothing relies on its lease.
func (c *Cluster) resign(ctx context.Context, t *Term) {
	_ = t.seal(ctx, nil) // a commit that fails tells its own caller
	t.end(errSteppedDown)
	poll(context.WithoutCancel(ctx), c.leases.length, c.leases.lapsed)
	t.Release()
}

// hurry makes a leader send heartbeats, and a follower check on its leader,
// now. Raft does both when its heartbeat timeout is lowered.
func (c *Cluster) hurry() {
	conf := c.raft.ReloadableConfig()
	for _, extra := range []time.Duration{1, 0} {
		conf.HeartbeatTimeout = c.timers.election + extra
		if err := c.raft.ReloadConfig(conf); err != nil {
			c.log.Error("cannot set Raft's timers", "error", err)
		}
	}
}

// watch notices a silent leader after exactly one timeout, where Raft takes up
// to three, and ends a Term that cannot write while another member might.
func (c *Cluster) watch() {
	for wait := c.timers.election; sleep(c.ctx, wait); {
		wait = c.timers.election / 2
		if _, ok := c.otherLeader(); ok {
			left := c.timers.election - time.Since(c.raft.LastContact())
			if left <= 0 {
				c.hurry()
			}
			wait = max(left, c.timers.election/50)
		}
		switch t := c.term.Load(); {
		case t == nil:
		case c.givesWay():
			t.end(errStalled)
		case t.stuck(2*c.timers.stall) && len(c.voters()) > 1:
			t.end(errNotStored)
		}
	}
}

// givesWay reports whether the disk hangs and there are others to carry on.
func (c *Cluster) givesWay() bool {
	return c.dir.store.stalled(c.timers.stall) && len(c.voters()) > 1
}
