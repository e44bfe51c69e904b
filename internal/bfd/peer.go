package bfd

import (
	"cmp"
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

	openError, sendError, readError error
	published                       summary // what States last showed
}

// summary holds what a State is made from. Unlike a State, it can be built without allocating.
type summary struct {
	state  state
	failed bool
	reason string
	fault  error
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
			var received packet
			received, p.readError = parse(buf[:n])
			if p.readError == nil {
				p.to.Port = r.port
				p.receive(&received, now)
			}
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
		p.sendError = unix.Sendto(p.sender, next.appendTo(buf[:0]), 0, p.to)
	}
}

func (p *peer) summary() summary {
	if p.state == up {
		return summary{state: up}
	}
	return summary{state: p.state, failed: p.failed, reason: p.reason, fault: cmp.Or(p.openError, p.sendError, p.readError)}
}

func (v summary) describe() State {
	s := State{Name: v.state.String(), Up: v.state == up, Failed: v.failed, Reason: v.reason}
	if v.fault != nil {
		s.Reason += "; " + v.fault.Error()
	}
	return s
}
