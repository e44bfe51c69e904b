package spe

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// This file chooses a routed cross-connect's next hop, and leaves one that has failed.

// A next hop may be silent for firstSilence until each has had a turn, and for laterSilence afterwards.
const (
	firstSilence = 10 * time.Second
	laterSilence = time.Minute
)

// openDownstream opens the segment to the first next hop, or returns why there is none.
// The reverse Mapping comes back over that segment, and needs no lookup of its own.
func (x *routed) openDownstream() pw.Code {
	t := x.spe.table
	earlier := x.spe.byIdentifiers[x.identifiers]
	replaces := earlier != nil && earlier.upstreamIsBroken()
	if !replaces && t.UsesIdentifiers(x.identifiers) {
		return pw.PWLoopDetected // RFC 7267 §4.2.3
	}
	choice := t.NextHops(&x.Owner, x.query())
	switch {
	case choice.Awaits != 0:
		return 0
	case len(choice.Hops) == 0:
		return x.whyNoNextHop(choice.Code)
	}
	if replaces {
		// The pseudowire has gone round a failure, and has not been able to withdraw its old Mapping.
		earlier.end(t.Refusal(pw.NoResources))
		if t.UsesIdentifiers(x.identifiers) {
			return pw.PWLoopDetected
		}
	}
	x.spe.byIdentifiers[x.identifiers] = x
	x.open(choice)
	return 0
}

func (x *routed) upstreamIsBroken() bool {
	s := x.upstream()
	return s.RemoteLabel() == 0 || s.Broken()
}

func (x *routed) query() routing.Query {
	upstream := x.upstream()
	m := upstream.Remote()
	var placement pw.Placement
	if m.Placement != nil {
		placement = *m.Placement
	}
	for point := range m.SwitchPoints.All() {
		if x.spe.isSwitchPointOf(point, point.Name()) {
			placement.Path = placement.Path.With(point.Name())
		}
	}
	return routing.Query{Service: x.service(upstream), From: upstream.Peer, Placement: &placement}
}

// whyNoNextHop returns the status code for a search that has ended with the given one (RFC 7267 §4.2.3).
func (x *routed) whyNoNextHop(code pw.Code) pw.Code {
	t := x.spe.table
	if code != pw.AIIUnreachable && code != pw.PWLoopDetected {
		return code
	}
	if !t.Routes.HasAIIRoutes() {
		return pw.UnknownTAI // This PE is not set up for RFC 7267, so it answers as RFC 8077 §6.2.3 does.
	}
	for _, candidate := range t.Routes.Explain(x.query()).Candidates {
		if peer := t.Peer(candidate.Peer); peer != nil && peer.Up() && !peer.Ready() {
			return pw.NoResources // There is a route, but no tunnel.
		}
	}
	return code
}

// open opens the downstream segment to one of the next hops.
func (x *routed) open(choice routing.Choice) {
	t, upstream := x.spe.table, x.upstream()
	downstream := t.Open(&x.Owner, segment.Key{Peer: x.pick(choice.Hops), Form: pw.Generalized, AI: upstream.RemoteFEC().AI})
	x.stitchPair(upstream, downstream)
	x.route = choice.Route
	x.progress = forwarded
	x.awaitNetworkChange()
	x.SetTimer(t.Now() + firstSilence)
}

// pick chooses one next hop. It prefers those that have not refused the Mapping lately, and of these
// the ones whose tunnels carry the MTU. The rest is left to chance, which spreads the load (RFC 7267 §4.2.1).
func (x *routed) pick(hops []pw.RouterID) pw.RouterID {
	t, upstream := x.spe.table, x.upstream()
	if untried := without(hops, t.FailedHops(upstream)...); len(untried) > 0 {
		hops = untried
		if fitting := t.HopsThatFit(hops, upstream.Remote().PacketSize()); len(fitting) > 0 {
			hops = fitting
		}
	}
	return hops[t.Rand.IntN(len(hops))]
}

func without(hops []pw.RouterID, unwanted ...pw.RouterID) []pw.RouterID {
	return slices.DeleteFunc(slices.Clone(hops), func(hop pw.RouterID) bool { return slices.Contains(unwanted, hop) })
}

// crankBack tries another next hop if the present one has refused the Mapping without ever answering it. RFC 7267 §5.2
// would release the upstream segment at once, but the T-PE's retries could then take minutes to find the one way that works.
// Next hops that have refused lately are not tried, which keeps the search from covering the same ground twice.
func (x *routed) crankBack() {
	t, upstream, downstream := x.spe.table, x.upstream(), x.downstream()
	refused := downstream.LocalState() == segment.ReleasedByPeer && downstream.Refusal().Code != 0
	if !refused || x.progress == confirmed || upstream.RemoteLabel() == 0 {
		return
	}
	x.refusal = segment.MoreTelling(x.refusal, downstream.Refusal())
	x.leftHops = append(x.leftHops, downstream.Peer)
	t.RememberFailure(upstream)
	t.RememberFailedHop(upstream, downstream.Peer)
	choice := t.Routes.NextHops(x.query())
	choice.Hops = without(without(choice.Hops, x.leftHops...), t.FailedHops(upstream)...)
	if choice.Awaits == 0 && len(choice.Hops) > 0 {
		t.Close(downstream, segment.Refusal{})
		x.open(choice)
	}
}

// reconsiderNextHop leaves a next hop whose path is broken, or one that has not answered and that routing
// no longer chooses (RFC 7267 §5.3). It returns why the cross-connect must end instead, or zero.
func (x *routed) reconsiderNextHop() pw.Code {
	t, upstream, downstream := x.spe.table, x.upstream(), x.downstream()
	answered := downstream.RemoteLabel() != 0
	broken := t.ShouldLeave(downstream)
	if answered && !broken {
		x.leftHops = nil
		x.silentHops = nil
		x.refusal = segment.Refusal{}
		return 0
	}
	if upstream.RemoteLabel() == 0 || downstream.Ended() || downstream.LocalState() == segment.ReleasedByPeer {
		return 0
	}
	x.awaitNetworkChange()
	if !answered && !broken && downstream.Since() == t.Now() {
		return 0 // It has only just been chosen.
	}
	choice := t.NextHops(&x.Owner, x.query())
	switch {
	case choice.Awaits != 0:
		return 0
	case broken:
		choice.Hops = without(choice.Hops, append(x.leftHops, downstream.Peer)...)
		if len(choice.Hops) == 0 {
			return 0
		}
		x.leftHops = append(x.leftHops, downstream.Peer)
	case slices.Contains(choice.Hops, downstream.Peer):
		x.route = choice.Route
		choice.Hops = x.turnsAfterSilence(choice.Hops)
		if len(choice.Hops) == 0 {
			return 0
		}
	case len(choice.Hops) == 0:
		return choice.Code
	}
	t.Close(downstream, segment.Refusal{})
	x.open(choice)
	return 0
}

// turnsAfterSilence returns the next hops to try in place of one that has not answered, or none while it still has time.
// It may be a dead end that has retained the Mapping, or the target may not be provisioned yet. So they take turns for ever.
func (x *routed) turnsAfterSilence(hops []pw.RouterID) []pw.RouterID {
	downstream := x.downstream()
	others := without(hops, downstream.Peer)
	untried := without(others, x.silentHops...)
	deadline := downstream.Since() + firstSilence
	if len(untried) == 0 {
		deadline = downstream.Since() + laterSilence
	}
	if len(others) == 0 {
		return nil
	}
	if x.spe.table.Now() < deadline {
		x.SetTimer(deadline)
		return nil
	}
	x.silentHops = append(without(x.silentHops, downstream.Peer), downstream.Peer)
	if len(untried) > 0 {
		return untried
	}
	longestAgo := slices.IndexFunc(x.silentHops, func(hop pw.RouterID) bool { return slices.Contains(others, hop) })
	return []pw.RouterID{x.silentHops[longestAgo]}
}
