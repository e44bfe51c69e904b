package upe

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// maxTargetSegments bounds the forward Mappings and paths that a target holds for one pseudowire.
	maxTargetSegments = 48
	// signalAgainInterval spaces a target's requests for a new attempt.
	signalAgainInterval = 5 * time.Second
)

// target is the role of the ms-pw end that is signalled to. It chooses among the
// forward Mappings that arrive (select.go), answers the best, and sets the paths' priorities.
type target struct {
	placed
	refusal     segment.Refusal // Why the last path or forward Mapping was given up.
	refusedPeer pw.RouterID     // The sender of the last forward Mapping that we refused.

	// outdatedPaths is the paths whose frames no longer have the form that we offer. We ask for a new attempt while there are any.
	outdatedPaths   []*segment.Segment
	nextSignalAgain segment.Time
}

func newTarget(w *pseudowire) *target { return &target{placed: placed{w}} }

// acceptForwardMapping takes or releases a forward Mapping for this pseudowire. A source that takes one becomes the target.
func (w *pseudowire) acceptForwardMapping(s *segment.Segment) {
	t, m := w.table(), s.Remote()
	r, isTarget := w.role.(*target)
	if code := w.checkForwardMapping(s); code != 0 {
		if isTarget {
			r.refusal = t.Refusal(code)
			r.refusedPeer = s.Peer
		}
		if code == pw.NoBandwidth || code == pw.NoResources {
			t.RememberFailure(s)
		}
		t.Close(s, t.Refusal(code))
		w.Run()
		return
	}
	if !isTarget {
		w.endRole()
		w.role = newTarget(w)
	}
	t.Claim(&w.Owner, s)
	t.Reserve(s, m.Service(), m.Requested().Reverse) // checkForwardMapping has seen that it fits.
	w.Run()
}

// checkForwardMapping returns why the pseudowire cannot take a forward Mapping, or zero.
func (w *pseudowire) checkForwardMapping(s *segment.Segment) pw.Code {
	self, m := w.table().RouterID, s.Remote()
	ms, held := m.MS(), w.Segments()
	_, isTarget := w.role.(*target)
	switch {
	case ms.Source == self || m.Placement.Path.Contains(self):
		return pw.PWLoopDetected
	case w.config.Remote != 0 && ms.Source != w.config.Remote:
		return pw.UnknownTAI
	case !w.table().Routes.MayEndHere(m.Placement.ExplicitRoute, localAII(m.FEC.AI.Swapped())):
		return pw.BadInitialHop
	case w.signalsFirst() && w.winsElection(ms):
		return pw.NotSelected
	case isTarget && len(held) > 0 && held[0].Remote().Service() != m.Service():
		return pw.Policy // A single-sided target serves one source at a time.
	case len(held) >= maxTargetSegments || !s.Neighbour().Ready():
		return pw.NoResources
	}
	return s.Neighbour().Admit(m.Service(), m.Requested().Reverse)
}

// winsElection reports whether we stay the source when both ends have signalled. A configured role wins, and then the higher address.
func (w *pseudowire) winsElection(theirs *pw.MSPW) bool {
	weAreConfigured := w.config.Role == config.Active
	theyAreConfigured := theirs.Flags&pw.RoleConfigured != 0
	if weAreConfigured != theyAreConfigured {
		return weAreConfigured
	}
	return w.table().RouterID > theirs.Source
}

func (r *target) reconcile(offerChanged bool) {
	w := r.w
	if w.config.Disabled {
		return
	}
	r.checkSegments(offerChanged)
	r.chooseByPriority()
	r.selectPaths()
	w.inheritBFDFailures()
	r.chooseByPriority()
	r.grantSwitchovers()
	w.moveToPathThatFits()
	// After a fault has moved us, the priorities follow. The repair of the fault then does not move us back.
	if s := w.active; w.usable(s) && s.StatusReceived() && priority(s) <= r.topConfirmedPriority(s) {
		r.prefer(s)
	}

	// An end that had yielded to the other is the source again once the other's last Mapping has gone.
	if len(w.Segments()) == 0 && w.maySignal() {
		next := newSource(w)
		next.refusal = r.refusal
		w.role = next
		next.reconcile(offerChanged)
	}
}

// checkSegments closes the instances that have failed, and updates the reverse Mappings of the others.
func (r *target) checkSegments(offerChanged bool) {
	t := r.w.table()
	r.outdatedPaths = slices.DeleteFunc(r.outdatedPaths, (*segment.Segment).Closed)
	for _, s := range r.w.Segments() {
		switch {
		case s.Closed():
		case s.Kind() == segment.Instance:
			r.checkInstance(s)
		case s.Ended():
			r.refusal = s.Refusal()
			t.Close(s.Instance(), r.refusal)
		case offerChanged || s.Instance().HasEvent(segment.MappingChanged) || slices.Contains(r.outdatedPaths, s):
			r.updateReverseMapping(s, offerChanged)
		}
	}
}

func (r *target) checkInstance(s *segment.Segment) {
	t := r.w.table()
	if !s.Ended() && (s.Neighbour().Ready() || s.Answered()) {
		return
	}
	if s.Answered() {
		r.refusal = s.Refusal()
	}
	t.Close(s, t.Refusal(pw.NoResources))
}

// reverseMapping returns our Mapping for a path (draft §9.2.1). Its C-bit decides on the control word.
func (r *target) reverseMapping(path *segment.Segment) pw.Mapping {
	w, forward := r.w, path.Forward()
	controlWord := forward.FEC.ControlWord && w.config.ControlWord == config.On
	m := w.offer.withCBit(controlWord)
	m.FEC = path.FEC(0, controlWord)
	m.FEC.AI = forward.FEC.AI.Swapped()
	m.Status = w.status(path)

	ours, ms := w.offer.mapping.Placement.MS, forward.Placement.MS
	ms.Flags = ours.Flags | pw.Reverse
	ms.TTL = ours.TTL
	ms.Type = ours.Type
	ms.Path = path.Path
	ms.HopCount = 0
	ms.Priority = 0 // The table fills in the segment's priority.
	m.Placement = &pw.Placement{
		MS:        ms,
		Path:      forward.Placement.Path.With(w.table().RouterID),
		Requested: forward.Placement.Requested,
		Available: forward.Placement.Available,
	}
	return m
}

// updateReverseMapping changes a reverse Mapping in place. The form of the frames
// cannot change while they are under way, so for such a change we ask the source for a new attempt.
func (r *target) updateReverseMapping(path *segment.Segment, offerChanged bool) {
	w, t := r.w, r.w.table()
	have, want := path.Local(), r.reverseMapping(path)
	r.outdatedPaths = slices.DeleteFunc(r.outdatedPaths, func(s *segment.Segment) bool { return s == path })
	if want.FEC.ControlWord == have.FEC.ControlWord && want.Params.Get(pw.ParamFlowLabel) == have.Params.Get(pw.ParamFlowLabel) {
		_ = t.Advertise(path, want) // The path has its label already.
		return
	}
	r.outdatedPaths = append(r.outdatedPaths, path)
	if offerChanged || w.now() >= r.nextSignalAgain {
		t.SendSignalAgain(path)
		r.nextSignalAgain = w.now() + signalAgainInterval
	}
	w.SetTimer(r.nextSignalAgain)
}

// grantSwitchovers moves to each usable path that the source asks for (RFC 6870 §6.3.2).
func (r *target) grantSwitchovers() {
	w := r.w
	for s := range w.paths {
		if !hasBit(s, pw.RequestSwitchover) || !w.usable(s) {
			continue
		}
		if w.wouldLoseMTU(s) {
			w.triedForMTU = w.active // The source may know of a fault on that path, so we do not go back for its size.
		}
		w.table().GrantSwitchover(s)
		r.prefer(s)
	}
}

// prefer sends on a path and gives it the highest priority, which moves the source too.
func (r *target) prefer(s *segment.Segment) {
	r.w.activate(s)
	if priority(s) <= r.topPriority(s) {
		status := r.w.status(s)
		raised := r.makeRoomAtTop(s)
		r.w.table().SendStatus(s, status, raised, 0)
	}
}

// makeRoomAtTop returns a priority above those of the other paths. Raising only
// one path means that no order of Notifications can make a tie. When the numbers
// have run out, it first lowers the other paths.
func (r *target) makeRoomAtTop(path *segment.Segment) uint8 {
	if top := r.topPriority(path); top < math.MaxUint8 {
		return max(top, backupPriority) + 1
	}
	for other := range r.w.paths {
		if other != path {
			r.w.table().SendStatus(other, r.w.status(other), backupPriority, 0)
		}
	}
	return backupPriority + 1
}

// topConfirmedPriority is topPriority among the paths that the source has confirmed.
func (r *target) topConfirmedPriority(except *segment.Segment) (top uint8) {
	for s := range r.w.paths {
		if s != except && s.StatusReceived() {
			top = max(top, priority(s))
		}
	}
	return top
}

func (r *target) wantsToSignal() bool { return false }

func (r *target) resetBackOff() {}

func (r *target) fitsRecord(s *segment.Segment) bool { return s.Side == segment.Upstream }

func (r *target) preference(s *segment.Segment) pw.Status { return r.standbyBit(s) }

func (r *target) farEnd(s *segment.Segment) pw.RouterID { return s.Forward().MS().Source }

func (r *target) noPathCondition() report.Condition {
	w, t := r.w, r.w.table()
	if len(w.Segments()) > 0 {
		return segment.Down(report.Installing, w.remote, "choosing among the paths that have arrived")
	}
	c := segment.Down(report.Waiting, w.remote, "passive: waiting for %v to signal", w.remote)
	if w.remote == 0 {
		c.Reason = "passive: waiting for a source with --role active to signal"
	}
	switch r.refusal.Code {
	case 0:
	case pw.AIIUnreachable:
		c.Reason += "; its last path broke at " + r.refusal.At.String()
	default:
		c.Reason += "; its last path was " + r.refusal.Condition().Reason
	}
	c = w.passiveCondition(c)
	if peer := t.Peer(r.refusedPeer); peer != nil && r.refusal == t.Refusal(pw.NoResources) {
		return cmp.Or(peer.FaultCondition(), c)
	}
	return c
}

func (r *target) describe(p *report.Pseudowire) {
	p.Role = config.Passive.String()
}

func (r *target) describePath(s *segment.Segment, p *report.Path) {
	p.Hops = switchesOf(s).List()
	slices.Reverse(p.Hops)
	p.Priority = int(priority(s))
}
