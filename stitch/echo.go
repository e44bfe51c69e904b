package stitch

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// echoGrace is the least time that a peer gets for its first answer, and a tunnel to find a next hop.
	echoGrace = time.Second
	// firstLook is how soon after a probe we look for an answer that something is waiting for.
	firstLook = 10 * time.Millisecond
	// minDwell is the least time that a failed echo stays on each of several next hops. It doubles after every
	// movesPerDwell moves, at most maxDoublings times, so that a next hop with a long round trip is found too.
	minDwell      = 100 * time.Millisecond
	movesPerDwell = 8
	maxDoublings  = 3
)

// instant is a reading of a monotonic clock. Zero means that there is none.
type instant = time.Duration

// echoFailure says why the tunnel echo has failed.
type echoFailure uint8

const (
	noFailure  echoFailure = iota
	unanswered             // Probes have left, and none has come back.
	unsent                 // No probe could leave.
)

// echo holds the rules of the tunnel echo for one peer. It has no socket and no clock. At each wake-up its
// owner calls woke, then answered if there is a new answer, then judge, then sent or blocked if a probe is due, and last sleep.
type echo struct {
	interval time.Duration
	grace    time.Duration // for the first answer, if it is more than echoGrace
	verdict  pw.Verdict
	failure  echoFailure

	nextProbe instant
	lastProbe instant // when the last probe left
	wakeAt    instant // when we asked to be woken

	misses        int     // the probes that have left since the last answer, up to pw.DetectMultiplier
	answerBy      instant // when the last of those misses has had long enough
	extended      bool    // answerBy has been put off once, because we were stalled
	firstAnswerBy instant // when the grace for the first answer ends
	sendBy        instant // while probes cannot leave, when that becomes a failure

	moves   int     // how often this failure has asked for another next hop
	leaveAt instant // when it asks again; zero until a probe has tried this next hop
}

// woke discounts the time for which the process or the whole machine did not run.
func (e *echo) woke(now instant) {
	late := now - e.wakeAt
	if e.wakeAt == 0 || late <= e.interval/2 {
		return
	}
	if e.firstAnswerBy != 0 {
		e.firstAnswerBy += late
	}
	if e.sendBy != 0 {
		e.sendBy += late
	}
	// The kernel may have stood still too, with answers in its queues.
	// They get more time only once, or a machine that is always busy would find no failure.
	if e.answerBy != 0 && !e.extended {
		e.answerBy = max(e.answerBy, now+e.interval/2)
		e.extended = true
	}
}

// answered notes an answer to any probe, not only to the last. So a round trip may take longer than the interval.
func (e *echo) answered() {
	*e = echo{interval: e.interval, verdict: pw.Working, nextProbe: e.nextProbe, lastProbe: e.lastProbe}
}

// judge makes the verdict Failed if a deadline has passed. Only an answer changes it again.
func (e *echo) judge(now instant) {
	deadline, failure := e.deadline()
	if failure != noFailure && now >= deadline {
		e.verdict = pw.Failed
		e.failure = failure
		e.leaveAt = now
	}
}

// deadline returns when and why the echo will fail if nothing else happens.
func (e *echo) deadline() (instant, echoFailure) {
	switch {
	case e.verdict == pw.Failed:
		return 0, noFailure
	case e.answerBy != 0:
		return max(e.answerBy, e.firstAnswerBy), unanswered
	case e.sendBy != 0:
		return e.sendBy, unsent
	}
	return 0, noFailure
}

func (e *echo) probeDue(now instant) bool { return now >= e.nextProbe }

// sent notes that a probe has left. longDwell is the toss of a coin: both ends try their
// next hops at the same time, and in lockstep they might never be on good ones together.
func (e *echo) sent(now instant, longDwell bool) {
	e.schedule(now)
	e.lastProbe = now
	e.sendBy = 0
	if e.verdict == pw.Undecided && e.firstAnswerBy == 0 {
		e.firstAnswerBy = now + max(e.grace, echoGrace)
	}
	e.misses = min(e.misses+1, pw.DetectMultiplier)
	if e.misses == pw.DetectMultiplier && e.answerBy == 0 {
		e.answerBy = now + e.interval/2
	}
	if e.verdict == pw.Failed && e.leaveAt == 0 {
		e.leaveAt = now + e.dwell(longDwell)
	}
}

func (e *echo) dwell(long bool) time.Duration {
	dwell := max(e.interval, minDwell<<min(e.moves/movesPerDwell, maxDoublings))
	if long {
		return 2 * dwell
	}
	return dwell
}

// blocked notes that a probe was due and could not leave.
func (e *echo) blocked(now instant) {
	e.schedule(now)
	if e.sendBy == 0 {
		e.sendBy = now + max(echoGrace, pw.DetectMultiplier*e.interval)
	}
	if e.verdict == pw.Failed && e.leaveAt == 0 {
		e.leaveAt = e.nextProbe
	}
}

// schedule puts the next probe on a multiple of the interval, so that peers share a wake-up.
// It is at least half an interval away, so the probes that a stall has missed are not made up for.
func (e *echo) schedule(now instant) {
	earliest := now + e.interval/2
	e.nextProbe = earliest - earliest%e.interval + e.interval
}

// restartOnNewHop makes a probe due at once, and gives the next hop its whole dwell.
func (e *echo) restartOnNewHop() {
	e.nextProbe = 0
	e.leaveAt = 0
}

// setInterval takes effect with a probe that is due at once.
func (e *echo) setInterval(interval time.Duration) {
	if interval != e.interval {
		e.interval = interval
		e.nextProbe = 0
	}
}

// leaveDue reports whether the tunnel should try another next hop. The owner then calls askedToLeave.
func (e *echo) leaveDue(now instant) bool { return e.leaveAt != 0 && now >= e.leaveAt }

func (e *echo) askedToLeave() {
	e.leaveAt = 0
	e.moves++
}

// sleep returns when the owner must wake next. With unconfirmed, the next hop is waiting for an answer whatever the verdict.
func (e *echo) sleep(now instant, unconfirmed bool) instant {
	e.wakeAt = e.nextProbe
	if deadline, failure := e.deadline(); failure != noFailure {
		e.wakeAt = min(e.wakeAt, deadline)
	}
	if e.leaveAt != 0 {
		e.wakeAt = min(e.wakeAt, e.leaveAt)
	}
	// An answer wakes nobody. While one would be news, we look for it at doubling distances from the probe.
	if e.misses > 0 && (e.verdict != pw.Working || unconfirmed) {
		e.wakeAt = min(e.wakeAt, now+max(firstLook, now-e.lastProbe))
	}
	return e.wakeAt
}
