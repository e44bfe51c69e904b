package cluster

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

// leases keeps Terms apart in time, which Raft alone does not.
//
// A leader's every append carries its claim. A member that takes in a held
// claim promises that no vote of its own will count for a lease from then on.
// The leader's lease runs from when it sent the appends that a quorum has
// answered. Any election needs one of that quorum, and so ends after the lease.
type leases struct {
	length time.Duration

	mu sync.Mutex
	// As a leader.
	serial  uint64
	relied  time.Time // the latest lease handed out
	answers map[raft.ServerID]answer
	// As a voter.
	heard    claim
	promised time.Time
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

// answer is the latest append that a follower has answered.
type answer struct {
	claim claim
	sent  time.Time
	match uint64 // the last entry that it is known to have
}

func newLeases(length time.Duration) *leases {
	// The process before this one may have made a promise.
	return &leases{length: length, promised: time.Now().Add(length), answers: make(map[raft.ServerID]answer)}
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
		l.relied = time.Time{}
	}
}

// lapsed reports whether this member relies on no lease.
func (l *leases) lapsed() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Now().After(l.relied)
}

func (l *leases) current(raftTerm uint64) claim {
	l.mu.Lock()
	defer l.mu.Unlock()
	return claim{raftTerm, l.serial}
}

func (l *leases) answered(id raft.ServerID, a answer) {
	l.mu.Lock()
	defer l.mu.Unlock()
	old := l.answers[id]
	if old.claim.raftTerm == a.claim.raftTerm {
		a.match = max(a.match, old.match)
		if a.sent.Before(old.sent) {
			a.claim, a.sent = old.claim, old.sent
		}
	}
	if old.claim.raftTerm <= a.claim.raftTerm {
		l.answers[id] = a
	}
}

// answer returns the zero value if the member has not answered in raftTerm.
func (l *leases) answer(id raft.ServerID, raftTerm uint64) answer {
	l.mu.Lock()
	defer l.mu.Unlock()
	if a := l.answers[id]; a.claim.raftTerm == raftTerm {
		return a
	}
	return answer{}
}

// confirmed returns the latest time after which a quorum has accepted the claim.
func (l *leases) confirmed(c claim, self raft.ServerID, voters []raft.Server) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	times := make([]time.Time, len(voters))
	for i, v := range voters {
		if v.ID == self {
			times[i] = time.Now()
		} else if a := l.answers[v.ID]; a.claim == c {
			times[i] = a.sent
		}
	}
	if len(times) == 0 {
		return time.Time{}
	}
	slices.SortFunc(times, time.Time.Compare)
	return times[(len(times)-1)/2]
}

// rely extends a Term's lease, which is also the leader's own promise, and
// returns it. leading is asked under the lock, so that no vote slips in between.
func (l *leases) rely(lease *time.Time, until time.Time, leading func() bool) time.Time {
	l.mu.Lock()
	defer l.mu.Unlock()
	if until.After(*lease) && leading() {
		*lease, l.relied = until, until
	}
	return *lease
}

// hear takes in a leader's claim. It must come before Raft sees the append.
func (l *leases) hear(c claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.before(l.heard) {
		return
	}
	l.heard, l.promised = c, time.Time{}
	if c.held() {
		l.promised = time.Now().Add(l.length)
	}
}

// honour holds a vote back until this member's promises have run out or been
// released. Raft has moved to the vote's term by then, and refuses the old
// leader, so no promise that counts is made later.
func (l *leases) honour(ctx context.Context) error {
	poll(ctx, l.length, func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		now := time.Now()
		return now.After(l.promised) && now.After(l.relied)
	})
	return ctx.Err()
}
