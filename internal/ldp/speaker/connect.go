package speaker

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// attempt is a TCP connection that is being opened or initialized. A peer has at most one.
type attempt struct {
	dialled  bool // we opened it, in the active role
	started  time.Time
	state    state
	cancel   context.CancelFunc
	adjacent chan struct{} // closed once the peer has a Hello adjacency
}

func (p *peer) cancelAttempt() {
	if p.attempt != nil {
		p.attempt.cancel()
		p.attempt = nil
	}
}

// nextSessionAllowed returns when the limit on a flapping peer allows its next session.
func (p *peer) nextSessionAllowed() time.Time {
	return p.bucketFull.Add(-(sessionBurst - 1) * sessionGap)
}

// nextDial returns whether we should open a connection, and when.
// If we suspect a restart, we open one beside the session, which stays up until the new one replaces it.
func (p *peer) nextDial() (at time.Time, wanted bool) {
	if !p.active() || p.attempt != nil || p.endpoint == nil || p.passwordError != nil {
		return time.Time{}, false
	}
	if p.session != nil && !p.suspectsRestart() {
		return time.Time{}, false
	}
	if p.adjacency == nil {
		// Other LSRs accept our Hello at once, but send their own only at their usual interval. So we try once without it.
		return p.backOffReset.Add(earlyDialAfter), p.mayDialEarly && p.helloError == nil
	}
	at = p.nextRetry(p.attemptEnded, maxRetryInterval)
	at = later(at, p.attemptEnded.Add(p.backOff))
	at = later(at, p.nextSessionAllowed())
	at = later(at, p.acknowledgeDeadline())
	return at, true
}

// dial starts an attempt in the active role.
func (p *peer) dial() {
	p.mayDialEarly = false
	dialer := sockopt.Dialer(p.config.LocalAddress.Addr(), p.transport.Addr(), p.config.Password)
	// The timeout starts short, so that a new attempt sends its SYN sooner than the kernel would retransmit a lost one.
	dialer.Timeout = min(max(time.Since(p.backOffReset), minDialTimeout), maxDialTimeout)
	remote := netip.AddrPortFrom(p.transport.Addr(), p.speaker.config.Port)
	hint := p.noTCPHint()
	p.startAttempt(true, func(ctx context.Context, _ *attempt) (*net.TCPConn, error) {
		conn, err := p.speaker.dial(dialer, ctx, "tcp4", remote.String())
		if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, context.DeadlineExceeded) {
			return nil, fmt.Errorf("its Hellos are heard, but %s does not answer TCP: %s", remote, hint)
		}
		if err != nil {
			return nil, err
		}
		return conn.(*net.TCPConn), nil
	})
}

func (s *Speaker) acceptConnections(tcp *net.TCPListener) {
	for {
		conn, err := tcp.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors or memory
			s.config.Log.Warn("LDP cannot accept a connection", "error", err)
			s.pause(maxRetryInterval)
			continue
		}
		arrived := time.Now()
		matched := s.admit(conn, arrived)
		if !matched {
			s.holdUnmatched(conn, arrived)
		}
	}
}

// holdUnmatched keeps a connection from an unknown address for a moment, and then admits or rejects it.
// A peer's connection can arrive before the Hello that announces its transport address.
func (s *Speaker) holdUnmatched(conn *net.TCPConn, arrived time.Time) {
	select {
	case s.unmatched <- struct{}{}:
	default:
		_ = conn.Close()
		return
	}
	s.running.Go(func() {
		defer func() { <-s.unmatched }()
		open := s.pause(unmatchedWait)
		if !open {
			_ = conn.Close()
			return
		}
		matched := s.admit(conn, arrived)
		if !matched {
			s.refuseUnmatched(conn)
		}
	})
}

// refuseUnmatched ends a connection from an unknown address. While the daemon is still loading its peers,
// it may be one of theirs. We then send no Notification, which would make the peer back off (RFC 5036 §2.5.3).
func (s *Speaker) refuseUnmatched(conn *net.TCPConn) {
	var knowsPeers bool
	s.locked(func() { knowsPeers = s.knowsPeers })
	if !knowsPeers {
		_ = conn.Close()
		return
	}
	s.config.Log.Debug("LDP refused a connection that is not a peer's", "from", conn.RemoteAddr())
	s.reject(conn, ldp.Errorf(ldp.NoHello, "not a peer"))
}

// ipOf returns the IPv4 address of one end of a TCP connection.
func ipOf(end net.Addr) pw.RouterID {
	tcp, _ := end.(*net.TCPAddr)
	return pw.RouterIDFrom(tcp.AddrPort().Addr())
}

// pause waits for d. It returns false at once if the speaker is closed.
func (s *Speaker) pause(d time.Duration) (open bool) {
	select {
	case <-time.After(d):
		return true
	case <-s.closed:
		return false
	}
}

// reject sends a Notification and closes the connection. The write cannot block, because it is the connection's first.
func (s *Speaker) reject(conn *net.TCPConn, why *ldp.Error) {
	w := ldp.Writer{Sender: s.config.RouterID}
	w.Reject(why)
	_, _ = conn.Write(w.Take(nil))
	_ = conn.Close()
}

// admit starts an attempt in the passive role, or closes the connection if the peer may not have it.
// If the connection comes from no peer's transport address, admit leaves it open and returns false.
func (s *Speaker) admit(conn *net.TCPConn, arrived time.Time) (matched bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.transports[ipOf(conn.RemoteAddr())]
	if p == nil {
		return false
	}
	if err := p.checkConnection(conn, arrived); err != nil {
		p.countRefusal("refused a connection: " + err.Error())
		_ = conn.Close()
		return true
	}
	if p.attempt != nil {
		p.countRefusal("dropped a half-open connection for a newer one")
		p.cancelAttempt()
	}
	allowedAt := p.nextSessionAllowed()
	p.startAttempt(false, func(ctx context.Context, a *attempt) (*net.TCPConn, error) {
		select {
		case <-a.adjacent:
		case <-ctx.Done():
		case <-time.After(helloWait):
			err := ldp.Errorf(ldp.NoHello, "it connected, but sent no Hello in %s", helloWait)
			s.reject(conn, err)
			return nil, err
		}
		select {
		case <-time.After(time.Until(allowedAt)):
		case <-ctx.Done():
		}
		return conn, nil
	})
	return true
}

// checkConnection returns why we must refuse a connection from the peer, if we must. Otherwise it sets the password on it.
func (p *peer) checkConnection(conn *net.TCPConn, arrived time.Time) error {
	switch local := ipOf(conn.LocalAddr()); {
	case local != p.config.LocalAddress:
		// Only the socket on our transport address has the peer's password.
		return fmt.Errorf("it was made to %s, and our transport address is %s", local, p.config.LocalAddress)
	case p.passwordError != nil:
		return p.passwordError
	case p.adjacency != nil && p.active():
		return fmt.Errorf("its transport address %s is lower than ours, so it must wait for us to connect", p.transport)
	case p.config.Password == "":
		return nil
	case arrived.Before(p.passwordSet):
		return errors.New("it arrived before the password was set")
	}
	// The connection may have waited in the listen backlog since before the password was set. It would then be unsigned.
	return sockopt.Control(conn, func(fd int) error { return sockopt.SetMD5(fd, p.transport.Addr(), p.config.Password) })
}

// startAttempt starts the goroutine that gets a connection from connect, initializes a session on it and then runs the session.
func (p *peer) startAttempt(dialled bool, connect func(context.Context, *attempt) (*net.TCPConn, error)) {
	s := p.speaker
	ctx, cancel := context.WithCancel(context.Background())
	a := &attempt{dialled: dialled, started: time.Now(), state: nonExistent, cancel: cancel, adjacent: make(chan struct{})}
	p.attempt = a
	if p.adjacency != nil {
		close(a.adjacent)
	}
	box := s.acquireMailbox(p.id)
	keepAlive := p.config.KeepAlive
	s.running.Go(func() {
		defer s.locked(func() { s.releaseMailbox(p.id) })
		defer cancel()
		conn, err := connect(ctx, a)
		if err != nil {
			s.locked(func() { p.attemptFailed(a, err) })
			return
		}
		session := newSession(p, conn, box, keepAlive)
		// Cancelling the attempt closes the connection, which interrupts the handshake.
		stopCloseOnCancel := context.AfterFunc(ctx, func() { _ = conn.Close() })
		setState := func(next state) {
			s.locked(func() { a.state = next })
		}
		err = session.handshake(dialled, setState)
		var up bool
		s.locked(func() {
			if err == nil && p.attempt == a {
				up = stopCloseOnCancel()
			}
			if up {
				p.stateLost.Store(false)
				p.sessionUp(session)
			} else {
				p.attemptFailed(a, err)
			}
		})
		if up {
			session.run()
		} else {
			_ = conn.Close()
		}
	})
}

func (s *Speaker) locked(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
}

// attemptFailed records why an attempt failed, unless it had been cancelled, and schedules the next.
func (p *peer) attemptFailed(a *attempt, err error) {
	if p.attempt != a {
		return
	}
	defer p.step()
	p.attempt = nil
	p.attemptEnded = time.Now()
	p.restartSuspected = time.Time{}
	if a.dialled && p.adjacency == nil {
		return // we dialled before the peer's first Hello, so the failure is no error
	}
	p.lastError = err.Error()
	_, rejectedByUs := errors.AsType[*ldp.Error](err)
	_, rejectedByPeer := errors.AsType[*notificationError](err)
	if rejectedByUs {
		p.countRefusal("refused the session: " + err.Error())
	}
	// The active side backs off (RFC 5036 §2.5.3), unless the back-off was reset during the attempt.
	if (rejectedByUs || rejectedByPeer) && a.dialled && a.started.After(p.backOffReset) {
		p.backOff = min(max(2*p.backOff, minBackOff), maxBackOff)
	}
}
