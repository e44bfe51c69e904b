// Package speaker runs targeted LDP sessions with the configured peers (RFC 5036).
//
// Discovery and connection set-up share the Speaker's lock, and never block while they hold it. Each session has its own
// lock, reading goroutine and writing goroutine, so that no peer waits for another peer or for the consumer of the events.
package speaker

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// Config is a Speaker's own settings.
type Config struct {
	RouterID pw.RouterID
	Restart  pw.Restart   // what we announce; no FT Session TLV unless it is Capable
	Port     uint16       // ours and our peers'; zero is LDP's
	Log      *slog.Logger // may be nil

	// NextHops returns the next hops of the kernel's route to an address. If it is nil, no two addresses are known to lie the same way.
	NextHops func(netip.Addr) []netip.Addr
}

// Speaker is one LSR's end of its LDP sessions. Its methods are safe for concurrent use.
type Speaker struct {
	config    Config
	dial      func(d *net.Dialer, ctx context.Context, network, address string) (net.Conn, error)
	events    chan Event
	unmatched chan struct{} // a semaphore that counts the connections in holdUnmatched
	closed    chan struct{}
	running   sync.WaitGroup
	started   time.Time

	mu             sync.Mutex
	knowsPeers     bool // SetPeers has been called; until then we cannot tell a peer from any other host
	endpoints      map[pw.RouterID]*endpoint
	peers          map[pw.RouterID]*peer
	helloAddresses map[pw.RouterID]*peer // by configured Hello address
	transports     map[pw.RouterID]*peer // by transport address
	mailboxes      map[pw.RouterID]*mailbox
	addresses      []netip.Addr                 // for every mspw peer; sorted
	linkAddresses  map[pw.RouterID][]netip.Addr // for one mspw peer; sorted
	hellos         ldp.Writer
	ignored        unconfiguredHellos
}

// shareWakeUp returns when to send a periodic message that was last sent at one time and is due at another. It brings
// a distant one forward to a whole second of the speaker's life, so that an idle daemon wakes once for many peers.
func (s *Speaker) shareWakeUp(last, due time.Time) time.Time {
	if due.Sub(last) < 2*time.Second {
		return due
	}
	return s.started.Add(due.Sub(s.started).Truncate(time.Second))
}

// Listen binds LDP's TCP and UDP ports on the router ID. The host need not have that address yet.
// They are bound on another address only while that is a peer's local address.
func Listen(config Config) (*Speaker, error) {
	config.Port = cmp.Or(config.Port, ldp.Port)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	s := &Speaker{
		config:         config,
		started:        time.Now(),
		dial:           (*net.Dialer).DialContext,
		events:         make(chan Event, eventBacklog),
		unmatched:      make(chan struct{}, maxUnmatched),
		closed:         make(chan struct{}),
		endpoints:      map[pw.RouterID]*endpoint{},
		peers:          map[pw.RouterID]*peer{},
		helloAddresses: map[pw.RouterID]*peer{},
		transports:     map[pw.RouterID]*peer{},
		mailboxes:      map[pw.RouterID]*mailbox{},
		linkAddresses:  map[pw.RouterID][]netip.Addr{},
		hellos:         ldp.Writer{Sender: config.RouterID},
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, err := s.acquireEndpoint(config.RouterID); err != nil {
		return nil, fmt.Errorf("LDP: %w", err)
	}
	return s, nil
}

// Events returns the sessions' events, in order for each peer. The channel is never closed.
func (s *Speaker) Events() <-chan Event { return s.events }

// RetryNow tells the speaker that the route to a peer has come back. The speaker resets its back-off and sends it a Hello at once.
func (s *Speaker) RetryNow(id pw.RouterID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.peers[id]; p != nil {
		p.mayDialEarly = true
		p.resetBackOff()
		p.step()
	}
}

// SendKeepAlive gives a peer's TCP something to acknowledge, if there is a session.
func (s *Speaker) SendKeepAlive(id pw.RouterID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.peers[id]; p != nil && p.session != nil {
		p.session.keepAlive()
	}
}

// AcknowledgedSince reports whether a peer has a session, and its TCP has acknowledged all that we sent, or anything since then.
func (s *Speaker) AcknowledgedSince(id pw.RouterID, since time.Time) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.peers[id]
	return p != nil && p.session != nil && p.session.acknowledgedSince(since)
}

// Info describes the session with a peer, or why there is none.
func (s *Speaker) Info(id pw.RouterID) report.Session {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p := s.peers[id]; p != nil {
		return p.info()
	}
	return report.Session{State: string(nonExistent), LastError: "not a configured peer"}
}

// Close ends every session without a Shutdown Notification, so that the peers keep forwarding
// during our graceful restart (RFC 3478). The sessions' Down events are not delivered.
func (s *Speaker) Close() {
	s.mu.Lock()
	if !isClosed(s.closed) {
		close(s.closed)
		// We close the sockets before the sessions, so that a peer that connects again at once is refused.
		s.knowsPeers = false
		for _, e := range s.endpoints {
			e.close()
		}
		for _, p := range s.peers {
			p.remove(ending{reason: "the speaker was closed"})
		}
	}
	s.mu.Unlock()
	s.running.Wait()
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
