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

// peer is a configured LSR. Its fields and methods are under the Speaker's lock, the atomic ones aside.
type peer struct {
	speaker   *Speaker
	id        pw.RouterID
	transport pw.RouterID
	timer     *time.Timer // calls step
	removed   bool

	password string
	keyed    time.Time // connections from before this may be unsigned
	keyFault error     // the kernel refused the password, so nothing may connect

	sequence  uint32 // our Configuration Sequence Number: a new one tells the peer that we have restarted
	hurried   time.Time
	greeted   time.Time
	sendFault error
	adjacency *adjacency

	guess     bool // we may try one connection before any Hello is heard
	attempt   *attempt
	attempted time.Time // when the last one ended
	backOff   time.Duration
	paidUntil time.Time // each session costs sessionGap
	session   *Session
	doubted   time.Time // when the peer seemed to restart under its session

	since           time.Time
	flaps, refusals uint64
	lastError       string
	sent, received  atomic.Uint64
	fresh           atomic.Bool // until its first session
}

func (s *Speaker) addPeer(c Peer) {
	id, now := c.Address, time.Now()
	p := &peer{speaker: s, id: id, password: c.Password, guess: true, since: now, sequence: max(1, uint32(now.UnixMicro()/100))}
	p.fresh.Store(c.Fresh)
	p.timer = time.AfterFunc(helloInterval, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		p.step()
	})
	if squatter := s.transports[id]; squatter != nil {
		squatter.loseAdjacency("its transport address is now another peer's LSR ID")
	}
	s.peers[id] = p
	s.enterLane(id)
	p.setTransport(id)
	p.hurry()
	p.step()
}

func (p *peer) remove(why ending) {
	p.removed = true
	p.timer.Stop()
	p.disconnect(why)
	p.releaseTransport()
	delete(p.speaker.peers, p.id)
	p.speaker.leaveLane(p.id)
}

func (p *peer) setPassword(password string) {
	p.disconnect(ending{reason: "the password changed"})
	p.releaseTransport()
	p.password = password
	p.setTransport(p.transport)
	p.sequence++
	p.hurry()
	p.step()
}

// setTransport lets connections from addr in, with the peer's password.
func (p *peer) setTransport(addr pw.RouterID) {
	p.transport, p.speaker.transports[addr], p.keyFault = addr, p, nil
	if p.password != "" {
		p.keyFault, p.keyed = p.setListenerKey(p.password), time.Now()
	}
}

func (p *peer) releaseTransport() {
	delete(p.speaker.transports, p.transport)
	if p.password == "" || p.keyFault != nil || isClosed(p.speaker.closed) {
		return
	}
	if err := p.setListenerKey(""); err != nil && !errors.Is(err, unix.ENOENT) {
		p.speaker.config.Log.Warn("LDP keeps an old password", "peer", p.id, "error", err)
	}
}

func (p *peer) setListenerKey(key string) error {
	return sockopt.Control(p.speaker.tcp, func(fd int) error { return sockopt.SetMD5(fd, p.transport.Addr(), key) })
}

// active reports whether we open the connection (RFC 5036 §2.5.2).
func (p *peer) active() bool { return p.speaker.config.RouterID > p.transport }

// hurry starts the Hellos and the attempts afresh.
func (p *peer) hurry() {
	p.hurried, p.backOff = time.Now(), 0
	if a := p.attempt; a != nil && a.state == nonExistent && a.dialled && time.Since(a.started) > firstRetry {
		p.abandon()
	}
}

// after returns when to repeat what was last done at last: at once if we
// have hurried since, and then at intervals that grow up to limit.
func (p *peer) after(last time.Time, limit time.Duration) time.Time {
	if last.Before(p.hurried) {
		return last.Add(minHelloGap)
	}
	return last.Add(min(max(last.Sub(p.hurried)/4, firstRetry), limit))
}

// step does what is due, and sets the timer for what comes next.
func (p *peer) step() {
	if p.removed {
		return
	}
	now := time.Now()
	next := now.Add(helloInterval)
	due := func(t time.Time) bool {
		if t.After(now) && t.Before(next) {
			next = t
		}
		return !t.After(now)
	}
	if a := p.adjacency; a != nil && due(a.heard.Add(a.hold)) {
		p.loseAdjacency("no Hello for " + a.hold.String())
	}
	if p.session != nil && !p.doubted.IsZero() && due(p.doubted.Add(acknowledgeWithin)) && p.session.acknowledgedSince(p.doubted) {
		p.doubted = time.Time{}
	}
	if at, wanted := p.nextDial(); wanted && due(at) {
		p.greet() // so that the peer has an adjacency for the connection
		p.dial()
	}
	if due(p.nextHello()) {
		p.greet()
		due(p.nextHello())
	}
	p.timer.Reset(time.Until(next))
}

// disconnect ends the session and any attempt at one.
func (p *peer) disconnect(why ending) {
	p.abandon()
	if s := p.session; s != nil {
		s.end(why)
		p.lost(s)
	}
}

// adopt makes s the session. One that it replaces belonged to the peer's earlier life.
func (p *peer) adopt(s *Session) {
	p.disconnect(ending{reason: "the peer has restarted"})
	now := time.Now()
	if p.adjacency == nil { // a guess was right, and Hellos must now follow
		p.adjacency = &adjacency{formed: now, heard: now, hold: helloHold}
	}
	p.session, p.since, p.lastError, p.backOff = s, now, "", 0
	p.paidUntil = later(p.paidUntil, now).Add(sessionGap)
	s.announce(ldp.TypeAddress, p.speaker.addresses)
	p.speaker.config.Log.Debug("LDP session is up", "peer", p.id)
}

// lost notes that s has ended.
func (p *peer) lost(s *Session) {
	if p.session != s {
		return
	}
	p.session, p.doubted, p.since, p.lastError = nil, time.Time{}, time.Now(), s.ending().reason
	p.flaps++
	p.hurried = p.since
	p.speaker.config.Log.Debug("LDP session is down", "peer", p.id, "reason", p.lastError)
}

func (p *peer) refuse(reason string) {
	p.refusals++
	p.lastError = reason
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
