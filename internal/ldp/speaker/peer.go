package speaker

import (
	"errors"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// peer is a configured LSR. The Speaker's lock must be held to call its methods or use its fields, except the atomic ones.
type peer struct {
	speaker   *Speaker
	id        pw.RouterID
	config    Peer // with the defaults filled in
	transport pw.RouterID
	timer     *time.Timer // calls step
	removed   bool

	endpoint      *endpoint // the sockets on our local address; nil while they cannot be opened
	endpointError error

	// TCP MD5.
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

	session       *Session
	lastAddresses []netip.Addr // what the peer announced in its last session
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

// addPeer adds a peer. indexAddresses must follow.
func (s *Speaker) addPeer(c Peer) *peer {
	id := c.Address
	now := time.Now()
	p := &peer{
		speaker:      s,
		id:           id,
		config:       c,
		mayDialEarly: true,
		since:        now,
		sequence:     max(1, uint32(now.UnixMicro()/100)), // from the clock, so that it differs after a restart
	}
	p.stateLost.Store(c.StateLost)
	if c.LastTransport != 0 {
		p.lastAddresses = []netip.Addr{c.LastTransport.Addr()}
	}
	p.timer = time.AfterFunc(c.HelloInterval, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		p.step()
	})
	s.peers[id] = p
	s.acquireMailbox(id)
	return p
}

func (p *peer) remove(why ending) {
	p.removed = true
	p.timer.Stop()
	p.disconnect(why)
	p.releaseTransport()
	p.releaseEndpoint()
	delete(p.speaker.peers, p.id)
	p.speaker.releaseMailbox(p.id)
}

// openEndpoint gets the sockets on our local address. That fails while another daemon has LDP's port there.
func (p *peer) openEndpoint() {
	p.endpoint, p.endpointError = p.speaker.acquireEndpoint(p.config.LocalAddress)
	p.installPassword()
}

func (p *peer) releaseEndpoint() {
	if p.endpoint != nil {
		p.speaker.releaseEndpoint(p.endpoint)
		p.endpoint = nil
	}
}

// setTransport makes addr the peer's transport address.
func (p *peer) setTransport(addr pw.RouterID) {
	p.transport = addr
	p.speaker.transports[addr] = p
	p.installPassword()
}

// installPassword gives the listening socket the peer's password for its transport address.
func (p *peer) installPassword() {
	p.passwordError = nil
	if p.config.Password != "" && p.endpoint != nil {
		p.passwordError = p.setListenerKey(p.config.Password)
		p.passwordSet = time.Now()
	}
}

// releaseTransport undoes setTransport, if that has not been undone yet.
func (p *peer) releaseTransport() {
	if p.speaker.transports[p.transport] != p {
		return
	}
	delete(p.speaker.transports, p.transport)
	if p.config.Password == "" || p.endpoint == nil || p.passwordError != nil || isClosed(p.speaker.closed) {
		return
	}
	if err := p.setListenerKey(""); err != nil && !errors.Is(err, unix.ENOENT) {
		p.speaker.config.Log.Warn("LDP cannot remove an old TCP MD5 password", "peer", p.id, "error", err)
	}
}

func (p *peer) setListenerKey(key string) error {
	return sockopt.Control(p.endpoint.tcp, func(fd int) error { return sockopt.SetMD5(fd, p.transport.Addr(), key) })
}

// active reports whether we open the connection (RFC 5036 §2.5.2).
func (p *peer) active() bool { return p.config.LocalAddress > p.transport }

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

	if p.endpoint == nil {
		p.openEndpoint()
	}
	if p.adjacency != nil && reached(p.adjacencyExpiry()) {
		p.dropAdjacency("no Hello for " + p.hold().String())
		p.setTransport(p.config.helloTarget())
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
	next := now.Add(p.config.HelloInterval)
	include := func(deadline time.Time) {
		if deadline.After(now) && deadline.Before(next) {
			next = deadline
		}
	}
	if p.adjacency != nil {
		include(p.adjacencyExpiry())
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
		p.adjacency = &adjacency{formed: now, lastHello: now, proposedHold: defaultHold}
	}
	p.session = s
	p.since = now
	p.lastError = ""
	p.backOff = 0
	p.bucketFull = later(p.bucketFull, now).Add(sessionGap)
	p.announce()
	p.speaker.config.Log.Debug("LDP session is up", "peer", p.id)
}

// sessionDown records that s has ended, unless another session has replaced it.
func (p *peer) sessionDown(s *Session) {
	if p.session != s {
		return
	}
	p.session = nil
	p.lastAddresses = s.peerAddressList()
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
