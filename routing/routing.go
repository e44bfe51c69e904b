// Package routing chooses a pseudowire's next hops, applies each peer's policy
// and admits bandwidth. It does no I/O and reads no clock.
package routing

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// Table is what one PE knows about where pseudowires can go.
type Table struct {
	self   pw.RouterID
	as     pw.ASN
	peers  []*Peer        // by address
	routes []config.Route // AII routes first, then the longest first

	kernelRoutes map[pw.RouterID][]netip.Addr // The next hops of the kernel's route to each target so far.
	askKernel    func(netip.Addr) []netip.Addr
}

// Peer is a configured peer. Whoever adds it to the Table keeps the exported fields current.
type Peer struct {
	Config       config.Peer
	Down         string // why it cannot serve; empty if it can
	MultiSegment bool   // it speaks ms-pw
	Addresses    []netip.Addr
	TunnelSize   pw.PacketSize // the longest packet that the tunnel to it carries; zero if unknown

	reserved pw.Bandwidth
	services map[pw.Service][]pw.Bandwidth
	shortage pw.Bandwidth // It is the least further bandwidth that has been refused since TakeRelief last found enough.
}

// New returns an empty table. If kernel is nil, the table learns the kernel's IP
// routes only from SetKernelRoutes, and a Choice says when it lacks one. Otherwise
// the table calls kernel for the next hops of the route to an address.
func New(self pw.RouterID, as pw.ASN, kernel func(netip.Addr) []netip.Addr) *Table {
	return &Table{self: self, as: as, askKernel: kernel, kernelRoutes: map[pw.RouterID][]netip.Addr{}}
}

// AddPeer makes p a possible next hop.
func (t *Table) AddPeer(p *Peer) {
	if i, found := t.search(p.Config.Address); !found {
		t.peers = slices.Insert(t.peers, i, p)
	}
}

// RemovePeer undoes AddPeer.
func (t *Table) RemovePeer(address pw.RouterID) {
	if i, found := t.search(address); found {
		t.peers = slices.Delete(t.peers, i, i+1)
	}
}

func (t *Table) search(address pw.RouterID) (int, bool) {
	return slices.BinarySearchFunc(t.peers, address, func(p *Peer, a pw.RouterID) int {
		return cmp.Compare(p.Config.Address, a)
	})
}

func (t *Table) peer(address pw.RouterID) *Peer {
	if i, found := t.search(address); found {
		return t.peers[i]
	}
	return nil
}

// SetRoutes replaces the routes.
func (t *Table) SetRoutes(routes []config.Route) {
	length := func(r config.Route) int {
		if r.To.IsAII {
			return 100 + int(r.To.Bits)
		}
		return int(r.To.Bits)
	}
	t.routes = slices.Clone(routes)
	slices.SortStableFunc(t.routes, func(a, b config.Route) int { return length(b) - length(a) })
}

// HasAIIRoutes reports whether the PE is set up to route by AII (RFC 7267 §4.1).
func (t *Table) HasAIIRoutes() bool { return len(t.routes) > 0 && t.routes[0].To.IsAII }

func (t *Table) asOf(p *Peer) pw.ASN { return cmp.Or(p.Config.AS, t.as) }
