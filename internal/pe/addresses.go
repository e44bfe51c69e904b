package pe

import (
	"net/netip"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// Addresses gives all of a peer's own addresses, from its Address messages.
type Addresses struct {
	Peer      pw.RouterID
	Addresses []netip.Addr
}

// Changes reports whether the addresses differ from those that the PE has for a configured peer.
func (in Addresses) Changes(p *PE) bool {
	peer := p.table.Peer(in.Peer)
	return peer != nil && !slices.Equal(addressList(peer.Addresses).announced(), in.Addresses)
}

func (in Addresses) apply(p *PE) {
	if in.Changes(p) {
		transport := addressList(p.table.Peer(in.Peer).Addresses).transport()
		p.storeAddresses(in.Peer, newAddressList(in.Addresses, transport))
	}
}

// Transport gives the transport address of a peer's new session.
type Transport struct {
	Peer    pw.RouterID
	Address netip.Addr
}

// Changes reports whether the address differs from the one that the PE has for a configured peer.
func (in Transport) Changes(p *PE) bool {
	peer := p.table.Peer(in.Peer)
	return peer != nil && addressList(peer.Addresses).transport() != unlessLSRID(in.Address, in.Peer)
}

func (in Transport) apply(p *PE) {
	if in.Changes(p) {
		announced := addressList(p.table.Peer(in.Peer).Addresses).announced()
		p.storeAddresses(in.Peer, newAddressList(announced, unlessLSRID(in.Address, in.Peer)))
	}
}

func (p *PE) storeAddresses(peer pw.RouterID, addresses addressList) {
	p.table.Peer(peer).Addresses = addresses
	p.writeJSON(record.PeerAddresses, p.peers[peer].id, addresses)
	p.retryFailed()
}

// addressList is a peer's addresses as they are stored: those that it has announced, each once. A transport address
// that is not the LSR ID is put both before and after them. So every release reads the list, and counts that address as the peer's.
type addressList []netip.Addr

func newAddressList(announced []netip.Addr, transport netip.Addr) addressList {
	if !transport.IsValid() {
		return announced
	}
	return slices.Concat(addressList{transport}, announced, addressList{transport})
}

// transport returns the transport address. It is invalid if that is the LSR ID, or if there has been no session.
func (l addressList) transport() netip.Addr {
	if len(l) < 2 || l[0] != l[len(l)-1] {
		return netip.Addr{}
	}
	return l[0]
}

func (l addressList) announced() []netip.Addr {
	if l.transport().IsValid() {
		return l[1 : len(l)-1]
	}
	return l
}

// unlessLSRID returns the address, or an invalid one if it is the LSR ID or unset.
func unlessLSRID(address netip.Addr, id pw.RouterID) netip.Addr {
	if address == id.Addr() || address.IsUnspecified() {
		return netip.Addr{}
	}
	return address
}
