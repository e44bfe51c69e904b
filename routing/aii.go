package routing

import (
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// addressBits is the length of a PE's own AII prefix: its Global ID and its address (RFC 7267 §3.2).
const addressBits = 64

// RoutesElsewhere reports whether an AII has the address of this PE or of a peer, and a route
// leads elsewhere all the same. The match is on all 96 bits (RFC 7267 §4.1.1), and a PE's Global ID
// is its AS. So a route wins if it is longer than that PE's own prefix, or if the AII is of another AS.
// Without such a route we go by the address alone, since an operator may choose any Global ID.
func (t *Table) RoutesElsewhere(aii pw.AII) bool {
	as := t.as
	if p := t.peer(aii.Prefix); p != nil {
		as = t.asOf(p)
	} else if aii.Prefix != t.self {
		return false
	}
	ofAnotherAS := as != 0 && aii.GlobalID != as
	hasRoute := slices.ContainsFunc(t.routes, func(r config.Route) bool { return r.To.ContainsAII(aii) })
	return ofAnotherAS && hasRoute || t.HasRouteToCircuit(aii)
}

// HasRouteToCircuit reports whether a route that is longer than a PE's prefix, and so looks at the AC ID, covers an AII.
func (t *Table) HasRouteToCircuit(aii pw.AII) bool {
	return slices.ContainsFunc(t.routes, func(r config.Route) bool { return r.To.Bits > addressBits && r.To.ContainsAII(aii) })
}

// IsOwn reports whether an AII has this PE's own prefix.
func (t *Table) IsOwn(aii pw.AII) bool { return aii.Prefix == t.self && !t.RoutesElsewhere(aii) }

// IsAddressOf reports whether an S-PE's address (RFC 7267 §3.2) may be that of this PE or of the given peer. One in another AS is not.
func (t *Table) IsAddressOf(address pw.AII, id pw.RouterID) bool {
	as := t.as
	if p := t.peer(id); p != nil {
		as = t.asOf(p)
	}
	return address.Prefix == id && (as == 0 || address.GlobalID == 0 || address.GlobalID == as)
}
