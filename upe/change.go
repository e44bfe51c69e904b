package upe

import (
	"cmp"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// This file changes the bandwidth or the explicit route of a FEC 129 pseudowire that works. If
// the change is refused, the pseudowire keeps its old terms, or goes back to them.

// trialTime is how long a change may still be refused. No PE confirms one.
const trialTime = 3 * time.Second

// terms is what a FEC 129 Mapping asks of the network.
type terms struct {
	rates pw.Rates
	route pw.ExplicitRoute // It is as the first next hop gets it.
}

// changeState is how far a change has come.
type changeState uint8

const (
	changeOnTrial    changeState = iota // We have signalled the new terms.
	changeWaiting                       // We keep the old terms until the next try is due.
	changeRolledBack                    // The refusal took the pseudowire down. We signal the old terms, and do not try again.
)

// change is a change of terms that is not known to be in effect.
type change struct {
	state     changeState
	old, next terms
	// deadline ends a trial. In the other states it is zero while the pseudowire works, and ends the change if it stays down.
	deadline segment.Time
	retry    backOff
	refusal  segment.Refusal // It is the zero value until the change has been refused once.
}

// wantedTerms returns the terms that the operator has given. An explicit route counts only at the active end.
func (p *standardPW) wantedTerms() terms {
	wanted := terms{rates: p.w.rates()}
	if len(p.w.config.ExplicitRoute) > 0 && p.active() {
		wanted.route = p.w.table().Routes.Onward(p.w.config.ExplicitRoute)
	}
	return wanted
}

// terms returns the terms to signal now.
func (p *standardPW) terms() terms {
	if c := p.change; c != nil && c.state != changeOnTrial {
		return c.old
	}
	return p.wantedTerms()
}

// reviewChange notices that the operator has changed the terms, and what has become of that.
func (p *standardPW) reviewChange() {
	s := p.segment
	if p.key.Kind() != segment.Generalized || p.w.config.Disabled || s != nil && p.origin == routedByFarEnd {
		p.change = nil
		return
	}
	wanted := p.wantedTerms()
	if c := p.change; c != nil && c.next != wanted {
		if s != nil && s.HasLabels() {
			c.old.route = p.route // A route that has brought an answer is in effect, even if its trial has not ended.
		}
		*c = change{state: changeWaiting, old: c.old, next: wanted} // The new terms get their try at once.
	}
	if p.change == nil && s != nil && (p.signalledTerms() != wanted || s.RefusedChange() != nil) {
		p.startChange(wanted)
	}
	if p.change != nil {
		p.noticeRefusal()
		p.advanceChange()
	}
}

func (p *standardPW) signalledTerms() terms {
	return terms{rates: p.segment.Local().Requested(), route: p.route}
}

// startChange starts a change if the pseudowire works. One that does not has nothing to lose, and just signals the new terms.
func (p *standardPW) startChange(wanted terms) {
	switch {
	case p.segment.HasLabels():
		p.change = &change{state: changeWaiting, old: p.signalledTerms(), next: wanted}
	case p.route != wanted.route:
		p.leave()
	}
}

// noticeRefusal applies another PE's refusal. An mspw sends a Notification and keeps the pseudowire, and a router releases our label.
func (p *standardPW) noticeRefusal() {
	c, s := p.change, p.segment
	if s == nil {
		return
	}
	if refused := s.RefusedChange(); refused != nil {
		c.old.rates = refused.InEffect
		p.refuseChange(refused.Refusal)
	}
	// A PE sees a loop for as long as it has not heard that the old segments are gone.
	isFinal := s.Refusal().Code != 0 && s.Refusal().Code != pw.PWLoopDetected
	if c.state == changeOnTrial && s.HasEvent(segment.ReleaseReceived) && isFinal {
		p.rollBack(s.Refusal())
	}
	if c.state == changeWaiting && s.RequestPending() {
		c.retry.next = 0 // It is a retry hint.
	}
}

func (p *standardPW) refuseChange(why segment.Refusal) {
	c := p.change
	c.state = changeWaiting
	c.refusal = why
	c.deadline = 0
	c.retry.countTry(p.w)
}

func (p *standardPW) rollBack(why segment.Refusal) {
	p.change.state = changeRolledBack
	p.change.refusal = why
	p.change.deadline = 0
	p.retry = backOff{}
}

// advanceChange ends a trial, or starts the next.
func (p *standardPW) advanceChange() {
	w, c, s := p.w, p.change, p.segment
	works := s != nil && s.HasLabels()
	if works && c.state != changeOnTrial {
		c.deadline = 0
	}
	switch {
	case c.old == c.next && c.state != changeOnTrial && (s == nil || p.route == c.next.route):
		p.change = nil
	case c.state == changeOnTrial && w.now() < c.deadline:
		w.SetTimer(c.deadline)
	case c.state == changeOnTrial && (works || c.old.route == c.next.route):
		p.change = nil
	case c.state == changeOnTrial:
		p.rollBack(cmp.Or(p.refusal, w.table().Refusal(pw.AIIUnreachable))) // The new route has brought no answer.
		if s != nil {
			p.leave()
		}
	case !works:
		p.dropChangeIfDownForLong()
	case c.state == changeRolledBack:
	case w.now() < c.retry.next:
		w.SetTimer(c.retry.next)
	default:
		p.startTrial()
	}
}

// dropChangeIfDownForLong gives up the old terms if they do not bring the pseudowire back either.
func (p *standardPW) dropChangeIfDownForLong() {
	w, c := p.w, p.change
	c.deadline = cmp.Or(c.deadline, w.now()+trialTime)
	if w.now() < c.deadline {
		w.SetTimer(c.deadline)
		return
	}
	p.change = nil
	w.RunSoon()
}

// startTrial signals the new terms. New rates go on the segment that we have. A new
// route needs a new one, which an S-PE would take for a loop while the old one is there.
func (p *standardPW) startTrial() {
	w, t, c := p.w, p.w.table(), p.change
	if p.route != c.next.route {
		choice := t.NextHops(&w.Owner, p.query(c.next))
		if choice.Awaits != 0 {
			return
		}
		if len(choice.Hops) == 0 {
			p.refuseChange(t.Refusal(choice.Code))
			return
		}
		p.close()
		p.retry = backOff{}
	}
	c.state = changeOnTrial
	c.deadline = w.now() + trialTime
	w.SetTimer(c.deadline)
}

// changeRefusal returns why the operator's terms are not in effect, or the zero value.
func (p *standardPW) changeRefusal() segment.Refusal {
	if p.change == nil {
		return segment.Refusal{}
	}
	return p.change.refusal
}
