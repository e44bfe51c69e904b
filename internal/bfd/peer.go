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
	ends    Ends
	auth    authenticator
	removed time.Time // when it was removed from the configuration; we then send AdminDown for a while

	lastOpenAttempt time.Time
	receivers       []receiver // empty while the sockets are not open
	sender          int        // a socket
	to              *unix.SockaddrInet4

	device  string // the only interface to send by, if it is not empty
	boundTo string // the interface that sender is bound to
	vrf     int    // the device that sender was bound to when it was opened, as under `ip vrf exec`

	openError, sendError error
	published            summary // what States last showed
}

// ports returns the ports to listen on. We send to the first, unless the peer uses another.
func (e Ends) ports() []int {
	if e.SingleHop {
		return []int{singleHopPort}
	}
	return []int{multihopPort, singleHopPort}
}

// reconfigure gives a session other addresses or another key.
//
// The two ends cannot change at the same instant, and that is no failure of the path. So a session that is up
// ends with AdminDown, and a new one begins. If that cannot be sent, the old session goes on, to recover or to fail.
func (p *peer) reconfigure(ends Ends, auth Auth, now time.Time) {
	if p.state == up && p.isOpen() && p.sayAdminDown(now) {
		p.session = newSession(p.configured)
		p.decide(pw.TurnedOff)
	}
	if auth != p.auth.Auth {
		p.auth.Auth = auth
		p.auth.knownUntil = time.Time{}
	}
	if ends != p.ends {
		p.setEnds(ends)
	}
	p.discarded = nil
	p.sendNow = true
}

// sayAdminDown sends AdminDown as often as packets may be lost without a failure. It reports whether they could be sent.
func (p *peer) sayAdminDown(now time.Time) (sent bool) {
	ending := *p.session
	ending.enter(adminDown, disabled, "")
	last, _ := ending.transmit(now)
	for range multiplier {
		if err := p.send(p.auth.sign(last.appendTo(nil))); err != nil {
			return false
		}
	}
	return true
}

// setEnds closes the sockets, so that the server's thread opens them between the new addresses.
func (p *peer) setEnds(ends Ends) {
	if p.isOpen() {
		p.closeSockets()
	}
	p.ends = ends
	p.to = sockaddr(ends.Remote, ends.ports()[0])
	p.lastOpenAttempt = time.Time{}
	p.sendError = nil
}

// open opens the peer's sockets. It fails until the host has the local address, and a route to the peer.
func (p *peer) open(epoll int) (err error) {
	p.sender, err = openSender(p.ends.Local)
	if err != nil {
		return err
	}
	p.vrf, _ = unix.GetsockoptInt(p.sender, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX) // After an error it is zero, which binds to nothing.
	for i, port := range p.ends.ports() {
		r, err := openReceiver(p.ends.Local, p.ends.Remote, port)
		if err == nil {
			p.receivers = append(p.receivers, r)
			err = unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, r.fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(p.id)})
		}
		if err != nil && i == 0 { // the second port is optional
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
			received, err := p.auth.accept(buf[:n], max(p.interval, p.previous), now)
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
		p.sendError = keepIfSame(p.sendError, p.send(p.auth.sign(next.appendTo(buf[:0]))))
	}
}

// send sends one packet, by the interface that the frames use if one is named.
func (p *peer) send(b []byte) error {
	// An interface that was deleted and made again has a new index, so the socket must be bound again.
	stale := errors.Is(p.sendError, unix.ENODEV) || errors.Is(p.sendError, unix.ENETUNREACH)
	if p.device != p.boundTo || stale && p.device != "" {
		if err := p.bindSender(); err != nil {
			return fmt.Errorf("send by %s: %w", p.device, err)
		}
		p.boundTo = p.device
	}
	return unix.Sendto(p.sender, b, 0, p.to)
}

// bindSender binds the sending socket to the interface that is named. Without one, the socket goes back to its VRF.
func (p *peer) bindSender() error {
	if p.device == "" {
		return unix.SetsockoptInt(p.sender, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, p.vrf)
	}
	return unix.BindToDevice(p.sender, p.device)
}

func (p *peer) summary() summary { return p.summarize(cmp.Or(p.openError, p.sendError)) }
