package e2e

import (
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
)

// BenchmarkFailover measures the longer of the two directions' outages when the active path's first S-PE goes silent.
func BenchmarkFailover(b *testing.B) {
	const failures = 9
	nstest.NeedRoot(b)
	n := lab.New(b, lab.Options{Binary: binary, Dataplane: dataplane}).TwoAS(lab.Direct)
	protected(n, "--bfd 10ms")
	var gaps []time.Duration
	for b.Loop() {
		for range failures {
			primary, _ := n.WaitProtected("acme")
			silent := n.ByID(primary.Hops[0])
			gaps = append(gaps, across(n, silent.Isolate).LongestGap)
			silent.Reconnect()
			n.WaitPeers()
		}
	}
	slices.Sort(gaps)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(gaps[len(gaps)/2].Seconds()*1e3, "median-ms")
	b.ReportMetric(gaps[len(gaps)-1].Seconds()*1e3, "worst-ms")
}
