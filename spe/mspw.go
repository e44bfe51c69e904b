package spe

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// vetFlood returns why this S-PE is not suitable for a forward Mapping (draft §9.1.2), or zero.
func (p *SPE) vetFlood(s *segment.Segment) pw.Code {
	self, placement := p.table.RouterID, s.Remote.Placement
	switch {
	case !p.transit:
		return pw.Policy
	case placement.Path.Contains(self) || placement.MS.Source == self:
		return pw.PWLoopDetected
	case placement.Exclude.Contains(self):
		return pw.NotDisjoint
	case placement.MS.TTL <= 1:
		return pw.TTLExpired
	case !s.Neighbour().Ready():
		return pw.NoResources // frames could not go back
	}
	return s.Neighbour().Check(segment.ServiceOf(&s.Remote), placement.Requested.Reverse)
}

// reconcileFlood keeps one instance of an ms-pw. Its segments are the upstream
// one, a branch for each next hop, and a pair for each path that comes back.
func (x *crossConnect) reconcileFlood() {
	origin := x.Segments[0]
	switch {
	case origin.Ended:
		x.end(origin.Refusal)
		return
	case !origin.Neighbour().Ready() && !origin.Answered():
		x.end(x.spe.refusal(pw.NoResources))
		return
	case !x.forwarded && !x.forward():
		return
	}
	failed := false
	for _, s := range x.Segments {
		if s.Side == segment.Ours && !s.Closed() {
			failed = x.reconcileDownstream(s) || failed
		}
	}
	// An instance is released once all its next hops have released it (draft §9.2.2).
	if !slices.ContainsFunc(x.Segments, func(s *segment.Segment) bool { return s.Side == segment.Ours }) {
		x.end(x.refusal)
		return
	}
	for _, s := range x.Segments {
		if s.Mate != nil && s.Mate.Closed() {
			x.spe.table.Close(s, s.Mate.Refusal)
		}
	}
	if failed || origin.Answered() {
		x.flood.wake()
	}
}

// forward opens the branches. It returns false if the instance is held back as a duplicate.
func (x *crossConnect) forward() bool {
	p, t, origin := x.spe, x.spe.table, x.Segments[0]
	service, placement := segment.ServiceOf(&origin.Remote), x.onward()
	choice := routing.Choice{Code: t.Admit(origin, service, placement.Requested.Reverse)}
	if choice.Code == 0 {
		choice = t.Routes.NextHops(routing.Query{Service: service, From: origin.Peer, Placement: placement})
	}
	x.route, x.refusal = choice.Route, p.refusal(choice.Code)
	for _, hop := range choice.Hops {
		// The target chooses among all copies; any other next hop needs only one.
		if hop == service.Target || x.flood.take(hop) {
			branch := t.Branch(x, hop, origin.Form)
			branch.Mate = origin
			t.Admit(branch, service, 0) // routing has checked it
		}
	}
	if len(x.Segments) == 1 && len(choice.Hops) > 0 {
		if x.flood.undecided() && !t.Due(x, origin.Since+holdTime) {
			return false
		}
		x.refusal = p.refusal(pw.Duplicate)
	}
	x.forwarded = true
	return true
}

// reconcileDownstream keeps a branch, or a path on one. It reports whether a branch has failed.
func (x *crossConnect) reconcileDownstream(s *segment.Segment) bool {
	t, branch := x.spe.table, s
	var why segment.Refusal
	if s.Path != 0 {
		branch, why = s.Parent, x.reconcilePath(s)
	} else {
		switch {
		case s.Ended:
			why = s.Refusal
		case !s.Neighbour().Ready() && !s.Answered():
			why = x.spe.refusal(pw.AIIUnreachable)
		case !x.relay(s):
			why = x.spe.refusal(pw.NoLabelResources)
		}
	}
	if why.At == 0 {
		return false
	}
	x.refusal = x.refusal.Weigh(why)
	if branch.Answered() {
		x.refusal = why // what became of a path outweighs the dead ends
	}
	x.flood.fail(branch.Peer, why.Code)
	t.Close(branch, why)
	return true
}

// reconcilePath relays a reverse Mapping upstream with a label of its own, and
// statuses both ways. It returns why the branch cannot go on, if it cannot.
func (x *crossConnect) reconcilePath(down *segment.Segment) segment.Refusal {
	p, t, origin := x.spe, x.spe.table, x.Segments[0]
	switch {
	case down.Ended:
		t.Close(down, down.Refusal)
		return segment.Refusal{}
	case down.Mate != nil && down.Mate.Ended:
		t.Close(down, down.Mate.Refusal)
		return segment.Refusal{}
	case down.Mate == nil:
		if code := x.admitPath(down); code != 0 {
			return p.refusal(code)
		}
		up := t.OpenPath(origin, down.Path)
		if up == nil {
			return p.refusal(pw.Duplicate)
		}
		up.Mate, down.Mate = down, up
	}
	up := down.Mate
	if !x.relay(up) {
		return p.refusal(pw.NoLabelResources)
	}
	x.relay(down)
	if down.Again {
		down.Again = false
		t.SignalAgain(up)
	}
	x.confirmed = x.confirmed || up.Heard
	return segment.Refusal{}
}

// admitPath checks a reverse Mapping and reserves the forward direction (draft §9.2.2).
func (x *crossConnect) admitPath(down *segment.Segment) pw.Code {
	forward := &x.Segments[0].Remote
	if code := x.spe.vet(&down.Remote); code != 0 {
		return code
	}
	if (forward.MS().Flags|down.Remote.MS().Flags)&pw.DisjointWanted != 0 && x.flood.carriesAbove(down.RemotePriority) {
		return pw.NotDisjoint
	}
	return x.spe.table.Admit(down, segment.ServiceOf(forward), forward.Placement.Requested.Forward)
}

// onward returns the forward Mapping's placement, one hop on (draft §9.1.2).
func (x *crossConnect) onward() *pw.Placement {
	t, placement := x.spe.table, *x.Segments[0].Remote.Placement
	placement.MS.HopCount++
	placement.MS.TTL--
	placement.Path, placement.ASPath = placement.Path.With(t.RouterID), placement.ASPath.With(t.AS)
	return &placement
}

// placement returns the placement of the Mapping that is relayed on a segment.
func (x *crossConnect) placement(to *segment.Segment) *pw.Placement {
	if to.Path != 0 {
		placement := *to.Mate.Remote.Placement
		placement.MS.Instance, placement.MS.Priority = to.ID, 0
		placement.MS.HopCount++
		return &placement
	}
	placement := x.onward()
	placement.MS.Instance, placement.ExplicitRoute = to.ID, x.route
	if placement.Requested != (pw.Rates{}) {
		service, free := segment.ServiceOf(&to.Mate.Remote), &placement.Available
		free.Forward = min(free.Forward, to.Neighbour().Available(service))
		free.Reverse = min(free.Reverse, to.Mate.Neighbour().Available(service))
	}
	return placement
}
