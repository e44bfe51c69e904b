package stitch

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

const (
	echoLabel    = 700
	returnLabel  = 701
	testInterval = 20 * time.Millisecond
)

var (
	echoHeader = slices.Concat(bottom(gal, 1), word32(0x10007ff8))
	spareAddr  = netip.MustParseAddr("192.0.2.18")
)

// echoEntries returns the entries for a peer that uses the same two labels as we do.
func echoEntries(peer pw.RouterID) []pw.EchoEntry {
	return []pw.EchoEntry{{Peer: peer, In: echoLabel, Out: returnLabel}, {Peer: peer, In: returnLabel}}
}

func (m *machine) probe(peer pw.RouterID) {
	m.SetEchoes([]pw.EchoTarget{{Peer: peer, Label: echoLabel, Interval: testInterval}})
}

func (m *machine) awaitEcho(peer pw.RouterID, verdict pw.Verdict, reason string) {
	m.tb.Helper()
	eventually(m.tb, func() error { return differ(m.State().Echoes[peer], pw.Liveness{Verdict: verdict, Reason: reason}) })
}

// nextToken waits for a probe with these labels above its GAL, and returns its token.
func (w *wire) nextToken(labels ...[]byte) []byte {
	w.tb.Helper()
	header := slices.Concat(w.far, w.near, []byte{0x88, 0x47}, slices.Concat(labels...), echoHeader)
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		if token, ok := bytes.CutPrefix(w.next(), header); ok {
			return token
		}
	}
	w.tb.Fatalf("no probe starts with %x", header)
	return nil
}

// answerUntil plays a peer that returns the probes, until check returns nil.
func (w *wire) answerUntil(check func() error) {
	w.tb.Helper()
	eventually(w.tb, func() error {
		for {
			frame, err := w.receive(time.Millisecond)
			if err != nil {
				return check()
			}
			if _, token, ok := bytes.Cut(frame, echoHeader); ok {
				w.sendLabelled(above(returnLabel, 1), echoHeader, token)
			}
		}
	})
}

// expectAmongProbes skips our own probes, and wants exactly this frame next.
func (w *wire) expectAmongProbes(parts ...[]byte) {
	w.tb.Helper()
	got := w.next()
	for bytes.Contains(got, slices.Concat(echoHeader, word32(uint32(selfID)))) {
		got = w.next()
	}
	if want := slices.Concat(parts...); !bytes.Equal(got[14:], want) {
		w.tb.Fatalf("got %x, want %x", got[14:], want)
	}
}

func TestEchoLabelReturnsOnlyProbes(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		token := []byte("12345678")
		r.apply(pw.Forwarding{Echoes: echoEntries(eastID)})
		r.east.sendLabelled(bottom(echoLabel, 255), sample)
		r.east.sendLabelled(above(echoLabel, 2), bottom(gal, 1), achRequest)
		r.awaitDrops("malformed", 2)
		r.east.sendLabelled(above(echoLabel, 2), echoHeader, token)
		r.east.expectLabelled(above(returnLabel, 1), echoHeader, token)

		r.setTunnels(westTunnel(), eastTunnel(500))
		must(t, r.Replace(&pw.Forwarding{Echoes: echoEntries(eastID)}))
		r.east.sendLabelled(above(99, 255), above(echoLabel, 2), echoHeader, token)
		r.east.expectLabelled(above(500, 255), above(returnLabel, 1), echoHeader, token)

		// Another provider may use neither label.
		external := westTunnel()
		external.External = true
		r.setTunnels(external, eastTunnel())
		r.west.sendLabelled(above(echoLabel, 2), echoHeader, token)
		r.west.sendLabelled(above(returnLabel, 1), echoHeader, token)
		r.awaitDrops("spoofed_label", 2)

		r.apply(pw.Forwarding{Unbound: []pw.Label{echoLabel}})
		must(t, r.Replace(&pw.Forwarding{}))
		r.east.sendLabelled(above(echoLabel, 2), echoHeader, token)
		r.east.sendLabelled(above(returnLabel, 2), echoHeader, token)
		r.awaitDrops("unknown_label", 2)

		err := r.Apply(&pw.Forwarding{Echoes: []pw.EchoEntry{{Peer: eastID, In: 99}, {Peer: eastID, In: 702, Out: 3}, {In: 703}}})
		must(t, errors.Join(differ(err != nil, true), differ(len(r.State().Failed), 3)))
	})
}

func TestOnlyOurOwnProbeIsAnAnswer(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		r.apply(pw.Forwarding{Echoes: append(echoEntries(eastID), pw.EchoEntry{Peer: westID, In: 702})})
		// Only one probe leaves, so the verdict is that of what the test sends back.
		target := pw.EchoTarget{Peer: eastID, Label: 600, Interval: time.Hour}
		r.SetEchoes([]pw.EchoTarget{target})
		oldToken := r.east.nextToken(above(600, 2))
		target.Label = 601
		r.SetEchoes([]pw.EchoTarget{target})
		token := r.east.nextToken(above(601, 2))
		must(t, errors.Join(differ(len(token), 8), differ(string(token[:4]), string(word32(uint32(selfID))))))

		r.east.sendLabelled(above(returnLabel, 1), echoHeader, oldToken)
		r.east.sendLabelled(above(702, 1), echoHeader, token)
		r.east.sendLabelled(above(702, 1), echoHeader, make([]byte, 8))
		r.awaitDrops("stray_probe", 3)
		must(t, errors.Join(differ(r.OtherProbes(eastID), 1), differ(r.OtherProbes(westID), 0)))
		whole := r.east.labelled(above(returnLabel, 1), echoHeader, token)
		for n := 18; n < len(whole); n++ {
			r.east.send(whole[:n])
		}
		r.awaitDrops("malformed", uint64(len(whole)-18))
		must(t, differ(r.State().Echoes[eastID].Verdict, pw.Undecided))

		padding := make([]byte, 22)
		r.east.sendLabelled(above(99, 255), above(returnLabel, 200), echoHeader, token, padding)
		r.awaitEcho(eastID, pw.Working, "")
		r.SetEchoes([]pw.EchoTarget{{Peer: westID, Label: 600, Interval: time.Hour}, target})
		must(t, differ(r.State().Echoes[eastID].Verdict, pw.Working))
	})
}

// pair is two PEs with two links between them, "east" and "spare". Each probes the other.
type pair struct{ near, far *machine }

func newPair(t *testing.T, backend Backend, links ...string) pair {
	t.Helper()
	p := pair{newMachine(t, selfID, backend), newMachine(t, eastID, backend)}
	addresses := map[*machine][]netip.Addr{p.near: {eastAddr.Prev(), spareAddr.Prev()}, p.far: {eastAddr, spareAddr}}
	for i, name := range links {
		nstest.Veth(t, nstest.End{In: p.near.net, Name: name, Address: addresses[p.near][i].String() + "/29"},
			nstest.End{In: p.far.net, Name: name, Address: addresses[p.far][i].String() + "/29"}, 1600)
		awaitRunning(t, p.near.net, name)
		awaitRunning(t, p.far.net, name)
	}
	for m, other := range map[*machine]*machine{p.near: p.far, p.far: p.near} {
		peer := other.config.RouterID
		m.routeByAll(peer, addresses[other][:len(links)]...)
		m.start()
		m.setTunnels(pw.Tunnel{Peer: peer, Addresses: addresses[other]})
		m.apply(pw.Forwarding{Echoes: echoEntries(peer)})
	}
	p.near.probe(eastID)
	p.far.probe(selfID)
	p.awaitWorking()
	return p
}

func (p pair) awaitWorking() {
	p.near.tb.Helper()
	eventually(p.near.tb, func() error {
		return errors.Join(differ(p.near.State().Echoes[eastID].Verdict, pw.Working), differ(p.far.State().Echoes[selfID].Verdict, pw.Working))
	})
}

func (m *machine) routeByAll(to pw.RouterID, gateways ...netip.Addr) {
	m.tb.Helper()
	route := &netlink.Route{Dst: ns.IPNet(netip.PrefixFrom(to.Addr(), 32))}
	for _, gateway := range gateways {
		route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: gateway.AsSlice()})
	}
	must(m.tb, m.net.Netlink.RouteReplace(route))
}

// dropLabelled loses the labelled packets that leave by an interface. Their sender gets ENOBUFS.
func (m *machine) dropLabelled(link string) (repair func()) {
	m.tb.Helper()
	filter := &netlink.BpfFilter{DirectAction: true, Name: "drop", FilterAttrs: netlink.FilterAttrs{
		LinkIndex: m.link(link).Attrs().Index, Parent: netlink.HANDLE_MIN_EGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_MPLS_UC,
	}}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_SHOT)), asm.Return()},
	})
	must(m.tb, err)
	defer program.Close()
	filter.Fd = program.FD()
	must(m.tb, m.net.Netlink.FilterAdd(filter))
	return func() { must(m.tb, m.net.Netlink.FilterDel(filter)) }
}

func TestEchoBetweenTwoPEs(t *testing.T) {
	const nearReason = "3 probes through east to 192.0.2.10 had no answer"
	eachBackend(t, func(t *testing.T, backend Backend) {
		p := newPair(t, backend, "east")
		must(t, differ(p.near.State().Tunnels[eastID].Multipath, false))
		repair := p.near.dropLabelled("east")
		p.near.awaitEcho(eastID, pw.Failed, nearReason)
		p.far.awaitEcho(selfID, pw.Failed, "3 probes through east to 192.0.2.9 had no answer")

		must(t, p.far.Close())
		repair()
		p.near.awaitEcho(eastID, pw.Working, "")

		nstest.Do(t, p.far.net, Purge)
		p.near.awaitEcho(eastID, pw.Failed, nearReason)
	})
}

func TestEchoWithoutATunnelFails(t *testing.T) {
	r := newRig(t, EBPF)
	r.probe(eastID + 1)
	r.awaitEcho(eastID+1, pw.Failed, "no probe could be sent: the tunnel has no next hop")
}

func TestFailedNextHopIsLeft(t *testing.T) {
	other := map[string]string{"east": "spare", "spare": "east"}
	eachBackend(t, func(t *testing.T, backend Backend) {
		p := newPair(t, backend, "east", "spare")
		must(t, differ(p.near.State().Tunnels[eastID].Multipath, true))
		// Each PE has one good link, and not the same one. Ends that move in lockstep would miss that pair.
		for range 2 {
			nearBad := p.near.State().Tunnels[eastID].Interface
			repairNear := p.near.dropLabelled(nearBad)
			repairFar := p.far.dropLabelled(other[nearBad])
			eventually(t, func() error {
				near := p.near.State()
				far := p.far.State()
				return errors.Join(
					differ(near.Tunnels[eastID].Interface, other[nearBad]), differ(near.Echoes[eastID].Verdict, pw.Working),
					differ(far.Tunnels[selfID].Interface, nearBad), differ(far.Echoes[selfID].Verdict, pw.Working))
			})
			repairNear()
			repairFar()
		}
	})
}

func TestBFDFailureMovesATunnelWithoutEcho(t *testing.T) {
	p := newPair(t, EBPF, "east", "spare")
	// Both have been on their next hops for long enough, but only near gives up its echo.
	p.near.SetEchoes([]pw.EchoTarget{})
	p.far.SetEchoes([]pw.EchoTarget{{Peer: selfID, Label: echoLabel, Interval: time.Hour}})
	before := make(map[*machine]string)
	for m, peer := range map[*machine]pw.RouterID{p.near: eastID, p.far: selfID} {
		before[m] = m.State().Tunnels[peer].Interface
		m.host.mu.Lock()
		m.host.tunnels[peer].bfdDeadline = time.Now()
		m.host.mu.Unlock()
		m.SetBFDFailures([]pw.RouterID{peer})
	}
	eventually(t, func() error { return differ(p.near.State().Tunnels[eastID].Interface != before[p.near], true) })
	p.far.host.steer(new(p.far.steering.take()))
	must(t, differ(p.far.State().Tunnels[selfID].Interface, before[p.far]))
}

func TestLateAnswerDoesNotCountForTheNextHop(t *testing.T) {
	r := newRig(t, EBPF)
	spare := r.plugCore("spare", "192.0.2.17/29", "192.0.2.18/29")
	spare.far = net.HardwareAddr{2, 0, 0, 0, 0, 7}
	r.setNeighbour("spare", spareAddr, spare.far)
	r.setTunnels(eastTunnel(500))
	r.apply(pw.Forwarding{Echoes: echoEntries(eastID)})
	r.probe(eastID)
	labels := slices.Concat(above(500, 255), above(echoLabel, 2))
	token := r.east.nextToken(labels)
	r.route(eastID, spareAddr)
	spare.nextToken(labels)
	r.east.sendLabelled(above(returnLabel, 1), echoHeader, token)
	r.awaitDrops("stray_probe", 1)
}

// BenchmarkIdleEchoes reports the share of a core that probing 100 peers takes, with the peers' kernel's work.
func BenchmarkIdleEchoes(b *testing.B) {
	for name, answering := range map[string]bool{"working": true, "failed": false} {
		b.Run(name, func(b *testing.B) {
			l := newLine(b, EBPF, false)
			l.middle.start()
			l.east.start()
			l.east.setTunnels(pw.Tunnel{Peer: selfID, Via: eastAddr.Prev()})
			var tunnels []pw.Tunnel
			var targets []pw.EchoTarget
			for i := range pw.Label(100) {
				peer := eastID + pw.RouterID(i)
				tunnels = append(tunnels, pw.Tunnel{Peer: peer, Via: eastAddr})
				targets = append(targets, pw.EchoTarget{Peer: peer, Label: 200 + i, Interval: 300 * time.Millisecond})
				l.middle.apply(pw.Forwarding{Echoes: []pw.EchoEntry{{Peer: peer, In: 400 + i}}})
				if answering {
					l.east.apply(pw.Forwarding{Echoes: []pw.EchoEntry{{Peer: selfID, In: 200 + i, Out: 400 + i}}})
				}
			}
			must(b, l.east.Close())
			l.middle.setTunnels(tunnels...)
			l.middle.SetEchoes(targets)
			eventually(b, func() error { return differ(l.middle.State().Echoes[eastID].Verdict != pw.Undecided, true) })
			var start, end unix.Timespec
			_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &start)
			for b.Loop() {
				time.Sleep(3 * time.Second)
			}
			_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &end)
			must(b, differ(l.middle.State().Echoes[eastID].Verdict == pw.Working, answering))
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(100*float64(end.Nano()-start.Nano())/float64(b.Elapsed()), "%core")
		})
	}
}
