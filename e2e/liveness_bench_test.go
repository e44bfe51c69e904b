package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
)

// BenchmarkSilentFailure measures the longer of the two directions' outages when the active path fails and keeps its carrier.
func BenchmarkSilentFailure(b *testing.B) {
	for _, settings := range []struct{ name, peerFlags string }{{"default", ""}, {"echo 10ms", "--echo 10ms"}, {"bfd 10ms", "--bfd 10ms"}} {
		for _, failure := range []silentFailure{silentSPE, purgedSPE, brokenLSP} {
			b.Run(settings.name+"/"+failure.name, func(b *testing.B) { measureOutages(b, settings.peerFlags, failure) })
		}
	}
}

func measureOutages(b *testing.B, peerFlags string, failure silentFailure) {
	const failures = 9
	nstest.NeedRoot(b)
	d := wireDiamond(lab.New(b, lab.Options{Binary: binary, Dataplane: dataplane})).protect(peerFlags)
	var gaps []time.Duration
	for b.Loop() {
		for range failures {
			// Without this pause, every failure would come at about the same time after a probe.
			time.Sleep(rand.N(config.DefaultEcho))
			var repair func()
			tally := across(d.Network, func() {
				repair = failure.cause(d)
				waitOn(d.Network, ids(d.spare))
			})
			gaps = append(gaps, tally.LongestGap)
			repair()
			d.settle()
		}
	}
	slices.Sort(gaps)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(milliseconds(gaps[len(gaps)/2]), "median-ms")
	b.ReportMetric(milliseconds(gaps[len(gaps)-1]), "worst-ms")
}

// BenchmarkIdleEchoes measures the share of a core that a daemon uses with 100 peers, all with default settings.
// A veth delivers a packet on the sender's time, so the figure includes the answers of the peers' kernels.
func BenchmarkIdleEchoes(b *testing.B) {
	const peers = 100
	nstest.NeedRoot(b)
	l := lab.New(b, lab.Options{Binary: binary, Dataplane: dataplane})
	hub := l.PE("hub", lab.ID(peers+1), lab.West)
	lan := []lab.Machine{hub.Host}
	for i := range uint8(peers) {
		peer := l.PE(fmt.Sprint("p", i+1), lab.ID(i+1), lab.West)
		l.PlanPeers(hub, peer)
		lan = append(lan, peer.Host) // As plain hosts, they do not become each other's peers.
	}
	l.LAN("lan", lan...)
	for _, pe := range l.PEs() {
		pe.Start()
	}
	l.AddPeers()
	l.WaitEchoes()
	daemon := daemonOf(l, hub)
	time.Sleep(15 * time.Second) // A daemon is busier for a while after its sessions have come up.
	for b.Loop() {
		b.ReportMetric(daemon.load(20*time.Second), "idle-%core")
	}
	b.ReportMetric(0, "ns/op")
}
