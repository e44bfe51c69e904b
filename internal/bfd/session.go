package bfd

import (
	"fmt"
	"math/rand/v2"
	"time"
)

const (
	multiplier   = 3
	slowInterval = time.Second // while the session is not up (RFC 5880 §6.8.3)
	// minExcuse is the least time that a session gets to come back after our own stall brought it down.
	minExcuse = 100 * time.Millisecond
)

// session is the state machine of RFC 5880 §6.8, in asynchronous mode. It has no socket and no clock.
type session struct {
	state         state
	diagnostic    diagnostic
	discriminator uint32
	remote        packet // the last one, or zero after the detection time

	wanted   time.Duration // as configured
	interval time.Duration // as advertised
	agreed   time.Duration // as advertised before the Poll Sequence, if there is one
	polling  bool

	heard   time.Time
	reprise time.Time // the end of the grace that our own lateness gave the peer
	sent    time.Time
	stalled time.Time // when we last spoke again after too long a silence
	jitter  float64
	urgent  bool // the next packet would differ from the last
	owed    bool // a Final

	failed bool
	failAt time.Time // when it will count as failed, unless it is up by then
	reason string
}

func newSession(interval time.Duration) *session {
	s := &session{state: down, discriminator: 1 + rand.Uint32N(1<<32-1), urgent: true, reason: "no BFD packet has been heard"}
	s.setInterval(interval)
	return s
}

// setInterval takes effect at once, or through a Poll Sequence if the session is up.
func (s *session) setInterval(d time.Duration) {
	if s.wanted = d; s.state != up {
		s.interval, s.agreed = d, d
	}
}

func (s *session) enter(next state, why diagnostic, reason string) {
	s.state, s.diagnostic, s.reason, s.urgent = next, why, reason, true
	s.polling = next == up // the transmit interval falls from slowInterval
	s.setInterval(s.wanted)
	if next == up || next == adminDown {
		s.failed, s.failAt = false, time.Time{}
	}
}

func (s *session) transmitInterval() time.Duration {
	if s.state != up {
		return max(s.interval, slowInterval, s.remote.minRx)
	}
	return max(min(s.interval, s.agreed), s.remote.minRx)
}

func (s *session) receiveInterval() time.Duration { return max(s.interval, s.agreed, s.remote.minTx) }

func (s *session) detectionTime() time.Duration {
	return time.Duration(s.remote.multiplier) * s.receiveInterval()
}

// receive follows RFC 5880 §6.8.6.
func (s *session) receive(p *packet, now time.Time) {
	if p.yours != 0 && p.yours != s.discriminator {
		return
	}
	excuse := max(multiplier*s.transmitInterval(), minExcuse)
	ourFault := s.overdue(now) || now.Sub(s.stalled) < excuse
	s.remote, s.heard, s.reprise = *p, now, time.Time{}
	if p.flags&final != 0 {
		s.polling, s.agreed = false, s.interval
	} else if s.state == up && !s.polling && s.wanted != s.interval { // the last Final is behind us (§6.8.3)
		s.polling, s.interval, s.urgent = true, s.wanted, true
	}
	switch {
	case s.state == adminDown:
		return
	case p.state == adminDown: // no failure of the path (RFC 5882 §3.2)
		if s.state != down {
			s.enter(down, neighborDown, "")
		}
		s.failed, s.failAt, s.reason = false, time.Time{}, "the peer has turned BFD off"
	case s.state == down && p.state == down:
		s.enter(initializing, s.diagnostic, "the peer is heard, but has not heard us")
	case s.state == down && p.state == initializing, s.state == initializing && p.state != down:
		s.enter(up, noDiagnostic, "")
	case s.state == up && p.state == down:
		s.enter(down, neighborDown, "the peer says that BFD is down: "+p.diagnostic.String())
		if s.failAt = now; ourFault {
			s.failAt = now.Add(excuse)
		}
	}
	s.owed = s.owed || p.flags&poll != 0
}

// overdue reports whether we have been silent for nearly as long as the peer waits.
func (s *session) overdue(now time.Time) bool {
	return s.state == up && s.periodic() && now.Sub(s.sent) > (multiplier-1)*s.transmitInterval()
}

func (s *session) periodic() bool {
	if s.remote.mine == 0 {
		return true
	}
	return s.remote.minRx != 0 && (s.remote.flags&demand == 0 || s.state != up || s.remote.state != up || s.polling)
}

// expire runs the timers that are due. The caller has read all that the peer has sent.
func (s *session) expire(now time.Time) {
	if s.remote.mine != 0 && !now.Before(s.expiry()) {
		if s.reprise.IsZero() && s.overdue(now) { // the peer may have been paused with us
			s.reprise = now.Add(s.receiveInterval())
			return
		}
		if s.state == up {
			s.failAt = now
		}
		if s.state > down {
			s.enter(down, detectionExpired, fmt.Sprintf("no BFD packet for %s", s.detectionTime()))
		}
		s.remote = packet{}
	}
	if !s.failAt.IsZero() && !now.Before(s.failAt) {
		s.failed, s.failAt = true, time.Time{}
	}
}

func (s *session) expiry() time.Time {
	if !s.reprise.IsZero() {
		return s.reprise
	}
	return s.heard.Add(s.detectionTime())
}

func (s *session) nextPeriodic() time.Time {
	return s.sent.Add(time.Duration(s.jitter * float64(s.transmitInterval())))
}

// transmit returns the next packet that is due, if any (RFC 5880 §6.8.7).
func (s *session) transmit(now time.Time) (p packet, due bool) {
	p = packet{
		diagnostic: s.diagnostic, state: s.state, multiplier: multiplier,
		mine: s.discriminator, yours: s.remote.mine, minTx: s.interval, minRx: s.interval,
	}
	if s.state != up {
		p.minTx = max(s.interval, slowInterval)
	}
	if s.owed {
		s.owed, p.flags = false, final
		return p, true
	}
	if !s.urgent && (!s.periodic() || now.Before(s.nextPeriodic())) {
		return p, false
	}
	if s.polling {
		p.flags = poll
	}
	if !s.urgent && s.overdue(now) {
		s.stalled = now
	}
	s.sent, s.urgent, s.jitter = now, false, 0.75+0.15*rand.Float64()
	return p, true
}

// wait returns the time until a timer is due, or limit if that is sooner.
func (s *session) wait(now time.Time, limit time.Duration) time.Duration {
	if s.periodic() {
		limit = min(limit, s.nextPeriodic().Sub(now))
	}
	if s.remote.mine != 0 {
		limit = min(limit, s.expiry().Sub(now))
	}
	if !s.failAt.IsZero() {
		limit = min(limit, s.failAt.Sub(now))
	}
	return limit
}
