package routing

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// The daemon gives kernel routes as inputs. Other programs may still give New a function, and call KernelChanged.
func TestKernelChangedAsksTheFunctionAgain(t *testing.T) {
	const own, first, second, target pw.RouterID = 0xC6336401, 0xC6336402, 0xC6336403, 0xC6336409
	via := first
	table := New(own, 0, func(netip.Addr) []netip.Addr { return []netip.Addr{via.Addr()} })
	table.AddPeer(&Peer{Config: config.Peer{Address: first}})
	table.AddPeer(&Peer{Config: config.Peer{Address: second}})
	expect := func(hop pw.RouterID) {
		t.Helper()
		choice := table.NextHops(Query{Service: pw.Service{Target: target}, Placement: &pw.Placement{}})
		if !slices.Equal(choice.Hops, []pw.RouterID{hop}) || choice.Awaits != 0 {
			t.Errorf("the choice is %+v, want %v", choice, hop)
		}
	}

	expect(first)
	if changed := table.KernelChanged(); changed {
		t.Error("a route that is the same counts as changed")
	}
	via = second
	if changed := table.KernelChanged(); !changed {
		t.Error("a new next hop does not count as a change")
	}
	expect(second)
}
