package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/frr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const (
	manySwitches = 50_000
	wholeSpace   = "16-1048575"
)

// scripted returns a scripted peer on a new router that is cabled to some machines.
func scripted(s *scope, l *lab.Lab, id, remote pw.RouterID, to ...lab.Machine) *ldptest.Peer {
	h := l.Router(fmt.Sprint("peer", uint8(id)), id)
	if len(to) == 1 {
		l.Connect(h, to[0])
	} else {
		l.LAN("lan-"+h.Name, append(to, h)...)
	}
	peer, err := ldptest.Listen(ldptest.Config{RouterID: id, Remote: remote, Enter: h.Do, Timeout: time.Minute})
	l.Must(err)
	s.Cleanup(peer.Close)
	return peer
}

// exchange opens the peers' sessions. Each sends n Mappings and expects n. It returns the time from the
// last session's first KeepAlive until a Withdraw that follows each peer's Mappings has been answered.
func exchange(l *lab.Lab, n int, peers ...*ldptest.Peer) time.Duration {
	conns := make([]*ldptest.Conn, len(peers))
	for i, peer := range peers {
		var err error
		conns[i], err = peer.Open()
		l.Must(err)
	}
	var group errgroup.Group
	start := time.Now()
	for _, conn := range conns {
		group.Go(func() error {
			m := ldptest.Mapping(0, 0)
			if err := conn.SendEach(n, func(i int, next *pw.Message) {
				*next = m
				next.FEC.ID, next.Label = pw.ID(i+1), pw.Label(i+16)
			}); err != nil {
				return err
			}
			// ldpd answers only for a pseudowire that it has. With another label, the Withdraw changes nothing.
			return conn.Send(regarding(ldptest.Mapping(1, pw.MaxLabel), pw.KindWithdraw, 0))
		})
		group.Go(func() error {
			mappings, released := 0, false
			return conn.Each(func(m *pw.Message) bool {
				released = released || m.Kind == pw.KindRelease
				if m.Kind == pw.KindMapping {
					mappings++
				}
				return mappings < n || !released
			})
		})
	}
	l.Must(group.Wait())
	return time.Since(start)
}

// bindWithFRR has FRR's ldpd bind n pseudowires with one scripted peer.
func bindWithFRR(s *scope, l *lab.Lab, n int) (time.Duration, float64) {
	nstest.NeedTool(s, frr.Dir+"/ldpd")
	h := l.Router("frr", lab.ID(2))
	peer := scripted(s, l, lab.ID(11), h.ID, h)
	var text strings.Builder
	fmt.Fprintf(&text, "mpls ldp\n router-id %v\n address-family ipv4\n  discovery transport-address %[1]v\nl2vpn v type vpls\n", h.ID)
	for id := 1; id <= n; id++ {
		fmt.Fprintf(&text, " member pseudowire mpw%d\n  neighbor lsr-id %v\n  pw-id %[1]d\n", id, lab.ID(11))
	}
	frr.Start(h, frr.Config{LDP: text.String()})
	ldpd := running(l, h, "ldpd")
	ldpd.waitIdle()
	running(l, h, "zebra").signal(syscall.SIGSTOP) // it would take a core from ldpd for minutes
	return exchange(l, n, peer), ldpd.megabytes()
}

// loadedSPE is an S-PE with many switches between two scripted peers.
type loadedSPE struct {
	*lab.Lab
	members machines
	peers   []*ldptest.Peer
	n       int
}

// wireSPE gives some machines their scripted peers, before they start.
func wireSPE(s *scope, l *lab.Lab, members machines, n int) *loadedSPE {
	spe := &loadedSPE{Lab: l, members: members, n: n}
	for _, id := range []pw.RouterID{lab.ID(11), lab.ID(12)} {
		spe.peers = append(spe.peers, scripted(s, l, id, members[0].ID, members.and()...))
	}
	for _, m := range members {
		m.Flags = append(m.Flags, "--labels", wholeSpace)
	}
	return spe
}

func (spe *loadedSPE) provision(s *scope) {
	edit := config.Edit{Put: config.Document{Peers: []config.Peer{
		{Address: lab.ID(11), TunnelLabels: []pw.Label{pw.ImplicitNull}}, {Address: lab.ID(12), TunnelLabels: []pw.Label{pw.ImplicitNull}},
	}}}
	for id := range pw.ID(spe.n) {
		edit.Put.Switches = append(edit.Put.Switches, config.Switch{
			Name: fmt.Sprint("x", id+1), Segments: config.Segments{{Peer: lab.ID(11), ID: id + 1}, {Peer: lab.ID(12), ID: id + 1}},
		})
	}
	_, err := spe.members[0].API.Edit(s.Context(), edit)
	spe.Must(err)
	daemonOf(spe.Lab, spe.members...).waitIdle()
}

// relay times the exchange, and meanwhile the slowest answer to a request for the status.
func (spe *loadedSPE) relay(s *scope) (took, slowestStatus time.Duration) {
	done, polled := make(chan struct{}), make(chan error)
	go func() {
		for {
			select {
			case <-done:
				polled <- nil
				return
			case <-time.After(50 * time.Millisecond):
			}
			start := time.Now()
			if _, err := spe.members[0].API.Status(s.Context()); err != nil {
				polled <- err
				return
			}
			slowestStatus = max(slowestStatus, time.Since(start))
		}
	}()
	took = exchange(spe.Lab, spe.n, spe.peers...)
	close(done)
	spe.Must(<-polled)
	spe.members[0].WaitStatus("every switch up", func(st report.Status) bool { return st.Switched.Up >= spe.n })
	return took, slowestStatus
}

// relayAlone measures one program as a single S-PE.
func relayAlone(s *scope, l *lab.Lab, program string) (took time.Duration, memory float64) {
	pe := l.PE("s", lab.ID(2), lab.West)
	pe.Binary = program
	spe := wireSPE(s, l, machines{pe}, manySwitches)
	pe.Start()
	spe.provision(s)
	took, _ = spe.relay(s)
	return took, daemonOf(l, pe).megabytes()
}

func (f figures) addAlone(b *testing.B) {
	inLabs(b, 5, func(s *scope, l *lab.Lab) {
		took, memory := relayAlone(s, l, binary)
		f.add("mspw-ms", milliseconds(took))
		f.add("mspw-MB", memory)
	})
}

// BenchmarkRelayBesideFRR has an S-PE relay, commit and install 100,000 segments, and ldpd bind as many.
func BenchmarkRelayBesideFRR(b *testing.B) {
	f := figures{}
	for b.Loop() {
		f.addAlone(b)
		inLabs(b, 3, func(s *scope, l *lab.Lab) {
			took, memory := bindWithFRR(s, l, 2*manySwitches)
			f.add("frr-ms", milliseconds(took))
			f.add("frr-MB", memory)
		})
	}
	f.add("time-ratio", f.median("mspw-ms")/f.median("frr-ms"))
	f.add("memory-ratio", f.median("mspw-MB")/f.median("frr-MB"))
	f.report(b)
}

// BenchmarkRelayBesideFirstRelease does the same with this program and the first release, in turns.
func BenchmarkRelayBesideFirstRelease(b *testing.B) {
	const rounds = 15
	f, first := figures{}, firstRelease(b)
	measure := func(name, program string) {
		inLabs(b, 1, func(s *scope, l *lab.Lab) {
			took, memory := relayAlone(s, l, program)
			f.add(name+"-ms", milliseconds(took))
			f.add(name+"-MB", memory)
		})
	}
	for b.Loop() {
		for range rounds {
			measure("mspw", binary)
			measure("first", first)
		}
	}
	f.add("time-ratio", f.median("mspw-ms")/f.median("first-ms"))
	f.add("memory-ratio", f.median("mspw-MB")/f.median("first-MB"))
	f.report(b)
}

// BenchmarkRelayOnThreeMembers does the same on a cluster, beside one node.
func BenchmarkRelayOnThreeMembers(b *testing.B) {
	f := figures{}
	for b.Loop() {
		f.addAlone(b)
		inLabs(b, 5, func(s *scope, l *lab.Lab) {
			c := newClusterChain(s, l, deployment{})
			spe := wireSPE(s, l, c.cluster, manySwitches)
			c.Start()
			c.waitVoters(c.cluster)
			spe.provision(s)
			took, _ := spe.relay(s)
			f.add("three-ms", milliseconds(took))
		})
	}
	f.add("time-ratio", f.median("three-ms")/f.median("mspw-ms"))
	f.report(b)
}

// BenchmarkRelayWholeLabelSpace does it with ten times as many, while a neighbour watches by LDP and BFD.
func BenchmarkRelayWholeLabelSpace(b *testing.B) {
	f, drops := figures{}, 0
	for b.Loop() {
		f.addAlone(b)
		inLabs(b, 3, func(s *scope, l *lab.Lab) {
			pe, neighbour := l.PE("s", lab.ID(2), lab.West), l.PE("n", lab.ID(1), lab.West)
			l.Connect(pe, neighbour)
			spe := wireSPE(s, l, machines{pe}, 10*manySwitches)
			l.Start()
			l.AddPeers("--bfd 50ms")
			l.WaitPeers()
			const down = "peer is down"
			before := strings.Count(neighbour.Log(), down)
			spe.provision(s)
			took, slowestStatus := spe.relay(s)
			f.add("large-ms", milliseconds(took))
			f.add("large-MB", daemonOf(l, pe).megabytes())
			f.add("slowest-status-ms", milliseconds(slowestStatus))
			drops += strings.Count(neighbour.Log(), down) - before
		})
	}
	f.add("neighbour-drops", float64(drops))
	f.add("time-ratio", f.median("large-ms")/f.median("mspw-ms"))
	f.add("memory-ratio", f.median("large-MB")/f.median("mspw-MB"))
	f.report(b)
}

// BenchmarkRestartAndIdle kills and starts an S-PE with many switches under traffic, after watching it do nothing.
func BenchmarkRestartAndIdle(b *testing.B) {
	f := figures{}
	for b.Loop() {
		inLabs(b, 1, func(s *scope, l *lab.Lab) {
			pe := l.PE("s", lab.ID(2), lab.West)
			n := l.Layers(lab.Direct, machines{l.PE("u1", lab.ID(1), lab.West)}, machines{pe}, machines{l.PE("u2", lab.ID(3), lab.East)})
			spe := wireSPE(s, l, machines{pe}, manySwitches)
			n.Up().Add("acme", "--id 1")
			n.WaitUp("acme")
			spe.provision(s)
			spe.relay(s)
			daemonOf(l, pe).waitIdle()
			f.add("idle-%core", daemonOf(l, pe).load(20*time.Second))
			lost := 0
			for range 5 {
				lost += across(n, func() {
					pe.Kill()
					start := time.Now()
					pe.Start()
					f.add("ready-ms", milliseconds(time.Since(start)))
					n.U1.WaitPeer(pe.ID, "up", func(p report.Peer) bool { return p.State == report.Up && !p.Helping })
				}).Lost
			}
			f.add("frames-lost", float64(lost))
		})
	}
	f.report(b)
}
