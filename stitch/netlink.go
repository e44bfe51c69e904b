package stitch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

const (
	// netlinkTimeout is in seconds. The kernel answers at once, so it only ends the wait for a reply that was lost.
	netlinkTimeout = 30
	// batchSize is small enough that the socket can hold an error reply to every message.
	batchSize = 128
	// dumpAttempts bounds the repeats of a listing that a change interrupted.
	dumpAttempts = 8
)

var native = binary.NativeEndian

// socket is a routing socket, for the requests that netlink.Handle cannot make. One goroutine uses it at a time.
type socket struct {
	handles map[int]*nl.SocketHandle
	conn    *nl.NetlinkSocket
}

func openSocket() (*socket, error) {
	conn, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	if err := conn.SetReceiveTimeout(&unix.Timeval{Sec: netlinkTimeout}); err != nil {
		conn.Close()
		return nil, fmt.Errorf("set a netlink timeout: %w", err)
	}
	return &socket{map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: conn}}, conn}, nil
}

func (s *socket) close() { s.conn.Close() }

// request sends one message and passes each reply's body to f.
func (s *socket) request(kind, flags int, f func([]byte), parts ...nl.NetlinkRequestData) error {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets = s.handles
	request.Data = parts
	return request.ExecuteIter(unix.NETLINK_ROUTE, 0, func(body []byte) bool {
		f(body)
		return true
	})
}

// batch sends many messages in few system calls. They ask for no acknowledgement,
// so only those that fail are answered.
type batch struct {
	socket  *socket
	refused func(id uint32, err error)
	buffer  []byte
	ids     []uint32
}

func (b *batch) add(id uint32, kind, flags uint16, parts ...nl.NetlinkRequestData) {
	request := nl.NetlinkRequest{Data: parts}
	request.Type = kind
	request.Flags = unix.NLM_F_REQUEST | flags
	request.Seq = id
	b.buffer = append(b.buffer, request.Serialize()...)
	b.ids = append(b.ids, id)
	if len(b.ids) == batchSize {
		b.flush()
	}
}

func (b *batch) flush() {
	if len(b.ids) == 0 {
		return
	}
	if err := b.exchange(); err != nil {
		for _, id := range b.ids {
			b.refused(id, err)
		}
	}
	b.buffer = b.buffer[:0]
	b.ids = b.ids[:0]
}

func (b *batch) exchange() error {
	fd := b.socket.conn.GetFd()
	if err := unix.Sendto(fd, b.buffer, 0, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}); err != nil {
		return err
	}
	// The kernel has dealt with every message by the time that the call returns.
	var reply [1024]byte
	for {
		n, _, err := unix.Recvfrom(fd, reply[:], unix.MSG_DONTWAIT)
		if errors.Is(err, unix.EAGAIN) {
			return nil
		} else if err != nil {
			return err
		}
		messages, err := syscall.ParseNetlinkMessage(reply[:n])
		if err != nil {
			return err
		}
		for _, m := range messages {
			if m.Header.Type == unix.NLMSG_ERROR && len(m.Data) >= 4 {
				b.refused(m.Header.Seq, unix.Errno(-int32(native.Uint32(m.Data))))
			}
		}
	}
}

// retryDump repeats a listing until no change interrupts it.
func retryDump[T any](list func() (T, error)) (result T, err error) {
	for range dumpAttempts {
		result, err = list()
		if !errors.Is(err, nl.ErrDumpInterrupted) {
			break
		}
	}
	return result, err
}

// zeroHeader is a request's header of so many bytes, all zero.
type zeroHeader int

func (h zeroHeader) Len() int          { return int(h) }
func (h zeroHeader) Serialize() []byte { return make([]byte, h) }
