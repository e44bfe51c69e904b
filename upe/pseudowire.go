package upe

import (
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// pseudowire is one end of a circuit: an attachment circuit, what we offer the far
// end, and the path in use. Its role does the signalling. Each of its paths is a
// segment, either a standard one or a Path of an ms-pw instance.
type pseudowire struct {
	segment.Owner
	upe      *UPE
	position int // Its place in upe.all.
	config   *config.Pseudowire
	remote   pw.RouterID // The far end. It is zero at a single-sided target.
	port     *port
	group    pw.GroupID
	// vacated is set between Vacate and Put. The pseudowire does nothing then, and may have no role.
	vacated bool

	role    role
	offer   offer
	circuit pw.Circuit // What the data plane was last told.
	choice
	vccvSessions []pw.VCCVSession // What the daemon was last told to run.
	failedRoutes []pw.Hops        // The S-PEs of each path on which such a session has failed, and has not been up since.

	// These numbers outlast a change of role, so that the far end never sees one twice.
	lastAttempt pw.Attempt
	lastPath    pw.PathID

	history history
}

// role is a pseudowire's part in signalling: provisioned, source or target.
type role interface {
	// reconcile opens, advertises and closes segments, and chooses the active path.
	reconcile(offerChanged bool)
	// wantsToSignal reports whether the role has a try to make once its back-off ends.
	wantsToSignal() bool
	resetBackOff()
	// fitsRecord reports whether a segment from the records has a place in the role.
	fitsRecord(*segment.Segment) bool

	// prefer moves both ends to a path.
	prefer(path *segment.Segment)
	// preference returns the status bits by which a path tells the far end of our choice (RFC 6870 §5).
	preference(path *segment.Segment) pw.Status
	// standingBy reports whether we forward nothing, because the far end signals standby on our only pseudowire (RFC 6870 §5.2).
	standingBy() bool
	// course identifies a path by its hops, so that it is recognised when it is signalled again.
	course(path *segment.Segment) pw.Hops

	// farEnd returns the PE at a path's other end. A status that names no S-PE is taken to come from it.
	farEnd(path *segment.Segment) pw.RouterID
	// noPathCondition says why there is no active path.
	noPathCondition() report.Condition
	// protectionName says whether there is a backup that is known to work. It is empty if none is wanted.
	protectionName() string
	// describe fills in the role of a report.
	describe(*report.Pseudowire)
	// describePath fills in the hops and the priority of a path's report.
	describePath(*segment.Segment, *report.Path)
}

func (w *pseudowire) table() *segment.Table { return w.upe.table }

func (w *pseudowire) now() segment.Time { return w.upe.table.Now() }

// firstRole returns the role that the provisioning alone gives the pseudowire.
func (w *pseudowire) firstRole() role {
	switch {
	case w.config.Signaling != config.MSPW:
		return newProvisioned(w)
	case w.maySignal():
		return newSource(w)
	}
	return newTarget(w)
}

// endRole closes every segment, and forgets the role and the choice of path.
func (w *pseudowire) endRole() {
	t := w.table()
	for _, s := range w.Segments() {
		switch {
		case s.Side == segment.Standard:
			t.WithdrawAndRetain(s)
		case s.Kind() == segment.Path: // It closes with its instance.
		case s.Side == segment.Upstream:
			t.Close(s, t.Refusal(pw.UnknownTAI))
		default:
			t.Close(s, segment.Refusal{})
		}
	}
	w.role = nil
	w.choice = choice{}
}

// paths yields the ways to the far end.
func (w *pseudowire) paths(yield func(*segment.Segment) bool) {
	for _, s := range w.Segments() {
		if s.Kind() != segment.Instance && !s.Closed() && !yield(s) {
			return
		}
	}
}

// Reconcile implements segment.Handler.
func (w *pseudowire) Reconcile() {
	if w.vacated {
		return
	}
	offerChanged := w.updateOffer()
	w.forgetUnwatched()
	w.inheritBFDFailures()
	w.role.reconcile(offerChanged)
	w.noticeStandby()
	w.expireSwitchoverRequest()
	w.revertWhenDue()
	w.sendStatuses()
	w.updateCircuit()
	w.updateVCCVSessions()
}

func (w *pseudowire) sendStatuses() {
	t := w.table()
	for s := range w.paths {
		// On ms-pw we name ourselves for a fault of our own, so that the far end does not blame an S-PE.
		var origin pw.RouterID
		if s.Kind() == segment.Path && ownFault(s) != 0 {
			origin = t.RouterID
		}
		t.SendStatus(s, w.status(s), s.LocalPriority(), origin)
	}
}

// status returns what we tell the far end about a path.
func (w *pseudowire) status(s *segment.Segment) pw.Status {
	status := s.Fault()
	if w.port.Fault != "" {
		status |= pw.ACFault
	}
	if w.config.Disabled {
		status |= pw.NotForwarding // Only a static segment sends this. The others have withdrawn their labels.
	}
	// With the withdraw method we signal neither a mismatch nor a failure of VCCV BFD.
	// Withdrawing our label would hide the first from both ends, and keep BFD from recovering.
	statusTLV := w.offer.mapping.HasStatus && !s.UsesWithdrawMethod()
	if statusTLV {
		status |= ownFault(s)
	}
	if cause := w.mismatch(s); statusTLV && cause != "" && cause != report.ControlWordMismatch {
		status |= pw.NotForwarding
	}
	return status | w.role.preference(s)
}

// Provisioning implements segment.Handler.
func (w *pseudowire) Provisioning() config.Object { return w.config }
