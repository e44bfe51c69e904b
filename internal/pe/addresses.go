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
	return peer != nil && !slices.Equal(peer.Addresses, in.Addresses)
}

func (in Addresses) apply(p *PE) {
	if in.Changes(p) {
		p.table.Peer(in.Peer).Addresses = in.Addresses
		p.writeJSON(record.PeerAddresses, p.peers[in.Peer].id, in.Addresses)
		p.retryFailed()
	}
}
