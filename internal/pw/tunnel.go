package pw

import "net/netip"

// Tunnel says how to reach a peer.
type Tunnel struct {
	Peer      RouterID
	Via       netip.Addr   // if not valid, the tunnel goes the way of the LDP session; an IPv6 zone names an interface
	Labels    []Label      // outermost first
	Addresses []netip.Addr // the peer's own, from its Address messages
	External  bool         // the peer is in another AS

	// Source and Transport are the two ends of the LDP session. Each is invalid if it is that end's LSR ID.
	Source, Transport netip.Addr
}

// TunnelState is how a Tunnel resolves on this machine.
type TunnelState struct {
	Fault     string // why it cannot carry frames, with the values; empty if it can
	Interface string
	NextHop   netip.Addr
	Labels    []Label
	MTU       int
	Multipath bool // the route has other usable next hops
	// Unconfirmed is set if the only fault is that no tunnel echo has confirmed the next hop's labels.
	Unconfirmed bool
	// Exits has every next hop of the kernel's route that the tunnel follows, also those that it cannot use.
	Exits []Exit
}

// Exit is one next hop of a route.
type Exit struct {
	Interface string
	NextHop   netip.Addr // the route's target itself, if that is on the link
}
