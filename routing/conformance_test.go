package routing

import (
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/pw"
)

// This test shows the statements of docs/conformance.md about RFC 7392 that TestNextHops does not.
func TestKindsOfExplicitHops(t *testing.T) {
	for name, c := range map[string]struct {
		route string
		want  pw.Hops
		code  pw.Code
	}{
		"strict L2 PW addresses":                     {route: "1:198.51.100.1/32,2:198.51.100.3/32", want: hops(3)},
		"an L2 PW address of another Global ID":      {route: "1:198.51.100.1/32,1:198.51.100.3/32", code: pw.BadStrictNode},
		"a loose L2 PW address":                      {route: "loose:9:198.51.100.99/32", want: hops(4)},
		"a loose hop out of reach":                   {route: "loose:198.51.100.201", code: pw.BadLooseNode},
		"a strict hop behind another of our own hop": {route: "198.51.100.0/29,198.51.100.200", code: pw.BadStrictNode},
	} {
		table := newTable(t)
		table.RemovePeer(base + 6) // It is a gateway, and so would lead anywhere.
		placement := pw.Placement{ExplicitRoute: pw.NewExplicitRoute(parse[[]pw.Hop](t, c.route))}
		got := table.NextHops(Query{Service: pw.Service{Target: base + 70}, From: base + 2, Placement: &placement})
		if !slices.Equal(got.Hops, c.want.List()) || got.Code != c.code {
			t.Errorf("%s: got %v, %q; want %v, %q", name, got.Hops, got.Code, c.want, c.code)
		}
	}
}
