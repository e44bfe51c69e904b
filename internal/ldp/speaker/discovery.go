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
	formed, heard time.Time
	hold          time.Duration
	sequence      uint32
}

// uninvited is the trace of Hellos from LSRs that are not peers. They often explain a peer that is silent.
type uninvited struct {
	count         uint64
	source        pw.RouterID // of the last
	heard, logged time.Time
}

func (s *Speaker) turnAway(source pw.RouterID) {
	u := &s.uninvited
	u.count++
	if u.source, u.heard = source, time.Now(); u.heard.Sub(u.logged) > time.Minute {
		u.logged = u.heard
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
			if err = cmp.Or(err, p.check(source, sender, hello)); err != nil {
				p.refuse("refused a Hello: " + err.Error())
			} else {
				p.hear(hello)
			}
		} else if err == nil && hello.Targeted {
			s.turnAway(source)
		}
		s.mu.Unlock()
	}
}

func (p *peer) check(source pw.RouterID, sender ldp.Identifier, h ldp.Hello) error {
	transport := cmp.Or(h.Transport, source)
	switch owner := cmp.Or(p.speaker.peers[transport], p.speaker.transports[transport], p); {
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
	case transport != p.id && (!transport.Addr().IsGlobalUnicast() && !transport.Addr().IsLoopback() || transport.Addr().IsLoopback() != p.id.Addr().IsLoopback()):
		return fmt.Errorf("its transport address %s cannot be a peer's", transport)
	}
	return nil
}

func (p *peer) hear(h ldp.Hello) {
	now := time.Now()
	if transport := cmp.Or(h.Transport, p.id); transport != p.transport {
		p.releaseTransport()
		p.setTransport(transport)
	}
	if p.adjacency == nil || p.adjacency.sequence != h.Sequence {
		p.adjacency = &adjacency{formed: now, sequence: h.Sequence}
		p.hurry()
		// Another machine may have taken the router ID over. If so, it resets the connection or ignores it.
		if p.session != nil && p.doubted.IsZero() {
			p.doubted = now
			p.session.keepAlive()
		}
	}
	p.adjacency.heard, p.adjacency.hold = now, min(cmp.Or(h.Hold, helloHold), helloHold)
	if a := p.attempt; a != nil && !isClosed(a.adjacent) {
		close(a.adjacent)
	}
	p.step()
}

func (p *peer) loseAdjacency(reason string) {
	p.disconnect(ending{reason: reason, notice: ldp.Errorf(ldp.HoldExpired, "%s", reason)})
	p.adjacency = nil
	p.releaseTransport()
	p.setTransport(p.id)
}

func (p *peer) nextHello() time.Time {
	limit := lastRetry
	if p.session != nil {
		limit = helloInterval
	}
	if p.adjacency != nil {
		limit = min(limit, p.adjacency.hold/3)
	}
	return p.after(p.greeted, limit)
}

// greet sends a Hello. It is dropped if the socket is full of those that wait for dead neighbours.
func (p *peer) greet() {
	s := p.speaker
	s.hellos.Hello(ldp.Hello{Hold: helloHold, Targeted: true, Transport: s.config.RouterID, Sequence: p.sequence})
	to := &unix.SockaddrInet4{Addr: p.id.Addr().As4(), Port: int(s.config.Port)}
	pdu := s.hellos.Take(nil)
	p.greeted = time.Now()
	p.sendFault = sockopt.Control(s.udp, func(fd int) error { return unix.Sendto(fd, pdu, unix.MSG_DONTWAIT, to) })
}
