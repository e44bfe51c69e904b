package node

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/bfd"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// updateBFDPeers has BFD follow the provisioning and the tunnels.
func (l *leader) updateBFDPeers() {
	var peers []bfd.Peer
	for _, c := range l.pe.Peers() {
		if c.BFD != 0 {
			peers = append(peers, l.bfdPeer(&c))
		}
	}
	if !slices.Equal(peers, l.bfdPeers) {
		l.bfdPeers = peers
		l.bfd.SetPeers(peers)
	}
}

func (l *leader) bfdPeer(c *config.Peer) bfd.Peer {
	key, _ := c.BFDKey() // It was checked when the peer was stored.
	peer := bfd.Peer{
		Address:  c.Address,
		Interval: time.Duration(c.BFD),
		Expected: l.pe.BFDWasUp(c.Address),
		Ends:     bfd.Ends{Local: cmp.Or(c.LocalAddress, l.RouterID)},
		Auth:     bfd.Auth{Type: c.BFDAuth, KeyID: c.BFDKeyID.Number(), Key: key},
	}
	if c.BFDAddress != 0 {
		peer.Ends = bfd.Ends{Local: l.own.singleHopSource(c.BFDAddress, peer.Ends.Local), Remote: c.BFDAddress, SingleHop: true}
		return peer
	}
	// With a Hello address, the LSR ID may have no route. Without one, BFD stays on the LSR ID, whatever the peer announces.
	if c.HelloAddress != 0 {
		peer.Ends.Remote = pw.RouterIDFrom(l.pe.Tunnel(c.Address).Transport)
	}
	// Of several next hops, the kernel might give BFD another than the frames use.
	if tunnel := l.kernel.Tunnels[c.Address]; tunnel.Multipath && !c.Via.IsValid() {
		peer.Interface = tunnel.Interface
	}
	return peer
}

// singleHopSource returns our address in the subnet of a neighbour (RFC 5881 §6). It prefers the transport
// address, which stays the same when a cluster's leader changes, and returns that too if the link is unnumbered.
func (o *ownAddresses) singleHopSource(neighbour, transport pw.RouterID) pw.RouterID {
	subnet, ours := o.beside(neighbour.Addr())
	if len(ours) == 0 || subnet.Contains(transport.Addr()) {
		return transport
	}
	return pw.RouterIDFrom(ours[0])
}
