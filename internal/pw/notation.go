package pw

import (
	"fmt"
	"strings"
)

// Notation writes a message in one line, as the debug log, the simulator's scripts and
// docs/signalling.md show it. It leaves out the numbers that are drawn at random.
func (m *Message) Notation() string {
	parts := []string{m.Kind.String()}
	addIf := func(present bool, format string, args ...any) {
		if present {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	ms, isMapping := m.MS(), m.Kind == KindMapping
	addIf(ms == nil && m.FEC.Form != 0, "%v", m.FEC)
	addIf(ms != nil && ms.Path == 0, "instance")
	addIf(ms != nil && ms.Path != 0, "path")
	addIf(m.NamesLabel(), "label=%d", m.Label)
	if m.MACs != nil {
		addIf(true, "addresses=%d", len(m.MACs.Addresses)/MACSize)
	}
	addIf(isMapping && !m.FEC.ControlWord, "C=0")
	if p := m.Placement; p != nil {
		addIf(isMapping && ms != nil && ms.Path == 0, "hops=%d ttl=%d", p.MS.HopCount, p.MS.TTL)
		addIf(p.Path != "", "via=%v", p.Path)
		addIf(p.MS.Priority != 0 && m.Code <= PWStatus && m.Kind != KindWithdraw, "priority=%d", p.MS.Priority)
		addIf(p.Excluding, "exclude=%v", p.Exclude)
		addIf(p.Requested != Rates{}, "bandwidth=%v", p.Requested.Forward)
		addIf(p.ExplicitRoute != "", "route=%v", p.ExplicitRoute.Hops())
	}
	if e := m.Echo; e != nil {
		addIf(e.Return != 0, "return=%d", e.Return)
		addIf(e.Echo != 0, "echo=%d>%d", e.Echo, e.PeerReturn)
	}
	if s := m.Summary; s != nil {
		addIf(s.Smallest.Size != 0, "size=%d", s.Smallest.Size)
		addIf(s.Required != 0, "required=%d", s.Required)
		addIf(s.Unconfirmed != 0, "unconfirmed=%v", s.Unconfirmed)
	}
	addIf(m.HasStatus && (m.Status != 0 || !isMapping), "(%v)", m.Status)
	addIf(m.Code != 0 && m.Code != PWStatus, "(%v)", m.Code)
	addIf(m.SwitchPoints != "" && !isMapping, "at %v", m.SwitchPoints.Last().Name())
	return strings.Join(parts, " ")
}
