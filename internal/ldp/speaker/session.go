package speaker

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// Session is one operational session. Its methods never block, are
// safe for concurrent use, and do nothing once the session has ended.
type Session struct {
	peer *peer
	conn *net.TCPConn
	lane *lane

	// Fixed by the handshake.
	capabilities pw.Capabilities
	hold         time.Duration // the KeepAlive time

	// The reading goroutine's.
	reader  *ldp.Reader
	decoder ldp.Decoder

	wake    chan struct{} // there is something to write
	drained chan struct{} // everything has been written, or never will be
	ended   chan struct{}

	mu        sync.Mutex
	writer    ldp.Writer
	queue     [][]byte // chunks of whole PDUs, which the writer's buffer follows
	queued    int
	replies   int // written since the queue was last empty
	why       ending
	addresses []netip.Addr // the peer's
	lastError string
}

// ending is why and how a session ends.
type ending struct {
	reason   string
	shutdown bool       // see Event
	notice   *ldp.Error // to tell the peer, if anything
}

// Output is queued in chunks of about this size, so that a long queue is never copied.
const chunkSize = 64 << 10

type chunk [chunkSize + 2*ldp.MaxPDU]byte

var chunks = sync.Pool{New: func() any { return new(chunk) }}

func newSession(p *peer, conn *net.TCPConn, l *lane) *Session {
	return &Session{
		peer: p, conn: conn, lane: l, reader: ldp.NewReader(conn), writer: ldp.Writer{Sender: p.speaker.config.RouterID},
		wake: make(chan struct{}, 1), drained: make(chan struct{}, 1), ended: make(chan struct{}),
	}
}

// Send queues a message, which leaves with the next Flush at the latest. One that does not fit is
// reported and dropped, but any other kind than a Mapping first sheds what it can do without.
func (s *Session) Send(m *pw.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.why.reason != "" {
		return
	}
	if s.writer.Message(m) || m.Kind != pw.KindMapping && s.writer.Message(bare(m)) {
		s.wrote()
		// Wireshark 4.0 reads ten octets of any FEC element, and calls a PDU that ends sooner malformed.
		if m.FEC.Scope != pw.One || m.FEC.Form == pw.Wildcard {
			s.writer.KeepAlive()
			s.writer.KeepAlive()
		}
		return
	}
	if s.lastError == "" {
		s.peer.speaker.config.Log.Warn("LDP dropped a message that the peer cannot take", "peer", s.peer.id, "kind", m.Kind, "id", m.FEC.ID)
	}
	s.lastError = fmt.Sprintf("dropped a %s for PW ID %d: it exceeds a PDU of %d octets, or the peer's capabilities", m.Kind, m.FEC.ID, s.writer.MaxPDU)
}

func bare(m *pw.Message) *pw.Message {
	b := *m
	b.SwitchPoints, b.Placement = "", nil
	if ms := m.MS(); ms != nil {
		b.Placement = &pw.Placement{MS: *ms}
	}
	return &b
}

// Fits is ldp.Fits for this peer, which may have asked for smaller PDUs or lack the ms-pw capability.
func (s *Session) Fits(m *pw.Message) bool { return s.writer.Fits(m) }

// Flush starts writing what has been queued.
func (s *Session) Flush() { signal(s.wake) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// wrote follows each write to the buffer.
func (s *Session) wrote() {
	s.peer.sent.Add(1)
	if s.writer.Len() < chunkSize {
		return
	}
	s.queued += s.writer.Len()
	s.queue = append(s.queue, s.writer.Take(chunks.Get().(*chunk)[:]))
	s.Flush()
	if s.queued > maxQueue {
		s.endLocked(ending{reason: fmt.Sprintf("the peer is not reading: %d MiB are waiting for it", maxQueue>>20)})
	}
}

// say sends a message of the speaker's own, and returns how many of those may be unsent.
func (s *Session) say(write func(*ldp.Writer)) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.why.reason == "" {
		write(&s.writer)
		s.replies++
		s.wrote()
		s.Flush()
	}
	return s.replies
}

func (s *Session) keepAlive() { s.say((*ldp.Writer).KeepAlive) }

func (s *Session) announce(t ldp.Type, addrs []netip.Addr) {
	if len(addrs) > 0 {
		s.say(func(w *ldp.Writer) { w.Addresses(t, addrs) })
	}
}

// end ends the session. The first reason stands.
func (s *Session) end(why ending) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLocked(why)
}

func (s *Session) endLocked(why ending) {
	if s.why.reason != "" {
		return
	}
	s.why = why
	if len(s.queue) > 0 { // the notice must not wait behind a backlog
		s.queue, s.queued = nil, 0
		s.writer.Take(nil)
	}
	if why.notice != nil {
		s.writer.Reject(why.notice)
	}
	close(s.ended)
	_ = s.conn.SetWriteDeadline(time.Now().Add(closeTimeout))
}

func (s *Session) ending() ending {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.why
}

// write is the writing goroutine. It sends the KeepAlives, and closes the connection.
func (s *Session) write() {
	defer s.conn.Close()
	ticker := time.NewTicker(s.hold / 3)
	defer ticker.Stop()
	for last := false; !last; {
		select {
		case <-s.wake:
		case <-ticker.C:
			s.keepAlive()
		case <-s.ended:
			last = true
		}
		for b := s.nextChunk(); len(b) > 0; b = s.nextChunk() {
			if _, err := s.conn.Write(b); err != nil {
				if errors.Is(err, os.ErrDeadlineExceeded) {
					s.end(ending{reason: "the peer is not reading: no progress for " + stallTimeout.String()})
				}
				close(s.drained)
				<-s.ended // the reader meets any other error too, after the peer's last words
				return
			}
			if cap(b) == len(chunk{}) {
				chunks.Put((*chunk)(b[:cap(b)]))
			}
		}
		signal(s.drained)
	}
}

func (s *Session) nextChunk() (b []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) > 0 {
		b, s.queue[0] = s.queue[0], nil
		s.queue, s.queued = s.queue[1:], s.queued-len(b)
	} else if s.replies = 0; s.writer.Len() > 0 {
		b = s.writer.Take(chunks.Get().(*chunk)[:])
	}
	if len(b) > 0 && s.why.reason == "" {
		_ = s.conn.SetWriteDeadline(time.Now().Add(stallTimeout))
	}
	return b
}

// acknowledgedSince reports whether the far end's TCP has acknowledged anything since t.
func (s *Session) acknowledgedSince(t time.Time) (yes bool) {
	_ = sockopt.Control(s.conn, func(fd int) error {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		yes = err == nil && (info.Unacked == 0 || time.Duration(info.Last_ack_recv)*time.Millisecond < time.Since(t))
		return err
	})
	return yes
}
