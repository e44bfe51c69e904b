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

// vccvOffer returns our VCCV parameter (RFC 5085 §5.3). BFD without IP and UDP headers needs the control word (RFC 5885 §3.3).
func vccvOffer(c *config.Pseudowire, controlWord bool) uint16 {
	bits := pw.CCTTLExpiry | pw.CVLSPPing
	if c.Signaling != config.MSPW {
		bits |= pw.CVICMPPing // An ms-pw always ends at another mspw PE, which uses LSP ping.
	}
	if c.VCCVBFD != 0 {
		bits |= pw.CVBFDOverUDP
	}
	if controlWord {
		bits |= pw.CCControlWord
	}
	if controlWord && c.VCCVBFD != 0 {
		bits |= pw.CVBFDRaw
	}
	return bits
}

// keepVCCVOffer returns the parameters that are advertised, if the wanted ones only add ICMP ping.
// The first release did not offer that, and a new offer would cost the pseudowire its label.
func keepVCCVOffer(advertised, wanted pw.Params) pw.Params {
	sameButForICMP := advertised.Uint16(pw.ParamVCCV)|pw.CVICMPPing == wanted.Uint16(pw.ParamVCCV)
	if advertised != wanted && sameButForICMP {
		return wanted.Without(pw.ParamVCCV).WithUint16(pw.ParamVCCV, advertised.Uint16(pw.ParamVCCV))
	}
	return wanted
}

// bfdType returns the CV type of BFD that both ends of a path have offered, or zero (RFC 5885 §4).
// Nothing is signalled on a static segment, so its far end must be configured to match.
func (w *pseudowire) bfdType(s *segment.Segment) uint16 {
	if w.config.VCCVBFD == 0 || !s.HasLabels() {
		return 0
	}
	ours, theirs := s.Rx(), s.Tx()
	common := ours.Params.Uint16(pw.ParamVCCV)
	if s.Kind() != segment.Static {
		common &= theirs.Params.Uint16(pw.ParamVCCV)
	}
	if !w.encapsulation(ours, theirs).ControlWord {
		if common&pw.CCTTLExpiry == 0 {
			return 0
		}
		return common & pw.CVBFDOverUDP
	}
	if common&pw.CCControlWord == 0 {
		return 0
	}
	return cmp.Or(common&pw.CVBFDRaw, common&pw.CVBFDOverUDP)
}

// vccvSession returns the BFD session for a path that has agreed on the given CV type.
func (w *pseudowire) vccvSession(s *segment.Segment, cvType uint16) pw.VCCVSession {
	session := pw.VCCVSession{
		ID:          pw.VCCVSessionID{In: s.RxLabel(), Out: s.TxLabel()},
		Interval:    time.Duration(w.config.VCCVBFD),
		Peer:        s.Peer,
		TTL:         math.MaxUint8,
		ControlWord: w.encapsulation(s.Rx(), s.Tx()).ControlWord,
		FlowLabel:   w.encapsulation(s.Rx(), s.Tx()).FlowLabel,
		Type:        cvType,
		Expected:    s.Kind() != segment.Static || s.VCCVBFD().Watching(),
	}
	if session.ControlWord {
		return session
	}
	// Only the TTL marks the packet, so it must expire at the far end. The operator gives the distance if a static segment hides it.
	session.TTL = uint8(min(len(s.Tx().SwitchPoints.Nearest())+1, math.MaxUint8))
	if s.Side == segment.Standard && w.config.TTL != 0 {
		session.TTL = w.config.TTL
	}
	return session
}

// forgetUnwatched drops the verdict of each path that no longer has BFD. One that only lacks a label keeps it.
func (w *pseudowire) forgetUnwatched() {
	for s := range w.paths {
		if s.VCCVBFD() != pw.Undecided && (w.config.VCCVBFD == 0 || s.HasLabels() && w.bfdType(s) == 0) {
			w.table().SetVCCVBFD(s, pw.Undecided)
		}
	}
}

// maxFailedRoutes bounds the routes on which a pseudowire remembers that BFD has failed.
const maxFailedRoutes = 8

// inheritBFDFailures has a new path start as failed, if BFD last failed on a path through the same S-PEs.
// Otherwise each new attempt would show a broken path as up, until its own session had timed out.
func (w *pseudowire) inheritBFDFailures() {
	if w.config.VCCVBFD == 0 {
		w.failedRoutes = nil
		return
	}
	for s := range w.paths {
		if s.Kind() != segment.Path {
			continue
		}
		switches := switchesOf(s)
		i := slices.Index(w.failedRoutes, switches)
		switch {
		case s.VCCVBFD() == pw.Failed && i < 0:
			oldestKept := max(len(w.failedRoutes)+1-maxFailedRoutes, 0)
			w.failedRoutes = append(w.failedRoutes[oldestKept:], switches)
		case s.VCCVBFD() == pw.Working && i >= 0:
			w.failedRoutes = slices.Delete(w.failedRoutes, i, i+1)
		case w.awaitsBFD(s) && i >= 0:
			w.table().SetVCCVBFD(s, pw.Failed)
		}
	}
}

// updateVCCVSessions has a BFD session run on each path that has agreed on one.
func (w *pseudowire) updateVCCVSessions() {
	if w.config.VCCVBFD == 0 && len(w.vccvSessions) == 0 {
		return
	}
	var wanted []pw.VCCVSession
	for s := range w.paths {
		if cvType := w.bfdType(s); cvType != 0 && w.forwards(s) && !s.Suspended() {
			wanted = append(wanted, w.vccvSession(s, cvType))
		}
	}
	w.setVCCVSessions(wanted)
}

func (w *pseudowire) setVCCVSessions(wanted []pw.VCCVSession) {
	e := w.table().Engine
	for _, old := range w.vccvSessions {
		if !slices.ContainsFunc(wanted, func(s pw.VCCVSession) bool { return s.ID == old.ID }) {
			e.SetVCCVSession(pw.VCCVSession{ID: old.ID})
			delete(w.upe.byVCCVSession, old.ID)
		}
	}
	for _, session := range wanted {
		if !slices.Contains(w.vccvSessions, session) {
			e.SetVCCVSession(session)
			w.upe.byVCCVSession[session.ID] = w
		}
	}
	w.vccvSessions = wanted
}

// SetVCCVVerdict takes what the BFD session of a path has found. An undecided session changes nothing, so a restart forgets no failure.
func (u *UPE) SetVCCVVerdict(v pw.VCCVVerdict) {
	w := u.byVCCVSession[v.ID]
	if w == nil || v.Verdict == pw.Undecided {
		return
	}
	for s := range w.paths {
		if s.RxLabel() == v.ID.In && s.TxLabel() == v.ID.Out {
			u.table.SetVCCVBFD(s, v.Verdict)
		}
	}
	w.Run()
}

// ownFault returns the status bits for the failures that this PE has found on a path (RFC 6310 §6.1.3).
func ownFault(s *segment.Segment) pw.Status {
	if s.VCCVBFD() == pw.Failed {
		return s.Fault() | pw.PSNReceiveFault
	}
	return s.Fault()
}

// awaitsBFD reports whether a path should have BFD, and that has yet to come up.
func (w *pseudowire) awaitsBFD(s *segment.Segment) bool {
	return s.VCCVBFD() == pw.Undecided && w.bfdType(s) != 0
}

func (w *pseudowire) vccvFaultCondition(s *segment.Segment) report.Condition {
	if s.VCCVBFD() != pw.Failed {
		return report.Condition{}
	}
	return segment.Down(report.VCCVBFDDown, 0, "VCCV BFD with %v is down: 'mspw pw trace' shows where the path is broken", w.role.farEnd(s))
}

func (w *pseudowire) awaitedBFDCondition(s *segment.Segment) report.Condition {
	if !w.awaitsBFD(s) {
		return report.Condition{}
	}
	farEnd := w.role.farEnd(s)
	return report.Condition{State: report.Up, Cause: report.Unconfirmed, At: farEnd, Reason: "unconfirmed: VCCV BFD with " + farEnd.String() + " has not come up"}
}

// describeVCCVBFD says why a path has no BFD session although the operator wants one. The daemon describes those that run.
func (w *pseudowire) describeVCCVBFD(s *segment.Segment, p *report.Path) {
	if w.config.VCCVBFD != 0 && s.HasLabels() && w.bfdType(s) == 0 {
		p.VCCVBFD = "off"
		p.VCCVBFDReason = "the far end has not offered BFD (CV type 0x04 or 0x10) on our control channel, or an S-PE has not passed that on"
	}
}

// watch says what would find a silent failure anywhere on a path, and how soon.
func (w *pseudowire) watch(s *segment.Segment) report.Watch {
	summary := s.Summary()
	watchers, detection := summary.Watchers, summary.Detection
	if summary.Unwatched {
		watchers = 0
	}
	if s.VCCVBFD().Watching() {
		endToEnd := pw.DetectMultiplier * time.Duration(w.config.VCCVBFD)
		if watchers == 0 || endToEnd < detection {
			detection = endToEnd
		}
		watchers |= pw.ByVCCVBFD
	}
	return report.NewWatch(watchers, detection)
}
