package speaker

import (
	"cmp"
	"errors"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// adjacency is a targeted Hello adjacency (RFC 5036 §2.4.2).
type adjacency struct {
	formed       time.Time
	lastHello    time.Time
	holdFrom     time.Time     // the hold timer runs from this time if it is later than lastHello
	proposedHold time.Duration // the peer's proposal
	sequence     uint32        // the peer's Configuration Sequence Number
	source       pw.RouterID   // where its last Hello came from; zero if we connected before the first
	evidence     evidence      // what showed that Hello to be the peer's
}

// hold returns the Hello hold time, which is the lower of the two proposals (RFC 5036 §3.5.2).
func (p *peer) hold() time.Duration {
	if p.adjacency == nil {
		return p.config.HelloHold
	}
	return min(p.config.HelloHold, p.adjacency.proposedHold)
}

// helloInterval returns the time between our Hellos while the session is up (RFC 5036 §3.5.2.1).
func (p *peer) helloInterval() time.Duration { return min(p.config.HelloInterval, p.hold()/3) }

// adjacencyExpiry returns when the hold timer runs out. The peer must have an adjacency.
func (p *peer) adjacencyExpiry() time.Time {
	return later(p.adjacency.lastHello, p.adjacency.holdFrom).Add(p.hold())
}

// unconfiguredHellos records the Hellos from LSRs that are not configured as peers.
// Info mentions them, because a peer that seems silent often has another LSR ID than we expect.
type unconfiguredHellos struct {
	count      uint64
	lastSource pw.RouterID
	lastLSR    pw.RouterID
	lastHello  time.Time
	logged     time.Time
}

// countUnconfiguredHello records such a Hello, and logs at most one a minute.
func (s *Speaker) countUnconfiguredHello(h *hello) {
	u := &s.ignored
	u.count++
	u.lastSource = h.source
	u.lastLSR = h.sender.LSR
	u.lastHello = time.Now()
	if u.lastHello.Sub(u.logged) > time.Minute {
		u.logged = u.lastHello
		s.config.Log.Info("LDP ignores Hellos from an LSR that is not a peer", "from", h.source, "lsr_id", h.sender.LSR, "total", u.count)
	}
}

func (s *Speaker) readHellos(udp *net.UDPConn) {
	buf := make([]byte, 4+ldp.MaxPDU)
	for {
		n, from, err := udp.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			continue
		}
		h := hello{source: pw.RouterIDFrom(from.Addr())}
		h.sender, h.Hello, err = ldp.ParseHello(buf[:n])
		s.compareRoutes(&h)
		s.locked(func() { s.dispatchHello(&h, err) })
	}
}

// dispatchHello gives a Hello, or the fault that was found in it, to the peer that it is from or claims to be from.
func (s *Speaker) dispatchHello(h *hello, fault error) {
	p := cmp.Or(s.configuredAt(h.source), s.peers[h.sender.LSR])
	if p == nil {
		if fault == nil && h.Targeted && s.knowsPeers {
			s.countUnconfiguredHello(h)
		}
		return
	}
	var shown evidence
	if fault == nil {
		shown, fault = p.checkHello(h)
	}
	if fault != nil {
		p.countRefusal("refused a Hello: " + fault.Error())
		return
	}
	p.receiveHello(h, shown)
}

// receiveHello creates or refreshes the adjacency.
func (p *peer) receiveHello(h *hello, shown evidence) {
	now := time.Now()
	if transport := h.transport(); transport != p.transport {
		p.moveTransport(transport)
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
	p.adjacency.proposedHold = cmp.Or(h.Hold, defaultHold)
	p.adjacency.source = h.source
	p.adjacency.evidence = shown
	if a := p.attempt; a != nil && !isClosed(a.adjacent) {
		close(a.adjacent)
	}
	p.step()
}

// moveTransport changes the peer's transport address, and gives up any attempt with the old one.
// A session with an address that no configured source has named ends too, since it may not be the peer's.
func (p *peer) moveTransport(transport pw.RouterID) {
	p.cancelAttempt()
	if p.session != nil && !p.isConfigured(p.transport) && p.adjacency.evidence < configured {
		p.disconnect(ending{reason: "its transport address is now " + transport.String()})
	}
	p.releaseTransport()
	p.setTransport(transport)
	p.resetBackOff()
}

// dropAdjacency ends the adjacency and the session, and releases the transport address. The caller sets the next one.
func (p *peer) dropAdjacency(reason string) {
	p.disconnect(ending{reason: reason, notification: ldp.Errorf(ldp.HoldExpired, "%s", reason)})
	p.adjacency = nil
	p.releaseTransport()
}

func (p *peer) nextHello() time.Time {
	limit := p.helloInterval()
	if p.session == nil {
		limit = min(limit, maxRetryInterval)
	}
	due := p.nextRetry(p.helloSent, limit)
	// Once the session is up, we repeat a change only for long enough that a lost Hello does not matter.
	if p.session != nil && !p.suspectsRestart() && p.helloSent.Sub(p.backOffReset) > maxRetryInterval {
		due = p.helloSent.Add(limit)
	}
	return p.speaker.shareWakeUp(p.helloSent, due)
}

// sendHello sends a Hello to the configured address. If the peer's Hellos come from
// another of its addresses, it may listen only there, so that gets one too (RFC 5036 §3.5.2).
func (p *peer) sendHello() {
	p.helloSent = time.Now()
	if p.endpoint == nil {
		return
	}
	s := p.speaker
	s.hellos.Hello(ldp.Hello{Hold: p.config.HelloHold, Targeted: true, Transport: p.config.LocalAddress, Sequence: p.sequence})
	pdu := s.hellos.Take(nil)
	p.helloError = p.sendDatagram(pdu, p.config.helloTarget())
	if a := p.adjacency; a != nil && a.evidence >= sameNextHop && !p.isConfigured(a.source) {
		_ = p.sendDatagram(pdu, a.source) // The operator is told only of the configured address.
	}
}

// sendDatagram does not block. Hellos that wait for ARP replies from dead neighbours can fill the socket's buffer, and then this one is dropped.
func (p *peer) sendDatagram(pdu []byte, to pw.RouterID) error {
	address := &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(p.speaker.config.Port)}
	return sockopt.Control(p.endpoint.udp, func(fd int) error { return unix.Sendto(fd, pdu, unix.MSG_DONTWAIT, address) })
}
