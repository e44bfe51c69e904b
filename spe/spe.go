// Package spe is the switching PE. It joins segments into cross-connects: two
// that are provisioned (RFC 6073), two that AII routing finds (RFC 7267), or
// those of an ms-pw flood. It does no I/O and reads no clock.
package spe

import (
	"errors"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// SPE holds a PE's cross-connects.
type SPE struct {
	table   *segment.Table
	transit bool
	all     map[record.ID]*crossConnect
	byName  map[string]*crossConnect
	up      int

	floods   map[floodKey]*flood
	expiring []*flood // the oldest first
	refusals refusals
}

// New returns an S-PE with no cross-connects. Without transit, it switches only what is provisioned.
func New(table *segment.Table, transit bool) *SPE {
	return &SPE{
		table: table, transit: transit,
		all: map[record.ID]*crossConnect{}, byName: map[string]*crossConnect{}, floods: map[floodKey]*flood{},
	}
}

func (p *SPE) create(id record.ID, c *config.Switch) *crossConnect {
	x := &crossConnect{Object: segment.Object{Table: record.CrossConnects, ID: id}, spe: p, config: c}
	if p.all[id] = x; c != nil {
		p.byName[c.Name] = x
	}
	return x
}

func (p *SPE) remove(x *crossConnect) {
	if delete(p.all, x.ID); x.config != nil {
		delete(p.byName, x.config.Name)
	}
	x.setUp(false)
	p.table.Remove(x)
}

// Load restores a cross-connect from its state record. c is nil if signalling made it.
func (p *SPE) Load(id record.ID, c *config.Switch, state []byte) error {
	x := p.create(id, c)
	x.forwarded = true
	if err := p.table.Load(x, state); err != nil {
		return err
	}
	if len(x.Segments) == 0 || !x.flooded() && len(x.Segments) != 2 || x.flooded() && (c != nil || x.Segments[0].Path != 0) ||
		slices.ContainsFunc(x.Segments[1:], func(s *segment.Segment) bool { return s.Mate == nil }) ||
		!x.flooded() && x.Segments[0].Mate == nil {
		return errors.New("its segments are not joined")
	}
	return nil
}

// Accept decides on a Mapping that no provisioning expects and that is not for this PE.
func (p *SPE) Accept(s *segment.Segment) {
	t, m := p.table, &s.Remote
	code := p.vet(m)
	if s.Side == segment.Provisioned {
		code = p.vetAII(m, code)
	} else if code == 0 {
		code = p.vetFlood(s)
	}
	if code != 0 {
		p.refusals.note(s)
		t.Close(s, p.refusal(code))
		return
	}
	x := p.create(t.NewID(), nil)
	if t.Claim(x, s); x.flooded() {
		p.join(x)
	}
	t.Run(x)
}

// vet returns why no Mapping like this may be relayed, or zero.
func (p *SPE) vet(m *pw.Mapping) pw.Code {
	for point := range m.SwitchPoints.All() {
		if point.Name() == p.table.RouterID {
			return pw.PWLoopDetected // RFC 6073 §7.6
		}
	}
	switch {
	case m.FEC.Type.NeedsControlWord() && !m.FEC.ControlWord:
		return pw.IllegalCBit
	case segment.Size(m) > maxRelayed:
		return pw.NoResources
	}
	return 0
}

func (p *SPE) refusal(code pw.Code) segment.Refusal {
	return segment.Refusal{Code: code, At: p.table.RouterID}
}
