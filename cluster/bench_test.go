package cluster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"
)

const benchRecords, benchSize = 100_000, 150

func heap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkDisk is the baseline: the same bytes, written once and synced.
func BenchmarkDisk(b *testing.B) {
	data := make([]byte, benchRecords*benchSize)
	for b.Loop() {
		f, err := os.Create(filepath.Join(b.TempDir(), "data"))
		must(b, err)
		_, err = f.Write(data)
		must(b, errors.Join(err, f.Sync(), f.Close()))
	}
}

// BenchmarkCommit writes 100,000 records to a new cluster at once.
func BenchmarkCommit(b *testing.B) {
	changes := bulk(benchRecords, benchSize, 0)
	for _, n := range []int{1, 3} {
		b.Run(fmt.Sprint("members=", n), func(b *testing.B) {
			for b.Loop() {
				b.StopTimer()
				g := form(b, n, defaultTimers)
				_, term := g.leader()
				before := heap()
				b.StartTimer()
				must(b, term.Commit(changes)())
				b.StopTimer()
				if n == 1 {
					b.ReportMetric((heap()-before)/benchRecords, "B/record")
				}
				for _, m := range g {
					m.crash()
					m.received, m.fsm.records = nil, tables{}
				}
				b.StartTimer()
			}
		})
	}
}

// BenchmarkOpen lasts until the first Term.
func BenchmarkOpen(b *testing.B) {
	full := start(b, Config{}, defaultTimers)
	must(b, full.lead().Commit(bulk(benchRecords, benchSize, 0))())
	full.crash()
	for name, dir := range map[string]func() string{"empty": b.TempDir, "full": func() string { return full.cfg.Dir }} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				c, err := Open(Config{Dir: dir(), RouterID: routerID})
				must(b, err)
				<-c.Events()
				must(b, c.Close())
			}
		})
	}
}

// BenchmarkTakeover lasts from a leader's going to its successor's Term.
func BenchmarkTakeover(b *testing.B) {
	for _, how := range []string{"silent", "step-down"} {
		b.Run(how, func(b *testing.B) {
			g := form(b, 3, defaultTimers)
			var gaps []time.Duration
			for b.Loop() {
				old, _ := g.leader()
				gone, heal := time.Now(), func() {}
				if how == "silent" {
					heal = old.cut()
				} else {
					must(b, old.StepDown(b.Context()))
				}
				next, _ := g.without(old).leader()
				gaps = append(gaps, next.began.Sub(gone))
				heal()
				change := put(1, gone.String())
				g.commit(change)
				g.hold(state{}.apply(change))
			}
			slices.Sort(gaps)
			b.ReportMetric(float64(gaps[len(gaps)/2]), "ns/op")
			b.ReportMetric(float64(gaps[len(gaps)-1]), "worst-ns")
		})
	}
}

// BenchmarkBusy commits 100,000 records again and again, and counts the Terms that it costs.
func BenchmarkBusy(b *testing.B) {
	g, changes := form(b, 3, defaultTimers), bulk(benchRecords, benchSize, 0)
	var lost float64
	for b.Loop() {
		if _, term := g.leader(); term.Commit(changes)() != nil {
			lost++
		}
	}
	b.ReportMetric(lost, "elections")
}
