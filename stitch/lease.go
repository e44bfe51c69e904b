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

// Renew lets the attachment circuits forward until then. The programs check the time themselves, so the
// circuits stop also if the process is frozen or dead. It changes only the lease, and never waits for the ports.
func (p *Plane) Renew(until time.Time) {
	// The clock is read first, so that a pause here shortens the lease.
	now := sinceBoot()
	p.setLease(uint64(now) + uint64(max(time.Until(until), 0)))
}

// RenewForever is Renew with a lease that never ends, not even with the process.
func (p *Plane) RenewForever() { p.setLease(math.MaxUint64) }

// RaisePorts ends standby and brings up the ports that it held down, which may take long. It leaves the lease as it is.
func (p *Plane) RaisePorts() { p.setStandby(false) }

// Serve is Renew followed by RaisePorts. It is cheap to repeat.
func (p *Plane) Serve(until time.Time) {
	p.Renew(until)
	p.RaisePorts()
}

// ServeAlways is RenewForever followed by RaisePorts.
func (p *Plane) ServeAlways() {
	p.RenewForever()
	p.RaisePorts()
}

// StandBy ends the lease, and holds the circuits' ports down until RaisePorts, so that the customer's switch forgets them.
// A port without a carrier stays up until it has one. The ports of CheckPorts stay up in any case. Swaps forward regardless.
func (p *Plane) StandBy() {
	p.setLease(0)
	p.setStandby(true)
}

func (p *Plane) setLease(until uint64) {
	if !p.lockOpen() {
		return
	}
	defer p.unlockOpen()
	atomic.StoreUint64(&p.tables.settings.Lease, until)
	p.migration.setLease(until)
}

func (p *Plane) setStandby(standby bool) {
	if !p.lockOpen() {
		return
	}
	defer p.unlockOpen()
	flag := flagIf[uint32](standby, 1)
	previous := atomic.SwapUint32(&p.tables.settings.Standby, flag)
	p.migration.setOldSetting("standby", uint64(flag))
	if previous != flag {
		p.host.refresh()
	}
}

func (t *tables) hasLease() bool  { return uint64(sinceBoot()) < atomic.LoadUint64(&t.settings.Lease) }
func (t *tables) onStandby() bool { return atomic.LoadUint32(&t.settings.Standby) != 0 }
