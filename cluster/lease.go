package cluster

import (
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// leases keeps Terms from overlapping in time, which Raft alone does not.
//
// Every append from a leader carries its claim. A member that accepts a held
// claim promises not to vote for the length of a lease. The leader's lease runs
// from when it sent the latest append that a quorum has acknowledged. Any
// election needs a vote from that quorum, and so ends after the lease does.
// Hellos carry claims and promises too, so the lease can outlast an outage of Raft's connections.
type leases struct {
	length time.Duration

	mu sync.Mutex
	// As a leader.
	serial      uint64
	ownLeaseEnd time.Time // when the latest lease that Term.Lease returned ends
	acks        map[raft.ServerID]ack
	promises    map[raft.ServerID]ack // made in Hellos
	// As a voter.
	leadersClaim claim
	promiseEnd   time.Time // this member's vote must not count before then
	promisedTo   raft.ServerID
	answer       promise // what this member's Hellos tell the leader
}

// claim says whether a leader relies on a lease. Later claims overrule earlier ones.
type claim struct {
	RaftTerm uint64 `json:"raft_term"`
	Serial   uint64 `json:"serial"` // odd while held
}

func (c claim) held() bool { return c.Serial%2 == 1 }

func (c claim) before(o claim) bool {
	return c.RaftTerm < o.RaftTerm || c.RaftTerm == o.RaftTerm && c.Serial < o.Serial
}

// ack describes the latest append that a follower has acknowledged.
type ack struct {
	claim claim
	sent  time.Time
	match uint64 // the last entry that it is known to have
}

func newLeases(length time.Duration) *leases {
	// This member may have made a promise just before it restarted.
	return &leases{length: length, promiseEnd: time.Now().Add(length), acks: make(map[raft.ServerID]ack), promises: make(map[raft.ServerID]ack)}
}

// acquire starts a new claim and returns its serial.
func (l *leases) acquire() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.serial = (l.serial + 1) | 1
	return l.serial
}

// release gives up a claim, unless a later one has replaced it.
func (l *leases) release(serial uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.serial == serial {
		l.serial++
		l.ownLeaseEnd = time.Time{}
	}
}

// expired reports whether this member relies on no lease.
func (l *leases) expired() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Now().After(l.ownLeaseEnd)
}

func (l *leases) currentClaim(raftTerm uint64) claim {
	l.mu.Lock()
	defer l.mu.Unlock()
	return claim{raftTerm, l.serial}
}

func (l *leases) recordAck(id raft.ServerID, a ack) {
	l.mu.Lock()
	defer l.mu.Unlock()
	old := l.acks[id]
	if old.claim.RaftTerm == a.claim.RaftTerm {
		a.match = max(a.match, old.match)
		if a.sent.Before(old.sent) {
			a.claim, a.sent = old.claim, old.sent
		}
	}
	if old.claim.RaftTerm <= a.claim.RaftTerm {
		l.acks[id] = a
	}
}

// lastAck returns the zero value if the member has acknowledged nothing in raftTerm.
func (l *leases) lastAck(id raft.ServerID, raftTerm uint64) ack {
	l.mu.Lock()
	defer l.mu.Unlock()
	if a := l.acks[id]; a.claim.RaftTerm == raftTerm {
		return a
	}
	return ack{}
}

// recordPromise notes that a member has accepted the claim in a Hello that was sent at that time.
func (l *leases) recordPromise(id raft.ServerID, c claim, sent time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.promises[id] = ack{claim: c, sent: sent}
}

// confirmed returns the latest time after which a quorum has accepted the claim, in an append or in a Hello.
func (l *leases) confirmed(c claim, self raft.ServerID, voters []raft.Server) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return quorumTime(c, self, voters, l.acks, l.promises)
}

// acknowledged is like confirmed, but counts only appends.
func (l *leases) acknowledged(c claim, self raft.ServerID, voters []raft.Server) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	return quorumTime(c, self, voters, l.acks)
}

func quorumTime(c claim, self raft.ServerID, voters []raft.Server, sources ...map[raft.ServerID]ack) time.Time {
	if len(voters) == 0 {
		return time.Time{}
	}
	times := make([]time.Time, len(voters))
	for i, v := range voters {
		if v.ID == self {
			times[i] = time.Now()
		}
		for _, acks := range sources {
			if a := acks[v.ID]; a.claim == c && a.sent.After(times[i]) {
				times[i] = a.sent
			}
		}
	}
	slices.SortFunc(times, time.Time.Compare)
	return times[(len(times)-1)/2]
}

// extend lengthens a Term's lease and returns it. The lease also delays the
// leader's own vote. leading is called under the lock, so that the member cannot
// vote between that check and the extension.
func (l *leases) extend(lease *time.Time, until time.Time, leading func() bool) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if until.After(*lease) && leading() {
		*lease = until
		l.ownLeaseEnd = until
	}
	return *lease
}

// acceptClaim records a leader's claim. It must be called before Raft sees the append.
func (l *leases) acceptClaim(c claim, leader raft.ServerID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !c.before(l.leadersClaim) {
		l.promise(c, leader)
	}
}

// acceptHello records the claim in a Hello. A held one is refused once this member has moved on to a later
// Raft term. That is read under the lock, so a vote in a later term waits for this promise too.
func (l *leases) acceptHello(h *hello, currentTerm func() uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case h.Claim.before(l.leadersClaim):
	case h.holdsTerm() && h.Claim.RaftTerm == currentTerm():
		l.promise(h.Claim, h.Member)
		l.answer = promise{Claim: h.Claim, Sent: h.Sent}
	case !h.holdsTerm() && h.Member == l.promisedTo:
		l.promise(h.Claim, h.Member)
	}
}

func (l *leases) promise(c claim, leader raft.ServerID) {
	l.leadersClaim = c
	l.promisedTo = leader
	l.promiseEnd = time.Time{}
	if c.held() {
		l.promiseEnd = time.Now().Add(l.length)
	}
}

func (l *leases) latestPromise() promise {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.answer
}

// allowsVote reports whether this member's vote for a candidate may count yet.
// A vote for the member that has our promise need not wait for it. Nor need a leader wait for the lease of the Term that it resumes.
func (l *leases) allowsVote(candidate raft.ServerID, resumesOwnTerm bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	promiseKept := now.After(l.promiseEnd) || candidate == l.promisedTo
	return promiseKept && (now.After(l.ownLeaseEnd) || resumesOwnTerm)
}

// waitOutLease returns once this member's promise and its own lease have ended or
// been released. One lease length is enough: Raft has already moved to the vote's
// term, and this member accepts no earlier claim, so that lease cannot be renewed.
func (c *Cluster) waitOutLease(candidate raft.ServerID) error {
	poll(c.ctx, c.leases.length, func() bool {
		return c.leases.allowsVote(candidate, candidate == c.self.id && c.suspendedTerm() != nil)
	})
	return c.ctx.Err()
}
