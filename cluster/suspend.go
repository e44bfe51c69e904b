package cluster

import (
	"cmp"
	"errors"
	"math"
	"time"
)

// A Term whose leader has lost its quorum is suspended for up to Config.Hold. Its commits wait meanwhile.
// If the same member is elected again, and no other Term has begun, the Term resumes where it was.

// Forever is the [Config.Hold] with which only another member's leadership ends a suspended Term.
const Forever time.Duration = math.MaxInt64

var errReplaced = errors.New("another member has been elected")

// period is the part of a Term that lies within one Raft term.
type period struct {
	id    uint64 // It is the index of the entry that began it.
	claim claim
	// sequence is the number of the last entry that was given to Raft. Only Term.write uses it.
	sequence uint64

	// failedResumes has the Raft terms in which this member has since tried to resume. Their entries may have been committed after all.
	failedResumes []uint64

	resumed chan struct{} // It is closed when the next period has begun.
	applied uint64        // It is then the sequence number of this period's last entry that was applied.
}

func newPeriod(at position, serial uint64) *period {
	return &period{id: at.Term, claim: claim{at.RaftTerm, serial}, resumed: make(chan struct{})}
}

// Suspended reports whether the Term lasts although it cannot commit: this member has lost its quorum, or disks hang or are full.
// Another member may then be elected once [Term.Lease] has passed.
func (t *Term) Suspended() bool {
	return t.Err() == nil && t.obstacle() != nil
}

// obstacle returns what keeps the Term from committing, or nil. The only voter just waits for its disk.
func (t *Term) obstacle() error {
	c := t.c
	switch {
	case c.mustStopLeading():
		return errStalled
	case !c.leads(t.claim().RaftTerm):
		return errNoQuorum
	case t.stuck(2*c.timers.stall) && len(c.voters()) > 1:
		return errNotStored
	}
	return nil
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
	since, obstacle := t.noteSuspension()
	if obstacle == nil {
		return
	}
	// If the network works and no other member can be elected, only disks are at fault. A single machine would go on too.
	isUnopposed := c.hearsQuorum() && time.Now().Before(t.Lease())
	switch diskError := c.dir.store.recentFailure(c.timers.stall); {
	case diskError != nil && c.hold == 0:
		t.end(diskError)
	case c.hold == 0:
		t.end(obstacle)
	case c.isReplaced(t):
		t.end(cmp.Or(diskError, errReplaced))
	case time.Since(since) > c.hold && !isUnopposed:
		t.end(cmp.Or(diskError, obstacle))
	}
}

// isReplaced reports whether another member leads or is being elected. A member raises its Raft term only after a quorum has granted it pre-votes.
func (c *Cluster) isReplaced(t *Term) bool {
	othersTerm, _ := c.roster.highestRaftTerm() // It is read first, since this member's own election raises theirs too.
	return c.hasOtherLeader() || othersTerm > c.raft.CurrentTerm() || c.roster.latestLeader().Term > t.id()
}

// noteSuspension returns since when the Term has been suspended, and why. The cause is nil if it is not.
func (t *Term) noteSuspension() (since time.Time, cause error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	cause = t.obstacle()
	if cause == nil || t.Err() != nil {
		t.suspendedAt = time.Time{}
		return time.Time{}, nil
	}
	if t.suspendedAt.IsZero() {
		t.suspendedAt = time.Now()
		t.c.log.Warn("this member cannot commit, and keeps its term for now", "term", t.id(), "reason", cause)
	}
	return t.suspendedAt, cause
}

// resume continues a suspended Term. The caller holds the leadership lock.
func (c *Cluster) resume(t *Term) error {
	last := t.period.Load()
	raftTerm := c.raft.CurrentTerm()
	if !c.leads(raftTerm) {
		return errNoQuorum
	}
	at, err := c.commitBegin()
	if err != nil {
		last.failedResumes = append(last.failedResumes, raftTerm)
		last.failedResumes = last.failedResumes[max(0, len(last.failedResumes)-maxEndedTerms):]
		return err
	}
	before := c.fsm.endOfTermBefore(last.failedResumes)
	if before.Term != last.id {
		t.end(errReplaced)
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.suspendedAt = time.Time{}
	t.progress.Store(nil)
	t.period.Store(newPeriod(at, last.claim.Serial))
	last.applied = before.Sequence
	close(last.resumed)
	c.log.Info("the quorum is back, and this member carries on", "term", at.Term)
	return nil
}

// wasInterrupted reports whether a write failed only because its period is over.
func (t *Term) wasInterrupted(s *period, err error) bool {
	deposed := errors.Is(t.c.explain(err), errNoQuorum) || errors.Is(err, errFenced)
	return deposed && t.c.hold > 0 && !t.c.leads(s.claim.RaftTerm)
}
