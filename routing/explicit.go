package routing

import "github.com/mspw/mspw/internal/pw"

// followExplicit chooses by the explicit route (RFC 7392 §4.1). If the route ends here, it chooses by the target.
func (s *search) followExplicit(target destination) {
	hops := s.Placement.ExplicitRoute.Hops()
	switch {
	case len(hops) == 0:
		s.Code = pw.BadExplicitRoute
		return
	case s.From != 0 && !s.mayStartAt(hops[0]):
		s.Code = pw.BadInitialHop
		return
	}
	hops = s.skipOwn(hops)
	if len(hops) == 0 {
		s.towards(target, pw.AIIUnreachable)
		return
	}
	next := hops[0]
	s.Route = pw.NewExplicitRoute(hops)
	for _, p := range s.peers {
		if covers(next, p.Config.Address, s.asOf(p)) {
			s.consider(p.Config.Address, "the explicit route")
		}
	}
	switch {
	case len(s.Hops) > 0 || s.Code == pw.NoBandwidth && !next.Loose:
	case next.Loose:
		s.towards(destination{next.Prefix.Base.Prefix, next.Prefix.Base, next.Prefix.IsAII}, pw.BadLooseNode)
	default:
		s.Code = pw.BadStrictNode
	}
}

// mayStartAt reports whether an explicit route that has reached this PE may have the given first hop (RFC 7392 §4.1, step 1).
func (t *Table) mayStartAt(hop pw.Hop) bool { return hop.Loose || covers(hop, t.self, t.as) }

// MayEndHere reports whether an explicit route, which may be empty, can have led to the T-PE that has the given AII.
func (t *Table) MayEndHere(route pw.ExplicitRoute, own pw.AII) bool {
	hops := route.Hops()
	return len(hops) == 0 || t.mayStartAt(hops[0]) || hops[0].Prefix.ContainsAII(own)
}

// Onward returns what the first next hop gets of an explicit route.
func (t *Table) Onward(hops []pw.Hop) pw.ExplicitRoute { return pw.NewExplicitRoute(t.skipOwn(hops)) }

func (t *Table) skipOwn(hops []pw.Hop) []pw.Hop {
	for len(hops) > 0 && covers(hops[0], t.self, t.as) {
		hops = hops[1:]
	}
	return hops
}

// covers reports whether a PE is part of a hop. A PE's L2 address is its AS and router ID.
func covers(hop pw.Hop, id pw.RouterID, as pw.ASN) bool {
	return hop.Prefix.ContainsAddress(id) ||
		hop.Prefix.ContainsAII(pw.AII{GlobalID: as, Prefix: id, ACID: hop.Prefix.Base.ACID})
}
