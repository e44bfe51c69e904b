//go:build mpls

package stitch

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/pw"
)

func (m *machine) awaitWestInput(want int) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		got, err := m.kernel.mpls.get(inputSysctl("west"))
		return errors.Join(err, differ(got, want))
	})
}

func newBorderRig(t *testing.T) *rig {
	t.Helper()
	r := newRig(t, Kernel)
	r.setTunnels(external(westTunnel()), eastTunnel())
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400), {In: 301, Out: 401, From: eastID, To: eastID}}})
	r.awaitRoutes(map[int]string{300: "400 via 192.0.2.10", 301: "401 via 192.0.2.10"})
	r.awaitWestInput(1)
	return r
}

// The filter takes only label 301, which the western peer may not use. So the tunnel works, and must stay up.
func TestBorderStaysGuardedBehindAFilter(t *testing.T) {
	r := newBorderRig(t)
	traffic := r.startTraffic(&stream{name: "swapped", from: r.west, to: r.east, frame: r.west.under(bottom(300, 255))})
	add := func() {
		r.tc("filter add dev west ingress prio 1 protocol all u32 match u32 %#x 0xfffff000 at 0 flowid 1:1", 301<<12)
		r.awaitWestInput(0)
	}
	add()
	r.tc("filter del dev west ingress prio 1")
	r.awaitWestInput(1)
	add()
	must(t, r.Close())
	r.start()
	r.setTunnels(external(westTunnel()), eastTunnel())
	must(t, differ(traffic.stop(), 0))

	r.west.sendLabelled(bottom(301, 255), sample)
	r.west.sendLabelled(bottom(300, 255), sample)
	r.east.expectLabelled(bottom(400, 254), sample)
}

func TestBorderStaysGuardedWhenOvertaken(t *testing.T) {
	r := newBorderRig(t)
	r.putFirst("west", newTheirs(t, netlink.TC_ACT_OK))
	r.awaitOrder("west", "mspw_border theirs mspw_border")
	r.awaitWestInput(0)
	r.west.sendLabelled(bottom(300, 255), sample)
	r.east.expectLabelled(bottom(400, 254), sample)

	// The daemon is kept from moving ahead again, as if it were stopped.
	r.host.mu.Lock()
	defer r.host.mu.Unlock()
	r.putFirst("west", newTheirs(t, netlink.TC_ACT_OK))
	r.west.sendLabelled(bottom(301, 255), ethernet(0x88b5, 60))
	r.east.sendLabelled(bottom(301, 255), sample)
	r.east.expectLabelled(bottom(401, 254), sample)
}

// Not every kernel has these kinds of filter and action, but the one with AF_MPLS does.
func TestWhichFiltersHide(t *testing.T) {
	m := newMachine(t, selfID, EBPF)
	m.tc("qdisc add dev lo clsact")
	for filter, want := range map[string]rank{
		"protocol all matchall action pass":                                                     rankHidden,
		"protocol mpls_uc flower action drop":                                                   rankHidden,
		"protocol all matchall action mirred egress mirror dev lo":                              rankHidden,
		"protocol all matchall action police rate 1mbit burst 10k conform-exceed drop":          rankHidden,
		"protocol mpls_uc flower mpls_label 100 action pass":                                    rankBehind,
		"protocol all matchall action goto chain 1":                                             rankBehind,
		"protocol all matchall action drop random determ continue 2":                            rankBehind,
		"protocol mpls_uc flower mpls_label 100 action drop":                                    rankAlone,
		"protocol ip flower action pass":                                                        rankAlone,
		"protocol all matchall action mirred egress mirror dev lo action continue":              rankAlone,
		"protocol all matchall action police rate 1mbit burst 10k conform-exceed drop/continue": rankAlone,
	} {
		m.tc("filter add dev lo ingress prio 1 %s", filter)
		main := classifier{filterPlace: filterPlace{priority: filterPriority}, name: programNames[coreRole]}
		if got := positionIn(append(m.classifiers("lo"), main), coreRole); got.rank != want {
			t.Errorf("%s: got %+v, want rank %d", filter, got, want)
		}
		m.tc("filter del dev lo ingress prio 1")
	}
}

// Without TCX, nothing gets ahead of priority 1. This filter only may hide our program, so it is named once the echo fails.
func TestFailedEchoNamesTheFilter(t *testing.T) {
	r := newRig(t, EBPF)
	must(t, r.Close())
	r.tc("filter add dev west ingress prio 1 protocol mpls_uc flower mpls_label 100 action pass")
	r.start()
	r.setTunnels(westTunnel(), eastTunnel())
	r.SetEchoes([]pw.EchoTarget{{Peer: westID, Label: 200, Interval: 10 * time.Millisecond}, {Peer: eastID, Label: 200, Interval: 10 * time.Millisecond}})
	eventually(t, func() error {
		echoes := r.State().Echoes
		namesFilter := strings.HasSuffix(echoes[westID].Reason, "west has another tc filter (flower, priority 1) ahead of mspw's program")
		if namesFilter != (r.kernel.tcx == nil) || !strings.HasSuffix(echoes[eastID].Reason, "had no answer") {
			return fmt.Errorf("the echoes are %+v", echoes)
		}
		return nil
	})
}
