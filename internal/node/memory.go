package node

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"golang.org/x/sys/unix"
)

// The heap may grow by half of what is live, and by minHeadroom at least, before it is
// collected. Go's own rule collects a small heap too often and lets a large one double.
const minHeadroom = 32 << 20

// paceCollector sets the collector's pace anew after each collection, unless the operator has set it.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	const smallest = 4 << 20 // This is Go's smallest heap goal, which the percentage scales too.
	debug.SetGCPercent(int(max(50, 100*minHeadroom/max(sample[0].Value.Uint64(), smallest))))
	runtime.AddCleanup(new([64]byte), func(struct{}) { paceCollector() }, struct{}{})
}

// useHugePages asks for huge pages under the heap, where the kernel gives
// them only on request. In a virtual machine, page faults are otherwise 40% of a burst's work.
// Go has no call for it, but it keeps the mapping of a buffer that has been freed.
func useHugePages() {
	var machine unix.Sysinfo_t
	if err := unix.Sysinfo(&machine); err != nil {
		return
	}
	size := int(min(machine.Totalram*uint64(machine.Unit)/8, 1800<<20))
	// Go dies if it is refused address space, so this asks first, and for plenty.
	room, err := unix.Mmap(-1, 0, 4*size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return
	}
	if err := unix.Munmap(room); err != nil {
		return
	}
	_ = unix.Madvise(make([]byte, size), unix.MADV_HUGEPAGE) // It is only advice.
	debug.FreeOSMemory()
}
