package upe

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// reserveRetry is how soon we try again to reserve bandwidth that was not free.
const reserveRetry = time.Second

// standardPW is the primary or the secondary pseudowire of a provisioned role. It is FEC 128, FEC 129 or static.
type standardPW struct {
	w       *pseudowire
	key     segment.Key      // If the pseudowire is routed, its segment has the next hop in place of this key's peer.
	segment *segment.Segment // It is nil while a routed pseudowire has no next hop.
	origin  origin           // It counts only while there is a segment.
	route   pw.ExplicitRoute // What is left of the explicit route for the next hop.
	retry   backOff
	refusal segment.Refusal // Why the last try failed.
	cBit    cBitNegotiation
	change  *change // It is nil unless the terms are being changed.
	// answersFrom is when an active end may again take a Mapping that does not answer its own.
	answersFrom segment.Time
	// noSessionSince is when we found the far end to be a peer without a session. It is zero if it is not.
	noSessionSince segment.Time
}

// standardKeys returns the key of the primary pseudowire, and that of the secondary if there is one.
func standardKeys(c *config.Pseudowire) []segment.Key {
	if c.Signaling == config.Static {
		return []segment.Key{{Peer: c.Remote, Form: pw.Static, ID: pw.ID(c.LocalLabel)}}
	}
	key := func(remote pw.RouterID, id pw.ID, taii pw.Identifier) segment.Key {
		if c.Signaling == config.AII {
			return segment.Key{Peer: farEndAddress(remote, taii), Form: pw.Generalized, AI: pw.NewAI(c.AGI, c.SAII, taii)}
		}
		return segment.Key{Peer: remote, Form: pw.PWid, ID: id}
	}
	primary := key(c.Remote, c.ID, c.TAII)
	if c.BackupRemote == 0 && c.BackupID == 0 && c.BackupTAII == "" {
		return []segment.Key{primary}
	}
	secondary := key(cmp.Or(c.BackupRemote, c.Remote), cmp.Or(c.BackupID, c.ID), cmp.Or(c.BackupTAII, c.TAII))
	return []segment.Key{primary, secondary}
}

func newStandardPWs(w *pseudowire, c *config.Pseudowire) []standardPW {
	keys := standardKeys(c)
	pws := make([]standardPW, len(keys))
	for i, key := range keys {
		pws[i] = standardPW{w: w, key: key}
	}
	return pws
}

func (p *standardPW) close() {
	if p.origin != direct && p.segment.LocalState() == segment.Advertised {
		p.answersFrom = p.w.now() + lateAnswerTime
	}
	p.cBit.carriedOver = p.segment.MayHaveYielded()
	p.w.table().Close(p.segment, segment.Refusal{})
	p.segment = nil
}

// handOver gives the segment to the successor that has the same key. If there is none, it gives the segment up.
func (p *standardPW) handOver(successors []standardPW, next *config.Pseudowire) {
	t, s, old := p.w.table(), p.segment, p.w.config
	if s == nil {
		return
	}
	i := slices.IndexFunc(successors, func(successor standardPW) bool { return successor.key == p.key })
	changesSides := next.Role != old.Role && (next.Role == config.Active && p.passive() || next.Role == config.Passive && !p.passive())
	switch {
	case p.routed() && (i < 0 || changesSides):
		p.close()
		return
	case i < 0, p.routed() && next.Disabled:
		t.WithdrawAndRetain(s)
		return
	}
	successors[i] = *p
	// If the peer has settled on C=0, our label stays until the control word can be renegotiated.
	enablesControlWord := old.ControlWord == config.Off && next.ControlWord == config.On
	if enablesControlWord && !p.peerDeclinesControlWord() || next.StatusTLV != old.StatusTLV {
		t.Withdraw(s, segment.Refusal{})
	}
}

// bindStatic gives a static segment the Mapping of a far end that is provisioned to match.
func (p *standardPW) bindStatic() {
	c := p.w.config
	var theirFlowLabel uint16
	ours := flowLabelBits(c.FlowLabel)
	if ours&pw.FlowTransmit != 0 {
		theirFlowLabel |= pw.FlowReceive
	}
	if ours&pw.FlowReceive != 0 {
		theirFlowLabel |= pw.FlowTransmit
	}
	p.w.table().BindStatic(p.segment, pw.Mapping{
		FEC:    pw.FEC{Form: pw.Static, Type: p.w.offer.frameType(), ControlWord: c.ControlWord == config.On, ID: c.ID},
		Label:  c.RemoteLabel,
		Params: pw.Params("").WithUint16(pw.ParamFlowLabel, theirFlowLabel),
	})
}

// signal advertises or withdraws our Mapping, and answers any Label Request.
func (p *standardPW) signal() {
	t, s := p.w.table(), p.segment
	if s == nil {
		return
	}
	if p.w.config.Disabled {
		t.Withdraw(s, segment.Refusal{})
		t.CancelReservation(s)
	} else if rates, code := p.reserveBandwidth(); code != 0 {
		p.refuse(code)
	} else {
		p.renegotiate()
		p.advertise(rates)
		p.noticeYielding()
	}
	t.AnswerRequest(s, p.cBit.step != cBitSettled)
}

// reserveBandwidth reserves what we send on a FEC 129 segment (RFC 7267 §4.2). It returns the rates for
// our Mapping, or why there can be none. If the pseudowire works at other rates, only the change is refused.
func (p *standardPW) reserveBandwidth() (pw.Rates, pw.Code) {
	t, s := p.w.table(), p.segment
	if s.Kind() != segment.Generalized {
		return pw.Rates{}, 0
	}
	rates, inEffect := p.terms().rates, s.Local().Requested()
	if p.passive() {
		rates = s.Remote().Requested()
		if refused := s.RefusedChange(); refused != nil {
			t.RelayRefusedChange(s, *refused) // We only repeat the far end's rates, so it is the one that must hear.
		}
	}
	code := p.reserve(rates)
	if code != 0 && s.HasLabels() && rates != inEffect {
		if p.change != nil {
			p.refuseChange(t.Refusal(code))
		} else if p.passive() {
			t.RefuseChange(s, segment.RefusedChange{Refusal: t.Refusal(code), InEffect: inEffect})
		}
		rates = inEffect
		code = p.reserve(rates)
	}
	if code == 0 {
		p.refusal = segment.Refusal{}
	}
	return rates, code
}

func (p *standardPW) reserve(rates pw.Rates) pw.Code {
	s, rate := p.segment, rates.Forward
	if p.passive() {
		rate = rates.Reverse
	}
	// If both ends are active and their Mappings have met, the far end's rates count too, as they do at the S-PEs.
	if theirs := s.Remote().Requested(); p.origin == routedByUs && s.RemoteLabel() != 0 && theirs.Forward == theirs.Reverse {
		rate = max(rate, theirs.Reverse)
	}
	return p.w.table().ReserveUntilAnswered(s, pw.Service{AI: s.AI}, rate, s.RemoteLabel() != 0)
}

// refuse takes the pseudowire down for want of resources here, and tries again soon.
func (p *standardPW) refuse(code pw.Code) {
	t := p.w.table()
	p.refusal = t.Refusal(code)
	if p.passive() {
		t.RememberFailure(p.segment)
		t.Release(p.segment, p.refusal)
	}
	t.CancelReservation(p.segment)
	p.w.SetTimer(t.Now() + reserveRetry)
	t.Withdraw(p.segment, segment.Refusal{})
}

// advertise sends our Mapping, unless the control word is being renegotiated.
func (p *standardPW) advertise(rates pw.Rates) {
	if p.cBit.step != cBitSettled {
		return
	}
	w, s := p.w, p.segment
	controlWord := p.chooseCBit()
	m := w.offer.withCBit(controlWord)
	m.FEC = s.FEC(w.offer.frameType(), controlWord)
	m.FEC.Group = w.group
	m.Status = w.status(s)
	if s.LocalState() == segment.Advertised {
		m.Params = keepVCCVOffer(s.Local().Params, m.Params)
	}
	if s.Kind() == segment.Generalized {
		placement := pw.Placement{Requested: rates, ExplicitRoute: p.route}
		if placement != (pw.Placement{}) {
			m.Placement = new(placement)
		}
	}
	_ = w.table().Advertise(s, m) // If no label is free, the table runs us again, and the condition says so meanwhile.
}

// segmentCondition says what the pseudowire's own procedures wait for, although it has a segment. It is the zero value if nothing.
func (p *standardPW) segmentCondition() report.Condition {
	switch peer := p.segment.Peer; {
	case p.cBit.step != cBitSettled:
		return segment.Down(report.Waiting, peer, "renegotiating the control word with %v", peer)
	case p.refusal.At != 0:
		return p.signallingCondition()
	case p.origin == routedByUs && p.segment.RemoteLabel() == 0 && p.segment.Neighbour().Ready():
		return segment.Down(report.Waiting, p.key.Peer, "waiting for %v to answer through %v: it must have this pseudowire, enabled", p.key.Peer, peer)
	}
	return report.Condition{}
}

// signallingCondition says why the last try failed, or what the next one waits for.
func (p *standardPW) signallingCondition() report.Condition {
	self := p.w.table().RouterID
	switch {
	case p.refusal.At == self && p.segment != nil && p.refusal.Code == pw.NoBandwidth:
		available := p.segment.Neighbour().Available(pw.Service{AI: p.key.AI})
		return segment.Down(report.NoBandwidth, self, "the tunnel to %v has %v free of the %v needed", p.segment.Peer, available, p.terms().rates.Forward)
	case p.refusal.At == self && p.segment == nil && !p.passive():
		return p.w.noNextHopCondition(p.query(p.terms()), p.key.Peer, p.refusal)
	case p.refusal.At != 0:
		return p.refusal.Condition()
	case p.passive():
		return p.w.passiveCondition(segment.Down(report.Waiting, p.key.Peer, "passive: waiting for the far end to signal"))
	}
	return segment.Down(report.Waiting, self, "about to signal again")
}
