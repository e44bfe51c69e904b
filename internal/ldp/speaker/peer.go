package speaker

import (
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// peer is a configured LSR. The Speaker's lock must be held to call its methods or use its fields, except the atomic ones.
type peer struct {
	speaker   *Speaker
	id        pw.RouterID
	transport pw.RouterID
	timer     *time.Timer // calls step
	removed   bool

	// TCP MD5.
	password      string
	passwordSet   time.Time // a connection that arrived before this may be unsigned
	passwordError error     // why the kernel refused the password; while it is set, we allow no connection

	// Discovery.
	sequence     uint32    // our Configuration Sequence Number; a new one tells the peer that we have restarted
	backOffReset time.Time // the intervals between Hellos and between attempts grow from this time
	helloSent    time.Time
	helloError   error // why the last Hello could not be sent
	adjacency    *adjacency

	// Connection set-up.
	mayDialEarly bool // we may try one connection before the peer's first Hello has arrived
	attempt      *attempt
	attemptEnded time.Time     // when the last attempt failed
	backOff      time.Duration // the wait after a rejected Initialization (RFC 5036 §2.5.3)
	bucketFull   time.Time     // when the token bucket that limits new sessions is full again

	session *Session
	// restartSuspected is when the peer's Configuration Sequence Number changed while the session was up.
	// It is zero otherwise, and again once we know whether the session still works.
	restartSuspected time.Time
	stateLost        atomic.Bool // Peer.StateLost, until the first session is up

	// What Info reports.
	since           time.Time
	flaps, refusals uint64
	lastError       string
	sent, received  atomic.Uint64
}

func (s *Speaker) addPeer(c Peer) {
	id := c.Address
	now := time.Now()
	p := &peer{
		speaker:      s,
		id:           id,
		password:     c.Password,
		mayDialEarly: true,
		since:        now,
		sequence:     max(1, uint32(now.UnixMicro()/100)), // from the clock, so that it differs after a restart
	}
	p.stateLost.Store(c.StateLost)
	p.timer = time.AfterFunc(helloInterval, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		p.step()
	})
	if conflicting := s.transports[id]; conflicting != nil {
		conflicting.loseAdjacency("its transport address is now another peer's LSR ID")
	}
	s.peers[id] = p
	s.acquireMailbox(id)
	p.setTransport(id)
	p.resetBackOff()
	p.step()
}

func (p *peer) remove(why ending) {
	p.removed = true
	p.timer.Stop()
	p.disconnect(why)
	p.releaseTransport()
	delete(p.speaker.peers, p.id)
	p.speaker.releaseMailbox(p.id)
}

func (p *peer) setPassword(password string) {
	p.disconnect(ending{reason: "the password changed"})
	p.releaseTransport()
	p.password = password
	p.setTransport(p.transport)
	p.sequence++
	p.resetBackOff()
	p.step()
}

// setTransport makes addr the peer's transport address, and gives the listening socket the peer's password for it.
func (p *peer) setTransport(addr pw.RouterID) {
	p.transport = addr
	p.speaker.transports[addr] = p
	p.passwordError = nil
	if p.password != "" {
		p.passwordError = p.setListenerKey(p.password)
		p.passwordSet = time.Now()
	}
}

// releaseTransport undoes setTransport.
func (p *peer) releaseTransport() {
	delete(p.speaker.transports, p.transport)
	if p.password == "" || p.passwordError != nil || isClosed(p.speaker.closed) {
		return
	}
	if err := p.setListenerKey(""); err != nil && !errors.Is(err, unix.ENOENT) {
		p.speaker.config.Log.Warn("LDP cannot remove an old TCP MD5 password", "peer", p.id, "error", err)
	}
}

func (p *peer) setListenerKey(key string) error {
	return sockopt.Control(p.speaker.tcp, func(fd int) error { return sockopt.SetMD5(fd, p.transport.Addr(), key) })
}

// active reports whether we open the connection (RFC 5036 §2.5.2).
func (p *peer) active() bool { return p.speaker.config.RouterID > p.transport }

// resetBackOff makes the next Hello and connection attempt due at once, and repeats them at the shortest interval.
// If our SYN has gone unanswered for a while, it cancels that attempt so that a new one can start.
func (p *peer) resetBackOff() {
	p.backOffReset = time.Now()
	p.backOff = 0
	a := p.attempt
	if a != nil && a.dialled && a.state == nonExistent && time.Since(a.started) > minRetryInterval {
		p.cancelAttempt()
	}
}

// nextRetry returns when to repeat a Hello or an attempt, given the time of the last one. The first after a reset
// of the back-off is due almost at once. After that, the interval is a quarter of the time since the reset, up to limit.
func (p *peer) nextRetry(last time.Time, limit time.Duration) time.Time {
	if last.Before(p.backOffReset) {
		return last.Add(minHelloGap)
	}
	interval := max(last.Sub(p.backOffReset)/4, minRetryInterval)
	return last.Add(min(interval, limit))
}

// step does whatever is due for the peer, and sets the timer for the next deadline.
func (p *peer) step() {
	if p.removed {
		return
	}
	now := time.Now()
	reached := func(deadline time.Time) bool { return !deadline.After(now) }

	if a := p.adjacency; a != nil && reached(a.expiry()) {
		p.loseAdjacency("no Hello for " + a.hold.String())
	}
	if p.suspectsRestart() && reached(p.acknowledgeDeadline()) && p.session.acknowledgedSince(p.restartSuspected) {
		p.restartSuspected = time.Time{} // the peer's TCP still knows the connection, so the session stays
	}
	if at, wanted := p.nextDial(); wanted && reached(at) {
		p.sendHello() // the peer accepts the connection only if it has a Hello adjacency with us
		p.dial()
	}
	if reached(p.nextHello()) {
		p.sendHello()
	}
	p.timer.Reset(time.Until(p.nextDeadline(now)))
}

// nextDeadline returns the first time after now at which step may have something to do.
func (p *peer) nextDeadline(now time.Time) time.Time {
	next := now.Add(helloInterval)
	include := func(deadline time.Time) {
		if deadline.After(now) && deadline.Before(next) {
			next = deadline
		}
	}
	if p.adjacency != nil {
		include(p.adjacency.expiry())
	}
	if p.suspectsRestart() {
		include(p.acknowledgeDeadline())
	}
	if at, wanted := p.nextDial(); wanted {
		include(at)
	}
	include(p.nextHello())
	return next
}

// suspectsRestart reports whether there is a session whose far end may have gone.
func (p *peer) suspectsRestart() bool { return p.session != nil && !p.restartSuspected.IsZero() }

// acknowledgeDeadline returns when the peer's TCP must have acknowledged the KeepAlive that tests a suspected restart.
func (p *peer) acknowledgeDeadline() time.Time { return p.restartSuspected.Add(acknowledgeWithin) }

// disconnect ends the session and any attempt at one.
func (p *peer) disconnect(why ending) {
	p.cancelAttempt()
	if s := p.session; s != nil {
		s.end(why)
		p.sessionDown(s)
	}
}

// sessionUp makes s the peer's session. If there is one already, the peer has restarted, and we end the old one.
func (p *peer) sessionUp(s *Session) {
	p.disconnect(ending{reason: "the peer has restarted"})
	now := time.Now()
	if p.adjacency == nil {
		// We connected before the peer's first Hello. That Hello must now arrive within the hold time.
		p.adjacency = &adjacency{formed: now, lastHello: now, hold: helloHold}
	}
	p.session = s
	p.since = now
	p.lastError = ""
	p.backOff = 0
	p.bucketFull = later(p.bucketFull, now).Add(sessionGap)
	s.sendAddresses(ldp.TypeAddress, p.speaker.addresses)
	p.speaker.config.Log.Debug("LDP session is up", "peer", p.id)
}

// sessionDown records that s has ended, unless another session has replaced it.
func (p *peer) sessionDown(s *Session) {
	if p.session != s {
		return
	}
	p.session = nil
	p.restartSuspected = time.Time{}
	p.since = time.Now()
	p.lastError = s.ending().reason
	p.flaps++
	p.backOffReset = p.since
	p.speaker.config.Log.Debug("LDP session is down", "peer", p.id, "reason", p.lastError)
}

func (p *peer) countRefusal(reason string) {
	p.refusals++
	p.lastError = reason
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
