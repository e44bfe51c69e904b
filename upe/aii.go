package upe

import (
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// routed reports whether signalling, not the operator, decides a leg's peer:
// by RFC 7267 if its far end is not a peer, or because it has no TAII.
func (w *pseudowire) routed(l *leg) bool {
	if l.key.Form != pw.Generalized {
		return false
	}
	_, local, remote := l.key.AI.Split()
	_, source := local.AII()
	_, target := remote.AII()
	return remote == "" || source && target && (len(w.config.ExplicitRoute) > 0 || !w.upe.table.IsPeer(l.key.Peer))
}

// passive reports whether a leg waits for the far end's Mapping (RFC 7267 §4.2.2).
func (w *pseudowire) passive(l *leg) bool {
	if !w.routed(l) || w.config.Role == config.Active {
		return false
	}
	_, local, remote := l.key.AI.Split()
	saii, _ := local.AII()
	taii, known := remote.AII()
	return !known || w.config.Role == config.Passive || saii.Compare(taii) < 0
}

// acceptLeg takes a FEC 129 Mapping from a peer that the pseudowire has no segment with.
func (w *pseudowire) acceptLeg(s *segment.Segment) {
	t := w.upe.table
	l := &w.legs[max(slices.IndexFunc(w.legs, func(l leg) bool { return l.key.AI == s.AI }), 0)]
	switch old := l.segment; {
	case !w.routed(l), w.config.TAII == "" && w.config.Remote != 0 && t.IsPeer(w.config.Remote) && s.Peer != w.config.Remote:
		t.Close(s, w.refuse(pw.UnknownTAI))
		return
	case !w.passive(l), old != nil && old.Neighbour().Ready():
		t.Close(s, w.refuse(pw.PWLoopDetected)) // RFC 7267 §4.2.3
		return
	case old != nil:
		t.Close(old, segment.Refusal{})
	}
	t.Claim(w, s)
	l.segment = s
	t.Run(w)
}

// routeLeg ends a routed leg's segment when it fails, and at the active end opens the next (RFC 7267 §5.2).
func (w *pseudowire) routeLeg(l *leg) {
	t, passive := w.upe.table, w.passive(l)
	if s := l.segment; s != nil {
		awaited := !passive || s.Refusal.Code == pw.WrongCBit // a Mapping follows that Withdraw
		switch {
		case s.Ended || s.Released || s.Remote.Label == 0 && (!awaited || !s.Neighbour().Ready()):
			if s.Refusal.Code != 0 && s.Refusal.Code != pw.WrongCBit {
				l.refusal = s.Refusal
			}
			t.Close(s, segment.Refusal{})
			l.segment = nil
		case s.Remote.Label != 0:
			l.retry.tries = 0
		}
	}
	if l.segment != nil || passive || w.config.Disabled || !l.retry.due(w) {
		return
	}
	choice := t.Routes.NextHops(w.legQuery(l))
	if len(choice.Hops) == 0 {
		l.refusal = w.refuse(choice.Code)
		return
	}
	key := l.key
	key.Peer = choice.Hops[int(l.retry.turn-1)%len(choice.Hops)]
	if taken := t.Find(key); taken != nil && taken.Owner != nil {
		l.refusal = w.refuse(pw.PWLoopDetected)
		return
	}
	l.segment, l.route = t.Open(w, key), choice.Route
}

func (w *pseudowire) legQuery(l *leg) routing.Query {
	return routing.Query{
		Service:   pw.Service{AI: l.key.AI},
		Placement: &pw.Placement{Requested: w.rates(), ExplicitRoute: pw.NewExplicitRoute(w.config.ExplicitRoute)},
	}
}
