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
	peer    *peer
	conn    *net.TCPConn
	mailbox *mailbox

	// Fixed by the handshake.
	capabilities pw.Capabilities
	hold         time.Duration // the KeepAlive time; until then, our proposal

	announced []netip.Addr // the addresses that we have announced, in order; guarded by the Speaker's lock

	// Only the reading goroutine uses these.
	reader  *ldp.Reader
	decoder ldp.Decoder

	wake    chan struct{} // tells the writing goroutine that there is something to write
	drained chan struct{} // signalled when everything has been written; closed when a write has failed
	ended   chan struct{} // closed when the session ends

	mu        sync.Mutex
	writer    ldp.Writer
	queue     [][]byte     // chunks of whole PDUs, to be sent before the writer's buffer
	queued    int          // the octets in queue
	replies   int          // the speaker's own messages since the queue was last empty
	why       ending       // zero until the session ends
	addresses []netip.Addr // the peer's addresses
	lastError string
}

// ending is why and how a session ends.
type ending struct {
	reason       string
	shutdown     bool       // see Event.Shutdown
	notification *ldp.Error // what to send the peer before closing the connection, or nil
}

// Output is queued in chunks of about this size, so that a long queue is never copied.
const chunkSize = 64 << 10

type chunk [chunkSize + 2*ldp.MaxPDU]byte

var chunks = sync.Pool{New: func() any { return new(chunk) }}

func newSession(p *peer, conn *net.TCPConn, box *mailbox, keepAlive time.Duration) *Session {
	return &Session{
		peer:    p,
		conn:    conn,
		mailbox: box,
		hold:    keepAlive,
		reader:  ldp.NewReader(conn),
		writer:  ldp.Writer{Sender: p.speaker.config.RouterID},
		wake:    make(chan struct{}, 1),
		drained: make(chan struct{}, 1),
		ended:   make(chan struct{}),
	}
}

// Send queues a message, which is written after the next Flush at the latest. A Mapping that does not fit
// is dropped, and Info reports it. Any other message is first tried again without its optional TLVs.
func (s *Session) Send(m *pw.Message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.hasEnded() {
		return
	}
	written := s.writer.Message(m)
	if !written && m.Kind != pw.KindMapping {
		written = s.writer.Message(withoutOptionalTLVs(m))
	}
	if written {
		s.afterWrite()
		// Wireshark 4.0 reads ten octets of any FEC element, and calls a PDU malformed if it ends sooner.
		// Wildcards are shorter than that, so we pad them with two KeepAlives.
		if m.FEC.Scope != pw.One || m.FEC.Form == pw.Wildcard {
			s.writer.KeepAlive()
			s.writer.KeepAlive()
		}
		return
	}
	if s.lastError == "" {
		s.peer.speaker.config.Log.Warn("LDP dropped a message that the peer cannot take", "peer", s.peer.id, "kind", m.Kind, "id", m.FEC.ID)
	}
	s.lastError = fmt.Sprintf("dropped a %s for PW ID %d: it exceeds a PDU of %d octets, or the peer's capabilities",
		m.Kind, m.FEC.ID, s.writer.MaxPDU)
}

// hasEnded reports whether the session has ended. The caller holds s.mu.
func (s *Session) hasEnded() bool { return s.why.reason != "" }

// withoutOptionalTLVs returns a copy of m without its switching points, and with only the MS-PW TLV of its placement.
func withoutOptionalTLVs(m *pw.Message) *pw.Message {
	b := *m
	b.SwitchPoints = ""
	b.Placement = nil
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

// afterWrite counts a message that was added to the writer's buffer, and moves a full buffer to the queue.
// It ends the session if the queue grows too long.
func (s *Session) afterWrite() {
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

// sendOwn sends a message that comes from the speaker, not from the consumer.
// It returns how many such messages may still be unsent.
func (s *Session) sendOwn(write func(*ldp.Writer)) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.hasEnded() {
		write(&s.writer)
		s.replies++
		s.afterWrite()
		s.Flush()
	}
	return s.replies
}

func (s *Session) keepAlive() { s.sendOwn((*ldp.Writer).KeepAlive) }

func (s *Session) sendAddresses(t ldp.Type, addrs []netip.Addr) {
	if len(addrs) > 0 {
		s.sendOwn(func(w *ldp.Writer) { w.Addresses(t, addrs) })
	}
}

// peerAddressList returns the addresses that the peer has announced, in order.
func (s *Session) peerAddressList() []netip.Addr {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.addresses
}

// Transport returns the peer's transport address.
func (s *Session) Transport() netip.Addr { return ipOf(s.conn.RemoteAddr()).Addr() }

// end ends the session. If it has ended already, the first reason is kept.
func (s *Session) end(why ending) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.endLocked(why)
}

func (s *Session) endLocked(why ending) {
	if s.hasEnded() {
		return
	}
	s.why = why
	if len(s.queue) > 0 {
		// Drop the backlog, so that the last Notification does not wait behind it.
		s.queue = nil
		s.queued = 0
		s.writer.Take(nil)
	}
	if why.notification != nil {
		s.writer.Reject(why.notification)
	}
	close(s.ended)
	_ = s.conn.SetWriteDeadline(time.Now().Add(closeTimeout))
}

func (s *Session) ending() ending {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.why
}

// write is the writing goroutine. It also sends the periodic KeepAlives, and closes the connection when the session has ended.
func (s *Session) write() {
	defer s.conn.Close()
	timer := time.NewTimer(s.untilKeepAlive())
	defer timer.Stop()
	for last := false; !last; {
		select {
		case <-s.wake:
		case <-timer.C:
			s.keepAlive()
			timer.Reset(s.untilKeepAlive())
		case <-s.ended:
			last = true
		}
		for b := s.nextChunk(); len(b) > 0; b = s.nextChunk() {
			if _, err := s.conn.Write(b); err != nil {
				if errors.Is(err, os.ErrDeadlineExceeded) {
					s.end(ending{reason: "the peer is not reading: no progress for " + stallTimeout.String()})
				}
				close(s.drained)
				// The reading goroutine gets any other error too, and ends the session.
				// We leave that to it, so that it first reads the peer's last Notification.
				<-s.ended
				return
			}
			if cap(b) == len(chunk{}) {
				chunks.Put((*chunk)(b[:cap(b)]))
			}
		}
		signal(s.drained)
	}
}

// untilKeepAlive returns the time from one periodic KeepAlive to the next, which is at most a third of the KeepAlive time.
func (s *Session) untilKeepAlive() time.Duration {
	now := time.Now()
	return s.peer.speaker.shareWakeUp(now, now.Add(s.hold/3)).Sub(now)
}

// nextChunk takes the next octets to write, if any, and sets the deadline for writing them.
func (s *Session) nextChunk() (b []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) > 0 {
		b = s.queue[0]
		s.queue[0] = nil
		s.queue = s.queue[1:]
		s.queued -= len(b)
	} else {
		s.replies = 0
		if s.writer.Len() > 0 {
			b = s.writer.Take(chunks.Get().(*chunk)[:])
		}
	}
	if len(b) > 0 && !s.hasEnded() {
		_ = s.conn.SetWriteDeadline(time.Now().Add(stallTimeout))
	}
	return b
}

// acknowledgedSince reports whether the peer's TCP has acknowledged all that we sent, or anything since t.
func (s *Session) acknowledgedSince(t time.Time) bool {
	var info *unix.TCPInfo
	err := sockopt.Control(s.conn, func(fd int) (err error) {
		info, err = unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		return err
	})
	if err != nil {
		return false
	}
	sinceLastAck := time.Duration(info.Last_ack_recv) * time.Millisecond
	return info.Unacked == 0 || sinceLastAck < time.Since(t)
}
