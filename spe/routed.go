package spe

import (
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// readvertiseTime is how long we wait for an upstream peer that has withdrawn its Mapping. It may only be changing its C-bit.
const readvertiseTime = 3 * time.Second

// routed is a cross-connect of two FEC 129 segments (RFC 7267): the one that the
// first Mapping arrived on, and one to the next hop that its TAII routes to.
type routed struct {
	signalled
	identifiers pw.AI           // They are those of the first Mapping, in canonical form.
	leftHops    []pw.RouterID   // We have left these next hops for their faults or refusals, since the pseudowire last worked.
	silentHops  []pw.RouterID   // We have left these for their silence. The latest is last.
	refusal     segment.Refusal // It is the most telling of those refusals.
	giveUpAt    segment.Time    // While the upstream Mapping is withdrawn, the cross-connect ends then.
}

func (p *SPE) newRouted(id record.ID) *routed {
	x := new(routed)
	x.init(p, id, x)
	return x
}

func (x *routed) load(state []byte) error {
	if err := x.loadPair(state); err != nil {
		return err
	}
	x.identifiers = x.downstream().AI.Canonical()
	x.spe.byIdentifiers[x.identifiers] = x
	return nil
}

func (p *SPE) acceptRouted(s *segment.Segment) {
	if code := p.checkRouted(s); code != 0 {
		if !p.retainsInstead(s, code) {
			p.refuse(s, code)
		}
		return
	}
	x := p.newRouted(p.table.Engine.NewID())
	x.identifiers = s.RemoteFEC().AI.Canonical()
	p.table.Claim(&x.Owner, s)
	x.Run()
}

// retainsInstead reports whether we retain a Mapping that RFC 8077 §6.2.3 would have us release as having an
// unknown TAI. We do if it comes straight from a router, because some advertise only once, and answer no Label
// Request. A pseudowire or a switch that is provisioned later would never get such a Mapping again.
func (p *SPE) retainsInstead(s *segment.Segment, code pw.Code) bool {
	return code == pw.UnknownTAI && mayAdvertiseOnlyOnce(s)
}

// mayAdvertiseOnlyOnce reports whether a Mapping is neither from an mspw nor from an S-PE that has routed it.
func mayAdvertiseOnlyOnce(s *segment.Segment) bool {
	return !s.Neighbour().MultiSegment && s.Remote().SwitchPoints.Last().L2 == pw.AII{}
}

// checkRouted returns why a FEC 129 Mapping cannot be routed (RFC 7267 §4.2.3), or zero.
func (p *SPE) checkRouted(s *segment.Segment) pw.Code {
	saii, taii, bothType2 := s.RemoteFEC().AI.AIIs()
	switch {
	case !bothType2 || !p.transit || p.table.Routes.IsOwn(taii):
		return pw.UnknownTAI
	case p.table.Routes.IsAddressOf(saii, p.table.RouterID):
		return pw.PWLoopDetected
	case !s.Neighbour().Ready() && !mayAdvertiseOnlyOnce(s):
		return pw.NoResources // Frames could not go back.
	}
	return p.checkMapping(s)
}

func (x *routed) downstream() *segment.Segment { return x.Segments()[1] }

// Reconcile implements segment.Handler. A Release, a refusal or a lost session ends the
// cross-connect, and the active T-PE tries again (RFC 7267 §5.2). Once both Mappings are there,
// a tunnel fault moves it to another next hop. If there is none, only the statuses change (RFC 7267 §5.1).
func (x *routed) Reconcile() {
	t := x.spe.table
	if x.progress == choosing {
		if code := x.openDownstream(); code != 0 {
			x.refuseUpstream(code)
			return
		}
	}
	if x.progress == choosing {
		return // It waits for a kernel route.
	}
	x.crankBack()
	if code := x.reconsiderNextHop(); code != 0 {
		x.end(t.Refusal(code))
		return
	}
	if why, failed := x.failure(); failed {
		x.end(why)
		return
	}

	if x.upstream().RemoteLabel() == 0 {
		x.awaitUpstream()
	} else {
		x.admit()
	}
	if x.Removed() {
		return
	}

	if err := x.relayPair(); err != nil {
		x.end(t.Refusal(pw.NoLabelResources))
		return
	}
	if x.progress != confirmed && x.downstream().RemoteLabel() != 0 {
		x.progress = confirmed
		x.MarkDirty()
	}
}

// failure reports whether either segment has failed, and why.
func (x *routed) failure() (why segment.Refusal, failed bool) {
	t := x.spe.table
	for _, s := range x.Segments() {
		switch {
		case s.Ended() || s.LocalState() == segment.ReleasedByPeer:
			return segment.MoreTelling(x.refusal, s.Refusal()), true
		case s.RemoteLabel() == 0 && !s.Neighbour().Ready():
			return t.Refusal(pw.AIIUnreachable), true
		case s.RemoteLabel() != 0 && s.HasEvent(segment.MappingChanged):
			if code := x.spe.checkMapping(s); code != 0 {
				return t.Refusal(code), true
			}
		}
	}
	return segment.Refusal{}, false
}

// awaitUpstream gives an upstream peer that has withdrawn its Mapping time to advertise again, and then ends the cross-connect.
func (x *routed) awaitUpstream() {
	now := x.spe.table.Now()
	if x.giveUpAt == 0 {
		x.giveUpAt = now + readvertiseTime
	}
	bothWithdrawn := x.progress == confirmed && x.downstream().RemoteLabel() == 0
	if bothWithdrawn || now >= x.giveUpAt {
		x.end(segment.Refusal{})
		return
	}
	x.SetTimer(x.giveUpAt)
}

// admit reserves what the upstream Mapping asks for in each direction, or ends the cross-connect.
func (x *routed) admit() {
	x.giveUpAt = 0
	if code := x.reserveBandwidth(x); code != 0 {
		x.end(x.spe.table.Refusal(code))
	}
}

// refuseUpstream ends a cross-connect that has found no next hop.
func (x *routed) refuseUpstream(code pw.Code) {
	p := x.spe
	if !p.retainsInstead(x.upstream(), code) {
		x.end(p.table.Refusal(code))
		return
	}
	p.waiters.retained = true
	p.table.WithdrawAndRetain(x.upstream())
	x.remove()
}

func (x *routed) end(why segment.Refusal) {
	x.spe.table.RememberFailure(x.upstream())
	if x.spe.byIdentifiers[x.identifiers] == x {
		delete(x.spe.byIdentifiers, x.identifiers)
	}
	x.closeAll(why)
}

// switchPoint gives this S-PE's layer 2 address (RFC 7267 §6).
func (x *routed) switchPoint(*segment.Segment) pw.SwitchPoint {
	t := x.spe.table
	return pw.SwitchPoint{L2: pw.AII{GlobalID: t.AS, Prefix: t.RouterID}}
}

// placement passes on the bandwidth and the unknown TLVs, and downstream the rest of the explicit route.
func (x *routed) placement(to *segment.Segment, arrived *pw.Placement) *pw.Placement {
	placement := &pw.Placement{Requested: x.relayedRates(to, arrived.Requested), Transitive: arrived.Transitive}
	if to == x.downstream() {
		placement.ExplicitRoute = x.route
	}
	return placement
}

func (x *routed) condition() report.Condition { return x.pairCondition(x.upstream()) }

func (x *routed) describe(r *report.Switch) {
	saii, taii, _ := x.downstream().AI.AIIs()
	r.Signaling = config.AII.String()
	r.Source = saii.Prefix
	r.Target = taii.Prefix
}
