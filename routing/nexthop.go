package routing

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// maxFanOut bounds the next hops of one forward Mapping (draft §9.1.1).
const maxFanOut = 8

// Query asks where a forward Mapping should go.
type Query struct {
	Service pw.Service // its Target and its TAII are what is looked up
	From    pw.RouterID
	// Placement is as it will be sent: this PE is on its path. Without an MS-PW
	// TLV, the pseudowire is placed by RFC 7267.
	Placement *pw.Placement
	// Wider looks for a second next hop, as when a backup is wanted.
	Wider bool
	// Size, if not zero, drops the peers whose tunnels cannot carry packets of that size (draft §9.1.2).
	Size pw.PacketSize
}

// Choice answers a Query.
type Choice struct {
	Hops  []pw.RouterID
	Route pw.ExplicitRoute // what is left of the explicit route
	Code  pw.Code          // why there is no hop
	// Awaits, if not zero, is a target whose kernel route the choice needs and
	// the Table lacks. The other fields then mean nothing.
	Awaits pw.RouterID
}

// search gathers the next hops for one Query.
type search struct {
	*Table
	Query
	Choice
	enough  int            // No further source of next hops is tried once there are so many.
	explain *report.Lookup // If it is not nil, each candidate is added to it.
}

// NextHops chooses the next hops (draft §6).
func (t *Table) NextHops(q Query) Choice { return t.choose(q, nil) }

// Explain says how NextHops chooses.
func (t *Table) Explain(q Query) report.Lookup {
	lookup := report.Lookup{NextHops: []pw.RouterID{}, Candidates: []report.Candidate{}}
	hops := t.choose(q, &lookup).Hops
	lookup.NextHops = append(lookup.NextHops, hops...)
	return lookup
}

func (t *Table) choose(q Query, explain *report.Lookup) Choice {
	s := search{Table: t, Query: q, enough: 1, explain: explain}
	if q.Placement.MS.Flags&(pw.BackupWanted|pw.DisjointWanted) != 0 || q.Placement.Excluding || q.Wider {
		s.enough = 2
	}
	to := destination{address: q.Service.Target}
	if _, _, taii := q.Service.AI.Split(); taii != "" {
		to.aii, to.hasAII = taii.AII()
		to.address = cmp.Or(to.address, to.aii.Prefix)
	}
	if !s.allowed(to) {
		return Choice{Code: pw.Policy}
	}
	if q.Placement.ExplicitRoute == "" {
		s.towards(to, pw.AIIUnreachable)
	} else {
		s.followExplicit(to)
	}
	if n := len(s.Hops); n > maxFanOut {
		// Each attempt takes another window, so that every next hop gets its turn.
		first := int(q.Placement.MS.Attempt) * maxFanOut % n
		s.Hops = append(s.Hops, s.Hops...)[first : first+maxFanOut]
	}
	if len(s.Hops) > 0 {
		s.Code = 0
	}
	return s.Choice
}

// destination is a target or a loose hop.
type destination struct {
	address pw.RouterID
	aii     pw.AII
	hasAII  bool
}

func (d destination) in(p pw.Prefix) bool {
	return p.ContainsAddress(d.address) || d.hasAII && p.ContainsAII(d.aii)
}

// allowed applies the sender's allow-target list.
func (s *search) allowed(to destination) bool {
	from := s.peer(s.From)
	return from == nil || len(from.Config.AllowTarget) == 0 || slices.ContainsFunc(from.Config.AllowTarget, to.in)
}

// towards takes next hops from the target itself, the routes, the kernel's route and the gateways,
// in that order, until there are enough. If no candidate gives a better reason for failing, it gives otherwise.
func (s *search) towards(to destination, otherwise pw.Code) {
	sources := []func(*search, destination){(*search).byRoute, (*search).byKernel, (*search).byGateway}
	routedByAII := to.hasAII && s.Placement.MS.Source == 0
	switch {
	case routedByAII && s.RoutesElsewhere(to.aii):
		sources = sources[:1] // The kernel and the gateways know only the address, which here is another PE's too.
	case s.peer(to.address) != nil:
		s.consider(to.address, "the target")
		if s.From != 0 && len(s.Hops) > 0 {
			return // An S-PE whose peer is the target sends nowhere else (draft §9.1.2).
		}
	}
	for _, source := range sources {
		if len(s.Hops) < s.enough {
			source(s, to)
		}
	}
	if s.Code == 0 {
		s.Code = otherwise
	}
}

func (s *search) byRoute(to destination) {
	for _, route := range s.routes {
		if !to.in(route.To) {
			continue
		}
		source := ""
		if s.explain != nil {
			source = "route " + route.To.String()
		}
		for _, via := range route.Via {
			s.consider(via, source)
		}
		return
	}
}

func (s *search) byKernel(to destination) {
	hops, known := s.kernelRoute(to.address)
	if !known {
		s.Awaits = to.address
	}
	for _, hop := range hops {
		for _, p := range s.peers {
			if p.Config.Address.Addr() == hop || slices.Contains(p.Addresses, hop) {
				s.consider(p.Config.Address, "the kernel's route")
			}
		}
	}
}

func (s *search) byGateway(destination) {
	for _, p := range s.peers {
		if p.Config.Gateway {
			s.consider(p.Config.Address, "gateway")
		}
	}
}

// consider takes a peer as a next hop, unless it cannot serve.
func (s *search) consider(address pw.RouterID, source string) {
	if slices.Contains(s.Hops, address) {
		return
	}
	dropped, code := s.whyUnusable(address)
	if dropped == "" {
		s.Hops = append(s.Hops, address)
	}
	if code != 0 && (s.Code == 0 || s.Code == pw.PWLoopDetected) {
		s.Code = code
	}
	if s.explain != nil {
		s.explain.Candidates = append(s.explain.Candidates, report.Candidate{Peer: address, Source: source, Dropped: dropped})
	}
}

// whyUnusable returns why a peer cannot be a next hop, or "". It also returns a status code, if one says more than "no route".
func (s *search) whyUnusable(address pw.RouterID) (string, pw.Code) {
	p, placement := s.peer(address), s.Placement
	switch {
	case address == s.From:
		return "it is the sender", pw.PWLoopDetected
	case placement.Path.Contains(address):
		return "it is on the path already", pw.PWLoopDetected
	case p == nil:
		return "it is not a peer", 0
	case p.Down != "":
		return p.Down, 0
	case placement.MS.Source != 0 && !p.MultiSegment:
		return "it does not speak ms-pw", 0
	case placement.Exclude.Contains(address):
		return "the primary path crosses it", pw.NotDisjoint
	case !p.TunnelSize.Carries(s.Size):
		return "its tunnel is too small", pw.NoResources
	case placement.ASPath.HasLeft(s.asOf(p)):
		return "the path has left its AS", pw.PWLoopDetected
	}
	check := p.Admit
	if s.explain != nil {
		check = p.Check // An explanation changes nothing.
	}
	switch code := check(s.Service, placement.Requested.Forward); code {
	case 0:
		return "", 0
	case pw.NoBandwidth:
		return "it has " + p.Available(s.Service).String() + " free of the " + placement.Requested.Forward.String() + " needed", code
	default:
		return "it has reached its max-pseudowires", code
	}
}
