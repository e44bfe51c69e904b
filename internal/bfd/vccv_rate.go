package bfd

import (
	"math/bits"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// The data plane hands the daemon 2,000 packets a second from each peer, in bursts of 256, and drops the rest.
// Sessions that together sent more would fail each other, so their intervals grow with their number.
// The far end obeys that, since it is our Required Min RX Interval (RFC 5880 §6.8.7).
const (
	// Each session through a peer adds this to the shortest interval of them all. That makes 500 packets
	// a second before jitter, and leaves room for changes of state, pings, statuses and the tunnel echo.
	intervalPerPeerSession = 2 * time.Millisecond
	// Each session of the PE adds this to the shortest interval of them all, which bounds the daemon's work.
	intervalPerSession = 250 * time.Microsecond

	// Many sessions may have a packet due at once, as after a start or a stall. So we also space what we send to a peer.
	establishedGap   = time.Millisecond
	establishedBurst = 100
	startingGap      = 2 * time.Millisecond
	startingBurst    = 50
)

// share is what the sessions through one peer have in common.
type share struct {
	sessions int
	floor    time.Duration // the shortest interval that their number allows
	// Sessions that are not up have a queue of their own, so that they cannot delay those that are.
	established, starting pacer
}

// pacer gives out times at which to send.
type pacer struct{ idle time.Time }

// reserve returns the first free time, which is now unless a whole burst has just been sent.
func (q *pacer) reserve(now time.Time, gap time.Duration, burst int) time.Time {
	q.idle = later(q.idle, now).Add(gap)
	return later(now, q.idle.Add(-time.Duration(burst)*gap))
}

// takeTurn reports whether the session may send a packet now. If not, its turn is set to when it may.
func (p *path) takeTurn(now time.Time) bool {
	switch {
	case !p.turn.IsZero():
	case p.state == up || p.state == adminDown:
		p.turn = p.share.established.reserve(now, establishedGap, establishedBurst)
	default:
		p.turn = p.share.starting.reserve(now, startingGap, startingBurst)
	}
	if now.Before(p.turn) {
		return false
	}
	p.turn = time.Time{}
	return true
}

func (v *VCCV) joinShare(p *path, peer pw.RouterID) {
	if v.shares[peer] == nil {
		v.shares[peer] = &share{}
	}
	p.share = v.shares[peer]
	p.share.sessions++
}

func (v *VCCV) leaveShare(p *path) {
	p.share.sessions--
	if p.share.sessions == 0 {
		delete(v.shares, p.config.Peer)
	}
}

// shareOut gives the sessions new intervals, if their number has changed enough.
func (v *VCCV) shareOut(now time.Time) {
	floor := time.Duration(roundUp(len(v.byID))) * intervalPerSession
	changed := floor != v.floor
	v.floor = floor
	for _, s := range v.shares {
		floor := time.Duration(roundUp(s.sessions)) * intervalPerPeerSession
		changed = changed || floor != s.floor
		s.floor = floor
	}
	if !changed {
		return
	}
	for _, p := range v.byID {
		interval := v.allowedInterval(p)
		if interval == p.configured {
			continue
		}
		p.setInterval(interval)
		if p.verdict == pw.Undecided && p.config.Expected {
			p.failAt = later(p.failAt, p.startDeadline(now))
		}
		v.timers.set(p, now)
	}
}

// roundUp rounds a number up to three significant bits, so that not every new session changes the intervals of all.
func roundUp(n int) int {
	step := 1 << max(bits.Len(uint(n))-3, 0)
	return (n + step - 1) / step * step
}

func (v *VCCV) allowedInterval(p *path) time.Duration {
	return min(max(p.config.Interval, p.share.floor, v.floor, time.Millisecond), time.Hour)
}

// lengthened returns the session's interval if that is longer than the configured one, or else zero.
func (p *path) lengthened() time.Duration {
	if p.configured > p.config.Interval {
		return p.configured
	}
	return 0
}
