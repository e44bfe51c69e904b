package segment

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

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

// Weigh returns whichever of two refusals of one flood tells the operator more.
func (r Refusal) Weigh(other Refusal) Refusal {
	weight := func(r Refusal) int {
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
	if r.At == 0 || weight(other) > weight(r) {
		return other
	}
	return r
}

// PeerFault says why frames cannot reach a peer. Its State is empty if they can.
func (t *Table) PeerFault(p *Peer) report.Condition {
	address := p.Config.Address
	switch {
	case !p.Configured:
		return Down(report.NoPeer, t.RouterID, "%v is not a peer: add it with 'mspw peer add %[1]v'", address)
	case p.bfd != "":
		return Down(report.PeerDown, address, "%v has gone silent: %s", address, p.bfd)
	case p.tunnel != "":
		return Down(report.NoTunnel, t.RouterID, "no tunnel to %v: %s", address, p.tunnel)
	}
	return report.Condition{}
}

// Unheard says why a segment lacks the peer's label, or the peer has released
// ours. Its State is empty if neither is so.
func (t *Table) Unheard(s *Segment) report.Condition {
	switch p := s.peer; {
	case s.Form == pw.Static || s.Tx().Label != 0 && !s.Released:
		return report.Condition{}
	case !p.Configured || !p.up && p.fault != 0:
		return t.PeerFault(p)
	case p.Config.LDP == config.Off:
		return Down(report.PeerDown, t.RouterID, "LDP is turned off for peer %v", s.Peer)
	case !p.up:
		return Down(report.PeerDown, s.Peer, "the LDP session with %v is down", s.Peer)
	case s.Released || s.Refusal.Code != 0 && s.Refusal.Code != pw.WrongCBit:
		return s.Refusal.Condition()
	case s.Known && s.plain:
		return Down(report.RemoteFault, s.Peer, "%v withdrew its label, which is how it shows a fault", s.Peer)
	case s.Known:
		return Down(report.Waiting, s.Peer, "%v withdrew its label for %s", s.Peer, s.Name())
	}
	return Down(report.Waiting, s.Peer, "waiting for %v to advertise %s", s.Peer, s.Name())
}

// Faulty says what fault a segment has, here or beyond its peer. Its State is empty if it has none.
func (t *Table) Faulty(s *Segment, status pw.Status, farEnd pw.RouterID) report.Condition {
	switch label := s.Rx().Label; {
	case s.peer.fault != 0:
		return t.PeerFault(s.peer)
	case t.Fault(s) != 0:
		return Down(report.KernelRefused, t.RouterID, "the kernel refused the entry for label %d: %s", label, t.failed[label])
	case status&pw.PSNFault != 0 && s.FaultAt == 0 && s.Side != Provisioned:
		return Down(report.RemoteFault, 0, "a PE on the path reports: %v", status&pw.Fault)
	case status&pw.Fault != 0:
		at := cmp.Or(s.FaultAt, farEnd)
		return Down(report.RemoteFault, at, "%v reports: %v", at, status&pw.Fault)
	}
	return report.Condition{}
}

// Uninstalled says why a segment that has the peer's label does not forward yet. Its State is empty if it does.
func (t *Table) Uninstalled(s *Segment) report.Condition {
	switch {
	case s.Rx().Label == 0:
		return t.NoLabel()
	case t.Pending(s):
		return report.Condition{State: report.Down, Cause: report.Installing, At: t.RouterID, Reason: "its labels are being committed and installed"}
	}
	return report.Condition{}
}

// NoLabel says that the labels have run out.
func (t *Table) NoLabel() report.Condition {
	return Down(report.NoLabel, t.RouterID, "no label is free in %v: %d are in use, and any others rest after use", t.Labels, t.labels.used)
}

// Name describes a segment's FEC.
func (s *Segment) Name() string {
	switch {
	case s.Side != Provisioned:
		return fmt.Sprintf("instance %d", s.ID)
	case s.Form == pw.Generalized:
		return s.AI.String()
	case s.Form == pw.Static:
		return fmt.Sprintf("static label %d", s.ID)
	}
	return fmt.Sprintf("PW ID %d", s.ID)
}

// TypeOf returns the type of the frames that a Mapping is for.
func TypeOf(m *pw.Mapping) pw.Type {
	if ms := m.MS(); ms != nil {
		return ms.Type
	}
	return m.FEC.Type
}

// End describes what one side advertises.
func End(address pw.RouterID, m *pw.Mapping, status pw.Status) report.End {
	if m.Label == 0 {
		return report.End{Address: address}
	}
	return report.End{
		Address: address, Label: m.Label, Type: TypeOf(m), ControlWord: m.FEC.ControlWord, Group: m.FEC.Group,
		Status: status.String(), StatusBits: status, StatusTLV: m.HasStatus,
		MTU:         m.Params.Uint16(pw.ParamMTU),
		Description: m.Params.Get(pw.ParamDescription),
		FlowLabel:   bitNames(m.Params.Uint16(pw.ParamFlowLabel), flowNames),
		VCCV:        bitNames(m.Params.Uint16(pw.ParamVCCV), vccvNames),
	}
}

type bitName struct {
	bit  uint16
	name string
}

var (
	flowNames = []bitName{{pw.FlowTransmit, "transmit"}, {pw.FlowReceive, "receive"}}
	vccvNames = []bitName{
		{pw.CCControlWord, "control-word"}, {pw.CCRouterAlert, "router-alert"}, {pw.CCTTLExpiry, "ttl-expiry"}, {pw.CVLSPPing, "lsp-ping"},
	}
)

func bitNames(bits uint16, known []bitName) string {
	var names []string
	for _, k := range known {
		if bits&k.bit != 0 {
			names = append(names, k.name)
		}
	}
	return strings.Join(names, ",")
}
