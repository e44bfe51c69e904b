package upe

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// renegotiateTime bounds each wait of a control word renegotiation.
const renegotiateTime = 3 * time.Second

// leg is a provisioned way to the far end: the primary, or the backup (RFC 6718).
type leg struct {
	key     segment.Key // where it is not routed
	segment *segment.Segment
	route   pw.ExplicitRoute
	retry   backOff
	refusal segment.Refusal

	phase phase
	until segment.Time
	// offeredSince is when the peer's Mapping came to have C=1 while ours has C=0.
	offeredSince segment.Time
}

// phase is a step of renegotiating the control word (RFC 8077 §7.3).
type phase uint8

const (
	settled phase = iota
	awaitingRelease
	awaitingMapping
)

func legsOf(c *config.Pseudowire) []leg {
	one := func(remote pw.RouterID, id pw.ID, taii pw.Identifier) leg {
		key := segment.Key{Peer: remote, Form: pw.PWid, ID: id}
		if c.Signaling == config.AII {
			key = segment.Key{Peer: farEnd(remote, taii), Form: pw.Generalized, AI: pw.NewAI(c.AGI, c.SAII, taii)}
		}
		return leg{key: key}
	}
	switch {
	case c.Signaling == config.MSPW:
		return nil
	case c.Signaling == config.Static:
		return []leg{{key: segment.Key{Peer: c.Remote, Form: pw.Static, ID: pw.ID(c.LocalLabel)}}}
	case c.BackupRemote == 0 && c.BackupID == 0 && c.BackupTAII == "":
		return []leg{one(c.Remote, c.ID, c.TAII)}
	}
	return []leg{one(c.Remote, c.ID, c.TAII), one(cmp.Or(c.BackupRemote, c.Remote), cmp.Or(c.BackupID, c.ID), cmp.Or(c.BackupTAII, c.TAII))}
}

// vacateLeg hands a leg's segment to its successor among legs, or leaves it.
func (w *pseudowire) vacateLeg(l *leg, legs []leg, next *config.Pseudowire) {
	t, s, old := w.upe.table, l.segment, w.config
	if s == nil {
		return
	}
	enabling := old.ControlWord == config.Off && next.ControlWord == config.On
	routed := w.routed(l)
	i := slices.IndexFunc(legs, func(n leg) bool { return n.key == l.key })
	switch {
	case routed && (i < 0 || enabling || next.Disabled || next.Role != old.Role || !slices.Equal(next.ExplicitRoute, old.ExplicitRoute)):
		t.Close(s, segment.Refusal{})
		return
	case i < 0:
		t.Leave(s)
		return
	}
	legs[i] = *l
	if enabling || next.StatusTLV != old.StatusTLV {
		t.Withdraw(s, segment.Refusal{})
	}
	if enabling && s.Remote.Label != 0 && !s.Remote.FEC.ControlWord && s.Neighbour().Up() && s.Form != pw.Static {
		legs[i].phase, legs[i].until = awaitingRelease, t.Now+renegotiateTime
	}
}

func (w *pseudowire) reconcileLeg(l *leg) {
	t := w.upe.table
	if w.routed(l) {
		w.routeLeg(l)
	} else {
		w.openLeg(l)
	}
	s := l.segment
	switch {
	case s == nil:
		return
	case w.config.Disabled || !w.admitLeg(l):
		t.Withdraw(s, segment.Refusal{})
	case w.renegotiated(l):
		w.advertiseLeg(l)
	}
	t.Answer(s, l.phase != settled)
}

// openLeg opens the segment of a leg whose peer is given.
func (w *pseudowire) openLeg(l *leg) {
	t, c := w.upe.table, w.config
	if l.segment != nil && l.segment.Key != l.key {
		t.Close(l.segment, segment.Refusal{}) // it was routed until its far end became a peer
		l.segment = nil
	}
	if l.segment == nil {
		for i := range w.legs {
			if other := &w.legs[i]; other.segment != nil && other.segment.Key == l.key {
				t.Close(other.segment, segment.Refusal{}) // it was routed through this leg's peer
				other.segment = nil
			}
		}
		l.segment = t.Open(w, l.key)
	}
	if c.Signaling == config.Static && w.changed {
		// The far end is taken to be provisioned to match.
		flow := flowBits(c.FlowLabel)
		remote := pw.Mapping{FEC: l.segment.FEC(w.offer.FEC.Type, c.ControlWord == config.On), Label: c.RemoteLabel}
		remote.FEC.ID, remote.Params = c.ID, remote.Params.WithUint16(pw.ParamFlowLabel, flow&pw.FlowTransmit>>1|flow&pw.FlowReceive<<1)
		t.SetStatic(l.segment, remote)
	}
}

// admitLeg reserves the bandwidth that we send on a FEC 129 segment (RFC 7267 §4.2).
func (w *pseudowire) admitLeg(l *leg) bool {
	t, s := w.upe.table, l.segment
	if s.Form != pw.Generalized {
		return true
	}
	rate := w.rates().Forward
	if w.passive(l) {
		rate = segment.Requested(&s.Remote).Reverse
	}
	code := t.Admit(s, pw.Service{AI: s.AI}, rate)
	if code == 0 {
		l.refusal = segment.Refusal{}
		return true
	}
	if l.refusal = w.refuse(code); w.passive(l) {
		t.Release(s, l.refusal)
	}
	t.Due(w, t.Now+time.Second)
	return false
}

// renegotiated takes the renegotiation of the control word as far as it can, and reports whether it is over.
func (w *pseudowire) renegotiated(l *leg) bool {
	t, s := w.upe.table, l.segment
	if l.phase == awaitingRelease && (!s.Withdrawing() || t.Due(w, l.until)) {
		t.Release(s, segment.Refusal{})
		t.Request(s, w.offer.FEC.Type)
		l.phase, l.until = awaitingMapping, t.Now+renegotiateTime
	}
	if l.phase == awaitingMapping && (s.Remote.Label != 0 || t.Due(w, l.until)) {
		l.phase = settled
	}
	return l.phase == settled
}

// controlWordOf returns the C-bit to advertise. C=0 wins (RFC 8077 §7.2), and stays until
// the label is released, the session is lost, or the peer proves to insist on C=1.
func (w *pseudowire) controlWordOf(l *leg) bool {
	t, s, since := w.upe.table, l.segment, l.offeredSince
	l.offeredSince = 0
	switch {
	case w.config.ControlWord == config.Off, s.Remote.Label != 0 && !s.Remote.FEC.ControlWord:
		return false
	case s.Form == pw.Static, s.Local.Label == 0, s.Local.FEC.ControlWord:
		return true
	case s.Remote.Label == 0:
		return !s.Neighbour().Up()
	}
	l.offeredSince = cmp.Or(since, t.Now)
	return t.Due(w, l.offeredSince+renegotiateTime)
}

func (w *pseudowire) advertiseLeg(l *leg) {
	s, controlWord := l.segment, w.controlWordOf(l)
	want := w.mapping(controlWord)
	want.FEC, want.Status = s.FEC(w.offer.FEC.Type, controlWord), w.status(s)
	want.FEC.Group = w.group
	if s.Form == pw.Generalized {
		placement := pw.Placement{Requested: w.rates(), ExplicitRoute: l.route}
		if w.passive(l) {
			placement = pw.Placement{Requested: segment.Requested(&s.Remote)}
		}
		if placement != (pw.Placement{}) {
			want.Placement = &placement
		}
	}
	w.upe.table.Advertise(s, want)
}
