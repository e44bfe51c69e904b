package pe

import (
	"errors"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// checkPeerAddresses refuses an address that would stand for two machines. Hellos,
// connections and BFD packets are matched to their peers by the address that they come from.
func (e *editor) checkPeerAddresses() {
	if len(e.peers.put) == 0 {
		return
	}
	owners := addressOwners{editor: e, peers: map[pw.RouterID]pw.RouterID{}, local: map[pw.RouterID]bool{}}
	for _, stored := range e.pe.peers {
		if !e.replaced[&stored.config] {
			owners.add(&stored.config)
		}
	}
	for _, peer := range e.peers.put {
		e.checkNotSelf(peer, "hello-address", peer.HelloAddress)
		e.checkNotSelf(peer, "bfd-address", peer.BFDAddress)
		owners.check(peer)
		owners.add(peer)
	}
}

// addressOwners says whose the addresses are that the peers' provisioning names.
type addressOwners struct {
	*editor
	peers map[pw.RouterID]pw.RouterID // The LSR ID of the peer that has each address.
	local map[pw.RouterID]bool        // The addresses that are ours.
}

func (o *addressOwners) add(peer *config.Peer) {
	for _, address := range [...]pw.RouterID{peer.Address, peer.HelloAddress, peer.BFDAddress} {
		if address != 0 {
			o.peers[address] = peer.Address
		}
	}
	if peer.LocalAddress != 0 {
		o.local[peer.LocalAddress] = true
	}
}

func (o *addressOwners) check(peer *config.Peer) {
	notTaken := func(key string, address pw.RouterID) {
		if owner := o.peers[address]; owner != 0 {
			o.fail(peer, config.Conflict, key, "%v is an address of peer %v", address, owner)
		} else if key != "local-address" && o.local[address] {
			o.fail(peer, config.Conflict, key, "%v is the local-address towards another peer", address)
		}
	}
	notTaken("address", peer.Address)
	notTaken("hello-address", peer.HelloAddress)
	notTaken("bfd-address", peer.BFDAddress)
	notTaken("local-address", peer.LocalAddress)
}

// withPasswords keeps the stored passwords of a peer whose password files are named again, as they are in an export.
func (e *editor) withPasswords(peers []config.Peer) []config.Peer {
	peers = slices.Clone(peers)
	for i := range peers {
		c := &peers[i]
		if old := e.pe.peers[c.Address]; old != nil {
			c.KeepPasswords(&old.config)
			// The password may be too long for another type of authentication.
			e.checkValid(c)
		}
		for _, password := range c.Passwords() {
			if *password.File != "" && *password.Text == "" {
				e.fail(c, config.Invalid, password.FileKey(), "no password was read from %s", *password.File)
			}
		}
	}
	return peers
}

func (e *editor) checkValid(c *config.Peer) {
	faults, _ := errors.AsType[config.Faults](c.Validate())
	for _, fault := range faults {
		e.addFault(fault)
	}
}
