package spe

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// idleTime lets an upstream that withdraws to change its C-bit advertise again.
const idleTime = 3 * time.Second

// vetAII returns why a FEC 129 Mapping cannot be routed (RFC 7267 §4.2.3), given what vet found.
func (p *SPE) vetAII(m *pw.Mapping, code pw.Code) pw.Code {
	_, source, target := m.FEC.AI.Split()
	saii, routable := source.AII()
	taii, known := target.AII()
	switch {
	case !routable || !known || !p.transit || taii.Prefix == p.table.RouterID:
		return pw.UnknownTAI
	case saii.Prefix == p.table.RouterID:
		return pw.PWLoopDetected
	}
	return code
}

func (x *crossConnect) reconcileAII() {
	t := x.spe.table
	if !x.forwarded {
		if code := x.routeAII(); code != 0 {
			x.end(x.spe.refusal(code))
			return
		}
	}
	if why, failed := x.failedAII(); failed {
		x.end(why) // RFC 7267 §5.2
		return
	}
	if !x.relayBoth() {
		x.end(x.spe.refusal(pw.NoLabelResources))
	} else if !x.confirmed && x.Segments[1].Remote.Label != 0 {
		x.confirmed = true
		t.Touch(x)
	}
}

// routeAII opens the downstream segment. The reverse Mapping retraces it, with no lookup.
func (x *crossConnect) routeAII() pw.Code {
	t, up := x.spe.table, x.Segments[0]
	if t.Carries(up.Remote.FEC.AI) {
		return pw.PWLoopDetected // RFC 7267 §4.2.3
	}
	placement := pw.Placement{}
	if up.Remote.Placement != nil {
		placement = *up.Remote.Placement
	}
	for point := range up.Remote.SwitchPoints.All() {
		placement.Path = placement.Path.With(point.Name())
	}
	choice := t.Routes.NextHops(routing.Query{Service: segment.ServiceOf(&up.Remote), From: up.Peer, Placement: &placement})
	if len(choice.Hops) == 0 {
		if (choice.Code == pw.AIIUnreachable || choice.Code == pw.PWLoopDetected) && !t.Routes.HasAIIRoutes() {
			return pw.UnknownTAI // all that RFC 8077 §6.2.3 knows of
		}
		return choice.Code
	}
	// There is no crankback, so a retry should be able to go another way.
	key := segment.Key{Peer: choice.Hops[t.Rand.IntN(len(choice.Hops))], Form: pw.Generalized, AI: up.Remote.FEC.AI}
	down := t.Open(x, key)
	up.Mate, down.Mate, x.route, x.forwarded = down, up, choice.Route, true
	return 0
}

// failedAII reports whether the cross-connect has to end, and why.
func (x *crossConnect) failedAII() (segment.Refusal, bool) {
	t, up, down := x.spe.table, x.Segments[0], x.Segments[1]
	for _, s := range x.Segments {
		switch {
		case s.Ended || s.Released:
			return s.Refusal, true
		case s.Remote.Label == 0 && !s.Neighbour().Ready():
			return x.spe.refusal(pw.AIIUnreachable), true
		case s.Remote.Label != 0 && s.Fresh:
			if code := x.spe.vet(&s.Remote); code != 0 {
				return x.spe.refusal(code), true
			}
		}
	}
	if up.Remote.Label == 0 {
		if x.idleUntil == 0 {
			x.idleUntil = t.Now + idleTime
		}
		return segment.Refusal{}, down.Remote.Label == 0 && x.confirmed || t.Due(x, x.idleUntil)
	}
	x.idleUntil = 0
	service, rates := segment.ServiceOf(&up.Remote), segment.Requested(&up.Remote)
	code := t.Admit(up, service, rates.Reverse)
	if code == 0 {
		code = t.Admit(down, service, rates.Forward)
	}
	return x.spe.refusal(code), code != 0
}
