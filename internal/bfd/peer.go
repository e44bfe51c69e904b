package bfd

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

const (
	maxBurst       = 512 // packets read from one socket before the others have their turn
	reopenInterval = 100 * time.Millisecond
)

// peer is a session with its sockets.
type peer struct {
	*session
	id      pw.RouterID
	removed time.Time // when it was removed from the configuration; we then send AdminDown for a while

	lastOpenAttempt time.Time
	receivers       []receiver // empty while the sockets are not open
	sender          int        // a socket
	to              *unix.SockaddrInet4

	device  string // the only interface to send by, if it is not empty
	boundTo string // the interface that sender is bound to

	openError, sendError error
	published            summary // what States last showed
}

// open opens the peer's sockets. It fails until the host has the router ID as an address, and a route to the peer.
func (p *peer) open(local pw.RouterID, epoll int) (err error) {
	p.sender, err = openSender(local)
	if err != nil {
		return err
	}
	for _, port := range [...]int{multihopPort, singleHopPort} {
		r, err := openReceiver(local, p.id, port)
		if err == nil {
			p.receivers = append(p.receivers, r)
			err = unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, r.fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(p.id)})
		}
		if err != nil && port == multihopPort { // the single-hop port is optional
			p.closeSockets()
			return err
		}
	}
	return nil
}

func (p *peer) isOpen() bool { return len(p.receivers) > 0 }

func (p *peer) closeSockets() {
	for _, r := range p.receivers {
		_ = unix.Close(r.fd)
	}
	_ = unix.Close(p.sender)
	p.receivers = nil
	p.boundTo = ""
}

// read handles the packets that are waiting. We send to the port on which the peer's first valid
// packet arrived, single-hop or multihop, and ignore the other port until the detection time expires.
func (p *peer) read(buf []byte, now time.Time) {
	for _, r := range p.receivers {
		for range maxBurst {
			n, err := unix.Read(r.fd, buf)
			if err != nil {
				break
			}
			if r.port != p.to.Port && p.hasRemote() {
				continue
			}
			received, err := parse(buf[:n])
			if err != nil {
				p.discard(err, now)
				continue
			}
			p.to.Port = r.port
			p.receive(&received, now)
		}
	}
}

// run handles the timers that have expired, and sends the packets that are due.
func (p *peer) run(buf []byte, now time.Time) {
	if p.detectionExpired(now) {
		// If this thread was held up, the peer's packets may be waiting in the socket.
		p.read(buf, now)
	}
	p.expire(now)
	for {
		next, due := p.transmit(now)
		if !due {
			return
		}
		p.sendError = keepIfSame(p.sendError, p.send(next.appendTo(buf[:0])))
	}
}

// send sends one packet, by the interface that the frames use if one is named.
func (p *peer) send(b []byte) error {
	// An interface that was deleted and made again has a new index, so the socket must be bound again.
	stale := errors.Is(p.sendError, unix.ENODEV) || errors.Is(p.sendError, unix.ENETUNREACH)
	if p.device != p.boundTo || stale && p.device != "" {
		if err := unix.BindToDevice(p.sender, p.device); err != nil {
			return fmt.Errorf("send by %s: %w", p.device, err)
		}
		p.boundTo = p.device
	}
	return unix.Sendto(p.sender, b, 0, p.to)
}

func (p *peer) summary() summary { return p.summarize(cmp.Or(p.openError, p.sendError)) }
