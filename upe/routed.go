package upe

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// This file finds the peer of a standard pseudowire. Most have the one that the operator gave.
// RFC 7267 may place one whose AIIs are of type 2, and a single-sided one answers any peer.

const (
	// sessionTime is how long we wait for the session with a far end that is a peer, before we route round it.
	sessionTime = 10 * time.Second
	// lateAnswerTime is how long the answer to a Mapping that we have withdrawn may still arrive. If the
	// active end took that for a first Mapping, the two ends would go on answering each other's answers.
	lateAnswerTime = time.Second
	// activeRounds is how often an end with --role active tries each next hop before it answers the far end's Mapping instead.
	activeRounds = 6
)

// origin is who chose the peer of a standard pseudowire's segment.
type origin uint8

const (
	direct         origin = iota // The operator did, and both ends advertise without waiting for each other.
	routedByUs                   // We are the active end (RFC 7267 §4.2.2).
	routedByFarEnd               // We answer the far end's Mapping.
)

func (p *standardPW) singleSided() bool {
	_, _, taii := p.key.AI.Split()
	return p.key.Kind() == segment.Generalized && taii == ""
}

// routable reports whether the pseudowire may have another peer than the one in its key.
// It may not if --remote names a peer that is not the far end, since that one has a switch for it.
func (p *standardPW) routable() bool {
	if p.key.Kind() != segment.Generalized {
		return false
	}
	_, taii, bothType2 := p.key.AI.AIIs()
	throughSwitch := p.key.Peer != taii.Prefix && p.w.table().IsPeer(p.key.Peer)
	return p.singleSided() || bothType2 && (!throughSwitch || len(p.w.config.ExplicitRoute) > 0)
}

// prefersDirect reports whether a new segment goes straight to the peer in the key.
func (p *standardPW) prefersDirect() bool {
	if !p.routable() {
		return true
	}
	t := p.w.table()
	_, taii, _ := p.key.AI.AIIs()
	isNamesake := p.w.config.Remote == 0 && t.Routes.RoutesElsewhere(taii)
	return !p.singleSided() && p.terms().route == "" && t.IsPeer(p.key.Peer) && !isNamesake
}

// active reports whether this end chooses the next hop of a routed pseudowire (RFC 7267 §4.2.2). If the far end
// is a peer, it would signal directly and holds no election, so an explicit route makes this end the active one.
func (p *standardPW) active() bool {
	c := p.w.config
	saii, taii, bothType2 := p.key.AI.AIIs()
	if !bothType2 || c.Role != config.Elected {
		return bothType2 && c.Role == config.Active
	}
	return saii.Compare(taii) >= 0 || len(c.ExplicitRoute) > 0 && p.w.table().IsPeer(p.key.Peer)
}

// passive reports whether the pseudowire answers the far end's Mapping, or waits for one.
func (p *standardPW) passive() bool {
	if p.segment != nil {
		return p.origin == routedByFarEnd
	}
	return !p.prefersDirect() && !p.active()
}

// routed reports whether signalling has chosen the pseudowire's peer, or is to choose it.
func (p *standardPW) routed() bool {
	if p.segment != nil {
		return p.origin != direct
	}
	return !p.prefersDirect()
}

// restoreOrigin follows the loading of a record, which says only whether we answered. One of the first release does not even say that.
func (p *standardPW) restoreOrigin(answered bool) {
	s := p.segment
	switch {
	case s == nil:
	case answered || p.singleSided():
		p.origin = routedByFarEnd
	case s.Peer == p.key.Peer && p.route == "":
		p.origin = direct
	case p.active():
		p.origin = routedByUs
	default:
		p.origin = routedByFarEnd
	}
}

// accept makes the segment of the far end's Mapping the pseudowire's own, or releases that Mapping.
func (p *standardPW) accept(s *segment.Segment) {
	t := p.w.table()
	isDirect := s.Peer == p.key.Peer && p.prefersDirect()
	if code := p.checkMapping(s, isDirect); code != 0 {
		t.Close(s, t.Refusal(code))
		return
	}
	if p.segment != nil {
		p.close()
	}
	t.Claim(&p.w.Owner, s)
	p.segment = s
	p.route = ""
	p.origin = routedByFarEnd
	if isDirect {
		p.origin = direct
	}
	p.w.Run()
}

// checkMapping returns why the pseudowire cannot take a Mapping from a peer that it has no segment with, or zero.
func (p *standardPW) checkMapping(s *segment.Segment, isDirect bool) pw.Code {
	t, c, m, held := p.w.table(), p.w.config, s.Remote(), p.segment
	fromWrongPeer := p.singleSided() && t.IsPeer(c.Remote) && s.Peer != c.Remote
	bypassesRoute := p.terms().route != "" && (c.Role == config.Active || m.SwitchPoints == "")
	saii, _, _ := p.key.AI.AIIs()
	switch {
	case !p.routable() && !isDirect, fromWrongPeer:
		return pw.UnknownTAI
	case m.Placement != nil && !t.Routes.MayEndHere(m.Placement.ExplicitRoute, saii):
		return pw.BadInitialHop
	case bypassesRoute:
		return pw.PWLoopDetected
	case p.active() && !isDirect && p.w.now() < p.answersFrom:
		return pw.PWLoopDetected
	case c.Role == config.Active && !isDirect && p.retry.failures < activeRounds:
		return pw.PWLoopDetected
	case held == nil:
		return 0 // Even an active end answers if its own Mapping is not out (RFC 7267 §4.2).
	case p.origin == routedByUs && !isDirect:
		return pw.PWLoopDetected
	case held.RemoteLabel() != 0 && held.Neighbour().Ready() && !held.Broken():
		return pw.PWLoopDetected
	}
	return 0
}

// leaveIfFailed closes a segment that has failed, so that the active end can try again (RFC 7267 §5.2).
// One that works stays, however the peers and the routes change (RFC 7267 §5.3).
func (p *standardPW) leaveIfFailed() {
	switch s := p.segment; {
	case s == nil:
	case p.origin == direct:
		if s.RemoteLabel() == 0 && !p.prefersDirect() {
			p.close()
		}
	case p.segmentFailed():
		if code := s.Refusal().Code; code != 0 && code != pw.WrongCBit {
			p.refusal = s.Refusal()
		}
		p.close()
	case p.needsRenegotiation():
		p.countRenegotiation()
		p.close() // Every PE on the path forgets the C-bit with its segment.
	case s.RemoteLabel() == 0 && p.prefersDirect() && !p.farEndIsOutOfReach():
		p.close()
	case s.RemoteLabel() != 0 && !s.Broken():
		p.retry.failures = 0
	}
}

func (p *standardPW) segmentFailed() bool {
	s := p.segment
	if s.Ended() || s.LocalState() == segment.ReleasedByPeer {
		return true
	}
	// The active end waits for the reverse Mapping. So does the passive end after a Wrong C-Bit, since a Mapping follows that Withdraw.
	mappingExpected := p.origin == routedByUs || s.Refusal().Code == pw.WrongCBit
	return s.RemoteLabel() == 0 && (!mappingExpected || !s.Neighbour().Ready())
}

// watchFarEnd notes since when we have had no session with a far end that is a peer.
func (p *standardPW) watchFarEnd() {
	peer := p.w.table().Peer(p.key.Peer)
	if peer == nil || peer.Up() {
		p.noSessionSince = 0
		return
	}
	p.noSessionSince = cmp.Or(p.noSessionSince, max(p.w.now(), 1))
	if deadline := p.noSessionSince + sessionTime; p.w.now() < deadline {
		p.w.SetTimer(deadline)
	}
}

// farEndIsOutOfReach reports whether a far end that is a peer cannot be reached directly, while it may be through an S-PE.
func (p *standardPW) farEndIsOutOfReach() bool {
	peer := p.w.table().Peer(p.key.Peer)
	switch {
	case peer == nil:
		return false
	case peer.FaultCondition().State != "":
		return true
	}
	return !peer.Up() && p.w.now() >= p.noSessionSince+sessionTime
}

// seeksNextHop reports whether the active end should look at the routes: it has no segment, or one that carries no frames.
func (p *standardPW) seeksNextHop() bool {
	s := p.segment
	switch {
	case p.w.config.Disabled || !p.routable() || !p.active():
		return false
	case s == nil:
		return true
	case p.origin == direct && s.RemoteLabel() != 0:
		// A router may not advertise again, so we leave only an mspw.
		return s.Neighbour().MultiSegment && p.farEndIsOutOfReach() && p.w.table().ShouldLeave(s)
	case p.origin == direct:
		return p.farEndIsOutOfReach()
	case p.origin == routedByFarEnd:
		return false
	}
	return s.RemoteLabel() == 0 || p.w.table().ShouldLeave(s)
}

// findNextHop makes the active end's next try, if one is due.
func (p *standardPW) findNextHop() {
	t, s := p.w.table(), p.segment
	if s == nil && p.w.now() < p.retry.next {
		p.w.SetTimer(p.retry.next)
		return
	}
	choice := t.NextHops(&p.w.Owner, p.query(p.terms()))
	if choice.Awaits != 0 {
		return
	}
	if s != nil {
		stillChosen := slices.Contains(choice.Hops, s.Peer)
		choice.Hops = slices.DeleteFunc(choice.Hops, func(hop pw.RouterID) bool { return hop == s.Peer })
		if !p.mayLeave(stillChosen, len(choice.Hops) > 0) {
			return
		}
		p.leave()
	}
	p.openNextHop(choice)
}

// mayLeave reports whether to give up a segment that carries no frames now. If that is for later, it sets the timer.
func (p *standardPW) mayLeave(stillChosen, hasAlternative bool) bool {
	s := p.segment
	unanswered := p.origin == routedByUs && s.RemoteLabel() == 0
	if unanswered && !stillChosen {
		return true
	}
	if !hasAlternative {
		return false
	}
	// A next hop that stays silent may be a dead end that has retained our Mapping, so the others get their turn.
	deadline := p.retry.next
	if unanswered {
		deadline = max(deadline, s.Since()+answerTime)
	}
	if p.w.now() < deadline {
		p.w.SetTimer(deadline)
		return false
	}
	return true
}

// leave gives up the segment for another. A direct one keeps the far end's Mapping, in case we come back.
func (p *standardPW) leave() {
	if p.origin != direct {
		p.close()
		return
	}
	p.w.table().WithdrawAndRetain(p.segment)
	p.segment = nil
}

// openNextHop makes one try. The first after a success prefers a next hop whose tunnel carries our MTU. Later tries take them all in turn.
func (p *standardPW) openNextHop(choice routing.Choice) {
	t := p.w.table()
	try, isFirst := int(p.retry.tries), p.retry.failures == 0
	p.retry.countTryOfRound(p.w, len(choice.Hops))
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
	p.origin = routedByUs
	p.route = choice.Route
}

func (p *standardPW) query(terms terms) routing.Query {
	return routing.Query{
		Service:   pw.Service{AI: p.key.AI},
		Placement: &pw.Placement{Requested: terms.rates, ExplicitRoute: terms.route},
	}
}
