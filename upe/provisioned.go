package upe

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// provisioned is the role of a pseudowire with standard signalling. It has a
// primary pseudowire and perhaps a secondary one (RFC 6718), and chooses between them.
type provisioned struct {
	w   *pseudowire
	pws []standardPW // The primary comes first.

	// usedPrimary is false until the primary has carried the traffic. Until then we move to it as soon as it is usable.
	usedPrimary bool
	agreedAt    segment.Time // The last run in which we saw no disagreement with the far end's choice.
}

func newProvisioned(w *pseudowire) *provisioned {
	return &provisioned{w: w, pws: newStandardPWs(w, w.config)}
}

func (r *provisioned) primary() *standardPW { return &r.pws[0] }

func (r *provisioned) redundant() bool { return len(r.pws) > 1 }

// holder returns the primary or secondary pseudowire that a segment belongs to, or nil.
func (r *provisioned) holder(s *segment.Segment) *standardPW {
	if i := slices.IndexFunc(r.pws, func(p standardPW) bool { return p.segment == s }); i >= 0 {
		return &r.pws[i]
	}
	return nil
}

func (r *provisioned) reconcile(offerChanged bool) {
	for i := range r.pws {
		p := &r.pws[i]
		p.reviewChange()
		if p.routable() && p.active() {
			p.watchFarEnd()
		}
		p.leaveIfFailed()
		if !p.routed() {
			r.openDirect(p, offerChanged)
		}
		if p.seeksNextHop() {
			p.findNextHop()
		}
		p.signal()
	}
	if r.redundant() {
		r.choose()
		r.askForBetterPath()
	} else {
		r.w.activate(r.primary().segment)
	}
}

// openDirect opens the segment of a pseudowire whose peer the operator has given.
func (r *provisioned) openDirect(p *standardPW, offerChanged bool) {
	if p.segment == nil {
		for i := range r.pws {
			if other := &r.pws[i]; other.segment != nil && other.segment.Key == p.key {
				other.close() // The other one was routed through this one's peer.
			}
		}
		p.segment = r.w.table().Open(&r.w.Owner, p.key)
		p.origin = direct
		p.route = ""
		r.w.table().RequestIfRefused(p.segment, r.w.offer.frameType())
	}
	r.w.table().PreferType(p.segment, r.w.offer.frameType())
	if p.key.Kind() == segment.Static && offerChanged {
		p.bindStatic()
	}
}

// accept takes a FEC 129 Mapping from a peer that the pseudowire has no segment with.
func (r *provisioned) accept(s *segment.Segment) {
	// If no identifiers match, the primary is single-sided and accepts any far end.
	i := slices.IndexFunc(r.pws, func(p standardPW) bool { return p.key.AI.Canonical() == s.AI.Canonical() })
	r.pws[max(i, 0)].accept(s)
}

// vacate keeps the segments that the next provisioning has too, and gives up the others.
func (r *provisioned) vacate(next *config.Pseudowire) {
	successors := newStandardPWs(r.w, next)
	for i := range r.pws {
		r.pws[i].handOver(successors, next)
	}
	r.pws = successors
}

// choose chooses between the primary and the secondary. Each end chooses for itself (RFC 6870 §5.1).
// If they differ, we follow the far end to the primary at once, and to the secondary only after settleTime.
func (r *provisioned) choose() {
	w, primary := r.w, r.primary().segment
	current, other := primary, r.pws[1].segment
	if current == nil || other != nil && other == w.active {
		current, other = other, current
	}
	farEndOnOther := w.usable(current) && w.usable(other) && hasBit(current, pw.Standby) && !hasBit(other, pw.Standby)
	if !farEndOnOther {
		r.agreedAt = w.now()
	}

	chosen := current
	switch {
	case !w.usable(other):
	case !w.usable(current), hasBit(other, pw.RequestSwitchover):
		chosen = other
	case w.avoided(other):
	case w.avoided(current) && !hasBit(other, pw.Standby):
		chosen = other
	case hasBit(current, pw.RequestSwitchover):
	case other == primary && !r.usedPrimary:
		chosen = other
	case other == w.requested && !hasBit(other, pw.Standby):
		chosen = other // The far end has granted our request.
	case !farEndOnOther:
	case other == primary || w.now() >= r.agreedAt+settleTime:
		chosen = other // A far end that stays on the secondary may know of a fault that we do not.
	default:
		w.SetTimer(r.agreedAt + settleTime)
	}
	w.activate(chosen)

	if chosen == primary && w.usable(primary) && !r.usedPrimary {
		r.usedPrimary = true
		w.MarkDirty()
	}
}

// askForBetterPath asks the far end to move, if the active path is unconfirmed or too small while the other is not.
// We do not move alone, since a far end that signals standby on the other may drop its frames.
func (r *provisioned) askForBetterPath() {
	w := r.w
	w.moveToPathThatFits()
	if w.requested != nil || !w.usable(w.active) || !w.avoided(w.active) {
		return
	}
	for s := range w.paths {
		if w.proven(s) {
			w.requestSwitchover(s)
		}
	}
}

// hasBit reports whether the peer's status on a segment has the given bit.
func hasBit(s *segment.Segment, bit pw.Status) bool { return s.RemoteStatus()&bit != 0 }

func (r *provisioned) wantsToSignal() bool {
	return slices.ContainsFunc(r.pws, func(p standardPW) bool { return p.seeksNextHop() || p.change != nil || p.refusal.At != 0 })
}

func (r *provisioned) resetBackOff() {
	for i := range r.pws {
		p := &r.pws[i]
		p.retry.next = 0
		if p.change != nil {
			p.change.retry.next = 0
		}
	}
}

func (r *provisioned) fitsRecord(s *segment.Segment) bool {
	shared := r.redundant() && r.pws[0].segment == r.pws[1].segment
	return s.Side == segment.Standard && r.holder(s) != nil && !shared
}

func (r *provisioned) prefer(s *segment.Segment) { r.w.requestSwitchover(s) }

func (r *provisioned) preference(s *segment.Segment) (bits pw.Status) {
	chosen := r.w.active
	if chosen == nil || chosen.Closed() {
		chosen = r.primary().segment
	}
	if r.redundant() && chosen != nil && s != chosen {
		bits |= pw.Standby
	}
	if s == r.w.requested || r.movedByFault(s) {
		bits |= pw.RequestSwitchover
	}
	return bits
}

// movedByFault reports whether a fault has moved us to a pseudowire that the far end still has on standby, and the far
// end may not hear of that fault. An S-PE whose daemon is down passes on no news, so we ask for a switchover (RFC 6870 §5.1).
func (r *provisioned) movedByFault(s *segment.Segment) bool {
	w := r.w
	if !r.redundant() || s != w.active || !w.usable(s) || !hasBit(s, pw.Standby) {
		return false
	}
	other := r.pws[0].segment
	if other == s {
		other = r.pws[1].segment
	}
	if w.usable(other) {
		return false
	}
	return w.allStandby || other == nil || !other.Neighbour().Up()
}

func (r *provisioned) standingBy() bool {
	return !r.redundant() && r.w.active != nil && hasBit(r.w.active, pw.Standby)
}

// course returns a fixed word in place of a list of hops. The records store it, so it must not change.
func (r *provisioned) course(s *segment.Segment) pw.Hops {
	if s == r.primary().segment {
		return "primary"
	}
	return "backup"
}

// farEnd is the peer, unless the Mapping has crossed S-PEs. The first of those, or else the TAII, then names the far end.
func (r *provisioned) farEnd(s *segment.Segment) pw.RouterID {
	_, _, taii := s.AI.Split()
	aii, _ := taii.AII()
	for first := range s.Remote().SwitchPoints.All() {
		return cmp.Or(first.Previous, aii.Prefix, s.Peer)
	}
	return s.Peer
}

func (r *provisioned) noPathCondition() report.Condition { return r.primary().signallingCondition() }

func (r *provisioned) describe(p *report.Pseudowire) {
	switch {
	case r.primary().passive():
		p.Role = config.Passive.String()
	case r.primary().routed():
		p.Role = config.Active.String()
	}
}

func (r *provisioned) protectionName() string {
	if !r.redundant() {
		return ""
	}
	return nameProtection(r.w.proven(r.pws[0].segment) && r.w.proven(r.pws[1].segment))
}

func (r *provisioned) describePath(s *segment.Segment, p *report.Path) {
	p.Hops = s.Remote().SwitchPoints.Nearest()
	p.Priority = backupPriority
	if s == r.primary().segment {
		p.Priority++
	}
}
