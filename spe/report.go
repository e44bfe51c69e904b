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

// Observe implements segment.Handler.
func (r *relay) Observe() {
	up := r.kind.carriesFrames()
	if up == r.up {
		return
	}
	r.setUp(up)
	e := r.spe.table.Engine
	e.Announce(func() report.Event { return e.NewEvent("switch", r.kind.name(), r.kind.condition()) })
}

func (r *relay) setUp(up bool) {
	switch {
	case up && !r.up:
		r.spe.up++
	case r.up && !up:
		r.spe.up--
	}
	r.up = up
}

func (r *relay) carriesFrames() bool {
	works := func(s *segment.Segment) bool {
		// Once the cross-connect is up, a pending commit does not take it down.
		installed := r.up || !s.Pending()
		return s.HasLabels() && (s.Fault()|s.RemoteStatus())&pw.Fault == 0 && installed
	}
	return slices.ContainsFunc(r.Segments(), func(s *segment.Segment) bool {
		other := s.Stitched()
		return other != nil && works(s) && works(other) && compatible(s, other)
	})
}

// pairCondition says that the cross-connect is up, or else why a segment and its stitched segment carry no frames.
func (r *relay) pairCondition(a *segment.Segment) report.Condition {
	b := a.Stitched()
	if r.carriesFrames() {
		return cmp.Or(a.UnconfirmedCondition(), b.UnconfirmedCondition(), report.Condition{State: report.Up})
	}
	return cmp.Or(
		a.Neighbour().FaultCondition(), b.Neighbour().FaultCondition(),
		a.MappingCondition(), b.MappingCondition(),
		mismatchCondition(a, b),
		a.FaultCondition(a.RemoteStatus(), a.Peer), b.FaultCondition(b.RemoteStatus(), b.Peer),
		a.InstallCondition(), b.InstallCondition(),
	)
}

// Mismatch implements segment.Handler.
func (r *relay) Mismatch(s *segment.Segment) string {
	if s.Stitched() == nil {
		return ""
	}
	return mismatchCondition(s, s.Stitched()).Reason
}

// addNearMisses names the Mappings that nearly match a switch's segments. The search takes time, so only a report on one switch has them.
func (r *relay) addNearMisses(c *report.Condition) {
	if c.State != report.Down || r.kind.Provisioning() == nil {
		return
	}
	for _, s := range r.Segments() {
		if s.Kind() != segment.Static && s.RemoteLabel() == 0 {
			r.spe.table.AddNearMisses(c, s.Expected())
		}
	}
}

func mismatchCondition(a, b *segment.Segment) report.Condition {
	x, y := a.RemoteFEC(), b.RemoteFEC()
	switch {
	case compatible(a, b):
		return report.Condition{}
	case x.ControlWord == y.ControlWord:
		return segment.Down(report.TypeMismatch, 0, "type mismatch: %v has %v, %v has %v", a.Peer, x.Type, b.Peer, y.Type)
	case y.ControlWord:
		a, b = b, a
	}
	return segment.Down(report.ControlWordMismatch, 0, "control word mismatch: %v has it on, %v has it off", a.Peer, b.Peer)
}

// Reports returns a function for each cross-connect that may match the filter. The
// function describes the cross-connect as it is when called, and reports whether it
// matches. So the caller can make a long list a little at a time.
func (p *SPE) Reports(filter report.Filter) []func() (report.Switch, bool) {
	var list []func() (report.Switch, bool)
	add := func(r *relay) {
		if r != nil && (filter.State == "" || r.up == (filter.State == report.Up)) {
			list = append(list, func() (report.Switch, bool) { return r.report(filter) })
		}
	}
	number, automatic := strings.CutPrefix(filter.Name, config.AutoPrefix)
	switch {
	case automatic:
		id, _ := strconv.ParseUint(number, 10, 64) // A bad number gives zero, which no record has.
		add(p.all[record.ID(id)])
	case filter.Name == "":
		for _, r := range p.all {
			add(r)
		}
	case p.byName[filter.Name] != nil:
		add(&p.byName[filter.Name].relay)
	}
	return list
}

func (r *relay) report(filter report.Filter) (report.Switch, bool) {
	withPeer := func(s *segment.Segment) bool { return s.Peer == filter.Peer }
	if r.Removed() || filter.Peer != 0 && !slices.ContainsFunc(r.Segments(), withPeer) {
		return report.Switch{}, false
	}
	result := report.Switch{Name: r.kind.name(), Condition: r.kind.condition()}
	r.kind.describe(&result)
	if filter.Name != "" {
		r.addNearMisses(&result.Condition)
	}
	// The downstream segments come last. An instance that has paths is shown as those paths.
	for _, downstream := range [...]bool{false, true} {
		for _, s := range r.Segments() {
			if (s.Side == segment.Downstream) == downstream && !s.Answered() {
				result.Segments = append(result.Segments, segmentReport(s))
			}
		}
	}
	return result, filter.State == "" || filter.State == result.State
}

func segmentReport(s *segment.Segment) report.Segment {
	stale := s.RemoteState() == segment.Stale || s.Kind() == segment.Path && s.Instance().RemoteState() == segment.Stale
	return report.Segment{Peer: s.Peer, FEC: s.Name(), Path: s.Path, Stale: stale, Local: s.LocalReport(), Remote: s.RemoteReport(s.Peer)}
}
