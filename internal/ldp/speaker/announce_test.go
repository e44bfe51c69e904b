package speaker

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func TestAddresses(t *testing.T) {
	w := newWorld(t)
	a, b, c := w.speaker(w.low, w.middle, w.high), w.speaker(w.middle), w.speaker(w.high, w.low)
	var many []netip.Addr
	for i := range 3000 {
		many = append(many, (w.high + 1 + pw.RouterID(i)).Addr())
	}
	expect := func(s *Speaker, others ...netip.Addr) {
		t.Helper()
		want := append([]netip.Addr{w.low.Addr()}, others...)
		await(t, s, w.low, func(info report.Session) bool { return slices.Equal(info.Addresses, want) })
	}

	a.SetAddresses(append([]netip.Addr{netip.MustParseAddr("2001:db8::1")}, many...))
	b.SetPeers([]Peer{{Address: w.low}})
	expect(b, many...)
	a.SetAddresses(many[5:7])
	expect(b, many[5:7]...)

	// The addresses of the links to one peer go to no other.
	a.SetLinkAddresses(w.middle, many[6:9])
	a.SetAddresses(many[:1])
	expect(b, many[0], many[6], many[7], many[8])
	expect(c, many[0])
}

func TestRouterIsToldOnlyOurLSRID(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.middle, w.high)
	s.SetAddresses([]netip.Addr{w.low.Addr()})
	s.SetLinkAddresses(w.high, []netip.Addr{(w.high + 1).Addr()})
	conn, err := w.script(ldptest.Config{RouterID: w.high, Remote: w.middle}).Open()
	must(t, err)
	m, err := conn.Expect(ldp.TypeAddress)
	must(t, err)
	want := []netip.Addr{w.middle.Addr()}
	if !slices.Equal(m.Addresses, want) {
		t.Errorf("the Address message lists %v", m.Addresses)
	}
	s.SetAddresses([]netip.Addr{(w.high + 2).Addr()})
	if got := s.Info(w.high).Announced; !slices.Equal(got, want) {
		t.Errorf("after a change we have announced %v", got)
	}
}
