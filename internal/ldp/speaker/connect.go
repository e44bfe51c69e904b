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

// attempt is a connection on its way to being a session. A peer has at most one.
type attempt struct {
	dialled  bool
	started  time.Time
	state    state
	cancel   context.CancelFunc
	adjacent chan struct{} // closed once the peer has a Hello adjacency
}

func (p *peer) abandon() {
	if p.attempt != nil {
		p.attempt.cancel()
		p.attempt = nil
	}
}

// affordable returns when a flapping peer may have its next session.
func (p *peer) affordable() time.Time { return p.paidUntil.Add(-(sessionBurst - 1) * sessionGap) }

// nextDial returns when to open a connection, if at all. A session that is in doubt stays until another is up.
func (p *peer) nextDial() (at time.Time, wanted bool) {
	if !p.active() || p.attempt != nil || p.keyFault != nil || p.session != nil && p.doubted.IsZero() {
		return at, false
	}
	if p.adjacency == nil { // other LSRs accept our Hello at once, but answer it only at their own pace
		return p.hurried.Add(guessAfter), p.guess && p.sendFault == nil
	}
	at = later(p.after(p.attempted, lastRetry), p.attempted.Add(p.backOff))
	return later(later(at, p.affordable()), p.doubted.Add(acknowledgeWithin)), true
}

func (p *peer) dial() {
	p.guess = false
	config := &p.speaker.config
	dialer := sockopt.Dialer(config.RouterID.Addr(), p.transport.Addr(), p.password)
	// A new SYN comes sooner than the kernel would repeat a lost one.
	dialer.Timeout = min(max(time.Since(p.hurried), firstDialTimeout), lastDialTimeout)
	remote, hint := netip.AddrPortFrom(p.transport.Addr(), config.Port), p.silenceHint()
	p.try(true, func(ctx context.Context, _ *attempt) (*net.TCPConn, error) {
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

func (s *Speaker) acceptConnections() {
	for {
		conn, err := s.tcp.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors or memory
			s.config.Log.Warn("LDP cannot accept a connection", "error", err)
			s.pause(lastRetry)
			continue
		}
		if arrived := time.Now(); !s.admit(conn, arrived) {
			s.holdStranger(conn, arrived)
		}
	}
}

// holdStranger gives a connection that has overtaken its Hello a moment to be claimed.
func (s *Speaker) holdStranger(conn *net.TCPConn, arrived time.Time) {
	select {
	case s.strangers <- struct{}{}:
	default:
		_ = conn.Close()
		return
	}
	s.running.Go(func() {
		defer func() { <-s.strangers }()
		if !s.pause(strangerWait) {
			_ = conn.Close()
		} else if !s.admit(conn, arrived) {
			s.config.Log.Debug("LDP refused a connection that is not a peer's", "from", conn.RemoteAddr())
			s.reject(conn, ldp.Errorf(ldp.NoHello, "not a peer"))
		}
	})
}

func (s *Speaker) pause(d time.Duration) (open bool) {
	select {
	case <-time.After(d):
		return true
	case <-s.closed:
		return false
	}
}

// reject closes a connection that has never been written to, so this cannot block.
func (s *Speaker) reject(conn *net.TCPConn, why *ldp.Error) {
	w := ldp.Writer{Sender: s.config.RouterID}
	w.Reject(why)
	_, _ = conn.Write(w.Take(nil))
	_ = conn.Close()
}

// admit hands a connection to the peer that owns its address, if there is one.
func (s *Speaker) admit(conn *net.TCPConn, arrived time.Time) bool {
	remote, _ := conn.RemoteAddr().(*net.TCPAddr)
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.transports[pw.RouterIDFrom(remote.AddrPort().Addr())]
	if p == nil {
		return false
	}
	if err := p.vet(conn, arrived); err != nil {
		p.refuse("refused a connection: " + err.Error())
		_ = conn.Close()
		return true
	}
	if p.attempt != nil {
		p.refuse("dropped a half-open connection for a newer one")
		p.abandon()
	}
	affordable := p.affordable()
	p.try(false, func(ctx context.Context, a *attempt) (*net.TCPConn, error) {
		select {
		case <-a.adjacent:
		case <-ctx.Done():
		case <-time.After(helloWait):
			err := ldp.Errorf(ldp.NoHello, "it connected, but sent no Hello in %s", helloWait)
			s.reject(conn, err)
			return nil, err
		}
		select {
		case <-time.After(time.Until(affordable)):
		case <-ctx.Done():
		}
		return conn, nil
	})
	return true
}

func (p *peer) vet(conn *net.TCPConn, arrived time.Time) error {
	switch {
	case p.keyFault != nil:
		return p.keyFault
	case p.adjacency != nil && p.active():
		return fmt.Errorf("its transport address %s is below ours, so it must wait for ours", p.transport)
	case p.password == "":
		return nil
	case arrived.Before(p.keyed):
		return errors.New("it is older than the password")
	}
	// It may have been waiting in the backlog, unsigned, while the password was set.
	return sockopt.Control(conn, func(fd int) error { return sockopt.SetMD5(fd, p.transport.Addr(), p.password) })
}

// try starts the goroutine that makes a connection, opens a session on it and then reads it.
func (p *peer) try(dialled bool, connect func(context.Context, *attempt) (*net.TCPConn, error)) {
	s := p.speaker
	ctx, cancel := context.WithCancel(context.Background())
	a := &attempt{dialled: dialled, started: time.Now(), state: nonExistent, cancel: cancel, adjacent: make(chan struct{})}
	if p.attempt = a; p.adjacency != nil {
		close(a.adjacent)
	}
	lane := s.enterLane(p.id)
	s.running.Go(func() {
		defer s.locked(func() { s.leaveLane(p.id) })
		defer cancel()
		conn, err := connect(ctx, a)
		if err != nil {
			s.locked(func() { p.fail(a, err) })
			return
		}
		session := newSession(p, conn, lane)
		keep := context.AfterFunc(ctx, func() { _ = conn.Close() })
		err = session.handshake(dialled, func(next state) { s.locked(func() { a.state = next }) })
		var adopted bool
		s.locked(func() {
			if adopted = err == nil && p.attempt == a && keep(); adopted {
				p.fresh.Store(false)
				p.adopt(session)
			} else {
				p.fail(a, err)
			}
		})
		if adopted {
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

func (p *peer) fail(a *attempt, err error) {
	if p.attempt != a {
		return
	}
	defer p.step()
	if p.attempt, p.attempted, p.doubted = nil, time.Now(), (time.Time{}); a.dialled && p.adjacency == nil {
		return // it was only a guess
	}
	p.lastError = err.Error()
	_, refused := errors.AsType[*ldp.Error](err)
	_, rejected := errors.AsType[*rejection](err)
	if refused {
		p.refuse("refused the session: " + err.Error())
	}
	if (refused || rejected) && a.dialled && a.started.After(p.hurried) {
		p.backOff = min(max(2*p.backOff, firstBackOff), lastBackOff)
	}
}
