package routing

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

const base = pw.RouterID(198<<24 | 51<<16 | 100<<8)

func hops(octets ...pw.RouterID) (h pw.Hops) {
	for _, o := range octets {
		h = h.With(base + o)
	}
	return h
}

func parse[T any](t *testing.T, text string) (v T) {
	t.Helper()
	if err := config.Parse(&v, text); err != nil {
		t.Fatal(err)
	}
	return v
}

// newTable is the table of .1 in AS 1, whose peers are .2 to .7.
func newTable(t *testing.T) *Table {
	link := netip.MustParseAddr("192.0.2.5")
	table := New(base+1, 1, func(to netip.Addr) []netip.Addr {
		return map[pw.RouterID][]netip.Addr{base + 70: {link}, base + 200: {link}}[pw.RouterIDFrom(to)]
	})
	for _, p := range []*Peer{
		{Config: config.Peer{Address: base + 2, Bandwidth: 1e9}},
		{Config: config.Peer{Address: base + 3, AS: 2}},
		{Config: config.Peer{Address: base + 4, AllowTarget: []pw.Prefix{parse[pw.Prefix](t, "198.51.100.64/29")}}},
		{Config: config.Peer{Address: base + 5}, Addresses: []netip.Addr{link}},
		{Config: config.Peer{Address: base + 6, Gateway: true}},
		{Config: config.Peer{Address: base + 7}, Down: "it is down"},
	} {
		p.MultiSegment = true
		table.AddPeer(p)
	}
	table.SetRoutes([]config.Route{
		{To: parse[pw.Prefix](t, "198.51.100.64/26"), Via: []pw.RouterID{base + 2, base + 3}},
		{To: parse[pw.Prefix](t, "198.51.100.70/32"), Via: []pw.RouterID{base + 3}},
		{To: parse[pw.Prefix](t, "9:198.51.100.0/24"), Via: []pw.RouterID{base + 4}},
	})
	return table
}

func TestNextHops(t *testing.T) {
	backup := pw.MSPW{Flags: pw.BackupWanted}
	route := func(text string) pw.ExplicitRoute { return pw.NewExplicitRoute(parse[[]pw.Hop](t, text)) }
	for _, c := range []struct {
		name         string
		target, from pw.RouterID
		taii         string
		placement    pw.Placement
		want         pw.Hops
		rest         pw.ExplicitRoute
		code         pw.Code
	}{
		{name: "the target is a peer", target: 2, want: hops(2)},
		{name: "a source looks further for a backup", target: 2, placement: pw.Placement{MS: backup}, want: hops(2, 6)},
		{name: "an S-PE does not", target: 2, from: 3, placement: pw.Placement{MS: backup}, want: hops(2)},
		{name: "a target that is down is routed to", target: 7, want: hops(6)},
		{name: "every next hop of a route", target: 65, want: hops(2, 3)},
		{name: "the longest route", target: 70, want: hops(3)},
		{name: "then the kernel's, for a backup", target: 70, placement: pw.Placement{MS: backup}, want: hops(3, 5)},
		{name: "the kernel's before gateways", target: 200, want: hops(5)},
		{name: "an AII route before an IPv4 one", target: 70, taii: "9:198.51.100.70:1", want: hops(4)},
		{name: "not the sender", target: 65, from: 2, want: hops(3)},
		{name: "not an AS that was left", target: 65, placement: pw.Placement{ASPath: pw.ASPath("").With(2).With(1)}, want: hops(2)},
		{name: "not a full tunnel", target: 65, placement: pw.Placement{Requested: pw.Rates{Forward: 2e9}}, want: hops(3)},
		{name: "only a loop", target: 201, placement: pw.Placement{Path: hops(6)}, code: pw.PWLoopDetected},
		{name: "all excluded", target: 65, placement: pw.Placement{Exclude: hops(2, 3, 6)}, code: pw.NotDisjoint},
		{name: "an allowed target", target: 70, from: 4, want: hops(3)},
		{name: "a forbidden one", target: 72, from: 4, code: pw.Policy},
		{
			name: "a strict hop", target: 70, from: 2, placement: pw.Placement{ExplicitRoute: route("198.51.100.1,198.51.100.5")},
			want: hops(5), rest: route("198.51.100.5"),
		},
		{
			name: "a loose hop", target: 2, from: 3, placement: pw.Placement{ExplicitRoute: route("loose:198.51.100.200")},
			want: hops(5), rest: route("loose:198.51.100.200"),
		},
		{name: "the end of the route", target: 70, from: 2, placement: pw.Placement{ExplicitRoute: route("198.51.100.1")}, want: hops(3)},
		{name: "a first hop that is another", target: 70, from: 2, placement: pw.Placement{ExplicitRoute: route("198.51.100.5")}, code: pw.BadInitialHop},
		{name: "a strict hop out of reach", target: 70, placement: pw.Placement{ExplicitRoute: route("198.51.100.200")}, code: pw.BadStrictNode},
		{name: "an empty route", target: 70, placement: pw.Placement{ExplicitRoute: pw.EmptyExplicitRoute}, code: pw.BadExplicitRoute},
	} {
		t.Run(c.name, func(t *testing.T) {
			q := Query{Service: pw.Service{Target: base + c.target}, Placement: &c.placement}
			if c.from != 0 {
				q.From = base + c.from
			}
			if c.taii != "" {
				q.Service.AI = pw.NewAI("", "", parse[pw.Identifier](t, c.taii))
			}
			got := newTable(t).NextHops(q)
			if !slices.Equal(got.Hops, c.want.List()) || got.Code != c.code || got.Code == 0 && got.Route != c.rest {
				t.Errorf("got %v, %v, %q; want %v, %v, %q", got.Hops, got.Route.Hops(), got.Code, c.want, c.rest.Hops(), c.code)
			}
		})
	}
}

func TestFanOutIsBoundedAndTakesTurns(t *testing.T) {
	table := New(base+1, 1, func(netip.Addr) []netip.Addr { return nil })
	for i := range pw.RouterID(20) {
		table.AddPeer(&Peer{Config: config.Peer{Address: base + 2 + i, Gateway: true}})
	}
	tried := map[pw.RouterID]bool{}
	for attempt := range pw.Attempt(3) {
		choice := table.NextHops(Query{Service: pw.Service{Target: base + 99}, Placement: &pw.Placement{MS: pw.MSPW{Attempt: attempt}}})
		if len(choice.Hops) != maxFanOut {
			t.Errorf("attempt %d goes to %v", attempt, choice.Hops)
		}
		for _, hop := range choice.Hops {
			tried[hop] = true
		}
	}
	if len(tried) != 20 {
		t.Errorf("three attempts tried %d of 20 gateways", len(tried))
	}
}

func TestAServiceIsBookedOnceAtItsGreatestRate(t *testing.T) {
	p, a, b := &Peer{Config: config.Peer{Bandwidth: 1000, MaxPseudowires: 2}}, pw.Service{ID: 1}, pw.Service{ID: 2}
	var reserved []pw.Bandwidth
	var codes []pw.Code
	step := func(change func(pw.Service, pw.Bandwidth), s pw.Service, rate pw.Bandwidth) {
		change(s, rate)
		reserved = append(reserved, p.Reserved())
	}
	step(p.Reserve, a, 400)
	step(p.Reserve, a, 400)
	codes = append(codes, p.Check(a, 1000), p.Check(b, 600), p.Check(b, 601))
	step(p.Reserve, a, 900)
	step(p.Reserve, b, 100)
	codes = append(codes, p.Check(pw.Service{ID: 3}, 0))
	p.Config.Bandwidth = 500 // what is booked stays, and may be booked again
	codes = append(codes, p.Check(a, 900), p.Check(b, 101))
	step(p.Return, a, 900)
	step(p.Return, a, 400)
	step(p.Return, a, 400)
	step(p.Return, b, 100)
	if diff := cmp.Diff([]pw.Bandwidth{400, 400, 900, 1000, 500, 500, 100, 0}, reserved); diff != "" {
		t.Error(diff)
	}
	if diff := cmp.Diff([]pw.Code{0, 0, pw.NoBandwidth, pw.NoResources, 0, pw.NoBandwidth}, codes); diff != "" {
		t.Error(diff)
	}
}
