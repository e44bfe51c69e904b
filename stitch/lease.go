package stitch

import (
	"math"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// sinceBoot reads the clock that the programs use. It cannot be set, and it runs on during a suspend.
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
	p.setLease(uint64(now)+uint64(max(time.Until(until), 0)), false)
}

// ServeAlways lets the attachment circuits forward, also after the process has ended.
func (p *Plane) ServeAlways() { p.setLease(math.MaxUint64, false) }

// StandBy stops the attachment circuits, and holds their ports down so that the customer's
// switch forgets them, until Serve or ServeAlways. Swaps forward regardless.
func (p *Plane) StandBy() { p.setLease(0, true) }

func (p *Plane) setLease(until uint64, standby bool) {
	if !p.lockOpen() {
		return
	}
	defer p.unlockOpen()
	atomic.StoreUint64(&p.tables.settings.Lease, until)
	flag := flagIf[uint32](standby, 1)
	previous := atomic.SwapUint32(&p.tables.settings.Standby, flag)
	p.migration.setLease(until, flag)
	if previous != flag {
		p.host.refresh()
	}
}
