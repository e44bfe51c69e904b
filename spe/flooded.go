package spe

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// maxHoldTime bounds how long a duplicate is held back. In a ring, duplicates could otherwise wait for each other for ever.
const maxHoldTime = 500 * time.Millisecond

// flooded is the cross-connect for one forward Mapping of an ms-pw. Its segments
// are the upstream instance, a downstream instance for each next hop, and a pair
// of paths for each reverse Mapping that comes back.
type flooded struct {
	signalled
	attempt *attempt        // It is nil once the attempt has been forgotten.
	refusal segment.Refusal // The reason to give upstream if every next hop fails.
}

func (p *SPE) newFlooded(id record.ID) *flooded {
	x := new(flooded)
	x.init(p, id, x)
	return x
}

func (x *flooded) load(state []byte) error {
	if err := x.spe.table.Load(&x.Owner, state); err != nil {
		return err
	}
	unfit := func(s *segment.Segment) bool { return s.Side == segment.Standard || s.Stitched() == nil }
	if x.upstream().Kind() != segment.Instance || slices.ContainsFunc(x.Segments()[1:], unfit) {
		return errNotJoined
	}
	return nil
}

func (p *SPE) acceptFlooded(s *segment.Segment) {
	if code := p.checkFlooded(s); code != 0 {
		p.refuse(s, code)
		return
	}
	x := p.newFlooded(p.table.Engine.NewID())
	p.table.Claim(&x.Owner, s)
	p.attempts.join(x, p.table.Now())
	x.Run()
}

// checkFlooded returns why this S-PE is not suitable for a forward Mapping (draft §9.1.2), or zero.
func (p *SPE) checkFlooded(s *segment.Segment) pw.Code {
	if code := p.checkMapping(s); code != 0 {
		return code
	}
	self, m := p.table.RouterID, s.Remote()
	switch {
	case !p.transit:
		return pw.Policy
	case m.Placement.Path.Contains(self) || m.MS().Source == self:
		return pw.PWLoopDetected
	case m.Placement.Exclude.Contains(self):
		return pw.NotDisjoint
	case m.MS().TTL <= 1:
		return pw.TTLExpired
	case !s.Neighbour().Ready():
		return pw.NoResources // Frames could not go back.
	case !s.Summary().Smallest.Size.Carries(s.Summary().Required):
		return pw.NoResources // The source seeks a path that carries its MTU.
	}
	return s.Neighbour().Admit(m.Service(), m.Requested().Reverse)
}

// Reconcile implements segment.Handler.
func (x *flooded) Reconcile() {
	t, upstream := x.spe.table, x.upstream()
	switch {
	case upstream.Ended():
		x.end(upstream.Refusal())
		return
	case !upstream.Neighbour().Ready() && !upstream.Answered():
		x.end(t.Refusal(pw.NoResources))
		return
	case x.progress == choosing:
		x.forward()
	}
	if x.progress == choosing {
		return
	}

	nextHopFailed := false
	for _, s := range x.Segments() {
		if s.Side != segment.Downstream || s.Closed() {
			continue
		}
		if why := x.reconcileDownstream(s); why.At != 0 {
			x.closeNextHop(s, why)
			nextHopFailed = true
		}
	}
	// We release the upstream instance once all the next hops have released theirs (draft §9.2.2).
	if !slices.ContainsFunc(x.Segments(), func(s *segment.Segment) bool { return s.Side == segment.Downstream }) {
		x.end(x.refusal)
		return
	}
	for _, s := range x.Segments() {
		if other := s.Stitched(); other != nil && other.Closed() {
			t.Close(s, other.Refusal())
		}
	}
	if !upstream.Answered() {
		t.AwaitAnswer(upstream)
	}
	if nextHopFailed || upstream.Answered() {
		x.attempt.runHeldBack()
	}
}

// forward opens a downstream instance for each next hop. The progress stays at
// choosing while a kernel route is awaited, and while this is a duplicate that is held back.
func (x *flooded) forward() {
	t, upstream := x.spe.table, x.upstream()
	service, placement := upstream.Remote().Service(), x.onwardPlacement()
	choice := routing.Choice{Code: t.Reserve(upstream, service, placement.Requested.Reverse)}
	if choice.Code == 0 {
		choice = t.NextHops(&x.Owner, routing.Query{Service: service, From: upstream.Peer, Placement: placement, Size: upstream.Summary().Required})
	}
	if choice.Awaits != 0 {
		return
	}
	x.route = choice.Route
	x.refusal = t.Refusal(choice.Code)
	for _, hop := range choice.Hops {
		// The target chooses among all forward Mappings. Any other next hop needs only one of each attempt.
		if hop != service.Target {
			if !x.attempt.mayUse(hop) {
				continue
			}
			x.attempt.use(hop)
		}
		downstream := t.OpenInstance(&x.Owner, hop, upstream.Form)
		t.Stitch(downstream, upstream)
		t.Reserve(downstream, service, 0) // Routing has checked the peer's limits, so this cannot fail.
	}
	if duplicate := len(choice.Hops) > 0 && len(x.Segments()) == 1; duplicate {
		// Another Mapping of this attempt has taken every next hop. This one may take its place if it fails.
		if deadline := upstream.Since() + maxHoldTime; x.attempt.undecided() && t.Now() < deadline {
			x.SetTimer(deadline)
			return
		}
		x.refusal = t.Refusal(pw.Duplicate)
	}
	x.progress = forwarded
}

// reconcileDownstream relays on a downstream instance or path. It returns why that next hop has failed, or the zero value.
func (x *flooded) reconcileDownstream(s *segment.Segment) segment.Refusal {
	t := x.spe.table
	switch {
	case s.Kind() == segment.Path:
		return x.reconcilePath(s)
	case s.Ended():
		return s.Refusal()
	case !s.Neighbour().Ready() && !s.Answered():
		return t.Refusal(pw.AIIUnreachable)
	}
	if err := x.relayTo(s); err != nil {
		return t.Refusal(pw.NoLabelResources)
	}
	return segment.Refusal{}
}

// closeNextHop closes the downstream instance that a segment is, or is a path of.
func (x *flooded) closeNextHop(s *segment.Segment, why segment.Refusal) {
	if s.Kind() == segment.Path {
		s = s.Instance()
	}
	if s.Answered() {
		x.refusal = why // Why a path to the target broke matters more than why other next hops found none.
	} else {
		x.refusal = segment.MoreTelling(x.refusal, why)
	}
	x.attempt.failed(s.Peer, why.Code)
	x.spe.table.Close(s, why)
}

// reconcilePath relays a reverse Mapping upstream with a label of its own, and the
// statuses both ways. It returns why the path's next hop has failed, or the zero value.
func (x *flooded) reconcilePath(downstream *segment.Segment) segment.Refusal {
	t, upstream := x.spe.table, downstream.Stitched()
	switch {
	case downstream.Ended():
		t.Close(downstream, downstream.Refusal())
		return segment.Refusal{}
	case upstream != nil && upstream.Ended():
		t.Close(downstream, upstream.Refusal())
		return segment.Refusal{}
	case upstream == nil:
		if code := x.admitPath(downstream); code != 0 {
			return t.Refusal(code)
		}
		upstream = t.OpenPath(x.upstream(), downstream.Path)
		if upstream == nil {
			return t.Refusal(pw.Duplicate)
		}
		x.stitchPair(upstream, downstream)
	}
	if err := x.relayTo(upstream); err != nil {
		return t.Refusal(pw.NoLabelResources)
	}
	_ = x.relayTo(downstream) // A downstream path carries only a status, so it needs no label.
	if downstream.HasEvent(segment.SignalAgain) {
		t.SendSignalAgain(upstream)
	}
	if upstream.StatusReceived() {
		x.progress = confirmed
	}
	return segment.Refusal{}
}

// admitPath checks a reverse Mapping, and reserves the bandwidth in the forward direction (draft §9.2.2).
// If the answer is late, the reservation in the reverse direction has lapsed, and we make that again too.
func (x *flooded) admitPath(downstream *segment.Segment) pw.Code {
	if code := x.spe.checkMapping(downstream); code != 0 {
		return code
	}
	forward := x.upstream().Remote()
	disjoint := (forward.MS().Flags|downstream.Remote().MS().Flags)&pw.DisjointWanted != 0
	if disjoint && x.attempt.hasPathAbove(downstream.RemotePriority()) {
		return pw.NotDisjoint
	}
	if code := x.spe.table.Reserve(x.upstream(), forward.Service(), forward.Requested().Reverse); code != 0 {
		return code
	}
	return x.spe.table.Reserve(downstream, forward.Service(), forward.Requested().Forward)
}

func (x *flooded) end(why segment.Refusal) {
	if x.progress != confirmed {
		x.spe.table.RememberFailure(x.upstream())
	}
	for _, s := range x.Segments() {
		if s.Side == segment.Downstream && s.Kind() == segment.Instance {
			x.attempt.failed(s.Peer, why.Code)
		}
	}
	x.closeAll(why)
	x.attempt.runHeldBack()
}

// onwardPlacement returns the forward Mapping's placement, one hop on (draft §9.1.2).
func (x *flooded) onwardPlacement() *pw.Placement {
	t, placement := x.spe.table, *x.upstream().Remote().Placement
	placement.MS.HopCount++
	placement.MS.TTL--
	placement.Path = placement.Path.With(t.RouterID)
	placement.ASPath = placement.ASPath.With(t.AS)
	return &placement
}

func (x *flooded) placement(to *segment.Segment, arrived *pw.Placement) *pw.Placement {
	if to.Kind() == segment.Path {
		reverse := *arrived
		reverse.MS.Instance = to.ID
		reverse.MS.Priority = 0 // The table fills in the segment's priority.
		reverse.MS.HopCount++
		return &reverse
	}
	forward := x.onwardPlacement()
	forward.MS.Instance = to.ID
	forward.ExplicitRoute = x.route
	if forward.Requested != (pw.Rates{}) {
		upstream, available := x.upstream(), &forward.Available
		service := upstream.Remote().Service()
		available.Forward = min(available.Forward, to.Neighbour().Available(service))
		available.Reverse = min(available.Reverse, upstream.Neighbour().Available(service))
	}
	return forward
}

func (x *flooded) condition() report.Condition {
	if x.progress == choosing {
		return segment.Down(report.Waiting, x.spe.table.RouterID, "held back as a duplicate while another copy is tried")
	}
	for _, s := range x.Segments() {
		if s.Kind() == segment.Path {
			return x.pairCondition(s)
		}
	}
	return segment.Down(report.Waiting, 0, "waiting for %v to answer", x.upstream().Remote().MS().Target)
}

func (x *flooded) describe(r *report.Switch) {
	ms := x.upstream().Remote().MS()
	r.Signaling = config.MSPW.String()
	r.Source = ms.Source
	r.Target = ms.Target
	r.ID = ms.ID
}
