package node

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// The heap may grow by half of what is live, and by minHeadroom at least, before it is
	// collected. Go's own rule collects a small heap too often and lets a large one double.
	minHeadroom = 32 << 20

	// After so many records, and a pause, the garbage goes back to the kernel.
	trimRecords = 20_000
	trimPause   = 500 * time.Millisecond
)

// paceCollector sets the collector's pace anew after each collection, unless the operator has set it.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	const smallest = 4 << 20 // Go's least heap goal, which the percentage scales too
	debug.SetGCPercent(int(max(50, 100*minHeadroom/max(sample[0].Value.Uint64(), smallest))))
	runtime.AddCleanup(new([64]byte), func(struct{}) { paceCollector() }, struct{}{})
}

// trimmer returns memory after a burst of work. An idle process would keep it for minutes.
type trimmer struct {
	records int
	timer   *time.Timer
}

func (t *trimmer) worked(records int) {
	pending := t.timer != nil && t.timer.Stop()
	if t.records += records; pending || t.records >= trimRecords {
		t.records, t.timer = 0, time.AfterFunc(trimPause, debug.FreeOSMemory)
	}
}
