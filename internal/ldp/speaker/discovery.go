package speaker

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// adjacency is a targeted Hello adjacency (RFC 5036 §2.4.2).
type adjacency struct {
	formed    time.Time
	lastHello time.Time
	hold      time.Duration
	sequence  uint32 // the peer's Configuration Sequence Number
}

// expiry returns when the hold timer runs out.
func (a *adjacency) expiry() time.Time { return a.lastHello.Add(a.hold) }

// unconfiguredHellos records the Hellos from LSRs that are not configured as peers.
// Info mentions them, because a peer that seems silent often sends from another address than we expect.
type unconfiguredHellos struct {
	count      uint64
	lastSource pw.RouterID
	lastHello  time.Time
	logged     time.Time
}

// countUnconfiguredHello records such a Hello, and logs at most one a minute.
func (s *Speaker) countUnconfiguredHello(source pw.RouterID) {
	u := &s.ignored
	u.count++
	u.lastSource = source
	u.lastHello = time.Now()
	if u.lastHello.Sub(u.logged) > time.Minute {
		u.logged = u.lastHello
		s.config.Log.Info("LDP ignores Hellos from an LSR that is not a peer", "from", source, "total", u.count)
	}
}

func (s *Speaker) readHellos() {
	buf := make([]byte, 4+ldp.MaxPDU)
	for {
		n, from, err := s.udp.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		source := pw.RouterIDFrom(from.Addr())
		sender, hello, err := ldp.ParseHello(buf[:n])
		s.mu.Lock()
		if p := cmp.Or(s.peers[source], s.peers[sender.LSR]); p != nil {
			if err == nil {
				err = p.checkHello(source, sender, hello)
			}
			if err != nil {
				p.countRefusal("refused a Hello: " + err.Error())
			} else {
				p.receiveHello(hello)
			}
		} else if err == nil && hello.Targeted {
			s.countUnconfiguredHello(source)
		}
		s.mu.Unlock()
	}
}

// checkHello returns why we must refuse a Hello, if we must.
func (p *peer) checkHello(source pw.RouterID, sender ldp.Identifier, h ldp.Hello) error {
	transport := cmp.Or(h.Transport, source)
	owner := cmp.Or(p.speaker.peers[transport], p.speaker.transports[transport], p)
	switch {
	case source != p.id:
		return fmt.Errorf("it came from %s, not from the LSR ID %s", source, p.id)
	case sender != ldp.Identifier{LSR: p.id}:
		return fmt.Errorf("its LDP identifier is %s, not %s:0", sender, p.id)
	case !h.Targeted:
		return errors.New("it is a link Hello, not a targeted one")
	case owner != p:
		return fmt.Errorf("its transport address %s belongs to peer %s", transport, owner.id)
	case transport == p.speaker.config.RouterID:
		return fmt.Errorf("its transport address %s is our own", transport)
	case !validTransport(transport, p.id):
		return fmt.Errorf("its transport address %s cannot be a peer's", transport)
	}
	return nil
}

// validTransport reports whether an LSR may announce a transport address. It must be the LSR ID, or else a unicast
// address. It must be in 127.0.0.0/8 exactly if the LSR ID is, so that no remote peer can make us connect to our own host.
func validTransport(transport, lsr pw.RouterID) bool {
	switch {
	case transport == lsr:
		return true
	case lsr.Addr().IsLoopback():
		return transport.Addr().IsLoopback()
	default:
		return transport.Addr().IsGlobalUnicast()
	}
}

// receiveHello creates or refreshes the adjacency.
func (p *peer) receiveHello(h ldp.Hello) {
	now := time.Now()
	if transport := cmp.Or(h.Transport, p.id); transport != p.transport {
		p.releaseTransport()
		p.setTransport(transport)
	}
	if p.adjacency == nil || p.adjacency.sequence != h.Sequence {
		p.adjacency = &adjacency{formed: now, sequence: h.Sequence}
		p.resetBackOff()
		// The peer may have restarted, or another machine may have taken over its router ID.
		// We test the session with a KeepAlive: a new TCP stack would reset the connection or not acknowledge it.
		if p.session != nil && p.restartSuspected.IsZero() {
			p.restartSuspected = now
			p.session.keepAlive()
		}
	}
	p.adjacency.lastHello = now
	p.adjacency.hold = min(cmp.Or(h.Hold, helloHold), helloHold)
	if a := p.attempt; a != nil && !isClosed(a.adjacent) {
		close(a.adjacent)
	}
	p.step()
}

func (p *peer) loseAdjacency(reason string) {
	p.disconnect(ending{reason: reason, notification: ldp.Errorf(ldp.HoldExpired, "%s", reason)})
	p.adjacency = nil
	p.releaseTransport()
	p.setTransport(p.id)
}

func (p *peer) nextHello() time.Time {
	limit := maxRetryInterval
	if p.session != nil {
		limit = helloInterval
	}
	if p.adjacency != nil {
		limit = min(limit, p.adjacency.hold/3)
	}
	return p.speaker.shareWakeUp(p.helloSent, p.nextRetry(p.helloSent, limit))
}

// sendHello sends a Hello without blocking. Hellos that wait for ARP replies from
// dead neighbours can fill the socket's buffer, and then this one is dropped.
func (p *peer) sendHello() {
	s := p.speaker
	s.hellos.Hello(ldp.Hello{Hold: helloHold, Targeted: true, Transport: s.config.RouterID, Sequence: p.sequence})
	to := &unix.SockaddrInet4{Addr: p.id.Addr().As4(), Port: int(s.config.Port)}
	pdu := s.hellos.Take(nil)
	p.helloSent = time.Now()
	p.helloError = sockopt.Control(s.udp, func(fd int) error { return unix.Sendto(fd, pdu, unix.MSG_DONTWAIT, to) })
}
