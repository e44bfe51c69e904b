package upe

import (
	"cmp"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// condition says whether the pseudowire is up, and why not.
func (w *pseudowire) condition() report.Condition {
	s := w.active
	switch {
	case w.config.Disabled:
		return report.Condition{State: report.Disabled, Cause: report.AdminDown, Reason: "disabled by the operator"}
	case w.port.Fault != "":
		return segment.Down(report.AttachmentDown, w.table().RouterID, "the attachment circuit is down: %s", w.port.Fault)
	case s == nil:
		return w.role.noPathCondition()
	}
	farEnd := w.role.farEnd(s)
	if c := cmp.Or(w.pathFault(s), s.FaultCondition(s.RemoteStatus(), farEnd)); c.State != "" {
		return c
	}
	if w.noneIsActive() {
		return w.standbyCondition(farEnd)
	}
	c := w.warning(s)
	c.State = report.Up
	if ignored := w.settingsNotInEffect(); ignored != "" {
		c.Reason = strings.TrimPrefix(c.Reason+"; "+ignored, "; ")
	}
	return c
}

// noneIsActive reports whether the far ends signal standby on every path that we could use (RFC 6870 §5.1).
func (w *pseudowire) noneIsActive() bool { return w.allStandby || w.role.standingBy() }

func (w *pseudowire) standbyCondition(farEnd pw.RouterID) report.Condition {
	if w.allStandby {
		return report.Condition{State: report.Standby, Cause: report.AllStandby, At: farEnd, Reason: "every far end that we can reach signals standby, so no pseudowire is active"}
	}
	return report.Condition{State: report.Standby, At: farEnd, Reason: "the far end uses its other pseudowire"}
}

// warning says what is wrong with a path that has no fault. Its state is up, or it is the zero value if nothing is wrong.
func (w *pseudowire) warning(s *segment.Segment) report.Condition {
	return cmp.Or(s.UnconfirmedCondition(), w.leftUnheardCondition(s), w.awaitedBFDCondition(s), w.mtuCondition(s))
}

func (w *pseudowire) leftUnheardCondition(s *segment.Segment) report.Condition {
	if !w.wasLeftUnheard(s) {
		return report.Condition{}
	}
	reason := "unconfirmed: the traffic has left it while the LDP session with " + s.Peer.String() + " is down, so it may have a fault"
	return report.Condition{State: report.Up, Cause: report.Unconfirmed, At: s.Peer, Reason: reason}
}

// pathCondition says whether a path is up, standing by or down, and why.
func (w *pseudowire) pathCondition(s *segment.Segment) report.Condition {
	if w.config.Disabled {
		return w.condition()
	}
	if fault := w.pathFault(s); fault.State != "" {
		return fault
	}
	c := w.warning(s)
	c.State = report.Up
	if s != w.active || w.noneIsActive() {
		c.State = report.Standby
	}
	return c
}

// pathFault says why a path cannot carry frames. It is the zero value if it can.
func (w *pseudowire) pathFault(s *segment.Segment) report.Condition {
	if r, ok := w.role.(*provisioned); ok && r.holder(s) != nil {
		if c := r.holder(s).segmentCondition(); c.State != "" {
			return c
		}
	}
	farEnd := w.role.farEnd(s)
	c := cmp.Or(s.MappingCondition(), w.mismatchCondition(s), s.FaultCondition(s.RemoteStatus()&pw.PathFault, farEnd))
	// If the far end reports a fault too, it has only seen the same BFD session fail. A fault at an S-PE says more.
	if c.State == "" || c.Cause == report.RemoteFault && c.At == farEnd {
		c = cmp.Or(w.vccvFaultCondition(s), c)
	}
	switch {
	case c.State != "":
		return c
	case s.RxLabel() == 0 && w.port.Fault != "":
		return segment.Down(report.AttachmentDown, w.table().RouterID, "its label is withdrawn while the attachment circuit is down")
	case s.Side == segment.Upstream && !s.StatusReceived() && w.now() < s.Since()+confirmTime:
		return segment.Down(report.Installing, farEnd, "waiting for the source to confirm the path")
	case w.history.up && s.RxLabel() != 0 && s == w.active:
		return report.Condition{} // Once the pseudowire is up, a pending commit does not take it down.
	}
	return s.InstallCondition()
}

// Mismatch implements segment.Handler.
func (w *pseudowire) Mismatch(s *segment.Segment) string {
	if s.Kind() != segment.Instance {
		return w.mismatchCondition(s).Reason
	}
	for path := range s.Paths() {
		return w.mismatchCondition(path).Reason
	}
	return ""
}

func (w *pseudowire) mismatchCondition(s *segment.Segment) report.Condition {
	cause := w.mismatch(s)
	if cause == "" {
		return report.Condition{}
	}
	ours, theirs, at := s.Rx(), s.Tx(), w.role.farEnd(s)
	switch cause {
	case report.TypeMismatch:
		return segment.Down(cause, at, "type mismatch: local %v, remote %v (this PE can end %v, %v and %v)",
			w.offer.frameType(), theirs.FrameType(), pw.Ethernet, pw.EthernetTagged, pw.IP)
	case report.MTUMismatch:
		return segment.Down(cause, at, "MTU mismatch: local %d, remote %d; set --mtu or --ignore-mtu",
			w.offer.mtu, theirs.Params.Uint16(pw.ParamMTU))
	default:
		return segment.Down(cause, at, "control word mismatch: local %v, remote %v", toggle(ours.FEC.ControlWord), toggle(theirs.FEC.ControlWord))
	}
}

func toggle(on bool) config.Toggle {
	if on {
		return config.On
	}
	return config.Off
}

// noNextHopCondition explains a refusal of this PE's own, by saying why each candidate for next hop could not be used.
func (w *pseudowire) noNextHopCondition(query routing.Query, target pw.RouterID, refusal segment.Refusal) report.Condition {
	t, c := w.table(), refusal.Condition()
	if refusal.Code == pw.NoLabelResources {
		return t.NoLabelCondition()
	}
	lookup := t.Routes.Explain(query)
	if len(lookup.NextHops) > 0 {
		return c
	}
	if len(lookup.Candidates) == 0 {
		if refusal.Code == pw.AIIUnreachable {
			c.Reason = "no route to " + target.String() + ": add one with 'mspw route add', or make it a peer"
		}
		return c
	}

	var reasons []string
	for _, candidate := range lookup.Candidates {
		reasons = append(reasons, candidate.Peer.String()+": "+candidate.Dropped)
	}
	c.Reason = "no next hop towards " + target.String() + " can serve (" + strings.Join(reasons, "; ") + ")"
	switch first := t.Peer(lookup.Candidates[0].Peer); {
	case refusal.Code != pw.AIIUnreachable || first == nil || first.Ready():
	case first.Up():
		c.Cause = first.FaultCondition().Cause
	default:
		c.Cause = report.PeerDown
	}
	return c
}
