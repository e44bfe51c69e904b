package spe

import (
	"cmp"
	"iter"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

const defaultMTU = 1500

// provisioned is a cross-connect of two segments that the operator has named (RFC 6073). The command line calls it a switch.
type provisioned struct {
	relay
	config *config.Switch
	// source is the position of the segment whose peer signalled its bandwidth first. It counts only if sourceKnown is set.
	source      uint8
	sourceKnown bool
}

func (p *SPE) newProvisioned(id record.ID, c *config.Switch) *provisioned {
	x := &provisioned{config: c}
	x.init(p, id, x)
	p.byName[c.Name] = x
	return x
}

// Keys returns the keys of a switch's segments.
func Keys(c *config.Switch) (keys [2]segment.Key) {
	for i, s := range c.Segments {
		switch {
		case s.LocalLabel != 0:
			keys[i] = segment.Key{Peer: s.Peer, Form: pw.Static, ID: pw.ID(s.LocalLabel)}
		case s.AI != "":
			keys[i] = segment.Key{Peer: s.Peer, Form: pw.Generalized, AI: s.AI}
		default:
			keys[i] = segment.Key{Peer: s.Peer, Form: pw.PWid, ID: s.ID}
		}
	}
	return keys
}

// Get returns a switch's record ID and provisioning, or nil.
func (p *SPE) Get(name string) (record.ID, *config.Switch) {
	if x := p.byName[name]; x != nil {
		return x.RecordID(), x.config
	}
	return 0, nil
}

// Provisioned yields the switches, in no order.
func (p *SPE) Provisioned() iter.Seq[*config.Switch] {
	return func(yield func(*config.Switch) bool) {
		for _, x := range p.byName {
			if !yield(x.config) {
				return
			}
		}
	}
}

// Vacate gives up the segments that a switch will no longer have, so that another may take them. Put must follow.
func (p *SPE) Vacate(c *config.Switch) {
	x := p.byName[c.Name]
	if x == nil {
		return
	}
	keys := Keys(c)
	for _, s := range x.Segments() {
		if !slices.Contains(keys[:], s.Key) {
			x.cancelReservations()
			p.table.WithdrawAndRetain(s)
		}
	}
}

// Put adds or changes a switch. A segment that stays is signalled again only if the Mapping that it relays differs.
func (p *SPE) Put(id record.ID, c *config.Switch) {
	x := p.byName[c.Name]
	if x == nil {
		x = p.newProvisioned(id, c)
	}
	x.config = c
	keys := Keys(c)
	first := x.open(keys[0], c.Segments[0])
	second := x.open(keys[1], c.Segments[1])
	x.MoveToFront(first)
	x.stitchPair(first, second)
	x.Run()
}

// open returns the switch's segment with the given key, and opens it if it is new.
func (x *provisioned) open(key segment.Key, c config.Segment) *segment.Segment {
	t := x.spe.table
	s := t.Find(key)
	if s == nil || !x.Owns(s) {
		s = t.Open(&x.Owner, key)
		t.RequestIfRefused(s, x.config.Type)
	}
	switch {
	case s.Kind() == segment.Static:
		t.BindStatic(s, x.staticMapping(c))
	case s.Kind() == segment.Generalized && s.RemoteLabel() == 0:
		t.Request(s, x.config.Type) // We may have released the peer's Mapping earlier, as having an unknown TAI.
	}
	t.Reconsider(s)
	return s
}

// staticMapping returns what a static segment's peer would have signalled (RFC 6073 §7.1).
func (x *provisioned) staticMapping(s config.Segment) pw.Mapping {
	c := x.config
	return pw.Mapping{
		FEC:    pw.FEC{Form: pw.Static, Type: cmp.Or(c.Type, pw.Ethernet), ControlWord: c.ControlWord == config.On, ID: s.ID},
		Label:  s.RemoteLabel,
		Params: pw.Params("").WithUint16(pw.ParamMTU, cmp.Or(c.MTU, defaultMTU)).WithUint16(pw.ParamVCCV, supportedVCCV),
	}
}

// Delete removes a switch. The peers' Mappings are retained.
func (p *SPE) Delete(name string) {
	x := p.byName[name]
	for _, s := range x.Segments() {
		p.table.WithdrawAndRetain(s)
	}
	delete(p.byName, name)
	x.remove()
}

// Reconcile implements segment.Handler.
func (x *provisioned) Reconcile() {
	if x.config.Disabled {
		x.withdrawAll()
		return
	}
	t := x.spe.table
	for _, s := range x.Segments() {
		t.PreferType(s, s.Stitched().RemoteFEC().Type)
	}
	for _, s := range x.Segments() {
		if s.HasEvent(segment.MappingChanged) && s.RemoteLabel() != 0 {
			if code := x.spe.checkMapping(s); code != 0 {
				t.Release(s, t.Refusal(code))
			}
		}
		if s.HasEvent(segment.ReleaseReceived) && passesReleaseOn(s) {
			t.Release(s.Stitched(), s.Refusal())
		}
	}
	x.reserveBandwidth()
	_ = x.relayPair() // If no label is free, the table runs us again, and the condition says so meanwhile.
}

// passesReleaseOn reports whether the Release that has come on a segment goes on to the other peer (RFC 6723 §4.1).
// That from a peer that is merely not provisioned does not, since the other may be a router that advertises only once.
func passesReleaseOn(s *segment.Segment) bool {
	other := s.Stitched()
	switch {
	case !s.MappedInSession():
		return false
	case s.RemoteLabel() != 0 || other.Neighbour().MultiSegment:
		return true
	}
	// The peer has withdrawn its own label too. It has been deleted, unless it is renegotiating the other's C=0.
	return !other.RemoteFEC().ControlWord
}

func (x *provisioned) withdrawAll() {
	t := x.spe.table
	x.cancelReservations()
	for _, s := range x.Segments() {
		t.Withdraw(s, segment.Refusal{})
		t.AnswerRequest(s, false)
		if s.Kind() == segment.Static {
			t.SendStatus(s, pw.NotForwarding, 0, t.RouterID) // It has no label to withdraw.
		}
	}
}

// placement passes on the bandwidth and the unknown TLVs. An explicit route ends at a provisioned cross-connect.
func (x *provisioned) placement(to *segment.Segment, arrived *pw.Placement) *pw.Placement {
	return &pw.Placement{Requested: x.relayedRates(to, arrived.Requested), Transitive: arrived.Transitive}
}

// Entries implements segment.Handler.
func (x *provisioned) Entries(f *pw.Forwarding) {
	if !x.config.Disabled {
		x.relay.Entries(f)
	}
}

// Code implements segment.Handler. The record has the fields of a signalled cross-connect, and they are empty.
func (x *provisioned) Code(c *record.Codec) {
	var wasConfirmed bool
	var route pw.ExplicitRoute
	codeProgress(c, &wasConfirmed, &route)
}

// Provisioning implements segment.Handler.
func (x *provisioned) Provisioning() config.Object { return x.config }

func (x *provisioned) name() string { return x.config.Name }

func (x *provisioned) carriesFrames() bool { return !x.config.Disabled && x.relay.carriesFrames() }

func (x *provisioned) condition() report.Condition {
	if x.config.Disabled {
		return report.Condition{State: report.Disabled, Cause: report.AdminDown, Reason: "disabled by the operator"}
	}
	return x.pairCondition(x.Segments()[0])
}

func (x *provisioned) describe(r *report.Switch) {
	r.Signaling = "provisioned"
	r.Config = x.config
}
