package upe

import (
	"cmp"
	"math"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

const defaultMTU = 1500

// offer is what every Mapping of ours starts from.
type offer struct {
	mapping pw.Mapping // It has the C-bit that the operator asked for.
	// The interface parameters depend on the C-bit, because VCCV can use the control word.
	withControlWord, withoutControlWord pw.Params

	mtu     uint16
	current bool // It is false from a change of provisioning until updateOffer.
}

// frameType returns the PW type that we offer.
func (o *offer) frameType() pw.Type { return o.mapping.FEC.Type }

// withCBit returns the offer with the given C-bit.
func (o *offer) withCBit(controlWord bool) pw.Mapping {
	m := o.mapping
	m.FEC.ControlWord = controlWord
	m.Params = o.withoutControlWord
	if controlWord {
		m.Params = o.withControlWord
	}
	return m
}

// updateOffer makes the offer again if the provisioning or the interface's MTU has changed, and returns whether it did.
func (w *pseudowire) updateOffer() (changed bool) {
	c, o := w.config, &w.offer
	// While the interface is missing, we keep the MTU that it last had.
	mtu := cmp.Or(c.MTU, uint16(min(w.port.MTU, math.MaxUint16)), o.mtu, defaultMTU)
	if o.current && mtu == o.mtu {
		return false
	}
	o.current = true
	o.mtu = mtu

	params := pw.Params("").WithUint16(pw.ParamMTU, mtu).With(pw.ParamDescription, c.Description)
	if c.RequestVLAN {
		params = params.WithUint16(pw.ParamRequestedVLAN, uint16(c.VLAN))
	}
	params = params.WithUint16(pw.ParamFlowLabel, flowLabelBits(c.FlowLabel))
	o.withoutControlWord = params.WithUint16(pw.ParamVCCV, vccvOffer(c, false))
	o.withControlWord = params.WithUint16(pw.ParamVCCV, vccvOffer(c, true))

	o.mapping = pw.Mapping{FEC: pw.FEC{Type: cmp.Or(c.Type, pw.Ethernet)}, HasStatus: c.StatusTLV == config.On}
	o.mapping = o.withCBit(c.ControlWord == config.On)
	if c.Signaling == config.MSPW {
		w.addPlacementToOffer()
	}
	return true
}

// addPlacementToOffer makes the offer a forward Mapping (draft §9.1.1).
func (w *pseudowire) addPlacementToOffer() {
	t, c, m := w.table(), w.config, &w.offer.mapping
	ms := pw.MSPW{
		Flags:  protectionFlags(c.Backup),
		TTL:    cmp.Or(c.TTL, config.DefaultTTL),
		Type:   m.FEC.Type,
		ID:     c.ID,
		Source: t.RouterID,
		Target: w.remote,
	}
	if c.Role != config.Elected {
		ms.Flags |= pw.RoleConfigured
	}
	m.HasStatus = true
	m.Placement = &pw.Placement{
		MS:            ms,
		Path:          pw.Hops("").With(t.RouterID),
		ASPath:        pw.ASPath("").With(t.AS),
		Requested:     w.rates(),
		ExplicitRoute: pw.NewExplicitRoute(c.ExplicitRoute),
	}
	m.FEC.Form = pw.PWid
	if c.SAII != "" {
		m.FEC.Form = pw.Generalized
		m.FEC.AI = pw.NewAI(c.AGI, c.SAII, c.TAII)
	}
}

func flowLabelBits(f config.FlowLabel) uint16 {
	switch f {
	case config.FlowTransmit:
		return pw.FlowTransmit
	case config.FlowReceive:
		return pw.FlowReceive
	case config.FlowBoth:
		return pw.FlowTransmit | pw.FlowReceive
	}
	return 0
}

// rates returns the bandwidth from this end, and towards it.
func (w *pseudowire) rates() pw.Rates {
	return pw.Rates{Forward: w.config.Bandwidth, Reverse: cmp.Or(w.config.ReverseBandwidth, w.config.Bandwidth)}
}

// typeMatches reports whether the PW type in a peer's Mapping is ours, or the wildcard (RFC 4863).
func (w *pseudowire) typeMatches(theirs pw.Type) bool {
	return theirs == w.offer.frameType() || theirs == pw.AnyType
}

// mismatch returns what the two ends of a path disagree on, or "".
func (w *pseudowire) mismatch(s *segment.Segment) report.Cause {
	if s.TxLabel() == 0 {
		return ""
	}
	ours, theirs := s.Rx(), s.Tx()
	theirMTU, theirType := theirs.Params.Uint16(pw.ParamMTU), theirs.FrameType()
	switch {
	case !w.typeMatches(theirType):
		return report.TypeMismatch
	case theirMTU != 0 && theirMTU != w.offer.mtu && !w.config.IgnoreMTU:
		return report.MTUMismatch
	case ours.Label == 0:
		return ""
	case ours.FrameType() != w.offer.frameType():
		return report.TypeMismatch // The path is outdated, and its frames are still of the old type.
	case ours.FEC.ControlWord == theirs.FEC.ControlWord:
		return ""
	case s.Kind() == segment.Path && s.Forward().FEC.ControlWord:
		return "" // On ms-pw the forward Mapping only offers the control word, and the reverse Mapping may decline it.
	}
	return report.ControlWordMismatch
}
