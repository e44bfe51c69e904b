package stitch

import (
	"math"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// sinceBoot reads the programs' clock, which nobody can set and which counts a suspend.
func sinceBoot() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // it fails only for an unknown clock
	return time.Duration(now.Nano())
}

// Serve lets the attachment circuits forward until then. The programs check the time
// themselves, so the circuits stop also if the process is frozen or dead. It is cheap to renew.
func (p *Plane) Serve(until time.Time) {
	// The clock is read first, so that a pause here shortens the lease.
	now := sinceBoot()
	p.lease(uint64(now)+uint64(max(time.Until(until), 0)), false)
}

// ServeAlways lets the attachment circuits forward, also after the process has ended.
func (p *Plane) ServeAlways() { p.lease(math.MaxUint64, false) }

// StandBy stops the attachment circuits, and holds their ports down so that the customer's
// switch forgets them, until Serve or ServeAlways. Swaps forward regardless.
func (p *Plane) StandBy() { p.lease(0, true) }

func (p *Plane) lease(until uint64, standby bool) {
	if !p.enter() {
		return
	}
	defer p.leave()
	atomic.StoreUint64(&p.tables.settings.Lease, until)
	if flag := when[uint32](standby, 1); atomic.SwapUint32(&p.tables.settings.Standby, flag) != flag {
		p.host.refresh()
	}
}
