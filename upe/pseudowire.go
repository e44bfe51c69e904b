package upe

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

const defaultMTU = 1500

// pseudowire is one end of a circuit. Each of its paths is a segment: a
// provisioned one, or the child of an ms-pw instance.
type pseudowire struct {
	segment.Object
	upe    *UPE
	slot   int // in upe.all
	config *config.Pseudowire
	remote pw.RouterID // zero at a single-sided target
	port   *port
	group  pw.GroupID
	// vacated is set between Vacate and Put, when the pseudowire is neither as it was nor as it will be.
	vacated bool

	offer   pw.Mapping   // what every Mapping of ours starts from
	params  [2]pw.Params // without and with the control word
	mtu     uint16
	changed bool // the offer is new to this reconciliation
	circuit pw.Circuit

	legs []leg // every kind of signalling but ms-pw
	choice
	search
	attempt  pw.Attempt
	lastPath pw.PathID

	up       bool
	observed observation
	events   []report.Event
}

func (w *pseudowire) attachment() pw.Attachment {
	return pw.Attachment{Interface: w.config.Interface, VLAN: w.config.VLAN}
}

func (w *pseudowire) refuse(code pw.Code) segment.Refusal {
	return segment.Refusal{Code: code, At: w.upe.table.RouterID}
}

// paths yields the ways to the far end.
func (w *pseudowire) paths(yield func(*segment.Segment) bool) {
	for _, s := range w.Segments {
		if (s.Side == segment.Provisioned || s.Path != 0) && !s.Closed() && !yield(s) {
			return
		}
	}
}

// Reconcile implements segment.Owner.
func (w *pseudowire) Reconcile() {
	if w.vacated {
		return
	}
	t := w.upe.table
	w.makeOffer()
	switch {
	case w.config.Signaling != config.MSPW:
		for i := range w.legs {
			w.reconcileLeg(&w.legs[i])
		}
		w.chooseLeg()
	case w.config.Disabled:
	case w.isTarget():
		w.reconcileTarget()
	}
	// The last copy may just have gone, and with it the reason to yield.
	if w.config.Signaling == config.MSPW && !w.config.Disabled && !w.isTarget() {
		w.reconcileSource()
	}
	w.revert()
	for s := range w.paths {
		var at pw.RouterID
		if s.Side != segment.Provisioned && t.Fault(s) != 0 {
			at = t.RouterID
		}
		t.Signal(s, w.status(s), s.LocalPriority, at)
	}
	for _, s := range w.Segments {
		s.Fresh, s.Spurned = false, false
	}
	w.changed = false
	if circuit := w.wantedCircuit(); circuit != w.circuit {
		w.circuit = circuit
		t.Circuits().Circuits = append(t.Circuits().Circuits, circuit)
		t.Touch(w)
	}
}

// makeOffer works out what we advertise, if the provisioning or the interface's MTU has changed.
func (w *pseudowire) makeOffer() {
	c := w.config
	mtu := cmp.Or(c.MTU, uint16(min(w.port.MTU, 0xFFFF)), w.mtu, defaultMTU)
	if w.offer.FEC.Type != 0 && mtu == w.mtu {
		return
	}
	w.mtu, w.changed = mtu, true
	params := pw.Params("").WithUint16(pw.ParamMTU, mtu).With(pw.ParamDescription, c.Description)
	if c.RequestVLAN {
		params = params.WithUint16(pw.ParamRequestedVLAN, uint16(c.VLAN))
	}
	params = params.WithUint16(pw.ParamFlowLabel, flowBits(c.FlowLabel))
	const vccv = pw.CCTTLExpiry | pw.CVLSPPing
	w.params = [2]pw.Params{params.WithUint16(pw.ParamVCCV, vccv), params.WithUint16(pw.ParamVCCV, vccv|pw.CCControlWord)}
	w.offer = pw.Mapping{FEC: pw.FEC{Type: cmp.Or(c.Type, pw.Ethernet)}, HasStatus: c.StatusTLV == config.On || c.Signaling == config.MSPW}
	w.offer = w.mapping(c.ControlWord == config.On)
	if c.Signaling == config.MSPW {
		w.offerPlacement()
	}
}

// mapping returns the offer with the given C-bit.
func (w *pseudowire) mapping(controlWord bool) pw.Mapping {
	m := w.offer
	if m.FEC.ControlWord, m.Params = controlWord, w.params[0]; controlWord {
		m.Params = w.params[1]
	}
	return m
}

func flowBits(f config.FlowLabel) uint16 {
	return [...]uint16{config.FlowTransmit: pw.FlowTransmit, config.FlowReceive: pw.FlowReceive, config.FlowBoth: pw.FlowTransmit | pw.FlowReceive}[f]
}

// rates returns the bandwidth from this end, and towards it.
func (w *pseudowire) rates() pw.Rates {
	return pw.Rates{Forward: w.config.Bandwidth, Reverse: cmp.Or(w.config.ReverseBandwidth, w.config.Bandwidth)}
}

// mismatch returns what the two ends of a path disagree on, or "".
func (w *pseudowire) mismatch(s *segment.Segment) report.Cause {
	ours, theirs := s.Rx(), s.Tx()
	mtu, typ := theirs.Params.Uint16(pw.ParamMTU), segment.TypeOf(theirs)
	switch {
	case theirs.Label == 0:
	case typ != w.offer.FEC.Type && typ != pw.AnyType:
		return report.TypeMismatch
	case mtu != 0 && mtu != w.mtu && !w.config.IgnoreMTU:
		return report.MTUMismatch
	case ours.Label != 0 && segment.TypeOf(ours) != w.offer.FEC.Type:
		return report.TypeMismatch // an outdated path, on which frames have the old shape
	case ours.Label == 0 || ours.FEC.ControlWord == theirs.FEC.ControlWord:
	case s.Side == segment.Provisioned, s.Remote.FEC.ControlWord || s.Local.FEC.ControlWord:
		return report.ControlWordMismatch // on ms-pw, the reverse C-bit may only turn the offer down
	}
	return ""
}

// status returns what we tell the far end about a path.
func (w *pseudowire) status(s *segment.Segment) pw.Status {
	status := w.upe.table.Fault(s)
	if w.port.Fault != "" {
		status |= pw.ACFault
	}
	if w.config.Disabled {
		status |= pw.NotForwarding // only a static segment keeps its label to say so
	}
	// To withdraw the label over a mismatch would hide it, and so undo it.
	if cause := w.mismatch(s); cause != "" && cause != report.ControlWordMismatch && !s.Plain() && w.offer.HasStatus {
		status |= pw.NotForwarding
	}
	return status | w.preference(s)
}

// encapsulation returns what lies under the label of the frames that go from one Mapping's sender to the other's.
func (w *pseudowire) encapsulation(sender, receiver *pw.Mapping) pw.Encapsulation {
	controlWord := sender.FEC.ControlWord && receiver.FEC.ControlWord
	return pw.Encapsulation{
		Type: w.offer.FEC.Type, ControlWord: controlWord, Sequenced: controlWord && w.config.Sequencing,
		FlowLabel: sender.Params.Uint16(pw.ParamFlowLabel)&pw.FlowTransmit != 0 &&
			receiver.Params.Uint16(pw.ParamFlowLabel)&pw.FlowReceive != 0, // RFC 6391 §4
	}
}

// forwards reports whether frames may use a path.
func (w *pseudowire) forwards(s *segment.Segment) bool {
	return !w.config.Disabled && s.Bound() && w.mismatch(s) == ""
}

// standingBy reports whether the far end uses another PE for now (RFC 6870 §5.1).
func (w *pseudowire) standingBy() bool {
	return len(w.legs) == 1 && w.active != nil && w.active.Remote.Status&pw.Standby != 0
}

func (w *pseudowire) wantedCircuit() pw.Circuit {
	c, s := pw.Circuit{Attachment: w.attachment(), Encapsulation: pw.Encapsulation{Type: w.offer.FEC.Type}}, w.active
	if s != nil && w.forwards(s) && !w.standingBy() {
		c.Out, c.To, c.Encapsulation = s.Tx().Label, s.Peer, w.encapsulation(s.Rx(), s.Tx())
		if c.Type == pw.EthernetTagged {
			c.RequestedVLAN = pw.VLAN(s.Tx().Params.Uint16(pw.ParamRequestedVLAN) & 0xFFF)
		}
	}
	// Our own label is left out of this: the port's state decides whether there is one.
	c.HoldDown = w.config.PropagateFault && (s == nil || w.config.Disabled || s.Tx().Label == 0 || w.mismatch(s) != "" ||
		(w.upe.table.Fault(s)|s.Remote.Status)&pw.Fault != 0 || w.standingBy())
	return c
}

// Entries implements segment.Owner. A U-PE receives on all its paths.
func (w *pseudowire) Entries(f *pw.Forwarding) {
	first := len(f.Ends)
	for s := range w.paths {
		rx := s.Rx()
		if w.forwards(s) && !w.standingBy() && !slices.ContainsFunc(f.Ends[first:], func(e pw.End) bool { return e.In == rx.Label }) {
			f.Ends = append(f.Ends, pw.End{
				In: rx.Label, From: s.Peer, Attachment: w.attachment(), Encapsulation: w.encapsulation(s.Tx(), rx),
			})
		}
	}
	f.Circuits = append(f.Circuits, w.circuit)
}

// Code implements segment.Owner.
func (w *pseudowire) Code(c *record.Codec) {
	record.Bools(c, &w.displaced, &w.usedPrimary)
	record.Uint(c, &w.group)
	record.Uint(c, &w.mtu)
	record.Uint(c, &w.attempt)
	record.Uint(c, &w.lastPath)
	record.String(c, &w.home)
	record.Mapping(c, &w.flooded)
	w.CodeSegment(c, &w.active)
	for i := range w.legs {
		w.CodeSegment(c, &w.legs[i].segment)
		record.String(c, &w.legs[i].route)
	}
}
