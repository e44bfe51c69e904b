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
	"slices"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/sockopt"
)

// Config is a Speaker's own settings.
type Config struct {
	RouterID pw.RouterID
	Restart  pw.Restart   // what we announce; no FT Session TLV unless it is Capable
	Port     uint16       // ours and our peers'; zero is LDP's
	Log      *slog.Logger // may be nil
}

// Peer is an LSR to keep a session with.
type Peer struct {
	Address  pw.RouterID // its LSR ID, and the source of its Hellos
	Password string      // for TCP MD5, or empty
	// StateLost says that we kept no forwarding state for labels that the peer may still hold from
	// an earlier session. The first session then announces a recovery time of zero (RFC 3478 §3.1).
	StateLost bool
}

// Speaker is one LSR's end of its LDP sessions. Its methods are safe for concurrent use.
type Speaker struct {
	config    Config
	udp       *net.UDPConn
	tcp       *net.TCPListener
	dial      func(d *net.Dialer, ctx context.Context, network, address string) (net.Conn, error)
	events    chan Event
	unmatched chan struct{} // a semaphore that counts the connections in holdUnmatched
	closed    chan struct{}
	running   sync.WaitGroup
	started   time.Time

	mu         sync.Mutex
	peers      map[pw.RouterID]*peer
	transports map[pw.RouterID]*peer // by transport address
	mailboxes  map[pw.RouterID]*mailbox
	addresses  []netip.Addr // sorted
	hellos     ldp.Writer
	ignored    unconfiguredHellos
}

// shareWakeUp returns when to send a periodic message that was last sent at one time and is due at another. It brings
// a distant one forward to a whole second of the speaker's life, so that an idle daemon wakes once for many peers.
func (s *Speaker) shareWakeUp(last, due time.Time) time.Time {
	if due.Sub(last) < 2*time.Second {
		return due
	}
	return s.started.Add(due.Sub(s.started).Truncate(time.Second))
}

// Listen binds LDP's TCP and UDP ports on the router ID only. The host need not have that address yet.
func Listen(config Config) (*Speaker, error) {
	config.Port = cmp.Or(config.Port, ldp.Port)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	local := netip.AddrPortFrom(config.RouterID.Addr(), config.Port).String()
	// We bind TCP first. If another speaker is running, that fails, whereas the UDP bind would succeed and take its Hellos.
	tcp, err := sockopt.Listener().Listen(context.Background(), "tcp4", local)
	if err != nil {
		return nil, fmt.Errorf("LDP: %w", err)
	}
	udp, err := sockopt.Listener().ListenPacket(context.Background(), "udp4", local)
	if err != nil {
		_ = tcp.Close()
		return nil, fmt.Errorf("LDP: %w", err)
	}
	s := &Speaker{
		config:     config,
		started:    time.Now(),
		udp:        udp.(*net.UDPConn),
		tcp:        tcp.(*net.TCPListener),
		dial:       (*net.Dialer).DialContext,
		events:     make(chan Event, eventBacklog),
		unmatched:  make(chan struct{}, maxUnmatched),
		closed:     make(chan struct{}),
		peers:      map[pw.RouterID]*peer{},
		transports: map[pw.RouterID]*peer{},
		mailboxes:  map[pw.RouterID]*mailbox{},
		hellos:     ldp.Writer{Sender: config.RouterID},
	}
	s.running.Go(s.readHellos)
	s.running.Go(s.acceptConnections)
	return s, nil
}

// Events returns the sessions' events, in order for each peer. The channel is never closed.
func (s *Speaker) Events() <-chan Event { return s.events }

// SetPeers replaces the set of peers. A removed peer is sent a Shutdown Notification.
// A peer whose password changed gets a new session, as if we had restarted.
func (s *Speaker) SetPeers(peers []Peer) {
	wanted := make(map[pw.RouterID]Peer, len(peers))
	for _, p := range peers {
		wanted[p.Address] = p
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if isClosed(s.closed) {
		return
	}
	for id, p := range s.peers {
		if _, ok := wanted[id]; !ok {
			p.remove(ending{reason: "the peer was removed", shutdown: true, notification: ldp.Errorf(ldp.Shutdown, "removed")})
		}
	}
	for id, c := range wanted {
		if p := s.peers[id]; p == nil {
			s.addPeer(c)
		} else if p.password != c.Password {
			p.setPassword(c.Password)
		}
	}
}

// SetAddresses replaces the addresses that we announce. Sessions are IPv4, so others are left out (RFC 7552 §7.1).
func (s *Speaker) SetAddresses(addrs []netip.Addr) {
	var next []netip.Addr
	for _, a := range addrs {
		a = a.Unmap()
		if a.Is4() {
			next = append(next, a)
		}
	}
	slices.SortFunc(next, netip.Addr.Compare)
	next = slices.Compact(next)

	s.mu.Lock()
	defer s.mu.Unlock()
	added := without(next, s.addresses)
	removed := without(s.addresses, next)
	s.addresses = next
	for _, p := range s.peers {
		if p.session != nil {
			p.session.sendAddresses(ldp.TypeAddress, added)
			p.session.sendAddresses(ldp.TypeAddressWithdraw, removed)
		}
	}
}

// without returns the addresses in addrs that are not in sorted.
func without(addrs, sorted []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool {
		_, found := slices.BinarySearchFunc(sorted, a, netip.Addr.Compare)
		return found
	})
}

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
		_ = s.tcp.Close()
		_ = s.udp.Close()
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
