package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// StepDown hands the leadership to the fittest voter that is up to date, and
// returns once another member leads. It lets queued commits finish, ends the
// Term, and waits for [Term.Release] or the end of the lease.
func (c *Cluster) StepDown(ctx context.Context) error { return c.stepDown(ctx, c.successors()) }

// StepDownTo is StepDown with the named voter as the only choice.
func (c *Cluster) StepDownTo(ctx context.Context, name string) error {
	named := slices.DeleteFunc(c.successors(), func(s raft.Server) bool { return endpointOf(s).name != name })
	return c.stepDown(ctx, named)
}

func (c *Cluster) stepDown(ctx context.Context, successors []raft.Server) error {
	return c.withTerm(ctx, func(t *Term) error {
		raftTerm := t.claim().RaftTerm
		next, err := c.readySuccessor(ctx, raftTerm, successors)
		if err != nil {
			return err
		}
		c.resign(ctx, t)
		return c.handOver(ctx, raftTerm, next)
	})
}

// successors returns the other voters that can serve, the fittest first.
// Among equals the next after this member is first, so that step-downs reach each in turn.
func (c *Cluster) successors() []raft.Server {
	voters := c.voters()
	own := slices.IndexFunc(voters, func(v raft.Server) bool { return v.ID == c.self.id })
	others := slices.Concat(voters[own+1:], voters[:max(own, 0)])
	others = slices.DeleteFunc(others, func(v raft.Server) bool { return c.faultsOf(v.ID) == cannotServe })
	slices.SortStableFunc(others, func(a, b raft.Server) int { return cmp.Compare(c.faultsOf(a.ID), c.faultsOf(b.ID)) })
	return others
}

// readySuccessor returns the first of the successors that holds all that is committed now. It waits a little for the best one.
func (c *Cluster) readySuccessor(ctx context.Context, raftTerm uint64, successors []raft.Server) (raft.Server, error) {
	if len(successors) == 0 {
		return raft.Server{}, errors.New("there is no other voter to take over: a witness cannot, nor can a member that is stopping")
	}
	asked := time.Now()
	committed := c.raft.CommitIndex()
	c.triggerHeartbeat()
	isReady := func(s raft.Server) bool {
		a := c.leases.lastAck(s.ID, raftTerm)
		return a.sent.After(asked) && a.match >= committed
	}
	poll(ctx, c.timers.election/3, func() bool { return isReady(successors[0]) })
	poll(ctx, c.timers.stall, func() bool { return slices.ContainsFunc(successors, isReady) || !c.leads(raftTerm) })
	i := slices.IndexFunc(successors, isReady)
	if i < 0 {
		return raft.Server{}, errors.New("no other voter is reachable and up to date")
	}
	return successors[i], nil
}

// resign lets a Term's queued commits finish, ends it, and returns once nothing relies on its lease.
func (c *Cluster) resign(ctx context.Context, t *Term) {
	_ = t.closeQueue(ctx, nil) // a failed commit is reported to whoever made it
	t.end(errSteppedDown)
	poll(context.WithoutCancel(ctx), c.leases.length, c.leases.expired)
	t.Release()
}

// handOver moves Raft's leadership, and returns once another member has it.
func (c *Cluster) handOver(ctx context.Context, raftTerm uint64, next raft.Server) (err error) {
	// Heartbeats tell the voters that the lease is released. Wait until the successor has
	// acknowledged one, or an earlier heartbeat could arrive later and renew its promise.
	c.triggerHeartbeat()
	poll(ctx, c.timers.election, func() bool { return !c.leases.lastAck(next.ID, raftTerm).claim.held() })
	for try := 0; try < 3 && c.leads(raftTerm) && ctx.Err() == nil; try++ {
		err = await(ctx, func() error { return c.raft.LeadershipTransferToServer(next.ID, next.Address).Error() })
	}
	if c.leads(raftTerm) {
		return fmt.Errorf("handing over to %s: %w", endpointOf(next).name, errors.Join(err, ctx.Err()))
	}
	if !poll(ctx, c.timers.stall, c.hasOtherLeader) {
		return fmt.Errorf("%s did not take over", endpointOf(next).name)
	}
	return nil
}

// handOverAsWitness is all that a witness does with Raft's leadership. It must be able to win an election, because
// it may be the only live voter that has the last commit. It leads until a successor has that too.
func (c *Cluster) handOverAsWitness() error {
	raftTerm := c.raft.CurrentTerm()
	next, err := c.readySuccessor(c.ctx, raftTerm, c.successors())
	if err != nil {
		return err
	}
	return c.handOver(c.ctx, raftTerm, next)
}

// leave tells the other members that this one stops, so that they lose as little as they can.
func (c *Cluster) leave() {
	c.isLeaving.Store(true)
	c.helloDue.signal()
	ctx, cancel := context.WithTimeout(c.ctx, c.timers.stall)
	defer cancel()
	if c.raft.State() == raft.Leader && len(c.voters()) > 1 && !c.witness {
		if err := c.StepDown(ctx); err != nil {
			c.log.Warn("stopping without a successor", "error", err)
		}
	}
	if t := c.term.Load(); t != nil && t.leading() {
		_ = t.closeQueue(ctx, nil) // a failed commit is reported to whoever made it
	}
	poll(ctx, c.timers.stall, func() bool { return !c.leaderNeedsThisVote() })
	if list := c.memberlist.Load(); list != nil && c.ctx.Err() == nil {
		_ = list.Leave(c.timers.election) // if this fails, the others detect the absence a little later
	}
}

// leaderNeedsThisVote reports whether another member leads, and will take this one's vote away in order to keep its quorum.
func (c *Cluster) leaderNeedsThisVote() bool {
	leader, ok := c.otherLeader()
	_, needed := c.nextDemotion(c.self.id)
	return ok && needed && c.roster.get(leader.id).sendsHellos() && !c.isWitness(leader.id)
}

// nextDemotion returns the voter that must lose its vote next, if a stop would otherwise cost a site of two machines its quorum.
// Absent voters come first, since the stopping one is needed to commit that. With more machines, any majority of them must be able to start alone.
func (c *Cluster) nextDemotion(stopping raft.ServerID) (_ raft.Server, needed bool) {
	voters := c.voters()
	i := slices.IndexFunc(voters, func(v raft.Server) bool { return v.ID == stopping })
	machines := slices.DeleteFunc(slices.Clone(voters), func(v raft.Server) bool { return c.isWitness(v.ID) })
	if i < 0 || len(machines) > 2 {
		return raft.Server{}, false
	}
	absent := slices.DeleteFunc(slices.Clone(voters), func(v raft.Server) bool {
		h := c.roster.get(v.ID)
		return v.ID == c.self.id || v.ID == stopping || !h.sendsHellos() || h.within(c.timers.election) && !h.Leaving
	})
	staying := len(voters) - len(absent) - 1
	return append(absent, voters[i])[0], staying <= len(voters)/2
}

// isStopping reports whether another member has lately said that it is being stopped.
func (c *Cluster) isStopping(id raft.ServerID) bool {
	h := c.roster.get(id)
	return h.Leaving && h.within(c.timers.stall)
}
