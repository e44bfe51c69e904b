package upe

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// forwards reports whether frames may use a path, whatever its faults.
func (w *pseudowire) forwards(s *segment.Segment) bool {
	return !w.config.Disabled && s.HasLabels() && w.mismatch(s) == ""
}

// encapsulation returns what lies under the label of the frames that go from one Mapping's sender to the other's.
func (w *pseudowire) encapsulation(sender, receiver pw.Mapping) pw.Encapsulation {
	controlWord := sender.FEC.ControlWord && receiver.FEC.ControlWord
	return pw.Encapsulation{
		Type:        w.offer.frameType(),
		ControlWord: controlWord,
		Sequenced:   controlWord && w.config.Sequencing,
		FlowLabel:   pw.HasFlowLabel(sender.Params, receiver.Params),
	}
}

// updateCircuit points the attachment circuit at the active path. That waits for no commit, because it uses only the peer's label.
func (w *pseudowire) updateCircuit() {
	if circuit := w.wantedCircuit(); circuit != w.circuit {
		w.circuit = circuit
		w.table().Engine.SetCircuit(circuit)
		w.MarkDirty()
	}
}

func (w *pseudowire) wantedCircuit() pw.Circuit {
	c := pw.Circuit{Attachment: w.config.Attachment(), HoldDown: w.config.PropagateFault && w.farSideFailed()}
	c.Type = w.offer.frameType()
	s := w.active
	if s == nil || !w.forwards(s) || s.Suspended() || w.sendsNothing() {
		return c
	}
	c.Out = s.TxLabel()
	c.To = s.Peer
	c.Encapsulation = w.encapsulation(s.Rx(), s.Tx())
	if c.Type == pw.EthernetTagged {
		c.RequestedVLAN = pw.VLAN(s.Tx().Params.Uint16(pw.ParamRequestedVLAN) & 0xFFF)
	}
	return c
}

// sendsNothing reports whether the far ends' standby bits stop our frames. They do not while a path has failed
// or has lost its session, since the far end may have moved without being able to tell us.
func (w *pseudowire) sendsNothing() bool {
	if !w.allStandby {
		return w.role.standingBy()
	}
	r, ok := w.role.(*provisioned)
	inDoubt := func(p standardPW) bool { return !w.usable(p.segment) || p.segment.IsStale() }
	return ok && !slices.ContainsFunc(r.pws, inDoubt)
}

// farSideFailed reports whether the pseudowire is down for a reason other than its own port.
// It ignores our own label, because the withdraw method takes that away whenever the port is down.
func (w *pseudowire) farSideFailed() bool {
	s := w.active
	if s == nil || w.config.Disabled || s.TxLabel() == 0 {
		return true
	}
	return w.mismatch(s) != "" || (ownFault(s)|s.RemoteStatus())&pw.Fault != 0 || w.sendsNothing()
}

// Entries implements segment.Handler. A U-PE sends on one path, and receives on all of them.
func (w *pseudowire) Entries(f *pw.Forwarding) {
	f.Circuits = append(f.Circuits, w.circuit)
	// An end that stands by delivers no frames, but BFD must still show that it could.
	standby := w.role.standingBy()
	if standby && w.config.VCCVBFD == 0 {
		return
	}
	first := len(f.Ends)
	for s := range w.paths {
		// The paths of one downstream instance share its label.
		listed := slices.ContainsFunc(f.Ends[first:], func(e pw.End) bool { return e.In == s.RxLabel() })
		if w.forwards(s) && !listed {
			f.Ends = append(f.Ends, pw.End{
				In: s.RxLabel(), From: s.Peer, Attachment: w.config.Attachment(), Encapsulation: w.encapsulation(s.Tx(), s.Rx()), Standby: standby,
			})
		}
	}
}
