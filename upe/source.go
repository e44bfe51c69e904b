package upe

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

const (
	// backupDelay keeps the search for a new backup out of the way of the fail-over.
	backupDelay = 500 * time.Millisecond
	// answerTime is how long a target that is known to be provisioned may leave an attempt unanswered.
	answerTime = 10 * time.Second
	// precedenceTime is how long an end that signals only if the far end does not waits for that.
	precedenceTime = time.Second
)

// need is what a source makes attempts for.
type need uint8

const (
	needsNothing need = iota
	needsPath
	needsBackup
	needsLargerTunnels // A path is too small for the MTU.
)

// source is the role of the ms-pw end that signals first. Each of its attempts
// floods a forward Mapping, and it repeats them until it has the paths that it needs.
type source struct {
	placed
	signalledOffer pw.Mapping // The offer that the instances which are not outdated were made from.
	need           need
	retry          backOff
	since          segment.Time // It is when we took the role.
	// refusal is the most telling reason why the latest attempt failed, and earlierRefusal that of the attempt before.
	refusal, earlierRefusal segment.Refusal
}

func newSource(w *pseudowire) *source { return &source{placed: placed{w}, since: w.now()} }

func (r *source) reconcile(offerChanged bool) {
	w := r.w
	if w.config.Disabled {
		return
	}
	if offerChanged && !r.signalledOffer.Equal(&w.offer.mapping) {
		r.signalledOffer = w.offer.mapping
		r.outdateInstances()
	}
	for s := range w.paths {
		r.checkPath(s)
	}
	awaitingAnswer := r.checkInstances()
	r.chooseByPriority()
	w.moveToPathThatFits()

	primary := r.primary()
	r.closeOutdated(primary)
	switch requested := r.requested(); {
	case primary == nil:
		r.setNeed(needsPath)
	case requested != config.NoBackup && !r.hasPair(requested, (*segment.Segment).StatusReceived):
		r.setNeed(needsBackup)
	case r.hasPath(func(s *segment.Segment) bool { return current(s) && !w.fits(s) }):
		r.setNeed(needsLargerTunnels)
	default:
		r.setNeed(needsNothing)
	}

	switch {
	case r.need == needsNothing || awaitingAnswer:
	case w.now() < r.retry.next:
		w.SetTimer(r.retry.next)
	case r.leavesItToFarEnd():
		w.SetTimer(w.now() + precedenceTime)
	default:
		r.attempt(primary)
	}
}

// leavesItToFarEnd reports whether an end that is the source only by its AII must still wait. It does
// so too while a member of the cluster is of the first release, which could not load it as a source.
func (r *source) leavesItToFarEnd() bool {
	w := r.w
	return !w.signalsFirst() && (w.now() < r.since+precedenceTime || w.table().Engine.Format() == record.FirstFormat)
}

// primary returns the path that a backup would protect: the active one if that is current, or else any current one.
func (r *source) primary() (primary *segment.Segment) {
	for s := range r.w.paths {
		if current(s) && (primary == nil || s == r.w.active) {
			primary = s
		}
	}
	return primary
}

func (r *source) hasPath(condition func(*segment.Segment) bool) bool {
	return slices.ContainsFunc(r.w.Segments(), func(s *segment.Segment) bool { return s.Kind() == segment.Path && condition(s) })
}

// outdateInstances has a new attempt replace every instance. Their paths carry on until the target releases them.
func (r *source) outdateInstances() {
	for _, s := range r.w.Segments() {
		if s.Kind() == segment.Instance {
			r.w.table().MarkOutdated(s)
		}
	}
	r.retry = backOff{}
	r.w.MarkDirty()
}

// closeOutdated closes the outdated instances that the target should have released by now, since a new path has replaced them.
func (r *source) closeOutdated(primary *segment.Segment) {
	if primary == nil {
		return
	}
	deadline := primary.Since() + answerTime
	for _, s := range r.w.Segments() {
		switch {
		case !s.Outdated():
		case r.w.now() < deadline:
			r.w.SetTimer(deadline)
		default:
			r.w.table().Close(s, segment.Refusal{})
			r.chooseByPriority()
		}
	}
}

// setNeed starts the back-off afresh when the need changes.
func (r *source) setNeed(n need) {
	if n == r.need {
		return
	}
	now := r.w.now()
	r.retry = backOff{next: min(r.retry.next, now+firstRetry)}
	afterFailure := r.need == needsNothing || r.hasPath(func(s *segment.Segment) bool { return !intact(s) })
	if n == needsBackup && afterFailure {
		r.retry.next = now + backupDelay
	}
	if n == needsNothing {
		r.refusal = segment.Refusal{}
		r.earlierRefusal = segment.Refusal{}
	}
	r.need = n
}

// checkPath reserves the bandwidth for a reverse Mapping, or closes its path.
func (r *source) checkPath(s *segment.Segment) {
	t := r.w.table()
	if s.Ended() {
		r.refusal = s.Refusal()
		t.Close(s, r.refusal)
		return
	}
	forward := s.Forward()
	if code := t.Reserve(s, forward.Service(), forward.Requested().Forward); code != 0 {
		r.refusal = t.Refusal(code)
		t.Close(s.Instance(), r.refusal)
		return
	}
	if s.HasEvent(segment.SignalAgain) && !s.Instance().Outdated() {
		r.outdateInstances()
	}
}

// checkInstances closes the instances that can bring no path. It returns whether any other still awaits its answer.
func (r *source) checkInstances() (awaitingAnswer bool) {
	w, t := r.w, r.w.table()
	// A target that is not provisioned yet retains our Mapping, so without a path we wait for as long as it takes.
	targetProvisioned := r.hasPath(func(*segment.Segment) bool { return true })
	for _, s := range w.Segments() {
		if s.Kind() != segment.Instance || s.Closed() || !s.Ended() && s.Answered() {
			continue
		}
		switch deadline := s.Since() + answerTime; {
		case s.Ended() && s.Answered():
			r.refusal = s.Refusal()
		case s.Ended():
			r.refusal = segment.MoreTelling(r.refusal, s.Refusal())
		case !s.Neighbour().Ready():
			r.refusal = segment.MoreTelling(r.refusal, t.Refusal(pw.AIIUnreachable))
		case s.Outdated(), targetProvisioned && w.now() >= deadline:
		default:
			if targetProvisioned {
				w.SetTimer(deadline)
			}
			awaitingAnswer = true
			continue
		}
		t.Close(s, segment.Refusal{})
	}
	return awaitingAnswer
}

// query describes the next attempt: one for a backup to the given primary, or without one for a first path.
func (r *source) query(primary *segment.Segment) routing.Query {
	placement := *r.w.offer.mapping.Placement
	placement.MS.Attempt = r.w.lastAttempt + 1
	// A path that is only faulty may recover first, and should then stay. So while
	// there is one, the attempt is marked as one for a backup, which replaces nothing.
	placement.Excluding = r.hasPath(func(s *segment.Segment) bool { return !s.Instance().Outdated() })
	// Only a next hop knows whether it has the bandwidth to send back to us. After such a refusal we try a second one.
	query := routing.Query{Service: r.w.offer.mapping.Service(), Placement: &placement, Wider: r.refusal.Code == pw.NoBandwidth}
	if primary == nil {
		return query
	}

	// Only an attempt that is to replace a path requires large tunnels, since a small path is better than none.
	try := int(r.retry.tries)
	if r.w.fits(primary) {
		r.steerAwayFrom(primary, &placement, try)
		if r.need == needsLargerTunnels {
			query.Size = r.w.packetSize(primary)
		}
		return query
	}
	// While there is neither a backup nor a primary that fits, the tries for the two take turns.
	if r.need == needsBackup && try%2 == 1 {
		r.steerAwayFrom(primary, &placement, try/2)
	} else {
		query.Size = r.w.packetSize(primary)
	}
	return query
}

// steerAwayFrom sets what an attempt for a backup excludes.
//
// The first try excludes all the primary's S-PEs. That fails where the primary
// itself blocks every second path, although a disjoint pair exists. So the tries
// rotate: the next excludes nothing, and each later one excludes a single S-PE of
// the primary. The target may then choose a new pair from what arrives.
func (r *source) steerAwayFrom(primary *segment.Segment, placement *pw.Placement, try int) {
	switches := switchesOf(primary)
	try %= switches.Len() + 2
	placement.Exclude = switches
	switch {
	case placement.ExplicitRoute != "":
		// An explicit route binds only one of the two paths. If the primary does not follow it, every other try does.
		if try%2 == 1 || primary.Forward().Placement.ExplicitRoute != "" {
			placement.ExplicitRoute = ""
		}
	case try == 1:
		placement.Exclude = ""
	case try > 1:
		placement.Exclude = switches.Slice(try-2, try-1)
	}
}

// attempt sends a forward Mapping to each next hop (draft §9.1.1).
func (r *source) attempt(primary *segment.Segment) {
	w, t := r.w, r.w.table()
	query := r.query(primary)
	choice := t.NextHops(&w.Owner, query)
	if choice.Awaits != 0 {
		return
	}
	r.retry.countTry(w)
	w.lastAttempt++
	r.earlierRefusal = r.refusal
	r.refusal = segment.Refusal{}
	if len(choice.Hops) == 0 {
		r.refusal = t.Refusal(choice.Code)
	}
	for _, hop := range choice.Hops {
		s := t.OpenInstance(&w.Owner, hop, w.offer.mapping.FEC.Form)
		t.Reserve(s, query.Service, 0) // Routing has checked the peer's limits, so this cannot fail.
		if err := t.Advertise(s, r.forwardMapping(s, query, choice.Route)); err != nil {
			r.refusal = t.Refusal(pw.NoLabelResources)
			t.Close(s, r.refusal)
		}
	}
}

func (r *source) forwardMapping(s *segment.Segment, query routing.Query, route pw.ExplicitRoute) pw.Mapping {
	placement := *query.Placement
	placement.MS.Instance = s.ID
	placement.ExplicitRoute = route
	if placement.Requested != (pw.Rates{}) {
		placement.Available = pw.Rates{Forward: s.Neighbour().Available(query.Service), Reverse: pw.Unlimited}
	}
	offer := &r.w.offer.mapping
	m := *offer
	m.FEC = s.FEC(0, offer.FEC.ControlWord)
	m.FEC.AI = offer.FEC.AI
	m.Placement = &placement
	if query.Size != 0 {
		m.Summary = &pw.PathSummary{Required: query.Size}
	}
	if r.w.port.Fault != "" {
		m.Status = pw.ACFault
	}
	return m
}

func (r *source) wantsToSignal() bool { return r.need != needsNothing }

func (r *source) resetBackOff() { r.retry.next = 0 }

func (r *source) fitsRecord(s *segment.Segment) bool { return s.Side == segment.Downstream }

// prefer asks the target, which alone sets the priorities.
func (r *source) prefer(s *segment.Segment) { r.w.requestSwitchover(s) }

func (r *source) preference(s *segment.Segment) pw.Status {
	w := r.w
	// If a fault has moved us off the path of the highest priority, we ask too: the target may not have heard of the fault.
	movedByFault := s == w.active && w.usable(s) && r.topPriority(s) > priority(s)
	if s == w.requested || movedByFault {
		return r.standbyBit(s) | pw.RequestSwitchover
	}
	return r.standbyBit(s)
}

func (r *source) farEnd(*segment.Segment) pw.RouterID { return r.w.remote }

// noPathCondition says why the attempts have brought no path.
func (r *source) noPathCondition() report.Condition {
	w, self, refusal := r.w, r.w.table().RouterID, r.refusal
	unanswered := func(s *segment.Segment) bool { return s.Kind() == segment.Instance && !s.Answered() }
	if i := slices.IndexFunc(w.Segments(), unanswered); i >= 0 {
		// While a retry is young, we still show why another PE refused the attempt before it.
		refusal = r.earlierRefusal
		if refusal.At == 0 || refusal.At == self || w.now() > w.Segments()[i].Since()+settleTime {
			return segment.Down(report.Waiting, w.remote, "waiting for %v to answer: it must have this pseudowire, enabled", w.remote)
		}
	}
	switch refusal.At {
	case 0:
		return segment.Down(report.Waiting, self, "about to signal again")
	case self:
		return w.noNextHopCondition(r.query(nil), w.remote, refusal)
	}
	c := refusal.Condition()
	switch refusal.Code {
	case pw.TTLExpired:
		c.Reason += "; raise --ttl"
	case pw.NoBandwidth:
		c.Reason += " for " + w.config.Bandwidth.String()
	}
	return c
}

// changeRefused reports whether we still send on an outdated path because the attempts to replace it have failed.
func (r *source) changeRefused() bool {
	return r.w.active.Instance().Outdated() && cmp.Or(r.refusal, r.earlierRefusal).At != 0
}

func (r *source) describe(p *report.Pseudowire) {
	p.Role = config.Active.String()
}

func (r *source) describePath(s *segment.Segment, p *report.Path) {
	p.Hops = switchesOf(s).List()
	p.Priority = int(priority(s))
}
