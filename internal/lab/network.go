package lab

import (
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/pw"
)

// The two autonomous systems of the ready-made networks.
const (
	West pw.ASN = 65001
	East pw.ASN = 65002
)

// Core is what lies between two PEs of one AS. Package lsr has the kinds with a P router.
type Core interface {
	// Join connects two PEs that are not running yet. It returns the P router between them, or nil.
	Join(a, b *PE) *Host
}

// Direct is the core that is only a cable.
var Direct Core = cable{}

type cable struct{}

func (cable) Join(a, b *PE) *Host {
	a.lab.t.Helper()
	a.lab.Connect(a, b)
	return nil
}

// Network is two customers whose U-PEs are joined through layers of S-PEs.
// It is wired, but nothing runs until Up.
type Network struct {
	*Lab
	CE1, CE2 *Customer
	U1, U2   *PE
	// S is the S-PEs, from U1 to U2.
	S []*PE
	// P is the P routers, in the same order.
	P []*Host

	layers [][]*PE
}

// Pair returns two U-PEs that are direct peers:
//
//	ce1 — u1 — u2 — ce2
func (l *Lab) Pair(core Core) *Network {
	l.t.Helper()
	return l.Layers(core, []*PE{l.PE("u1", ID(1), West)}, []*PE{l.PE("u2", ID(2), West)})
}

// Line returns one path over an AS border, with core inside each AS:
//
//	ce1 — u1 — s1 ═ s2 — u2 — ce2
func (l *Lab) Line(core Core) *Network {
	l.t.Helper()
	return l.Layers(core,
		[]*PE{l.PE("u1", ID(1), West)}, []*PE{l.PE("s1", ID(2), West)},
		[]*PE{l.PE("s2", ID(3), East)}, []*PE{l.PE("u2", ID(4), East)})
}

// TwoAS returns two autonomous systems with two border routers each:
//
//	         ╱ a1 ═ b1 ╲
//	ce1 — u1      ╳      u2 — ce2
//	         ╲ a2 ═ b2 ╱
func (l *Lab) TwoAS(core Core) *Network {
	l.t.Helper()
	return l.Layers(core,
		[]*PE{l.PE("u1", ID(1), West)}, []*PE{l.PE("a1", ID(2), West), l.PE("a2", ID(3), West)},
		[]*PE{l.PE("b1", ID(4), East), l.PE("b2", ID(5), East)}, []*PE{l.PE("u2", ID(6), East)})
}

// Layers joins each PE to every PE of the next layer. The first and last layers are one U-PE each.
func (l *Lab) Layers(core Core, layers ...[]*PE) *Network {
	l.t.Helper()
	last := len(layers) - 1
	n := &Network{Lab: l, U1: layers[0][0], U2: layers[last][0], S: slices.Concat(layers[1:last]...), layers: layers}
	for i, layer := range layers[:last] {
		for _, a := range layer {
			for _, b := range layers[i+1] {
				if a.AS != b.AS {
					l.Connect(a, b)
					continue
				}
				p := core.Join(a, b)
				if p != nil {
					n.P = append(n.P, p)
				}
			}
		}
	}
	n.CE1 = l.Customer("ce1", n.U1)
	n.CE2 = l.Customer("ce2", n.U2)
	return n
}

// Up starts the daemons, gives them their peers, with the given flags, and their routes, and waits for the sessions.
func (n *Network) Up(peerFlags ...any) *Network {
	n.t.Helper()
	n.Start()
	n.AddPeers(peerFlags...)
	n.AddRoutes(func(u *PE) string { return hostPrefix(u.ID).String() })
	n.WaitPeers()
	return n
}

// AddRoutes gives each PE a route to prefix(u) for each U-PE u that is not its peer.
func (n *Network) AddRoutes(prefix func(u *PE) string) {
	n.t.Helper()
	n.EachRoute(func(pe, u *PE, via []*PE) {
		var ids []string
		for _, hop := range via {
			ids = append(ids, hop.ID.String())
		}
		pe.Run("route add", prefix(u), "--via", strings.Join(ids, ","))
	})
}

// EachRoute calls f for each PE and each U-PE that is not its peer, with the peers that lead there.
func (n *Network) EachRoute(f func(pe, u *PE, via []*PE)) {
	for i, layer := range n.layers {
		for _, pe := range layer {
			if i < len(n.layers)-2 {
				f(pe, n.U2, n.layers[i+1])
			}
			if i > 1 {
				f(pe, n.U1, n.layers[i-1])
			}
		}
	}
}

// Far returns the other U-PE.
func (n *Network) Far(u *PE) *PE {
	if u == n.U1 {
		return n.U2
	}
	return n.U1
}

// AddEnd provisions one end of a pseudowire between CE1 and CE2.
func (n *Network) AddEnd(u *PE, name string, flags ...any) {
	n.t.Helper()
	ce := n.CE1
	if u == n.U2 {
		ce = n.CE2
	}
	u.Run(append([]any{"pw add", name, "--interface", ce.Name, "--remote", n.Far(u).ID}, flags...)...)
}

// Add provisions both ends of a pseudowire between CE1 and CE2, with the same flags.
func (n *Network) Add(name string, flags ...any) {
	n.t.Helper()
	n.AddEnd(n.U1, name, flags...)
	n.AddEnd(n.U2, name, flags...)
}

// WaitUp waits until both ends report that a pseudowire is up.
func (n *Network) WaitUp(name string) {
	n.t.Helper()
	n.U1.WaitUp(name)
	n.U2.WaitUp(name)
}
