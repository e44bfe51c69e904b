package spe

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
	"github.com/mspw/mspw/internal/segment"
)

// Mappings travel from the U-PE low, through the peer a, towards the U-PE high.
const a, b, c, low, self, high = rig.A, rig.B, rig.C, rig.Low, rig.Self, rig.High

// tested is an SPE as the rig sees it.
type tested struct{ *SPE }

func run(t *testing.T, rows []rig.Row) {
	t.Helper()
	rig.Run(t, func(table *segment.Table) rig.Role { return tested{New(table, true)} }, rows)
}

// Offer leaves FEC 128 to be retained, as the U-PE would.
func (p tested) Offer(s *segment.Segment) {
	if s.Kind() != segment.PWid {
		p.Accept(s)
	}
}

// State gives each cross-connect's progress, its condition, and its label swaps as "in>out".
func (p tested) State() string {
	var all []string
	for _, id := range slices.Sorted(maps.Keys(p.all)) {
		all = append(all, stateOf(p.all[id].kind))
	}
	if len(all) == 0 {
		return "none"
	}
	return strings.Join(all, "; ")
}

func stateOf(x crossConnect) string {
	names := [...]string{choosing: "choosing", forwarded: "forwarded", confirmed: "confirmed"}
	var parts []string
	switch x := x.(type) {
	case *routed:
		parts = append(parts, names[x.progress])
	case *flooded:
		parts = append(parts, names[x.progress])
	}
	// A routed cross-connect has no condition until it has its second segment.
	if r, ok := x.(*routed); !ok || r.progress != choosing {
		parts = append(parts, rig.Brief(x.condition()))
	}
	var f pw.Forwarding
	x.Entries(&f)
	for _, swap := range f.Swaps {
		parts = append(parts, fmt.Sprintf("%d>%d", swap.In, swap.Out))
	}
	return strings.Join(parts, ", ")
}

// do makes a step of a call to the SPE.
func do(call func(*SPE)) rig.Step { return func(r *rig.Rig) { call(r.Role.(tested).SPE) } }

var (
	noTransit = do(func(p *SPE) { p.transit = false })
	rerouted  = do((*SPE).Rerouted)
)

// crossed adds an S-PE's SP-PE TLV to a Mapping.
func crossed(address pw.RouterID) rig.Change {
	return func(m *pw.Mapping) { m.SwitchPoints = m.SwitchPoints.With(pw.SwitchPoint{Address: address}) }
}

// hint passes another S-PE's retry hint to the SPE.
func hint(peer pw.RouterID, kind pw.Kind, code pw.Code, about pw.Mapping) rig.Step {
	m := pw.Message{Kind: kind, Peer: peer, Code: code, Mapping: pw.Mapping{FEC: about.FEC, Placement: about.Placement}}
	return do(func(p *SPE) { p.Prompt(m) })
}
