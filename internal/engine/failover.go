package engine

import "time"

const (
	// massFaults path faults, each within quietTime of the last, start a mass
	// fail-over. It ends when no fault has come for quietTime.
	massFaults = 256
	quietTime  = 100 * time.Millisecond

	// A mass fail-over lasts maxFailoverTime at most, and cannot recur for
	// failoverPause. So a peer that flaps does not hold up all other work.
	maxFailoverTime = 500 * time.Millisecond
	failoverPause   = 2 * time.Second
)

// massFailover detects that many paths fail at once.
type massFailover struct {
	faults    int
	lastFault Time
	until     Time // The mass fail-over ends then, unless another fault comes.
	limit     Time // It ends then in any case.
}

// CountPathFault says that one path has been taken out of use.
func (e *Engine) CountPathFault() {
	f, now := &e.failover, e.Now()
	if now > f.lastFault+quietTime {
		f.faults = 0
	}
	f.faults++
	f.lastFault = now
	if f.faults < massFaults {
		return
	}
	if f.limit == 0 || now > f.limit+failoverPause {
		f.limit = now + maxFailoverTime
	}
	f.until = min(now+quietTime, f.limit)
}

// InMassFailover reports whether a mass fail-over is under way. Timers then wait for
// its end. So do batches and events, unless somebody waits for a commit.
func (e *Engine) InMassFailover() bool { return e.Now() < e.failover.until }

// MassFailoverEnd returns when the mass fail-over ends, unless more faults come.
func (e *Engine) MassFailoverEnd() Time { return e.failover.until }
