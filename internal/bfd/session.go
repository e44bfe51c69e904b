package bfd

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const (
	multiplier   = 3
	slowInterval = time.Second // the transmit interval while the session is not up (RFC 5880 §6.8.3)
	// minRecovery is the least time that a session gets to come up again after our own stall brought it down.
	minRecovery = 100 * time.Millisecond
	// discardMemory is how long a discarded packet is given as the reason why the session is not up.
	discardMemory = 10 * time.Second
)

// These are the reasons why a session is not up, besides a failure and a discarded packet.
const (
	reasonSilent    = "the peer is silent: no BFD packet has been heard from it"
	reasonOneSided  = "the session is one-sided: we hear the peer, but it does not hear us"
	reasonTurnedOff = "the peer has turned BFD off"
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

	verdict pw.Verdict
	failure string    // why the verdict is Failed, or will be at failAt; it does not change while the verdict stands
	failAt  time.Time // if set, the verdict becomes Failed at this time, unless the session is up by then
	reason  string    // why the session is not up

	discarded   error // why the peer's last packet was discarded, if it was
	discardedAt time.Time
}

func newSession(interval time.Duration) *session {
	s := &session{
		state:         down,
		discriminator: 1 + rand.Uint32N(1<<32-1),
		sendNow:       true,
		reason:        reasonSilent,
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
	switch next {
	case up:
		s.decide(pw.Working)
	case adminDown:
		s.decide(pw.TurnedOff)
	case down, initializing:
	}
}

// decide sets the verdict, and cancels a failure that was still to come.
func (s *session) decide(v pw.Verdict) {
	s.verdict = v
	s.failAt = time.Time{}
}

// expectUpBy makes it a failure if a session that has no verdict yet is not up at the deadline.
func (s *session) expectUpBy(deadline time.Time) {
	if s.verdict == pw.Undecided && s.failAt.IsZero() {
		s.failAt = deadline
	}
}

// stopExpecting undoes expectUpBy, unless the session has failed already.
func (s *session) stopExpecting() {
	if s.verdict == pw.Undecided {
		s.failAt = time.Time{}
	}
}

// lose takes down a session that was up. That is a failure unless it is up again by failAt.
func (s *session) lose(why diagnostic, reason string, failAt time.Time) {
	s.enter(down, why, reason)
	s.failure = reason
	s.failAt = failAt
}

// discard notes why a packet from the peer could not be used.
func (s *session) discard(why error, now time.Time) {
	s.discarded = why
	s.discardedAt = now
}

// whyNotUp returns the best explanation that we have at present.
func (s *session) whyNotUp() string {
	if s.discarded != nil && !s.hasRemote() {
		return s.discarded.Error()
	}
	return s.reason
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
		s.discard(errOtherSession, now)
		return
	}
	recovery := max(multiplier*s.transmitInterval(), minRecovery)
	weStalled := s.weAreLate(now) || now.Sub(s.stallEnded) < recovery
	s.remote = *p
	s.lastReceived = now
	s.graceUntil = time.Time{}
	s.discarded = nil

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
		s.decide(pw.TurnedOff)
		s.reason = reasonTurnedOff
	case s.state == down && p.state == down:
		s.enter(initializing, s.diagnostic, reasonOneSided)
	case s.state == down && p.state == initializing, s.state == initializing && p.state != down:
		s.enter(up, noDiagnostic, "")
	case s.state == up && p.state == down:
		failAt := now
		if weStalled {
			failAt = now.Add(recovery)
		}
		s.lose(neighborDown, p.diagnostic.reason(), failAt)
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
		switch s.state {
		case up:
			// A peer that went down during our stall sends slowly, and a full buffer may have lost the packet that said so.
			recovered := s.stallEnded.Add(max(2*s.detectionTime(), minRecovery))
			s.lose(detectionExpired, fmt.Sprintf("no BFD packet for %s", s.detectionTime()), later(now, recovered))
		case initializing:
			s.enter(down, detectionExpired, reasonSilent)
		case down, adminDown:
		}
		s.remote = packet{}
	}
	if s.discarded != nil && now.Sub(s.discardedAt) > discardMemory {
		s.discarded = nil
	}
	if !s.failAt.IsZero() && !now.Before(s.failAt) {
		s.fail(now)
	}
}

// fail gives the verdict on a session that is not up in time.
func (s *session) fail(now time.Time) {
	if s.verdict == pw.Undecided {
		// The peer cannot answer packets that we did not send, so after our own stall it gets more time.
		if !s.lastSent.IsZero() && now.Sub(s.lastSent) > 2*s.transmitInterval() {
			s.failAt = now.Add(multiplier * slowInterval)
			return
		}
		s.failure = s.whyNotUp()
	}
	s.decide(pw.Failed)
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

func (s *session) hasPacketDue(now time.Time) bool {
	periodicDue := s.sendsPeriodically() && !now.Before(s.nextPeriodic())
	return s.finalDue || s.sendNow || periodicDue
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
	if !s.hasPacketDue(now) {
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
	return s.waitToExpire(now, limit)
}

// waitToExpire is wait without the timer for the next packet.
func (s *session) waitToExpire(now time.Time, limit time.Duration) time.Duration {
	if s.hasRemote() {
		limit = min(limit, s.detectionDeadline().Sub(now))
	}
	if !s.failAt.IsZero() {
		limit = min(limit, s.failAt.Sub(now))
	}
	return limit
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
