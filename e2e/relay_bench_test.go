package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const (
	manySwitches = 50_000
	wholeSpace   = "16-1048575"
)

// figures gathers a benchmark's measurements over its runs.
type figures map[string][]float64

func (f figures) add(unit string, value float64) { f[unit] = append(f[unit], value) }

func (f figures) median(unit string) float64 {
	return slices.Sorted(slices.Values(f[unit]))[len(f[unit])/2]
}

func (f figures) report(b *testing.B) {
	b.ReportMetric(0, "ns/op")
	for unit := range f {
		b.ReportMetric(f.median(unit), unit)
	}
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

// scope is a benchmark whose cleanups run early, so that each run has the machine to itself.
type scope struct {
	*testing.B
	cleanups []func()
}

func (s *scope) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

// inLabs calls run several times, each with a new lab.
func inLabs(b *testing.B, runs int, run func(*scope, *lab.Lab)) {
	nstest.NeedRoot(b)
	for range runs {
		func() {
			s := &scope{B: b}
			defer func() {
				for _, f := range slices.Backward(s.cleanups) {
					f()
				}
			}()
			run(s, lab.New(s, lab.Options{Binary: binary, Dataplane: dataplane}))
		}()
	}
}

// scripted returns a scripted peer on a new router that is cabled to some machines.
func scripted(s *scope, l *lab.Lab, id, remote pw.RouterID, to ...lab.Machine) *ldptest.Peer {
	h := l.Router(fmt.Sprint("peer", id&0xFF), id)
	if len(to) == 1 {
		l.Connect(h, to[0])
	} else {
		l.LAN("lan-"+h.Name, append(to, h)...)
	}
	peer, err := ldptest.Listen(ldptest.Config{RouterID: id, Remote: remote, Enter: h.Do, Timeout: 5 * time.Minute})
	l.Must(err)
	s.Cleanup(peer.Close)
	return peer
}

// exchange opens the peers' sessions. Each sends n Mappings and expects n. It returns the time from the
// last session's first KeepAlive until a Withdraw that trails each peer's Mappings has been answered.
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
			return conn.Send(regarding(ldptest.Mapping(1<<31, 16), pw.KindWithdraw, 0))
		})
		group.Go(func() error {
			mappings, released := 0, false
			return conn.Each(func(m *pw.Message) bool {
				if released = released || m.Kind == pw.KindRelease; m.Kind == pw.KindMapping {
					mappings++
				}
				return mappings < n || !released
			})
		})
	}
	l.Must(group.Wait())
	return time.Since(start)
}

// megabytes returns the proportional set size of a host's processes with the given name.
func megabytes(l *lab.Lab, h *lab.Host, name string) (total float64) {
	namespace, err := os.Stat(h.Path())
	l.Must(err)
	dirs, err := filepath.Glob("/proc/[0-9]*")
	l.Must(err)
	for _, dir := range dirs {
		// A process that has ended meanwhile is not one of ours.
		its, _ := os.Stat(dir + "/ns/net")
		comm, _ := os.ReadFile(dir + "/comm")
		if its == nil || !os.SameFile(its, namespace) || strings.TrimSpace(string(comm)) != name {
			continue
		}
		rollup, err := os.ReadFile(dir + "/smaps_rollup")
		l.Must(err)
		_, rest, _ := strings.Cut(string(rollup), "Pss:")
		kB, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
		l.Must(err)
		total += kB * 1024 / 1e6
	}
	if total == 0 {
		l.Must(fmt.Errorf("%s runs no %s", h.Name, name))
	}
	return total
}

// bindWithFRR has FRR's ldpd bind n pseudowires with one scripted peer.
func bindWithFRR(s *scope, l *lab.Lab, n int) (time.Duration, float64) {
	nstest.NeedTool(s, lab.FRRDir+"/ldpd")
	h := l.Router("frr", lab.ID(2))
	peer := scripted(s, l, lab.ID(11), h.ID, h)
	var text strings.Builder
	fmt.Fprintf(&text, "mpls ldp\n router-id %v\n address-family ipv4\n  discovery transport-address %[1]v\nl2vpn v type vpls\n", h.ID)
	for id := 1; id <= n; id++ {
		fmt.Fprintf(&text, " member pseudowire mpw%d\n  neighbor lsr-id %v\n  pw-id %[1]d\n", id, lab.ID(11))
	}
	h.FRR(lab.FRRConfig{LDP: text.String()})
	return exchange(l, n, peer), megabytes(l, h, "ldpd")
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

func relayAlone(s *scope, l *lab.Lab, n int) (took, slowestStatus time.Duration, memory float64) {
	pe := l.PE("s", lab.ID(2), lab.West)
	spe := wireSPE(s, l, machines{pe}, n)
	pe.Start()
	spe.provision(s)
	took, slowestStatus = spe.relay(s)
	return took, slowestStatus, megabytes(l, pe.Host, "mspw")
}

func (f figures) addAlone(b *testing.B) {
	inLabs(b, 5, func(s *scope, l *lab.Lab) {
		took, _, memory := relayAlone(s, l, manySwitches)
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
	f := figures{}
	for b.Loop() {
		f.addAlone(b)
		inLabs(b, 3, func(s *scope, l *lab.Lab) {
			pe, neighbour := l.PE("s", lab.ID(2), lab.West), l.PE("n", lab.ID(1), lab.West)
			l.Connect(pe, neighbour)
			spe := wireSPE(s, l, machines{pe}, 10*manySwitches)
			l.Start()
			l.AddPeers("--bfd 50ms")
			l.WaitPeers()
			spe.provision(s)
			took, slowestStatus := spe.relay(s)
			f.add("large-ms", milliseconds(took))
			f.add("large-MB", megabytes(l, pe.Host, "mspw"))
			f.add("slowest-status-ms", milliseconds(slowestStatus))
			f.add("neighbour-drops", float64(strings.Count(neighbour.Log(), "peer is down")))
		})
	}
	f.add("time-ratio", f.median("large-ms")/f.median("mspw-ms"))
	f.add("memory-ratio", f.median("large-MB")/f.median("mspw-MB"))
	f.report(b)
}

// BenchmarkRestartAndIdle kills and starts an S-PE with many switches under traffic, after watching it do nothing.
func BenchmarkRestartAndIdle(b *testing.B) {
	const idle = 20 * time.Second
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
			before := cpuTime(l, pe)
			time.Sleep(idle) // it is the span that is measured
			f.add("idle-%-of-a-core", 100*float64(cpuTime(l, pe)-before)/float64(idle))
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

// cpuTime returns how long a daemon's threads have run.
func cpuTime(l *lab.Lab, pe *lab.PE) (total time.Duration) {
	files, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", pe.PID()))
	l.Must(err)
	for _, file := range files {
		text, err := os.ReadFile(file)
		l.Must(err)
		ran, err := strconv.ParseInt(strings.Fields(string(text))[0], 10, 64)
		l.Must(err)
		total += time.Duration(ran)
	}
	return total
}
