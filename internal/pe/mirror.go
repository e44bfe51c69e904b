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
	for address, s := range p.peers {
		tunnels = append(tunnels, tunnel(&s.config, p.table.Peer(address).Addresses, p.table.AS))
	}
	return tunnels
}

func tunnel(c *config.Peer, addresses []netip.Addr, as pw.ASN) pw.Tunnel {
	return pw.Tunnel{Peer: c.Address, Via: c.Via, Labels: c.TunnelLabels, Addresses: addresses, External: c.AS != 0 && c.AS != as}
}
