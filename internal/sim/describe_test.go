package sim

import (
	"fmt"
	"strings"

	"github.com/mspw/mspw/internal/pw"
)

// named replaces the router IDs in a text with the PEs' names.
func (n *network) named(text string) string {
	var pairs []string
	for digits := 3; digits > 0; digits-- { // the longest first, as one may begin another
		for _, p := range n.nodes {
			if id := p.id.String(); len(id) == len("198.51.100.")+digits {
				pairs = append(pairs, id, p.name)
			}
		}
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

// describe writes a message in one line, without the numbers that are drawn at random.
func (n *network) describe(m *pw.Message) string {
	parts := []string{m.Kind.String()}
	add := func(present bool, format string, args ...any) {
		if present {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	ms, mapping := m.MS(), m.Kind == pw.KindMapping
	switch {
	case ms == nil:
		add(m.FEC.Form != 0, "%v", m.FEC)
	case ms.Path == 0:
		add(true, "instance")
	default:
		add(true, "path")
	}
	add(m.Label != 0, "label=%d", m.Label)
	add(mapping && !m.FEC.ControlWord, "C=0")
	if p := m.Placement; p != nil {
		add(mapping && ms != nil && ms.Path == 0, "hops=%d ttl=%d", p.MS.HopCount, p.MS.TTL)
		add(p.Path != "", "via=%v", p.Path)
		add(p.MS.Priority != 0 && m.Code <= pw.PWStatus && m.Kind != pw.KindWithdraw, "priority=%d", p.MS.Priority)
		add(p.Excluding, "exclude=%v", p.Exclude)
		add(p.Requested != pw.Rates{}, "bandwidth=%v", p.Requested.Forward)
		add(p.ExplicitRoute != "", "route=%v", p.ExplicitRoute.Hops())
	}
	add(m.HasStatus && (m.Status != 0 || !mapping), "(%v)", m.Status)
	add(m.Code != 0 && m.Code != pw.PWStatus, "(%v)", m.Code)
	add(m.SwitchPoints != "" && !mapping, "at %v", m.SwitchPoints.Last().Name())
	return n.named(strings.Join(parts, " "))
}
