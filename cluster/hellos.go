package cluster

import (
	"slices"
	"time"
)

// secondPathInterval is how often a Hello takes the second path while the first works, to show that it is there.
const secondPathInterval = time.Second

func (t timers) helloInterval() time.Duration { return t.election / 6 }

// silence is how long a member may go unheard. It is over before a follower stands for election.
func (t timers) silence() time.Duration { return t.election - t.helloInterval() }

// sendHellos sends the Hellos, and acts on those that have come or failed to come.
func (c *Cluster) sendHellos() {
	ticker := time.NewTicker(c.timers.helloInterval())
	defer ticker.Stop()
	var tookSecondPath time.Time
	for {
		others := c.otherMembers()
		c.roster.keepOnly(others)
		c.shared.keepOnly(others)
		c.noteIsolation()
		c.checkSuspendedTerm()
		c.followKeys(others)

		secondPathDue := time.Since(tookSecondPath) >= secondPathInterval
		if secondPathDue {
			tookSecondPath = time.Now()
		}
		c.sendHello(others, secondPathDue || c.missesLeader())
		select {
		case <-ticker.C:
		case <-c.helloDue:
		case <-c.ctx.Done():
			return
		}
	}
}

// otherMembers returns the members of Raft's configuration but this one, each at its latest address.
func (c *Cluster) otherMembers() (others []endpoint) {
	for _, s := range c.servers() {
		if s.ID != c.self.id {
			others = append(others, c.gossip.locate(endpointOf(s)))
		}
	}
	return others
}

// missesLeader reports whether Raft's heartbeats are overdue, or on the leader their answers.
func (c *Cluster) missesLeader() bool {
	overdue := c.timers.election / 3
	if t := c.term.Load(); t != nil && t.Err() == nil {
		return time.Since(t.acknowledged()) > overdue
	}
	return time.Since(c.raft.LastContact()) > overdue
}

// sendHello sends one Hello to each member. It also takes the second path to a member that the first does not seem to reach.
func (c *Cluster) sendHello(members []endpoint, bothPaths bool) {
	if len(members) == 0 {
		return
	}
	own := c.ownHello()
	datagram, err := own.encode(c.network.keys.all())
	if err != nil {
		c.log.Error("cannot make a Hello", "error", err)
		return
	}
	for _, p := range members {
		_, _ = c.network.udp.WriteToUDPAddrPort(datagram, p.address) // A Hello may be lost.
		heard := c.roster.get(p.id)
		if bothPaths || time.Since(heard.onFirstPath) > 2*c.timers.helloInterval() {
			c.secondPath.send(datagram, heard.SecondPath)
		}
	}
}

func (c *Cluster) ownHello() hello {
	h := hello{
		RouterID: c.routerID, Cluster: c.network.handshaker.identity().Cluster, Member: c.self.id,
		Run: c.run, Sent: time.Since(c.opened),
		Witness: c.witness, Leaving: c.isLeaving.Load(), Stalled: c.mustStopLeading() || c.dir.store.recentFailure(c.timers.stall) != nil, Faults: int(c.faults.Load()),
		RaftTerm: c.raft.CurrentTerm(), Promise: c.leases.latestPromise(),
		SecondPath: c.secondPath.addresses(), Revisions: c.shared.revisions(),
	}
	if t := c.term.Load(); t != nil {
		h.Term = t.id()
		latest := c.leases.currentClaim(t.claim().RaftTerm)
		switch {
		case t.Err() == nil:
			h.Claim = t.claim()
		case !latest.held():
			h.Claim = latest
		}
	}
	return h
}

// receiveHello takes a datagram from either path. One that is not a member's Hello is ignored.
func (c *Cluster) receiveHello(datagram []byte, via path) {
	h, keys, err := decodeHello(datagram, c.network.keys.all())
	if err != nil || h.RouterID != c.routerID || h.Member == c.self.id {
		return
	}
	if h.Cluster != c.network.handshaker.identity().Cluster {
		c.heardOtherCluster(&h)
		return
	}
	others := c.otherMembers()
	i := slices.IndexFunc(others, func(p endpoint) bool { return p.id == h.Member })
	if i < 0 {
		return
	}
	isLatest := c.roster.update(h, keys, via)
	if via == firstPath {
		c.fetchShared(others[i], h.Revisions)
	}
	if !isLatest {
		return
	}
	if h.Promise.Claim.held() && h.Promise.Sent <= time.Since(c.opened) {
		c.leases.recordPromise(h.Member, h.Promise.Claim, c.opened.Add(h.Promise.Sent))
	}
	c.leases.acceptHello(&h, c.raft.CurrentTerm)
	// A leader whose lease now rests on the Hellos is answered at once.
	if h.holdsTerm() && c.missesLeader() && c.suspendedTerm() == nil {
		c.sendHello(others[i:i+1], true)
	}
	c.checkSuspendedTerm()
}

// SetFaults says how many of the things that a leader needs are broken on this machine.
// The member with the fewest is the first to stand for election, and the one that [Cluster.StepDown] chooses.
func (c *Cluster) SetFaults(count int) { c.faults.Store(int64(count)) }
