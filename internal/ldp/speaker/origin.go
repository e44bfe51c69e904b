package speaker

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

// hello is a Hello that has arrived.
type hello struct {
	ldp.Hello
	sender ldp.Identifier
	source pw.RouterID
	// routedToPeer has the source and the transport address, if the kernel routes them through a next hop that leads to the LSR ID.
	routedToPeer []pw.RouterID
}

// transport returns the transport address that the Hello announces (RFC 5036 §2.5.2).
func (h *hello) transport() pw.RouterID {
	if h.Transport == 0 {
		return h.source
	}
	return h.Transport
}

// evidence is what shows that a Hello is the peer's. Any host can put the peer's LSR ID into a Hello. A higher value is stronger.
type evidence uint8

const (
	noEvidence evidence = iota
	// namesPeer is for a Hello from an unknown address whose transport address is a configured one. It can lead only to the peer.
	namesPeer
	// sameNextHop is for an address that the kernel routes through the same neighbour as the LSR ID.
	sameNextHop
	// listed is for an address in the Address messages of the peer's present or last session.
	listed
	// configured is for the peer's LSR ID and its Hello address.
	configured
)

// checkHello returns the evidence that a Hello is the peer's, or why we must refuse it.
func (p *peer) checkHello(h *hello) (evidence, error) {
	transport := h.transport()
	owner := p.speaker.ownerOf(transport)
	switch {
	case h.sender != ldp.Identifier{LSR: p.id}:
		return noEvidence, fmt.Errorf("its LDP identifier is %s, not %s:0", h.sender, p.id)
	case !h.Targeted:
		return noEvidence, errors.New("it is a link Hello, not a targeted one")
	case owner != nil && owner != p:
		return noEvidence, fmt.Errorf("its transport address %s belongs to peer %s", transport, owner.id)
	case p.speaker.endpoints[transport] != nil:
		return noEvidence, fmt.Errorf("its transport address %s is our own", transport)
	case !p.isConfigured(transport) && !validTransport(transport, p.id):
		return noEvidence, fmt.Errorf("its transport address %s cannot be a peer's", transport)
	}
	shown := p.evidenceFor(h)
	if p.mayUpdateAdjacency(h, shown) {
		return shown, nil
	}
	if a := p.adjacency; a != nil && a.source != 0 {
		return noEvidence, fmt.Errorf("it came from %s with the transport address %s, but the peer's come from %s with %s",
			h.source, transport, a.source, p.transport)
	}
	return noEvidence, fmt.Errorf("it came from %s, and nothing shows that to be an address of %s: if it is, give the peer --address %[1]s", h.source, p.id)
}

// validTransport reports whether an LSR may announce a transport address that is not configured. It must be a unicast
// address. It must be in 127.0.0.0/8 exactly if the LSR ID is, so that no remote peer can make us connect to our own host.
func validTransport(transport, lsr pw.RouterID) bool {
	if lsr.Addr().IsLoopback() {
		return transport.Addr().IsLoopback()
	}
	return transport.Addr().IsGlobalUnicast()
}

func (p *peer) isConfigured(address pw.RouterID) bool {
	return address == p.id || address == p.config.HelloAddress
}

// evidenceFor returns the evidence for the less certain of a Hello's two addresses.
// A Hello from a configured address is believed about its transport address.
func (p *peer) evidenceFor(h *hello) evidence {
	if p.isConfigured(h.source) {
		return configured
	}
	transport := h.transport()
	shown := min(p.evidenceForAddress(h.source, h), p.evidenceForAddress(transport, h))
	if a := p.adjacency; a != nil && h.source == a.source && transport == p.transport {
		return max(shown, a.evidence) // The routes need not be compared again.
	}
	if p.isConfigured(transport) {
		return max(shown, namesPeer)
	}
	// Once the operator has said where the peer is, no other source can lead us to a new transport address.
	if p.config.HelloAddress != 0 && transport != p.transport {
		return noEvidence
	}
	return shown
}

func (p *peer) evidenceForAddress(address pw.RouterID, h *hello) evidence {
	switch {
	case p.isConfigured(address):
		return configured
	case isListed(address.Addr(), p.listedAddresses()):
		return listed
	case slices.Contains(h.routedToPeer, address):
		return sameNextHop
	}
	return noEvidence
}

// listedAddresses returns what the peer has announced in its present or last session, in order.
func (p *peer) listedAddresses() []netip.Addr {
	if p.session != nil {
		return p.session.peerAddressList()
	}
	return p.lastAddresses
}

// mayUpdateAdjacency reports whether a Hello may create, refresh or replace the adjacency.
// While there is a session, only the addresses that are known to be the peer's can change anything.
func (p *peer) mayUpdateAdjacency(h *hello, shown evidence) bool {
	a := p.adjacency
	switch {
	case a == nil:
		return shown > noEvidence
	case shown == configured:
		return true
	case h.transport() == p.transport && (h.source == a.source || shown == listed):
		return true
	case p.session != nil:
		// If we connected before the peer's first Hello, this may be it.
		return a.source == 0 && h.transport() == p.transport && shown >= sameNextHop
	case shown == noEvidence:
		return false
	}
	// The peer may have ended the session to move to another of its addresses.
	moved := shown == listed && a.lastHello.Before(p.since)
	return moved || h.source == a.source || shown > a.evidence
}

// compareRoutes fills in routedToPeer, if that could matter. It asks the kernel, so the caller must not hold the Speaker's lock.
func (s *Speaker) compareRoutes(h *hello) {
	var matters bool
	s.locked(func() {
		p := s.peers[h.sender.LSR]
		matters = p != nil && !p.isConfigured(h.source) && (p.session == nil || p.adjacency.source == 0)
	})
	if !matters || s.config.NextHops == nil {
		return
	}
	toPeer := s.config.NextHops(h.sender.LSR.Addr())
	leadsToPeer := func(hop netip.Addr) bool { return slices.Contains(toPeer, hop) }
	for _, address := range [...]pw.RouterID{h.source, h.transport()} {
		if slices.ContainsFunc(s.config.NextHops(address.Addr()), leadsToPeer) {
			h.routedToPeer = append(h.routedToPeer, address)
		}
	}
}

// configuredAt returns the peer that has an address as its LSR ID or its Hello address, or nil.
func (s *Speaker) configuredAt(address pw.RouterID) *peer {
	if p := s.peers[address]; p != nil {
		return p
	}
	return s.helloAddresses[address]
}

// ownerOf returns the peer that is configured with an address or uses it for its transport, or nil.
func (s *Speaker) ownerOf(address pw.RouterID) *peer {
	if p := s.configuredAt(address); p != nil {
		return p
	}
	return s.transports[address]
}
