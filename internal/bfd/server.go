// Package bfd detects the loss of a peer within milliseconds (RFC 5880). A session is multihop
// (RFC 5883), unless it is set to be single-hop (RFC 5881) or the peer speaks that.
//
// VCCV runs the same state machine inside pseudowires.
//
// One thread runs every session of a Server and allocates nothing while they are up, so
// that neither the daemon's load nor its garbage collector delays a packet much.
package bfd

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// Config is a Server's own settings.
type Config struct {
	RouterID pw.RouterID
	Log      *slog.Logger // may be nil
}

// Peer is a PE to keep a session with.
type Peer struct {
	Address  pw.RouterID
	Interval time.Duration // in both directions, from 1 ms to an hour; three missed packets are a failure
	// Expected says that the session was up before our restart, so that it has failed if it is not up within 10 s.
	// It is only read when the session is made.
	Expected bool
	// Interface, if it is not empty, is the only one to send by: the route has several next hops, and the frames use this one.
	// It may change at any time.
	Interface string
	Ends      Ends
	Auth      Auth
}

// Ends is the addresses that a session runs between.
type Ends struct {
	Local, Remote pw.RouterID // by default, the two router IDs
	SingleHop     bool        // the addresses are on one link, so only RFC 5881 is spoken
}

// peerStartTime is how long a session that is expected has to come up.
const peerStartTime = 10 * time.Second

// Server runs the sessions. Its methods are safe for concurrent use.
type Server struct {
	config  Config
	epoll   int
	wake    int // an eventfd
	changed chan struct{}
	done    chan struct{}
	states  atomic.Pointer[map[pw.RouterID]State]

	mu     sync.Mutex
	peers  map[pw.RouterID]*peer
	closed bool
}

// Listen starts a Server. It binds no port until it has a peer.
func Listen(config Config) (*Server, error) {
	s, err := newServer(config)
	if err != nil {
		return nil, err
	}
	go s.run()
	go s.logReasons()
	return s, nil
}

func newServer(config Config) (*Server, error) {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	s := &Server{config: config, changed: make(chan struct{}, 1), done: make(chan struct{}), peers: map[pw.RouterID]*peer{}}
	var err error
	s.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("BFD: %w", err)
	}
	s.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err == nil {
		err = unix.EpollCtl(s.epoll, unix.EPOLL_CTL_ADD, s.wake, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET})
	}
	if err != nil {
		s.closeEpoll()
		return nil, fmt.Errorf("BFD: %w", err)
	}
	s.states.Store(&map[pw.RouterID]State{})
	return s, nil
}

func (s *Server) closeEpoll() {
	_ = unix.Close(s.wake)
	_ = unix.Close(s.epoll)
}

// SetPeers replaces the set of peers. A removed peer is sent AdminDown, so that it sees no failure.
func (s *Server) SetPeers(peers []Peer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return
	}
	now := time.Now()
	wanted := make(map[pw.RouterID]bool, len(peers))
	for _, config := range peers {
		id := config.Address
		interval := min(max(config.Interval, time.Millisecond), time.Hour)
		wanted[id] = true
		ends := config.Ends
		ends.Local = cmp.Or(ends.Local, s.config.RouterID)
		ends.Remote = cmp.Or(ends.Remote, id)
		p := s.peers[id]
		if p == nil {
			p = &peer{id: id, auth: authenticator{nextSequence: rand.Uint32()}}
			s.peers[id] = p
		}
		if p.session == nil || p.state == adminDown {
			p.session = newSession(interval)
			if config.Expected {
				p.expectUpBy(now.Add(peerStartTime))
			}
		}
		if ends != p.ends || config.Auth != p.auth.Auth {
			p.reconfigure(ends, config.Auth, now)
		}
		p.setInterval(interval)
		if p.device != config.Interface {
			p.device = config.Interface
			p.sendNow = true // The last packets may have been lost on the old interface.
		}
	}
	for id, p := range s.peers {
		if !wanted[id] && p.state != adminDown {
			p.removed = now
			p.enter(adminDown, disabled, "")
		}
	}
	s.publish()
	s.wakeUp()
}

func (s *Server) open(p *peer, now time.Time) {
	p.openError = keepIfSame(p.openError, p.open(s.epoll))
	p.lastOpenAttempt = now
}

// Changed returns a channel that is signalled when the result of States has changed.
func (s *Server) Changed() <-chan struct{} { return s.changed }

// States returns the state of each peer's session.
func (s *Server) States() map[pw.RouterID]State { return maps.Clone(*s.states.Load()) }

// State returns the state of one peer's session. It is zero if there is none.
func (s *Server) State(peer pw.RouterID) State { return (*s.states.Load())[peer] }

// Close stops the server. It sends no AdminDown, so to the peers it looks like a crash.
func (s *Server) Close() {
	s.mu.Lock()
	if !s.closed {
		s.closed = true
		s.wakeUp()
	}
	s.mu.Unlock()
	<-s.done
}

// wakeUp makes run take a step at once.
func (s *Server) wakeUp() { _, _ = unix.Write(s.wake, binary.NativeEndian.AppendUint64(nil, 1)) }

// run is the server's one thread. It opens all the sockets and runs all the sessions.
func (s *Server) run() {
	defer close(s.done)
	restorePriority := s.raisePriority()
	defer restorePriority()
	events := make([]unix.EpollEvent, 64)
	buf := make([]byte, 512)
	ready := 0
	for {
		wait, open := s.step(events[:ready], buf)
		if !open {
			return
		}
		milliseconds := (max(wait, 0) + time.Millisecond - 1) / time.Millisecond // rounded up
		n, _ := unix.EpollWait(s.epoll, events, int(milliseconds))
		ready = max(n, 0) // a signal makes it return -1
	}
}

// raisePriority locks this goroutine to its thread, and asks the kernel to run that ahead of the daemon's other work.
func (s *Server) raisePriority() (undo func()) {
	const nice = -15
	runtime.LockOSThread()
	before, err := unix.Getpriority(unix.PRIO_PROCESS, unix.Gettid())
	if err == nil {
		err = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), nice)
	}
	if err != nil {
		s.config.Log.Debug("BFD runs at the usual priority; a higher one needs CAP_SYS_NICE", "error", err)
		return runtime.UnlockOSThread
	}
	return func() {
		_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), 20-before) // Getpriority returns 20 minus the nice value
		runtime.UnlockOSThread()
	}
}

// step reads the sockets that are ready and runs every session.
// It returns how long the thread may sleep, and false once the server is closed.
func (s *Server) step(ready []unix.EpollEvent, buf []byte) (wait time.Duration, open bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		for _, p := range s.peers {
			s.drop(p)
		}
		s.closeEpoll()
		return 0, false
	}
	for _, e := range ready {
		if p := s.peers[pw.RouterID(e.Fd)]; p != nil {
			p.read(buf, time.Now())
		}
	}
	wait = time.Hour
	changed := false
	for _, p := range s.peers {
		now := time.Now()
		// A removed peer is forgotten once it has been sent AdminDown for a detection time, or if it cannot be sent anything.
		if p.state == adminDown && (!p.isOpen() || now.Sub(p.removed) > multiplier*slowInterval) {
			s.drop(p)
			continue
		}
		if !p.isOpen() && now.Sub(p.lastOpenAttempt) >= reopenInterval {
			s.open(p, now)
		}
		if p.isOpen() {
			p.run(buf, now)
			wait = p.wait(now, wait)
		} else {
			p.expire(now)
			wait = min(wait, reopenInterval)
		}
		if p.state == adminDown {
			wait = min(wait, slowInterval)
		} else if p.summary() != p.published {
			changed = true
		}
	}
	if changed {
		s.publish()
	}
	return wait, true
}

func (s *Server) drop(p *peer) {
	delete(s.peers, p.id)
	if p.isOpen() {
		p.closeSockets()
	}
}

// publish updates what States returns, and signals Changed if that differs.
func (s *Server) publish() {
	states := make(map[pw.RouterID]State, len(s.peers))
	for id, p := range s.peers {
		p.published = p.summary()
		if p.state != adminDown {
			state := p.published.describe()
			state.Ends = p.ends
			states[id] = state
		}
	}
	old := s.states.Swap(&states)
	if !maps.Equal(states, *old) {
		signal(s.changed)
	}
}
