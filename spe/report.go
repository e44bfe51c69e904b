package spe

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// Count returns how many cross-connects there are, and how many are up.
func (p *SPE) Count() report.Count { return report.Count{Total: len(p.all), Up: p.up} }

// Observe implements segment.Owner.
func (x *crossConnect) Observe() {
	if up := x.carrying(); up != x.up {
		x.setUp(up)
		x.spe.table.Announce("switch", func() (string, report.Condition) { return x.name(), x.condition() })
	}
}

func (x *crossConnect) setUp(up bool) {
	switch {
	case up && !x.up:
		x.spe.up++
	case x.up && !up:
		x.spe.up--
	}
	x.up = up
}

// carrying reports whether frames can cross. It spends nothing on reasons.
func (x *crossConnect) carrying() bool {
	t := x.spe.table
	sound := func(s *segment.Segment) bool {
		return s.Bound() && (t.Fault(s)|s.Remote.Status)&pw.Fault == 0 && (x.up || !t.Pending(s))
	}
	return !x.disabled() && slices.ContainsFunc(x.Segments, func(s *segment.Segment) bool {
		return s.Mate != nil && sound(s) && sound(s.Mate) && agree(s, s.Mate)
	})
}

func (x *crossConnect) condition() report.Condition {
	t := x.spe.table
	switch {
	case x.disabled():
		return report.Condition{State: report.Disabled, Cause: report.AdminDown, Reason: "disabled by the operator"}
	case x.carrying():
		return report.Condition{State: report.Up}
	case !x.forwarded && x.config == nil:
		return segment.Down(report.Waiting, t.RouterID, "held back as a duplicate while another copy is tried")
	}
	a := x.Segments[0]
	if x.flooded() {
		i := slices.IndexFunc(x.Segments, func(s *segment.Segment) bool { return s.Path != 0 })
		if i < 0 {
			return segment.Down(report.Waiting, 0, "waiting for %v to answer", a.Remote.MS().Target)
		}
		a = x.Segments[i]
	}
	b := a.Mate
	return cmp.Or(
		t.PeerFault(a.Neighbour()), t.PeerFault(b.Neighbour()), t.Unheard(a), t.Unheard(b), disagreement(a, b),
		t.Faulty(a, a.Remote.Status, a.Peer), t.Faulty(b, b.Remote.Status, b.Peer), t.Uninstalled(a), t.Uninstalled(b),
	)
}

func disagreement(a, b *segment.Segment) report.Condition {
	x, y := a.Remote.FEC, b.Remote.FEC
	switch {
	case agree(a, b):
		return report.Condition{}
	case x.ControlWord == y.ControlWord:
		return segment.Down(report.TypeMismatch, 0, "type mismatch: %v has %v, %v has %v", a.Peer, x.Type, b.Peer, y.Type)
	case y.ControlWord:
		a, b = b, a
	}
	return segment.Down(report.ControlWordMismatch, 0, "control word mismatch: %v has it on, %v has it off", a.Peer, b.Peer)
}

func (x *crossConnect) name() string {
	if x.config != nil {
		return x.config.Name
	}
	return config.AutoPrefix + strconv.FormatUint(uint64(x.ID), 10)
}

// Reports returns, for each cross-connect that may match, a function that
// describes it as it then is. So a long list can be made a little at a time.
func (p *SPE) Reports(filter report.Filter) []func() (report.Switch, bool) {
	var list []func() (report.Switch, bool)
	add := func(x *crossConnect) {
		if x != nil && (filter.State == "" || x.up == (filter.State == report.Up)) {
			list = append(list, func() (report.Switch, bool) { return x.report(filter) })
		}
	}
	switch number, auto := strings.CutPrefix(filter.Name, config.AutoPrefix); {
	case auto:
		id, _ := strconv.ParseUint(number, 10, 64) // no record has the ID zero
		add(p.all[record.ID(id)])
	case filter.Name != "":
		add(p.byName[filter.Name])
	default:
		for _, x := range p.all {
			add(x)
		}
	}
	return list
}

func (x *crossConnect) report(filter report.Filter) (report.Switch, bool) {
	if x.Removed() || filter.Peer != 0 && !slices.ContainsFunc(x.Segments, func(s *segment.Segment) bool { return s.Peer == filter.Peer }) {
		return report.Switch{}, false
	}
	r := report.Switch{Name: x.name(), Condition: x.condition(), Signaling: "provisioned", Config: x.config}
	switch forward := &x.Segments[0].Remote; {
	case x.flooded():
		ms := forward.MS()
		r.Signaling, r.Source, r.Target, r.ID = config.MSPW.String(), ms.Source, ms.Target, ms.ID
	case x.config == nil:
		_, source, target := x.Segments[1].AI.Split()
		saii, _ := source.AII()
		taii, _ := target.AII()
		r.Signaling, r.Source, r.Target = config.AII.String(), saii.Prefix, taii.Prefix
	}
	for _, downstream := range [...]bool{false, true} {
		for _, s := range x.Segments {
			if (s.Side == segment.Ours) == downstream && !s.Answered() {
				r.Segments = append(r.Segments, report.Segment{
					Peer: s.Peer, FEC: s.Name(), Path: s.Path, Stale: s.Stale || s.Parent != nil && s.Parent.Stale,
					Local:  segment.End(x.spe.table.RouterID, s.Rx(), s.Local.Status),
					Remote: segment.End(s.Peer, s.Tx(), s.Remote.Status),
				})
			}
		}
	}
	return r, filter.State == "" || filter.State == r.State
}
