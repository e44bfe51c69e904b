package segment

import (
	"cmp"
	"fmt"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// Each method here that returns a report.Condition looks for one kind of reason to
// be down. It returns the zero value if it finds none, so cmp.Or picks the first reason.

// Down returns the condition of something that is down.
func Down(cause report.Cause, at pw.RouterID, format string, args ...any) report.Condition {
	return report.Condition{State: report.Down, Cause: cause, At: at, Reason: fmt.Sprintf(format, args...)}
}

// Condition says why a refusal keeps a pseudowire down.
func (r Refusal) Condition() report.Condition {
	cause := report.Refused
	switch r.Code {
	case 0:
		return Down(cause, r.At, "%v released the label and gave no reason", r.At)
	case pw.AIIUnreachable:
		cause = report.NoRoute
	case pw.NoBandwidth:
		cause = report.NoBandwidth
	case pw.NoLabelResources:
		cause = report.NoLabel
	}
	return Down(cause, r.At, "refused by %v: %v", r.At, r.Code)
}

// MoreTelling returns whichever of two refusals of one attempt tells the operator more. The earlier wins a tie.
func MoreTelling(earlier, later Refusal) Refusal {
	if earlier.At == 0 || later.rank() > earlier.rank() {
		return later
	}
	return earlier
}

// rank is low for the refusals that occur in every flood, such as a duplicate or a dead end.
func (r Refusal) rank() int {
	switch r.Code {
	case 0:
		return 0
	case pw.Duplicate:
		return 1
	case pw.PWLoopDetected:
		return 2
	case pw.AIIUnreachable:
		return 3
	}
	return 4
}

// FaultCondition says why frames cannot reach the peer.
func (p *Peer) FaultCondition() report.Condition {
	self, address := p.table.RouterID, p.Config.Address
	switch {
	case !p.configured:
		return Down(report.NoPeer, self, "%v is not a peer: add it with 'mspw peer add %[1]v'", address)
	case p.liveness.bfd.Verdict == pw.Failed:
		return Down(report.PeerDown, address, "%v has gone silent: %s", address, p.Down)
	case p.liveness.tunnelFault != "":
		return Down(report.NoTunnel, self, "no tunnel to %v: %s", address, p.Down)
	case p.liveness.echo.Verdict == pw.Failed:
		return Down(report.EchoFailed, address, "labelled packets do not get to %v and back: %s", address, p.Down)
	}
	return report.Condition{}
}

// UnconfirmedCondition says why a segment that has no fault may still carry no frames. Its state is up.
func (s *Segment) UnconfirmedCondition() report.Condition {
	if !s.Unconfirmed() {
		return report.Condition{}
	}
	at, why := s.remoteSummary().Unconfirmed, "no echo shows that it still forwards"
	switch {
	case s.nextSegmentLost():
		at = s.Peer
		why = "its next neighbour has no graceful restart"
	case s.peerUnconfirmed() && s.peer.record != nil && !s.peer.keepsOurLabels():
		at = s.Peer
		why = "without graceful restart it drops our labels once it notices"
	case s.peerUnconfirmed():
		at = s.Peer
	}
	reason := fmt.Sprintf("unconfirmed: the LDP session with %v is down, and %s", at, why)
	return report.Condition{State: report.Up, Cause: report.Unconfirmed, At: at, Reason: reason}
}

// MappingCondition says why the segment lacks the peer's label, or why the peer has released ours.
func (s *Segment) MappingCondition() report.Condition {
	p := s.peer
	releasedByPeer := s.local.state == ReleasedByPeer
	switch {
	case s.Kind() == Static || s.TxLabel() != 0 && !releasedByPeer:
		return report.Condition{}
	case !p.configured || !p.Up() && p.fault != 0:
		return p.FaultCondition()
	case p.Config.LDP == config.Off:
		return Down(report.PeerDown, p.table.RouterID, "LDP is turned off for peer %v", s.Peer)
	case !p.Up():
		return Down(report.PeerDown, s.Peer, "the LDP session with %v is down", s.Peer)
	case releasedByPeer || s.refusal.Code != 0 && s.refusal.Code != pw.WrongCBit:
		return s.refusal.Condition()
	case s.remote.state == Requested:
		return Down(report.Waiting, s.Peer, "%v has not answered our Label Request for %s: restart its end of the pseudowire", s.Peer, s.Name())
	case s.remote.state == ReleasedByUs:
		return Down(report.Waiting, s.Peer, "we have released %v's label for %s, and are about to ask for another", s.Peer, s.Name())
	case s.MappedInSession() && s.remote.withdrawMethod:
		return Down(report.RemoteFault, s.Peer, "%v withdrew its label, which is how it shows a fault", s.Peer)
	case s.MappedInSession():
		return Down(report.Waiting, s.Peer, "%v withdrew its label for %s", s.Peer, s.Name())
	}
	return Down(report.Waiting, s.Peer, "waiting for %v to advertise %s", s.Peer, s.Name())
}

// FaultCondition says what fault the segment has at this PE, or else in the given
// bits of the peer's status. A status that names no S-PE is attributed to farEnd.
func (s *Segment) FaultCondition(status pw.Status, farEnd pw.RouterID) report.Condition {
	t, label := s.peer.table, s.RxLabel()
	switch {
	case s.peer.fault != 0:
		return s.peer.FaultCondition()
	case s.Fault() != 0:
		return Down(report.KernelRefused, t.RouterID, "the kernel refused the entry for label %d: %s", label, t.refusedEntries[label])
	case status&pw.PSNFault != 0 && s.FaultOrigin() == 0 && s.Side != Standard:
		return Down(report.RemoteFault, 0, "a PE on the path reports: %v", status&pw.Fault)
	case status&pw.Fault != 0:
		at := cmp.Or(s.FaultOrigin(), farEnd)
		if status&pw.Fault&^pw.ACFault == 0 {
			at = cmp.Or(farEnd, at) // An S-PE has no circuit. It names itself only because a fault of its own has ended.
		}
		return Down(report.RemoteFault, at, "%v reports: %v", at, status&pw.Fault)
	}
	return report.Condition{}
}

// InstallCondition says why a segment that has the peer's label does not forward yet.
func (s *Segment) InstallCondition() report.Condition {
	t := s.peer.table
	switch {
	case s.RxLabel() == 0:
		return t.NoLabelCondition()
	case s.Pending():
		return report.Condition{State: report.Down, Cause: report.Installing, At: t.RouterID, Reason: "its labels are being committed and installed"}
	}
	return report.Condition{}
}

// NoLabelCondition says that the labels have run out.
func (t *Table) NoLabelCondition() report.Condition {
	forEcho := ""
	if t.echoLabels != 0 {
		forEcho = fmt.Sprintf(" the tunnel echo has %d,", t.echoLabels)
	}
	return Down(report.NoLabel, t.RouterID, "no label is free in %v: %d are in use,%s and any others are held down after use", t.Labels, t.LabelsUsed(), forEcho)
}
