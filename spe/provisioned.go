package spe

import (
	"cmp"
	"iter"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// Keys returns the keys of a switch's segments.
func Keys(c *config.Switch) (keys [2]segment.Key) {
	for i, s := range c.Segments {
		switch keys[i].Peer = s.Peer; {
		case s.LocalLabel != 0:
			keys[i].Form, keys[i].ID = pw.Static, pw.ID(s.LocalLabel)
		case s.AI != "":
			keys[i].Form, keys[i].AI = pw.Generalized, s.AI
		default:
			keys[i].Form, keys[i].ID = pw.PWid, s.ID
		}
	}
	return keys
}

// Get returns a switch's record ID and provisioning, or nil.
func (p *SPE) Get(name string) (record.ID, *config.Switch) {
	if x := p.byName[name]; x != nil {
		return x.ID, x.config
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

// Provisioning returns the switch that a cross-connect was made for, or nil.
func (x *crossConnect) Provisioning() config.Object {
	if x.config == nil {
		return nil
	}
	return x.config
}

// Vacate gives up the segments that a switch will no longer have, so that another may. Put must follow.
func (p *SPE) Vacate(c *config.Switch) {
	x, keys := p.byName[c.Name], Keys(c)
	if x == nil {
		return
	}
	for _, s := range x.Segments {
		if !slices.Contains(keys[:], s.Key) {
			p.table.Leave(s)
		}
	}
}

// Put adds or changes a switch. A segment that stays is signalled again only if its mate's Mapping differs.
func (p *SPE) Put(id record.ID, c *config.Switch) {
	t, x := p.table, p.byName[c.Name]
	if x == nil {
		x = p.create(id, c)
		x.Segments = make([]*segment.Segment, 0, 2)
	}
	x.config = c
	var pair [2]*segment.Segment
	for i, key := range Keys(c) {
		if pair[i] = t.Find(key); pair[i] == nil || pair[i].Owner != x {
			pair[i] = t.Open(x, key)
		}
		switch s := pair[i]; {
		case key.Form == pw.Static:
			fec := pw.FEC{Form: pw.Static, Type: cmp.Or(c.Type, pw.Ethernet), ControlWord: c.ControlWord == config.On, ID: c.Segments[i].ID}
			params := pw.Params("").WithUint16(pw.ParamMTU, cmp.Or(c.MTU, 1500)).
				WithUint16(pw.ParamVCCV, pw.CCControlWord|pw.CCTTLExpiry|pw.CVLSPPing)
			t.SetStatic(s, pw.Mapping{FEC: fec, Label: c.Segments[i].RemoteLabel, Params: params})
		case key.Form == pw.Generalized && s.Remote.Label == 0:
			t.Request(s, cmp.Or(c.Type, pw.Ethernet)) // we may have released it as unknown
		}
		pair[i].Fresh = true
	}
	copy(x.Segments, pair[:])
	pair[0].Mate, pair[1].Mate = pair[1], pair[0]
	t.Touch(x)
	t.Run(x)
}

// Delete removes a switch. The peers' Mappings are retained.
func (p *SPE) Delete(name string) {
	x := p.byName[name]
	for _, s := range x.Segments {
		p.table.Leave(s)
	}
	p.remove(x)
}

func (x *crossConnect) reconcileProvisioned() {
	t := x.spe.table
	if x.config.Disabled {
		for _, s := range x.Segments {
			t.Withdraw(s, segment.Refusal{})
			t.Answer(s, false)
			if s.Form == pw.Static { // it has no label to withdraw
				t.Signal(s, pw.NotForwarding, 0, t.RouterID)
			}
		}
		return
	}
	for _, s := range x.Segments {
		if s.Fresh && s.Remote.Label != 0 {
			if code := x.spe.vet(&s.Remote); code != 0 {
				t.Release(s, x.spe.refusal(code))
			}
		}
		// A peer that never advertised has only yet to be provisioned, which is not the other's concern.
		if s.Spurned && s.Known {
			t.Release(s.Mate, s.Refusal) // RFC 6723 §4.1
		}
	}
	x.relayBoth()
}

// relayBoth relays between two segments, Label Requests included.
func (x *crossConnect) relayBoth() (labelled bool) {
	t := x.spe.table
	labelled = true
	for _, to := range x.Segments {
		from := to.Mate
		labelled = x.relay(to) && labelled
		t.Answer(to, from.Remote.Label == 0 && from.Neighbour().Up())
		if from.Remote.Label == 0 && (to.Asked || from.Owed() && t.Wanted(to, 0, true)) {
			t.Request(from, cmp.Or(from.Remote.FEC.Type, to.Remote.FEC.Type, pw.Ethernet))
		}
	}
	return labelled
}
