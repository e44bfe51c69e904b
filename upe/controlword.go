package upe

import (
	"cmp"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/segment"
)

// renegotiateTime bounds each wait in a renegotiation of the control word.
const renegotiateTime = 3 * time.Second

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
}

// startRenegotiation follows our Withdraw when the operator turns the control word on. It is needed only if the peer has settled on C=0.
func (p *standardPW) startRenegotiation() {
	s := p.segment
	if s.Kind() != segment.Static && s.Neighbour().Up() && s.RemoteLabel() != 0 && !s.RemoteFEC().ControlWord {
		p.cBit.step = cBitAwaitingRelease
		p.cBit.deadline = p.w.now() + renegotiateTime
	}
}

// renegotiate takes a renegotiation as far as it can go now.
func (p *standardPW) renegotiate() {
	t, s, n := p.w.table(), p.segment, &p.cBit
	if n.step == cBitAwaitingRelease && (!s.AwaitingRelease() || t.Now() >= n.deadline) {
		t.Release(s, segment.Refusal{})
		t.Request(s, p.w.offer.frameType())
		n.step = cBitAwaitingMapping
		n.deadline = t.Now() + renegotiateTime
	}
	if n.step == cBitAwaitingMapping && (s.RemoteLabel() != 0 || t.Now() >= n.deadline) {
		n.step = cBitSettled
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
	case w.config.ControlWord == config.Off, s.RemoteLabel() != 0 && !s.RemoteFEC().ControlWord:
		return false
	case s.Kind() == segment.Static, s.LocalState() != segment.Advertised, s.Local().FEC.ControlWord:
		return true
	case s.RemoteLabel() == 0:
		return !s.Neighbour().Up()
	}
	p.cBit.peerOfferedAt = cmp.Or(offeredAt, w.now())
	if deadline := p.cBit.peerOfferedAt + renegotiateTime; w.now() < deadline {
		w.SetTimer(deadline)
		return false
	}
	return true
}
