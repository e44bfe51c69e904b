package bfd

import (
	"fmt"
	"math/rand/v2"
	"time"
)

const (
	multiplier   = 3
	slowInterval = time.Second // the transmit interval while the session is not up (RFC 5880 §6.8.3)
	// minRecovery is the least time that a session gets to come up again after our own stall brought it down.
	minRecovery = 100 * time.Millisecond
)

// session is the state machine of RFC 5880 §6.8, in asynchronous mode. It has no socket and no clock.
//
// It adds one thing to the RFC. If our own process stalls, the session may go down although the
// path is good. That is reported as a failure only if the session does not recover soon after.
type session struct {
	state         state
	diagnostic    diagnostic
	discriminator uint32
	remote        packet // the peer's last packet; zero once the detection time has expired

	// We use one interval for both Desired Min TX and Required Min RX.
	configured time.Duration
	interval   time.Duration // what we advertise
	previous   time.Duration // what we advertised before the Poll Sequence; equal to interval outside one
	polling    bool

	lastReceived time.Time
	graceUntil   time.Time // if set, the detection time is extended to this, because we stalled ourselves
	lastSent     time.Time
	stallEnded   time.Time // when we last sent a packet much too late
	jitter       float64   // the fraction of the transmit interval to wait after lastSent
	sendNow      bool      // the packet's contents have changed, so it must not wait for the interval
	finalDue     bool      // the peer has sent a Poll that we have not answered

	failed bool      // see State.Failed
	failAt time.Time // if set, failed becomes true at this time, unless the session is up by then
	reason string
}

func newSession(interval time.Duration) *session {
	s := &session{
		state:         down,
		discriminator: 1 + rand.Uint32N(1<<32-1),
		sendNow:       true,
		reason:        "no BFD packet has been heard",
	}
	s.setInterval(interval)
	return s
}

// setInterval changes the interval at once, or through a Poll Sequence if the session is up.
func (s *session) setInterval(d time.Duration) {
	s.configured = d
	if s.state != up {
		s.interval = d
		s.previous = d
	}
}

// enter changes the session's state.
func (s *session) enter(next state, why diagnostic, reason string) {
	s.state = next
	s.diagnostic = why
	s.reason = reason
	s.sendNow = true
	// Coming up lowers the transmit interval from slowInterval, and such a change needs a Poll Sequence.
	s.polling = next == up
	s.setInterval(s.configured)
	if next == up || next == adminDown {
		s.clearFailure()
	}
}

func (s *session) clearFailure() {
	s.failed = false
	s.failAt = time.Time{}
}

// hasRemote reports whether we hold a packet from the peer. We forget it when the detection time expires.
func (s *session) hasRemote() bool { return s.remote.myDiscriminator != 0 }

func (s *session) transmitInterval() time.Duration {
	if s.state != up {
		return max(s.interval, slowInterval, s.remote.minRx)
	}
	return max(min(s.interval, s.previous), s.remote.minRx)
}

func (s *session) receiveInterval() time.Duration { return max(s.interval, s.previous, s.remote.minTx) }

func (s *session) detectionTime() time.Duration {
	return time.Duration(s.remote.multiplier) * s.receiveInterval()
}

// receive handles a packet from the peer (RFC 5880 §6.8.6).
func (s *session) receive(p *packet, now time.Time) {
	if p.yourDiscriminator != 0 && p.yourDiscriminator != s.discriminator {
		return
	}
	recovery := max(multiplier*s.transmitInterval(), minRecovery)
	weStalled := s.weAreLate(now) || now.Sub(s.stallEnded) < recovery
	s.remote = *p
	s.lastReceived = now
	s.graceUntil = time.Time{}

	if p.flags&final != 0 {
		s.polling = false
		s.previous = s.interval
	} else if s.state == up && !s.polling && s.configured != s.interval {
		// A packet without Final shows that the last Poll Sequence is over, so a new one may start (RFC 5880 §6.8.3).
		s.polling = true
		s.interval = s.configured
		s.sendNow = true
	}

	switch {
	case s.state == adminDown:
		return
	case p.state == adminDown:
		// This is not a failure of the path (RFC 5882 §3.2).
		if s.state != down {
			s.enter(down, neighborDown, "")
		}
		s.clearFailure()
		s.reason = "the peer has turned BFD off"
	case s.state == down && p.state == down:
		s.enter(initializing, s.diagnostic, "the peer is heard, but has not heard us")
	case s.state == down && p.state == initializing, s.state == initializing && p.state != down:
		s.enter(up, noDiagnostic, "")
	case s.state == up && p.state == down:
		s.enter(down, neighborDown, "the peer says that BFD is down: "+p.diagnostic.String())
		s.failAt = now
		if weStalled {
			s.failAt = now.Add(recovery)
		}
	}
	if p.flags&poll != 0 {
		s.finalDue = true
	}
}

// weAreLate reports whether we have sent nothing for nearly the peer's detection time.
func (s *session) weAreLate(now time.Time) bool {
	return s.state == up && s.sendsPeriodically() && now.Sub(s.lastSent) > (multiplier-1)*s.transmitInterval()
}

// sendsPeriodically reports whether we send periodic packets.
// The peer can stop them with a Required Min RX Interval of zero, or with Demand mode (RFC 5880 §6.8.7).
func (s *session) sendsPeriodically() bool {
	if !s.hasRemote() {
		return true
	}
	if s.remote.minRx == 0 {
		return false
	}
	demandMode := s.remote.flags&demand != 0 && s.state == up && s.remote.state == up
	return !demandMode || s.polling
}

// expire handles the timers that have expired. The caller must first read all the packets that have arrived.
func (s *session) expire(now time.Time) {
	if s.detectionExpired(now) {
		if s.graceUntil.IsZero() && s.weAreLate(now) {
			// Whatever stalled us may have stalled the peer too, so it gets one more interval.
			s.graceUntil = now.Add(s.receiveInterval())
			return
		}
		if s.state == up {
			s.failAt = now
		}
		if s.state == initializing || s.state == up {
			s.enter(down, detectionExpired, fmt.Sprintf("no BFD packet for %s", s.detectionTime()))
		}
		s.remote = packet{}
	}
	if !s.failAt.IsZero() && !now.Before(s.failAt) {
		s.failed = true
		s.failAt = time.Time{}
	}
}

func (s *session) detectionExpired(now time.Time) bool {
	return s.hasRemote() && !now.Before(s.detectionDeadline())
}

// detectionDeadline returns when the peer's next packet must have arrived.
func (s *session) detectionDeadline() time.Time {
	if !s.graceUntil.IsZero() {
		return s.graceUntil
	}
	return s.lastReceived.Add(s.detectionTime())
}

func (s *session) nextPeriodic() time.Time {
	return s.lastSent.Add(time.Duration(s.jitter * float64(s.transmitInterval())))
}

// transmit returns the next packet that is due, if any, and counts it as sent (RFC 5880 §6.8.7).
func (s *session) transmit(now time.Time) (p packet, due bool) {
	p = packet{
		diagnostic:        s.diagnostic,
		state:             s.state,
		multiplier:        multiplier,
		myDiscriminator:   s.discriminator,
		yourDiscriminator: s.remote.myDiscriminator,
		minTx:             s.interval,
		minRx:             s.interval,
	}
	if s.state != up {
		p.minTx = max(s.interval, slowInterval)
	}
	if s.finalDue {
		s.finalDue = false
		p.flags = final
		return p, true
	}
	periodicDue := s.sendsPeriodically() && !now.Before(s.nextPeriodic())
	if !s.sendNow && !periodicDue {
		return p, false
	}
	if s.polling {
		p.flags = poll
	}
	if !s.sendNow && s.weAreLate(now) {
		s.stallEnded = now
	}
	s.lastSent = now
	s.sendNow = false
	s.jitter = 0.75 + 0.15*rand.Float64()
	return p, true
}

// wait returns the time until the next timer expires, or limit if that is less.
func (s *session) wait(now time.Time, limit time.Duration) time.Duration {
	if s.sendsPeriodically() {
		limit = min(limit, s.nextPeriodic().Sub(now))
	}
	if s.hasRemote() {
		limit = min(limit, s.detectionDeadline().Sub(now))
	}
	if !s.failAt.IsZero() {
		limit = min(limit, s.failAt.Sub(now))
	}
	return limit
}
