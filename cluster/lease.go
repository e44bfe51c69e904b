package cluster

import (
	"context"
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
type leases struct {
	length time.Duration

	mu sync.Mutex
	// As a leader.
	serial      uint64
	ownLeaseEnd time.Time // when the latest lease that Term.Lease returned ends
	acks        map[raft.ServerID]ack
	// As a voter.
	leadersClaim claim
	promiseEnd   time.Time // this member's vote must not count before then
}

// claim says whether a leader relies on a lease. Later claims overrule earlier ones.
type claim struct {
	raftTerm uint64
	serial   uint64 // odd while held
}

func (c claim) held() bool { return c.serial%2 == 1 }

func (c claim) before(o claim) bool {
	return c.raftTerm < o.raftTerm || c.raftTerm == o.raftTerm && c.serial < o.serial
}

// ack describes the latest append that a follower has acknowledged.
type ack struct {
	claim claim
	sent  time.Time
	match uint64 // the last entry that it is known to have
}

func newLeases(length time.Duration) *leases {
	// This member may have made a promise just before it restarted.
	return &leases{length: length, promiseEnd: time.Now().Add(length), acks: make(map[raft.ServerID]ack)}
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
	if old.claim.raftTerm == a.claim.raftTerm {
		a.match = max(a.match, old.match)
		if a.sent.Before(old.sent) {
			a.claim, a.sent = old.claim, old.sent
		}
	}
	if old.claim.raftTerm <= a.claim.raftTerm {
		l.acks[id] = a
	}
}

// lastAck returns the zero value if the member has acknowledged nothing in raftTerm.
func (l *leases) lastAck(id raft.ServerID, raftTerm uint64) ack {
	l.mu.Lock()
	defer l.mu.Unlock()
	if a := l.acks[id]; a.claim.raftTerm == raftTerm {
		return a
	}
	return ack{}
}

// confirmed returns the latest time after which a quorum has accepted the claim.
func (l *leases) confirmed(c claim, self raft.ServerID, voters []raft.Server) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	times := make([]time.Time, len(voters))
	for i, v := range voters {
		if v.ID == self {
			times[i] = time.Now()
		} else if a := l.acks[v.ID]; a.claim == c {
			times[i] = a.sent
		}
	}
	if len(times) == 0 {
		return time.Time{}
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
func (l *leases) acceptClaim(c claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.before(l.leadersClaim) {
		return
	}
	l.leadersClaim = c
	l.promiseEnd = time.Time{}
	if c.held() {
		l.promiseEnd = time.Now().Add(l.length)
	}
}

// waitOutLease returns once this member's promise and its own lease have ended or
// been released. One lease length is enough: Raft has already moved to the
// vote's term and rejects the old leader's appends, so that lease cannot be renewed.
func (l *leases) waitOutLease(ctx context.Context) error {
	poll(ctx, l.length, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		now := time.Now()
		return now.After(l.promiseEnd) && now.After(l.ownLeaseEnd)
	})
	return ctx.Err()
}
