package cluster

import (
	"cmp"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// holdOff keeps this member from standing for election while the last leader may yet resume.
type holdOff struct {
	mu       sync.Mutex
	isolated time.Time // This member last heard no quorum then.
	// The present wait began at first, and this member last left a granted pre-vote unused at latest.
	first, latest time.Time
}

// maxHoldOff is the longest that a follower with a quorum leaves to a leader that is cut off.
// It covers an outage of a second, and the second that ARP may need after it.
func (t timers) maxHoldOff() time.Duration { return 7 * t.election }

// leaderDelay is how much later than the other members the leader may be heard, after an outage of them all.
func (t timers) leaderDelay() time.Duration { return 4 * t.election }

// hearsQuorum reports whether enough voters for a quorum are heard on the members' own network.
func (c *Cluster) hearsQuorum() bool {
	voters := c.voters()
	reached := 0
	for _, v := range voters {
		h := c.roster.get(v.ID)
		if !h.sendsHellos() || time.Since(h.onFirstPath) < c.timers.silence() {
			reached++
		}
	}
	return reached > len(voters)/2
}

func (c *Cluster) noteIsolation() {
	if c.hearsQuorum() {
		return
	}
	c.holdOff.mu.Lock()
	defer c.holdOff.mu.Unlock()
	c.holdOff.isolated = time.Now()
}

// holdsOffForLeader is called for each pre-vote that is granted. It reports whether to leave it unused.
// turn is how long this member lets the voters before it stand first.
func (c *Cluster) holdsOffForLeader(turn time.Duration) bool {
	last := c.roster.latestLeader()
	if c.suspendedTerm() != nil || !last.holdsTerm() || last.Stalled {
		return false
	}
	d := &c.holdOff
	d.mu.Lock()
	defer d.mu.Unlock()
	// The voters heard the last Hello at the same moment, so they take their turns from it. Raft's timeouts differ by up to a turn.
	mayReturn := last.within(c.timers.silence()+2*turn) || time.Since(d.isolated) < c.timers.leaderDelay()
	if !mayReturn {
		return false
	}
	// The wait begins again after a time with a leader, or a time without a quorum.
	if d.first.Before(c.raft.LastContact()) || time.Since(d.latest) > c.timers.leaderDelay() {
		d.first = time.Now()
	}
	d.latest = time.Now()
	return time.Since(d.first) < c.timers.maxHoldOff()+turn
}

// anotherStands reports whether another voter has just begun an election. It asks for votes only after the
// lease, and a second candidate in that time would split them.
func (c *Cluster) anotherStands() bool {
	term, since := c.roster.highestRaftTerm()
	return term > c.raft.CurrentTerm() && time.Since(since) < 2*c.timers.election
}

// RequestPreVote lets an election finish in one round. The voters detect a dead
// leader at nearly the same time, so each waits its turn to avoid a split vote.
// A voter that has not detected it yet refuses, so it is asked again.
func (t *transport) RequestPreVote(id raft.ServerID, address raft.ServerAddress, req *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	target := t.target(id, address)
	if err := t.c.dir.store.recentFailure(t.c.timers.stall); err != nil {
		return err // let a member with a working disk lead
	}
	err := errors.New("the election is over")
	timeout := t.c.timers.election
	deadline := time.Now().Add(2 * timeout) // By then Raft has begun another round.
	turn := time.Duration(t.electionOrder()) * timeout / 6
	for wait := turn; sleep(t.c.ctx, wait); wait = timeout / 40 {
		if t.c.raft.State() != raft.Candidate || t.c.raft.CurrentTerm() >= req.Term {
			break
		}
		err = t.NetworkTransport.RequestPreVote(id, target, req, resp)
		if err == nil && resp.Granted {
			resp.Granted = !t.c.holdsOffForLeader(turn) && !t.c.anotherStands()
		}
		if err == nil && (resp.Granted || resp.Term > req.Term) || time.Now().After(deadline) {
			break
		}
	}
	return err
}

// electionOrder is this member's place among the voters other than the last leader. The fittest is first.
func (t *transport) electionOrder() int {
	if t.c.suspendedTerm() != nil {
		return 0
	}
	last := t.leader.Load()
	voters := slices.DeleteFunc(t.c.voters(), func(v raft.Server) bool { return last != nil && v.ID == *last && v.ID != t.c.self.id })
	slices.SortFunc(voters, func(a, b raft.Server) int {
		return cmp.Or(cmp.Compare(t.c.faultsOf(a.ID), t.c.faultsOf(b.ID)), cmp.Compare(a.ID, b.ID))
	})
	return max(0, slices.IndexFunc(voters, func(v raft.Server) bool { return v.ID == t.c.self.id }))
}

// cannotServe stands for the faults of a member that would hand the leadership on at once.
const cannotServe = math.MaxInt

// faultsOf returns what a member has given to SetFaults, or cannotServe.
func (c *Cluster) faultsOf(id raft.ServerID) int {
	h := c.roster.get(id).hello
	if id == c.self.id {
		h = hello{Witness: c.witness, Leaving: c.isLeaving.Load(), Faults: int(c.faults.Load())}
	}
	if h.Witness || h.Leaving {
		return cannotServe
	}
	return h.Faults
}
