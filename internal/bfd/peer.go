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
	removed time.Time // from then it says AdminDown for a while

	opened    time.Time  // when that was last tried
	receivers []receiver // empty until all the sockets are open
	sender    int
	to        *unix.SockaddrInet4

	openFault, sendFault, readFault error
	shown                           view
}

// view is what a State is made from, and costs nothing to compare.
type view struct {
	state  state
	failed bool
	reason string
	fault  error
}

// open fails until the router ID is local and the peer has a route.
func (p *peer) open(local pw.RouterID, epoll int) (err error) {
	if p.sender, err = openSender(local); err != nil {
		return err
	}
	for _, port := range [...]int{multihopPort, singleHopPort} {
		r, err := openReceiver(local, p.id, port)
		if err == nil {
			p.receivers = append(p.receivers, r)
			err = unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, r.fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(p.id)})
		}
		if err != nil && port == multihopPort { // we can do without the other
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

// read takes in what is waiting. The peer chooses the port, for as long as it is heard there.
func (p *peer) read(buf []byte, now time.Time) {
	for _, r := range p.receivers {
		for range maxBurst {
			n, err := unix.Read(r.fd, buf)
			if err != nil {
				break
			}
			if r.port != p.to.Port && p.remote.mine != 0 {
				continue
			}
			var received packet
			if received, p.readFault = parse(buf[:n]); p.readFault == nil {
				p.to.Port = r.port
				p.receive(&received, now)
			}
		}
	}
}

// run does what is due.
func (p *peer) run(buf []byte, now time.Time) {
	if p.remote.mine != 0 && !now.Before(p.expiry()) {
		p.read(buf, now) // we may be the one who is late
	}
	p.expire(now)
	for next, due := p.transmit(now); due; next, due = p.transmit(now) {
		p.sendFault = unix.Sendto(p.sender, next.appendTo(buf[:0]), 0, p.to)
	}
}

func (p *peer) view() view {
	if p.state == up {
		return view{state: up}
	}
	return view{p.state, p.failed, p.reason, cmp.Or(p.openFault, p.sendFault, p.readFault)}
}

func (v view) describe() State {
	s := State{Name: v.state.String(), Up: v.state == up, Failed: v.failed, Reason: v.reason}
	if v.fault != nil {
		s.Reason += "; " + v.fault.Error()
	}
	return s
}
