package stitch

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf/ringbuf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	needPrivileges = "run as root, or with CAP_NET_ADMIN, CAP_NET_RAW and CAP_SYS_ADMIN"
	// lockName is an abstract socket name. Such names are local to a network namespace.
	lockName = "@mspw/dataplane"
	// lockWait gives a daemon that has just been killed time to release the lock.
	lockWait = 2 * time.Second
)

// Open takes over the data plane of the calling thread's network namespace. It adopts what an
// earlier run left, and changes no forwarding. Circuits that are not adopted wait for Serve or ServeAlways.
//
// If the eBPF tables that it finds are another version's, they go on forwarding unchanged until the
// first Replace. Until then, changes go into new tables, and only the lease takes effect at once.
func Open(cfg Config) (_ *Plane, err error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	p := &Plane{cfg: cfg, done: make(chan struct{}), changed: newSignal(), rerouted: newSignal(), probes: make(chan Probe, probeQueue)}
	p.state.Store(&State{})
	defer func() {
		if err != nil {
			_ = p.Close()
		}
	}()
	if p.kernel, err = openKernel(cfg.Backend != EBPF, &p.cleanup); err != nil {
		return nil, err
	}
	switch {
	case p.kernel.mpls == nil && cfg.Backend == Kernel:
		return nil, errors.New("this kernel has no AF_MPLS: load the module mpls_router, or use the ebpf data plane")
	case p.kernel.mpls == nil:
		p.cfg.Backend = EBPF
	case cfg.Backend == Auto:
		p.cfg.Backend = Kernel
	}
	// Subscribe before reading the kernel's state, so that no change is missed.
	if p.watcher, err = watch(p.kernel.mpls); err != nil {
		return nil, err
	}
	p.interrupt = append(p.interrupt, p.watcher.socket.Close)
	if err := p.openRouting(); err != nil {
		return nil, err
	}
	p.steering = newSteering()
	if p.prober, err = openProber(p); err != nil {
		return nil, err
	}
	if err := p.adopt(); err != nil {
		return nil, err
	}
	ring, err := ringbuf.NewReader(p.tables.table(bpfMapMspwProbes))
	if err != nil {
		return nil, fmt.Errorf("open the probes' ring: %w", err)
	}
	p.interrupt = append(p.interrupt, func() { _ = ring.Close() })
	now := sinceBoot()
	p.workers.Go(func() { p.readProbes(ring, now) })
	p.workers.Go(func() { p.watcher.listen(p.done, p.tables.labels) })
	p.workers.Go(p.host.readPingAnswers)
	p.workers.Go(p.followHost)
	p.workers.Go(p.followLabels)
	p.workers.Go(p.followSteering)
	p.workers.Go(p.ageMACs)
	p.workers.Go(p.prober.run)
	if !p.foundOldTables {
		p.prober.resume()
	}
	p.cfg.Log.Debug("data plane open", "router_id", cfg.RouterID, "backend", p.cfg.Backend, "adopted", p.tables.adopted)
	return p, nil
}

func (c *Config) check() error {
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	if c.Backend > EBPF {
		return fmt.Errorf("there is no %s", c.Backend)
	}
	return checkPopLabels(c.PopLabels)
}

// adopt loads the programs and takes over what earlier runs have left.
func (p *Plane) adopt() error {
	h := &host{kernel: p.kernel, cfg: &p.cfg, publish: p.publish, rerouted: p.hopChanged}
	if err := h.readLinks(); err != nil {
		return err
	}
	found, err := findTables(h.kernel, h.links)
	if err != nil {
		return err
	}
	p.cleanup.add(found.close)
	if p.tables, err = openTables(found); err != nil {
		return err
	}
	p.cleanup.add(func() { _ = p.tables.Close() })
	p.migration = newMigration(found)
	p.foundOldTables = len(found.sets) > 0

	p.peers = adoptPeers(p.tables.tunnels)
	p.macs = adoptMACs(p.tables)
	if p.circuits, err = adoptCircuits(p.tables, p.peers, p.macs); err != nil {
		return err
	}
	p.labels = adoptLabels(p.tables, p.peers, p.circuits)
	p.labels.publish = p.publishFailed
	if !p.cfg.KeepLabels || !p.tables.adopted {
		// The kernel's table is left for start to raise.
		if err := p.labels.setSpace(newLabelSpace(p.cfg.Labels, p.cfg.PopLabels), nil); err != nil {
			return err
		}
	}
	h.tables = p.tables
	h.peers = p.peers
	h.circuits = p.circuits
	h.migration = p.migration
	h.migrating = p.foundOldTables
	p.host = h
	p.cleanup.add(h.closeTwins)
	if err := h.adopt(); err != nil {
		return err
	}
	if err := p.migration.importState(h); err != nil {
		return err
	}
	p.adopted = p.circuits.list()
	return p.start()
}

// hopChanged wakes the workers that follow the tunnels' next hops.
func (p *Plane) hopChanged() {
	p.rerouted.raise()
	p.prober.wake.raise()
}

// start configures the interfaces and the back end. During a migration, finishMigration does that later.
func (p *Plane) start() error {
	// The last run may have left AF_MPLS routes that this one will not keep up to date, or not yet.
	if p.cfg.Backend == EBPF || p.foundOldTables {
		for slot := range p.tables.tunnels {
			atomic.StoreUint32(&p.tables.tunnels[slot].Routed, 0)
		}
	}
	p.host.configureLinks()
	// The filter on lo holds the tables even if another program hides it.
	if err := p.host.ports[loopbackIndex].err; err != nil && !errors.As(err, new(hiddenError)) {
		return err
	}
	if p.cfg.Backend == Kernel {
		if err := p.kernel.mpls.growTable(p.labels.space.Load().highest()); err != nil {
			return err
		}
	}
	if p.foundOldTables {
		p.cfg.Log.Info("the kernel has eBPF tables of another layout, which forward until new ones are built")
		return nil
	}
	return p.startBackend()
}

// startBackend makes our AF_MPLS routes match the label table, or deletes them if eBPF swaps.
func (p *Plane) startBackend() error {
	switch {
	case p.cfg.Backend == Kernel:
		return p.labels.startRoutes(p.kernel.mpls, p.tables.tunnels, p.cfg.Log)
	case p.kernel.mpls != nil:
		return p.kernel.mpls.flush()
	}
	return nil
}

// cleanup is a list of functions that release resources. They run in reverse order.
type cleanup []func()

func (c *cleanup) add(f func()) { *c = append(*c, f) }

func (c *cleanup) run() {
	for _, f := range slices.Backward(*c) {
		f()
	}
}

// openKernel locks the namespace's data plane and opens the sockets.
func openKernel(loadMPLS bool, c *cleanup) (k *kernel, err error) {
	if err := checkPrivileges(); err != nil {
		return nil, err
	}
	lock, err := lockDataPlane()
	if err != nil {
		return nil, err
	}
	c.add(func() { _ = lock.Close() })
	k, err = openReader(loadMPLS, c)
	if err != nil {
		return nil, err
	}
	k.packets, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	c.add(func() { _ = unix.Close(k.packets) })
	k.announcements, err = openAnnouncementSocket(c)
	return k, err
}

// openReader opens what it takes to list interfaces and their classifiers. It takes no lock, so it works beside a daemon.
func openReader(loadMPLS bool, c *cleanup) (k *kernel, err error) {
	k = new(kernel)
	if k.netlink, err = openHandle(c); err != nil {
		return nil, err
	}
	if k.socket, err = openSocket(); err != nil {
		return nil, err
	}
	c.add(k.socket.close)
	if k.tcx, err = openTCX(c); err != nil {
		return nil, err
	}
	k.mpls, err = openMPLS(loadMPLS)
	if k.mpls != nil {
		c.add(k.mpls.close)
	}
	return k, err
}

func openHandle(c *cleanup) (*netlink.Handle, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open a netlink socket: %w", err)
	}
	c.add(handle.Close)
	return handle, handle.SetSocketTimeout(netlinkTimeout * time.Second)
}

// checkPrivileges requires CAP_SYS_ADMIN even at a first start, since a restart needs it to reopen the tables.
func checkPrivileges() error {
	const needed = 1<<unix.CAP_NET_ADMIN | 1<<unix.CAP_NET_RAW | 1<<unix.CAP_SYS_ADMIN
	var sets [2]unix.CapUserData
	if err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
		return fmt.Errorf("read the process's capabilities: %w", err)
	}
	if sets[0].Effective&needed != needed {
		return fmt.Errorf("open the data plane: %w: %s", os.ErrPermission, needPrivileges)
	}
	return nil
}

func lockDataPlane() (net.Conn, error) {
	deadline := time.Now().Add(lockWait)
	for {
		lock, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: lockName})
		switch {
		case err == nil:
			return lock, nil
		case !errors.Is(err, unix.EADDRINUSE):
			return nil, fmt.Errorf("lock the data plane: %w", err)
		case time.Now().After(deadline):
			return nil, errors.New("another mspw has the data plane of this network namespace: stop it first")
		}
		time.Sleep(lockWait / 100)
	}
}
