package cluster

import (
	"errors"
	"math"
	"time"

	"github.com/hashicorp/raft"
)

// A Term whose leader has lost its quorum is suspended for up to Config.Hold. Its commits wait meanwhile.
// If the same member is elected again, and no other Term has begun, the Term resumes where it was.

// Forever is the [Config.Hold] with which only another member's leadership ends a suspended Term.
const Forever time.Duration = math.MaxInt64

var errReplaced = errors.New("another member has been elected")

// stretch is the part of a Term that lies within one Raft term.
type stretch struct {
	id    uint64 // It is the index of the entry that began it.
	claim claim
	// sequence is the number of the last entry that was given to Raft. Only Term.write uses it.
	sequence uint64

	resumed chan struct{} // It is closed when the next stretch has begun.
	applied uint64        // It is then the sequence number of this stretch's last entry that was applied.
}

func newStretch(at position, serial uint64) *stretch {
	return &stretch{id: at.Term, claim: claim{at.RaftTerm, serial}, resumed: make(chan struct{})}
}

// Suspended reports whether the Term lasts although this member has lost its quorum, or its disk has stalled.
// Another member may then be elected once [Term.Lease] has passed.
func (t *Term) Suspended() bool {
	return t.Err() == nil && (!t.c.leads(t.claim().RaftTerm) || t.c.mustStopLeading())
}

// suspendedTerm returns this member's Term if that is suspended, or else nil.
func (c *Cluster) suspendedTerm() *Term {
	if t := c.term.Load(); t != nil && t.Suspended() {
		return t
	}
	return nil
}

// checkSuspendedTerm ends a suspended Term that cannot resume, or has waited long enough.
func (c *Cluster) checkSuspendedTerm() {
	t := c.term.Load()
	if t == nil {
		return
	}
	since, suspended := t.noteSuspension()
	if !suspended {
		return
	}
	cause := c.explain(raft.ErrLeadershipLost)
	diskFailed := !errors.Is(cause, errNoQuorum)
	if c.mustStopLeading() {
		cause = errStalled
	}
	switch {
	case c.hold == 0, diskFailed:
		t.end(cause)
	case c.isReplaced(t):
		t.end(errReplaced)
	case time.Since(since) > c.hold:
		t.end(cause)
	}
}

// isReplaced reports whether another member leads, or has a quorum's pre-votes. Only those let a member raise its Raft term.
func (c *Cluster) isReplaced(t *Term) bool {
	othersTerm := c.roster.highestRaftTerm() // It is read first, since this member's own election raises theirs too.
	return c.hasOtherLeader() || othersTerm > c.raft.CurrentTerm() || c.roster.latestLeader().Term > t.id()
}

// noteSuspension returns whether the Term is suspended, and since when.
func (t *Term) noteSuspension() (since time.Time, suspended bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.Suspended() {
		t.suspendedAt = time.Time{}
		return time.Time{}, false
	}
	if t.suspendedAt.IsZero() {
		t.suspendedAt = time.Now()
		t.c.log.Warn("the quorum is lost, and this member waits to be elected again", "term", t.id())
	}
	return t.suspendedAt, true
}

// resume continues a suspended Term. The caller holds the leadership lock.
func (c *Cluster) resume(t *Term) error {
	at, err := c.commitBegin()
	if err != nil {
		return err
	}
	last := t.stretch.Load()
	before := c.fsm.endOfPreviousTerm()
	if before.Term != last.id {
		t.end(errReplaced)
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.suspendedAt = time.Time{}
	t.progress = time.Time{}
	t.stretch.Store(newStretch(at, last.claim.Serial))
	last.applied = before.Sequence
	close(last.resumed)
	c.log.Info("the quorum is back, and this member carries on", "term", at.Term)
	return nil
}

// wasInterrupted reports whether a write failed only because its stretch is over.
func (t *Term) wasInterrupted(s *stretch, err error) bool {
	deposed := errors.Is(t.c.explain(err), errNoQuorum) || errors.Is(err, errFenced)
	return deposed && t.c.hold > 0 && !t.c.leads(s.claim.RaftTerm)
}
