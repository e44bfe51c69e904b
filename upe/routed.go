package upe

import (
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// routed reports whether signalling decides the pseudowire's peer, and not the operator.
// That is so if it has no TAII, or if RFC 7267 places it: its far end is not a peer, or it has an explicit route.
func (p *standardPW) routed() bool {
	if p.key.Kind() != segment.Generalized {
		return false
	}
	_, saii, taii := p.key.AI.Split()
	if taii == "" {
		return true
	}
	_, sourceIsType2 := saii.AII()
	_, targetIsType2 := taii.AII()
	return sourceIsType2 && targetIsType2 && (len(p.w.config.ExplicitRoute) > 0 || !p.w.table().IsPeer(p.key.Peer))
}

// passive reports whether a routed pseudowire waits for the far end's Mapping (RFC 7267 §4.2.2).
func (p *standardPW) passive() bool {
	role := p.w.config.Role
	if !p.routed() || role == config.Active {
		return false
	}
	_, local, remote := p.key.AI.Split()
	saii, _ := local.AII()
	taii, known := remote.AII()
	return !known || role == config.Passive || saii.Compare(taii) < 0
}

// acceptRouted makes the segment of the active end's Mapping the pseudowire's own, or releases that Mapping.
func (p *standardPW) acceptRouted(s *segment.Segment) {
	w, t, c := p.w, p.w.table(), p.w.config
	fromWrongPeer := c.TAII == "" && t.IsPeer(c.Remote) && s.Peer != c.Remote
	switch {
	case !p.routed(), fromWrongPeer:
		t.Close(s, t.Refusal(pw.UnknownTAI))
		return
	case !p.passive(), p.segment != nil && p.segment.Neighbour().Ready():
		t.Close(s, t.Refusal(pw.PWLoopDetected)) // RFC 7267 §4.2.3
		return
	case p.segment != nil:
		p.close()
	}
	t.Claim(&w.Owner, s)
	p.segment = s
	w.Run()
}

// findNextHop closes a routed pseudowire's segment when it fails. The active end then opens the next (RFC 7267 §5.2).
func (p *standardPW) findNextHop() {
	switch s := p.segment; {
	case s == nil:
	case p.segmentFailed():
		if code := s.Refusal().Code; code != 0 && code != pw.WrongCBit {
			p.refusal = s.Refusal()
		}
		p.close()
	case p.needsRenegotiation():
		p.close() // Every PE on the path forgets the C-bit with its segment.
	case s.RemoteLabel() != 0:
		p.retry.failures = 0
	}
	switch {
	case p.segment != nil || p.passive() || p.w.config.Disabled:
	case p.w.now() < p.retry.next:
		p.w.SetTimer(p.retry.next)
	default:
		p.openNextHop()
	}
}

func (p *standardPW) segmentFailed() bool {
	s := p.segment
	if s.Ended() || s.LocalState() == segment.ReleasedByPeer {
		return true
	}
	// The active end waits for the reverse Mapping. So does the passive end after a Wrong C-Bit, since a Mapping follows that Withdraw.
	mappingExpected := !p.passive() || s.Refusal().Code == pw.WrongCBit
	return s.RemoteLabel() == 0 && (!mappingExpected || !s.Neighbour().Ready())
}

// openNextHop makes one try. The first after a success prefers a next hop whose tunnel carries our MTU. Later tries take them all in turn.
func (p *standardPW) openNextHop() {
	t := p.w.table()
	choice := t.NextHops(&p.w.Owner, p.query())
	if choice.Awaits != 0 {
		return
	}
	try, isFirst := int(p.retry.tries), p.retry.failures == 0
	p.retry.countTry(p.w)
	if len(choice.Hops) == 0 {
		p.refusal = t.Refusal(choice.Code)
		return
	}
	hops := choice.Hops
	if fitting := t.HopsThatFit(hops, p.w.offer.mapping.PacketSize()); isFirst && len(fitting) > 0 {
		hops = fitting
	}
	key := p.key
	key.Peer = hops[try%len(hops)]
	if taken := t.Find(key); taken != nil && taken.Owned() {
		p.refusal = t.Refusal(pw.PWLoopDetected)
		return
	}
	p.segment = t.Open(&p.w.Owner, key)
	p.route = choice.Route
}

func (p *standardPW) query() routing.Query {
	return routing.Query{
		Service:   pw.Service{AI: p.key.AI},
		Placement: &pw.Placement{Requested: p.w.rates(), ExplicitRoute: pw.NewExplicitRoute(p.w.config.ExplicitRoute)},
	}
}
