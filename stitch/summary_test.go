//go:build mpls

package stitch

import (
	"errors"
	"fmt"
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/pw"
)

const unconfirmedFault = "the labels [500] are from the route 198.51.100.0/24, whose LSP may end before 198.51.100.3, " +
	"and no tunnel echo confirms them: add a labelled host route, or set --tunnel-labels"

// summaryRig is a PE that has only a labelled summary route to east, with a pseudowire and a swap through it.
type summaryRig struct {
	*rig
	records pw.Forwarding
}

func newSummaryRig(t *testing.T, backend Backend) *summaryRig {
	t.Helper()
	r := &summaryRig{newRig(t, backend), pw.Forwarding{
		Swaps: []pw.Swap{eastward(300, 400)}, Echoes: echoEntries(eastID),
		Circuits: []pw.Circuit{{Attachment: wholePort, Out: 200, To: eastID, Encapsulation: raw}},
	}}
	r.apply(r.records)
	r.summarise(500)
	must(t, r.net.Netlink.RouteDel(&netlink.Route{Dst: eastRoute}))
	r.awaitTunnelFault(eastID, unconfirmedFault)
	return r
}

func (r *summaryRig) summarise(labels ...int) {
	r.tb.Helper()
	route := &netlink.Route{Dst: ns.IPNet(netip.MustParsePrefix("198.51.100.0/24")), Gw: eastAddr.AsSlice()}
	if len(labels) > 0 {
		route.Encap = &netlink.MPLSEncap{Labels: labels}
	}
	must(r.tb, r.net.Netlink.RouteReplace(route))
}

// confirm answers probes until the tunnel is up. It then stops probing, so that the echo cannot fail.
func (r *summaryRig) confirm() {
	r.tb.Helper()
	eventually(r.tb, func() error {
		r.probe(eastID)
		r.east.answerUntil(func() error { return differ(r.State().Tunnels[eastID].Fault, "") })
		r.SetEchoes(nil)
		r.host.steer(new(r.steering.take()))
		return differ(r.State().Tunnels[eastID].Fault, "")
	})
}

func (r *summaryRig) expectCarried() {
	r.tb.Helper()
	must(r.tb, differ(r.State().Tunnels[eastID].Fault, ""))
	must(r.tb, differ(r.State().Tunnels[eastID].Unconfirmed, false))
	r.ce.send(sample)
	r.east.expectAmongProbes(above(500, 255), bottom(200, 255), sample)
}

func (r *summaryRig) expectOnlyEchoCarried() {
	r.tb.Helper()
	r.awaitTunnelFault(eastID, unconfirmedFault)
	must(r.tb, differ(r.State().Tunnels[eastID].Unconfirmed, true))
	r.labels.withRoutes((*routes).followTunnels)
	before := r.Drops()["no_tunnel"]
	r.ce.send(sample)
	r.west.sendLabelled(bottom(300, 255), sample)
	r.awaitDrops("no_tunnel", before+2)
	must(r.tb, differ(r.Inject(eastID, 400, 2, achRequest) != nil, true))
	token := []byte("12345678")
	r.east.sendLabelled(above(echoLabel, 2), echoHeader, token)
	r.east.expectAmongProbes(above(500, 255), above(returnLabel, 1), echoHeader, token)
}

func (r *summaryRig) restart(change layout) {
	r.tb.Helper()
	must(r.tb, r.Close())
	change(r.machine)
	r.start()
	r.SetTunnels([]pw.Tunnel{westTunnel(), eastTunnel()})
	must(r.tb, r.Replace(&r.records))
}

func TestSummaryRouteNeedsTheEcho(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newSummaryRig(t, backend)
		r.expectOnlyEchoCarried()
		r.confirm()
		r.expectCarried()
		r.restart(func(*machine) {})
		r.expectCarried()

		r.probe(eastID) // and nobody answers
		r.expectOnlyEchoCarried()
		r.confirm()
		r.SetEchoes([]pw.EchoTarget{})
		r.expectOnlyEchoCarried()

		// Other labels are another LSP, and the first is not remembered.
		r.confirm()
		r.summarise(501)
		eventually(t, func() error { return differ(r.State().Tunnels[eastID].Fault != "", true) })
		r.summarise(500)
		r.expectOnlyEchoCarried()
	})
}

func TestTunnelsThatNeedNoEcho(t *testing.T) {
	r := newSummaryRig(t, EBPF)
	r.SetTunnels([]pw.Tunnel{eastTunnel(500)})
	r.expectCarried()

	// With Via, the route's labels are the first part of the tunnel, and must lead to that address.
	viaItself := pw.Tunnel{Peer: eastID + 1, Via: eastID.Addr(), Labels: []pw.Label{pw.ImplicitNull}}
	r.SetTunnels([]pw.Tunnel{viaItself, eastTunnel()})
	must(t, differ(r.State().Tunnels[viaItself.Peer].Fault, unconfirmedFault))
	r.route(eastID, eastAddr, 500)
	r.awaitTunnelFault(viaItself.Peer, "")
	r.awaitTunnelFault(eastID, "")

	r.summarise()
	must(t, r.net.Netlink.RouteDel(&netlink.Route{Dst: eastRoute}))
	eventually(t, func() error {
		state := r.State().Tunnels[eastID]
		return errors.Join(differ(state.Fault, ""), differ(len(state.Labels), 0))
	})
}

func TestMigrationKeepsOnlyARecordedConfirmation(t *testing.T) {
	r := newSummaryRig(t, Kernel)
	r.confirm()
	r.restart(numbered(0))
	r.expectCarried()

	// The first release's hops have neither flag.
	r.restart(func(m *machine) {
		found := m.findTables()
		defer found.close()
		tunnels := found.sets[0].array(bpfMapMspwTunnels, "tunnel")
		for slot := range tunnels.length {
			for version := range len(bpfTunnel{}.Hops) {
				tunnels.at(slot).set(fmt.Sprintf("hops[%d].confirmed", version), 0)
			}
		}
		numbered(0)(m)
	})
	r.expectOnlyEchoCarried()
	r.confirm()
	r.expectCarried()
}
