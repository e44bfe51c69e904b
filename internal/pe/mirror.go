package pe

import (
	"encoding/json"
	"fmt"
	"net/netip"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// Mirror turns records into what a member's data plane should hold, with no PE behind it.
type Mirror struct {
	as        pw.ASN
	peers     map[record.ID]config.Peer
	addresses map[record.ID][]netip.Addr
	differ    record.Differ
}

// NewMirror returns the Mirror of no records, for a PE in the given AS.
func NewMirror(as pw.ASN) *Mirror {
	return &Mirror{as: as, peers: map[record.ID]config.Peer{}, addresses: map[record.ID][]netip.Addr{}}
}

// SetAS changes the PE's AS, and with it perhaps the Tunnels.
func (m *Mirror) SetAS(as pw.ASN) { m.as = as }

// Apply adds to f the entries that change when a record changes from the old value. It also says whether Tunnels may have changed.
func (m *Mirror) Apply(f *pw.Forwarding, change record.Change, old []byte) (tunnelsChanged bool, err error) {
	switch change.Table {
	case record.PseudowireStates, record.CrossConnects, record.PeerStates:
		err = m.differ.Diff(f, old, change.Value)
	case record.Peers:
		tunnelsChanged = true
		err = applyJSON(m.peers, change)
	case record.PeerAddresses:
		tunnelsChanged = true
		err = applyJSON(m.addresses, change)
	}
	if err != nil {
		err = fmt.Errorf("record %d of table %d: %w", change.ID, change.Table, err)
	}
	return tunnelsChanged, err
}

// applyJSON applies a change to the decoded records of one table.
func applyJSON[T any](values map[record.ID]T, change record.Change) error {
	if change.Value == nil {
		delete(values, change.ID)
		return nil
	}
	var value T
	err := json.Unmarshal(change.Value, &value)
	values[change.ID] = value
	return err
}

// Tunnels returns the tunnels to the peers.
func (m *Mirror) Tunnels() (tunnels []pw.Tunnel) {
	for id, c := range m.peers {
		tunnels = append(tunnels, tunnel(&c, m.addresses[id], m.as))
	}
	return tunnels
}

// Tunnels returns the tunnels to the peers.
func (p *PE) Tunnels() (tunnels []pw.Tunnel) {
	for address := range p.peers {
		tunnels = append(tunnels, p.Tunnel(address))
	}
	return tunnels
}

// Tunnel returns the tunnel to a configured peer.
func (p *PE) Tunnel(address pw.RouterID) pw.Tunnel {
	return tunnel(&p.peers[address].config, p.table.Peer(address).Addresses, p.table.AS)
}

func tunnel(c *config.Peer, addresses addressList, as pw.ASN) pw.Tunnel {
	t := pw.Tunnel{Peer: c.Address, Via: c.Via, Labels: c.TunnelLabels, Addresses: addresses, External: c.AS != 0 && c.AS != as}
	if c.LocalAddress != 0 {
		t.Source = c.LocalAddress.Addr()
	}
	switch {
	case c.LDP == config.Off:
		// The transport address of an earlier session no longer counts.
	case len(addresses) == 0:
		// There has been no session yet, and the LSR ID may have no route.
		t.Transport = unlessLSRID(c.HelloAddress.Addr(), c.Address)
	default:
		t.Transport = addresses.transport()
	}
	return t
}
