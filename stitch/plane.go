package stitch

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

var errClosed = errors.New("the data plane is closed")

// Plane is the data plane of one network namespace. Any goroutine may call its methods.
type Plane struct {
	cfg      Config
	kernel   *kernel
	tables   *tables
	peers    *peers
	circuits *circuits
	labels   *labels
	macs     *macs
	host     *host
	watcher  *watcher
	prober   *prober
	steering *steering
	nextHops routeCache
	rerouted signal
	adopted  []pw.Circuit

	migration      *migration
	foundOldTables bool // Open found tables of another layout

	probes     chan Probe
	probesLost atomic.Uint64

	stateMu sync.Mutex // serialises the writers of state
	state   atomic.Pointer[State]
	changed signal

	open      sync.RWMutex // read-locked while a method uses the tables, which Close unmaps
	closed    bool
	done      chan struct{}
	interrupt cleanup // closes the sockets that the workers block on
	workers   sync.WaitGroup
	cleanup   cleanup
}

// Backend returns the back end in use, which is never Auto.
func (p *Plane) Backend() Backend { return p.cfg.Backend }

// Adopted returns the circuits that Open found in the kernel. They show which paths were really in use.
func (p *Plane) Adopted() []pw.Circuit { return p.adopted }

// RanBefore reports whether Open found the tables of an earlier run in the kernel.
func (p *Plane) RanBefore() bool { return p.tables.adopted }

// Close releases the data plane. The kernel goes on forwarding.
func (p *Plane) Close() error {
	p.open.Lock()
	defer p.open.Unlock()
	if !p.closed {
		p.closed = true
		close(p.done)
		p.interrupt.run()
		p.workers.Wait()
		p.cleanup.run()
	}
	return nil
}

// lockOpen keeps Close waiting until unlockOpen. If the plane is already closed, it takes no lock and returns false.
func (p *Plane) lockOpen() bool {
	p.open.RLock()
	if p.closed {
		p.open.RUnlock()
		return false
	}
	return true
}

func (p *Plane) unlockOpen() { p.open.RUnlock() }

// SetTunnels replaces the set of tunnels. On return, State has them.
// A tunnel that an earlier run left stays until Replace, even if it is not in the set.
func (p *Plane) SetTunnels(tunnels []pw.Tunnel) {
	if !p.lockOpen() {
		return
	}
	defer p.unlockOpen()
	p.host.setTunnels(tunnels)
}

// Apply makes a batch of changes. Entries may come before their tunnels and ports, and work
// whenever those do. A batch of only Circuits and Detached does not wait for other batches.
//
// A Swap, End or EchoEntry that is not installed is in State.Failed until it is. The error is about entries
// that are invalid or past the tables' limits; the rest of the batch is applied all the same.
func (p *Plane) Apply(f *pw.Forwarding) error {
	if !p.lockOpen() {
		return errClosed
	}
	defer p.unlockOpen()
	return p.apply(f, false)
}

// Replace installs the whole wanted state and removes whatever else is ours,
// without disturbing the entries that stay. If Open found another version's
// tables, the first call also moves forwarding off them, so SetTunnels must come before it.
func (p *Plane) Replace(f *pw.Forwarding) error {
	if !p.lockOpen() {
		return errClosed
	}
	defer p.unlockOpen()
	err := p.apply(f, true)
	if p.foundOldTables {
		p.migration.finish.Do(func() { err = errors.Join(err, p.finishMigration()) })
		p.prober.resume()
	}
	return err
}

func (p *Plane) apply(f *pw.Forwarding, replaceAll bool) error {
	var errs errorSummary
	needsBefore := p.circuits.needsVersion.Load()
	for _, at := range f.Detached {
		p.circuits.detach(at)
	}
	if replaceAll || len(f.Unbound)+len(f.Swaps)+len(f.Ends)+len(f.Echoes) > 0 {
		p.labels.apply(f, replaceAll, &errs)
	}
	for i := range f.Circuits {
		c := &f.Circuits[i]
		if err := p.circuits.set(c); err != nil {
			p.circuits.detach(c.Attachment) // its old label may soon be another customer's
			errs.add(fmt.Errorf("%s: %w", c.Attachment, err))
		}
	}
	if replaceAll {
		p.circuits.keepOnly(f.Circuits)
	}
	errs.add(p.circuits.freeUnused())
	if replaceAll {
		p.host.removeAdoptedTunnels()
	} else if p.circuits.needsVersion.Load() != needsBefore {
		p.host.refresh()
	}
	return errs.err()
}

// errorSummary keeps the first of many errors, and counts them all.
type errorSummary struct {
	first error
	count int
}

func (s *errorSummary) add(err error) {
	if err == nil {
		return
	}
	s.count++
	if s.count == 1 {
		s.first = err
	}
}

func (s *errorSummary) err() error {
	if s.count > 1 {
		return fmt.Errorf("%w (and %d more)", s.first, s.count-1)
	}
	return s.first
}

// Changed receives a value after State has changed, once for any number of changes.
func (p *Plane) Changed() <-chan struct{} { return p.changed }

// State returns the latest snapshot, without waiting.
func (p *Plane) State() State { return *p.state.Load() }

// publish lets edit change a copy of the state; edit reports whether it did.
func (p *Plane) publish(edit func(*State) bool) {
	p.stateMu.Lock()
	defer p.stateMu.Unlock()
	next := p.State()
	changed := edit(&next)
	if changed {
		p.state.Store(&next)
		p.changed.raise()
	}
}

func (p *Plane) publishFailed(failed map[pw.Label]string) {
	p.publish(func(s *State) bool {
		s.Failed = failed
		return true
	})
}

// NextHops returns the gateways of the kernel's IP route to an address, or the address itself if it is on a link of ours.
// After a gateway that is a peer under an address that the peer has not announced comes that peer's LSR ID.
// The answer is cached until State.Routes grows, and must not be changed.
func (p *Plane) NextHops(to netip.Addr) []netip.Addr {
	if !p.lockOpen() {
		return nil
	}
	defer p.unlockOpen()
	return p.nextHops.get(to.Unmap())
}

// Counters returns an attachment circuit's traffic since the circuit was added. Restarts do not reset it.
func (p *Plane) Counters(at pw.Attachment) (pw.Counters, error) {
	if !p.lockOpen() {
		return pw.Counters{}, errClosed
	}
	defer p.unlockOpen()
	return p.migration.counters(p.circuits, at)
}

// LastFragment returns when the last fragment (RFC 4623) for an attachment circuit was dropped. It is zero if none has come.
func (p *Plane) LastFragment(at pw.Attachment) time.Time {
	if !p.lockOpen() {
		return time.Time{}
	}
	defer p.unlockOpen()
	var last time.Duration
	p.circuits.withEntry(at, func(entry *bpfCircuit) { last = time.Duration(atomic.LoadUint64(&entry.LastFragment)) })
	if last == 0 {
		return time.Time{}
	}
	return time.Now().Add(last - sinceBoot())
}

var dropNames = [bpfDropDROP_REASONS]string{
	bpfDropDROP_MALFORMED:      "malformed",
	bpfDropDROP_UNKNOWN_LABEL:  "unknown_label",
	bpfDropDROP_SPOOFED_LABEL:  "spoofed_label",
	bpfDropDROP_NO_TUNNEL:      "no_tunnel",
	bpfDropDROP_NO_CIRCUIT:     "no_circuit",
	bpfDropDROP_NO_PATH:        "no_path",
	bpfDropDROP_NO_PORT:        "no_port",
	bpfDropDROP_NOT_LEADER:     "not_leader",
	bpfDropDROP_TOO_BIG:        "too_big",
	bpfDropDROP_OUT_OF_ORDER:   "out_of_order",
	bpfDropDROP_STRAY_PROBE:    "stray_probe",
	bpfDropDROP_PROBE_LIMIT:    "probe_limit",
	bpfDropDROP_REWRITE_FAILED: "rewrite_failed",
	bpfDropDROP_FRAGMENT:       "fragment",
	bpfDropDROP_HOST_FRAME:     "host_frame",
	bpfDropDROP_PAUSE:          "pause",
}

// Drops returns how many packets have been dropped, by reason.
func (p *Plane) Drops() map[string]uint64 {
	if !p.lockOpen() {
		return nil
	}
	defer p.unlockOpen()
	drops := map[string]uint64{dropNames[bpfDropDROP_PROBE_LIMIT]: p.probesLost.Load()}
	for reason, name := range dropNames {
		count, err := p.migration.drops(p.tables.table(bpfMapMspwDrops), reason)
		if err != nil {
			p.cfg.Log.Warn("cannot read a drop counter", "reason", name, "error", err)
		}
		drops[name] += count
	}
	return drops
}
