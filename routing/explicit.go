package routing

import "github.com/mspw/mspw/internal/pw"

// followExplicit chooses by the explicit route (RFC 7392 §4.1). If the route ends here, it chooses by the target.
func (s *search) followExplicit(target destination) {
	hops := s.Placement.ExplicitRoute.Hops()
	switch {
	case len(hops) == 0:
		s.Code = pw.BadExplicitRoute
		return
	case s.From != 0 && !hops[0].Loose && !covers(hops[0], s.self, s.as):
		s.Code = pw.BadInitialHop
		return
	}
	for len(hops) > 0 && covers(hops[0], s.self, s.as) {
		hops = hops[1:]
	}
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

// covers reports whether a PE is part of a hop. A PE's L2 address is its AS and router ID.
func covers(hop pw.Hop, id pw.RouterID, as pw.ASN) bool {
	return hop.Prefix.ContainsAddress(id) ||
		hop.Prefix.ContainsAII(pw.AII{GlobalID: as, Prefix: id, ACID: hop.Prefix.Base.ACID})
}
