package segment

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// maxUnusedShown bounds the Mappings in one peer's report.
const maxUnusedShown = 1000

// unused is a peer's Mapping that we have refused, or that nothing matches.
type unused struct {
	mapping *pw.Mapping
	refusal Refusal       // It is the zero value if the Mapping is retained.
	age     time.Duration // It is the time since the refusal.
}

// unusedMappings yields the refused Mappings, the latest first, and then the retained ones. It takes time in proportion to the peer's segments.
func (p *Peer) unusedMappings(yield func(unused) bool) {
	latestFirst := func(a, b *refusedMapping) int { return cmp.Compare(b.number, a.number) }
	for _, r := range slices.SortedFunc(maps.Values(p.refusals.byName), latestFirst) {
		age := p.table.Now() - r.at
		givenUp := p.MultiSegment && age > refusalTime
		if !givenUp && !yield(unused{mapping: &r.mapping, refusal: r.why, age: age.Truncate(time.Second)}) {
			return
		}
	}
	for _, id := range slices.Sorted(maps.Keys(p.otherTypes.byID)) {
		for _, m := range p.otherTypes.byID[id] {
			if !yield(unused{mapping: &m}) {
				return
			}
		}
	}
	if p.retained == 0 {
		return
	}
	for _, s := range p.segments {
		if s.owner == nil && !yield(unused{mapping: &s.remote.mapping}) {
			return
		}
	}
}

// UnusedMappings describes the peer's Mappings that do not fit their owner, that we have refused, or that nothing matches.
// It takes time in proportion to the peer's segments.
func (p *Peer) UnusedMappings() (list []report.UnusedMapping) {
	add := func(m *pw.Mapping, state report.MappingState, reason string) {
		if len(list) < maxUnusedShown {
			list = append(list, report.UnusedMapping{FEC: describeMapping(m), Label: m.Label, State: state, Reason: reason})
		}
	}
	for _, s := range p.segments {
		if s.Provisioning() == nil || s.RemoteLabel() == 0 || s.Kind() == Static {
			continue
		}
		if mismatch := s.owner.handler.Mismatch(s); mismatch != "" {
			add(&s.remote.mapping, report.MappingMismatched, config.Title(s.Provisioning())+": "+mismatch)
		}
	}
	for u := range p.unusedMappings {
		if u.refusal.Code != 0 {
			add(u.mapping, report.MappingRefused, fmt.Sprintf("%s, %v ago", u.refusal.Condition().Reason, u.age))
		} else {
			add(u.mapping, report.MappingRetained, p.whyRetained(u.mapping))
		}
	}
	return list
}

func (p *Peer) whyRetained(m *pw.Mapping) string {
	s := p.index.get(Key{Peer: p.Config.Address, Form: pw.PWid, ID: m.FEC.ID})
	if m.MS() == nil && m.FEC.Form == pw.PWid && s != nil && s.Provisioning() != nil {
		return fmt.Sprintf("%s has its PW ID, but with type %v", config.Title(s.Provisioning()), s.RemoteFEC().Type)
	}
	return "no pseudowire or switch that is enabled here matches it"
}

// describeMapping names the pseudowire that a Mapping is for, as its sender writes it.
func describeMapping(m *pw.Mapping) string {
	ms := m.MS()
	switch {
	case ms == nil:
		return m.FEC.String()
	case m.FEC.AI != "":
		return fmt.Sprintf("ms-pw %v from %v to %v", m.FEC.AI, ms.Source, ms.Target)
	}
	return fmt.Sprintf("ms-pw id %d from %v to %v", ms.ID, ms.Source, ms.Target)
}
