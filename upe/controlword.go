package upe

import (
	"cmp"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/segment"
)

const (
	// renegotiateTime bounds each wait in a renegotiation of the control word.
	renegotiateTime = 3 * time.Second
	// maxRenegotiations bounds the tries in a row. A far end behind an S-PE does not hear of one while its session is down.
	maxRenegotiations = 2
)

// cBitStep is a step in renegotiating the control word (RFC 8077 §7.3).
type cBitStep uint8

const (
	cBitSettled         cBitStep = iota
	cBitAwaitingRelease          // We have withdrawn our label.
	cBitAwaitingMapping          // We have released the peer's label, and sent a Label Request.
)

// cBitNegotiation is a standard pseudowire's state in agreeing on the control word.
type cBitNegotiation struct {
	step     cBitStep
	deadline segment.Time // We then take the next step without the peer's answer.
	// peerOfferedAt is when the peer's Mapping came to have C=1 while ours has C=0, or zero.
	peerOfferedAt segment.Time
	// carriedOver is what MayHaveYielded said of the last segment. The far end may keep its Mapping while the segments change.
	carriedOver bool
	// peerDeclinedFirst says that the peer's Mapping had C=0 before it had any from us, so that this is its preference.
	peerDeclinedFirst bool
	tries             uint8 // It counts the renegotiations since the far end was last known to have heard one.
}

// peerDeclinesControlWord reports whether the peer's Mapping has C=0. One of another type is for another pseudowire, and does not count.
func (p *standardPW) peerDeclinesControlWord() bool {
	s := p.segment
	return s.RemoteLabel() != 0 && !s.RemoteFEC().ControlWord && p.w.typeMatches(s.RemoteFEC().Type)
}

// noticeYielding keeps track of whether the peer may prefer the control word although its Mapping has C=0.
// That is so once it has seen C=0 from us, either because we do not prefer the control word or in answer to C=1.
func (p *standardPW) noticeYielding() {
	t, s := p.w.table(), p.segment
	if p.cBit.carriedOver {
		p.cBit.carriedOver = false
		t.SetMayHaveYielded(s, true)
		p.w.RunSoon()
	}
	advertised := s.LocalState() == segment.Advertised
	peerOffers := s.RemoteState() == segment.Bound && s.RemoteFEC().ControlWord && p.w.typeMatches(s.RemoteFEC().Type)
	// A router forgets the negotiation with its session. An mspw stores it, and a PE behind an S-PE does not lose its session.
	peerForgets := !s.Neighbour().MultiSegment && s.Remote().SwitchPoints == ""
	switch {
	case s.Kind() == segment.Static || !advertised:
	case p.w.config.ControlWord == config.Off:
		p.cBit.tries = 0
		t.SetMayHaveYielded(s, s.MayHaveYielded() || !p.cBit.peerDeclinedFirst)
	case peerOffers:
		p.cBit.tries = 0
		t.SetMayHaveYielded(s, !s.Local().FEC.ControlWord)
	case s.Local().FEC.ControlWord && !s.Neighbour().Up() && peerForgets:
		t.SetMayHaveYielded(s, false)
	}
}

// needsRenegotiation reports whether both ends may prefer the control word, although they have settled on C=0.
func (p *standardPW) needsRenegotiation() bool {
	s := p.segment
	return p.w.config.ControlWord == config.On && s.MayHaveYielded() && s.RemoteState() == segment.Bound && p.peerDeclinesControlWord()
}

// countRenegotiation notes a try, and gives up the doubt about the peer's preference with the last.
func (p *standardPW) countRenegotiation() {
	p.cBit.tries++
	if p.cBit.tries >= maxRenegotiations {
		p.w.table().SetMayHaveYielded(p.segment, false)
	}
}

// renegotiate takes a renegotiation as far as it can go now.
func (p *standardPW) renegotiate() {
	t, s, n := p.w.table(), p.segment, &p.cBit
	if s.HasEvent(segment.MappingChanged) {
		n.peerDeclinedFirst = s.LocalState() != segment.Advertised && p.peerDeclinesControlWord()
	}
	if n.step == cBitSettled && p.needsRenegotiation() {
		p.countRenegotiation()
		t.Withdraw(s, segment.Refusal{})
		n.step = cBitAwaitingRelease
		n.deadline = t.Now() + renegotiateTime
	}
	if n.step == cBitAwaitingRelease && (!s.AwaitingRelease() || t.Now() >= n.deadline) {
		t.Release(s, segment.Refusal{})
		t.Request(s, p.w.offer.frameType())
		n.step = cBitAwaitingMapping
		n.deadline = t.Now() + renegotiateTime
	}
	// A peer that asks for our Mapping now is renegotiating too, and would wait for us as we do for it.
	if n.step == cBitAwaitingMapping && (s.RemoteLabel() != 0 || s.RequestPending() || t.Now() >= n.deadline) {
		n.step = cBitSettled
		// The peer's answer has its preference. An S-PE's may be a Mapping that the far end has only repeated after a restart.
		if s.RemoteLabel() != 0 && s.Remote().SwitchPoints == "" {
			t.SetMayHaveYielded(s, false)
		}
	}
	if n.step != cBitSettled {
		p.w.SetTimer(n.deadline)
	}
}

// chooseCBit decides the C-bit to advertise. C=0 wins (RFC 8077 §7.2). We then stay with it
// until our label is released, the session is lost, or the peer has insisted on C=1 for renegotiateTime.
func (p *standardPW) chooseCBit() bool {
	w, s := p.w, p.segment
	offeredAt := p.cBit.peerOfferedAt
	p.cBit.peerOfferedAt = 0
	switch {
	case w.config.ControlWord == config.Off, p.peerDeclinesControlWord():
		return false
	case s.Kind() == segment.Static, s.LocalState() != segment.Advertised, s.Local().FEC.ControlWord:
		return true
	case s.RemoteLabel() == 0 || !w.typeMatches(s.RemoteFEC().Type):
		return !s.Neighbour().Up()
	}
	p.cBit.peerOfferedAt = cmp.Or(offeredAt, w.now())
	if deadline := p.cBit.peerOfferedAt + renegotiateTime; w.now() < deadline {
		w.SetTimer(deadline)
		return false
	}
	return true
}
