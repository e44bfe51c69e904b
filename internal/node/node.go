package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"log/slog"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/web"
	"github.com/mspw/mspw/stitch"
)

// startWait is the longest that a member of a cluster holds up the machine's boot. The others may be booting too.
const startWait = 2 * time.Second

// node is one member of a PE.
type node struct {
	Config
	started  time.Time
	cluster  *cluster.Cluster
	plane    *stitch.Plane // A witness has none.
	floating *floatingAddress
	arp      *arpListener // Only a member that may serve beside others has one.
	events   *events
	stale    staleView
	profiles profiles
	watchdog <-chan time.Time

	settings       atomic.Pointer[report.Settings] // These are in force, in place of those in Config.
	leader         atomic.Pointer[leader]          // It is nil unless this member leads.
	caughtUp       atomic.Bool                     // This member's kernel matches the records.
	stoppedServing atomic.Pointer[error]           // It says why this member's term ended, until there is another leader.
	ledLast        atomic.Bool                     // No other member has led since this one did.
}

// errSuperseded makes Run start the member again, with the empty directory that it now has.
var errSuperseded = errors.New("superseded")

// Run runs the daemon until ctx ends. Forwarding goes on after it.
func Run(ctx context.Context, c Config) error {
	// BFD and the lease must not queue behind a busy event loop and the collector.
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	useHugePages()
	paceCollector()
	if err := c.checkRouterID(); err != nil {
		return err
	}
	if c.Started == nil {
		c.Started = func() {}
	}
	c.Started = sync.OnceFunc(c.Started)
	var watchdog <-chan time.Time
	if c.WatchdogInterval > 0 {
		watchdog = time.Tick(c.WatchdogInterval)
	}
	for {
		n := &node{Config: c, started: time.Now(), events: newEvents(c.Log), watchdog: watchdog}
		n.settings.Store(c.ownSettings())
		if err := n.runMember(ctx); !errors.Is(err, errSuperseded) {
			return err
		}
	}
}

// openDataPlane opens what a member needs in order to serve, and returns a function that closes it.
func (n *node) openDataPlane() (closeAll func(), err error) {
	if n.Witness {
		return func() {}, nil
	}
	n.floating, err = newFloatingAddress(n.Config)
	if err != nil {
		return nil, err
	}
	clustered := n.ClusterAddress.IsValid()
	n.plane, err = stitch.Open(stitch.Config{
		RouterID: n.RouterID, Backend: n.Dataplane, CoreInterfaces: n.CoreInterfaces, Log: n.Log,
		Labels: n.Labels, PopLabels: n.PopLabels, KeepLabels: clustered,
	})
	if err != nil {
		return nil, err
	}
	if clustered {
		n.arp, err = listenForARP(n.RouterID.Addr())
		if err != nil {
			return nil, errors.Join(err, n.plane.Close())
		}
	}
	return func() {
		if n.arp != nil {
			_ = n.arp.socket.Close()
		}
		_ = n.plane.Close()
	}, nil
}

func (n *node) runMember(ctx context.Context) error {
	c := n.Config
	socket, err := api.Listen(c.Socket)
	if errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("%w: run as root, or give a --socket that this user may make", err)
	}
	if err != nil {
		return err
	}
	defer socket.Close()
	var monitoring net.Listener
	if c.HTTP != "" {
		monitoring, err = c.HTTP.Listen()
		if err != nil {
			return err
		}
		defer monitoring.Close()
	}
	closeDataPlane, err := n.openDataPlane()
	if err != nil {
		return err
	}
	defer closeDataPlane()
	n.cluster, err = openCluster(c)
	if err != nil {
		return err
	}
	site := web.New(n)
	stopAPI := n.serve(socket, api.Handler(n), 0)
	defer stopAPI()
	stopMemberAPI := n.serve(n.cluster.Listener(), site.MemberHandler(api.MemberHandler(n)), 0)
	defer stopMemberAPI()
	if monitoring != nil {
		stopMonitoring := n.serve(monitoring, site.Handler(), web.ClientTimeout)
		defer stopMonitoring()
		c.Log.Info("serving metrics and the status page", "address", monitoring.Addr().String())
	}
	c.Log.Info("started", "router_id", c.RouterID, "dataplane", n.dataplaneName(), "socket", c.Socket)
	if c.ClusterAddress.IsValid() {
		waited := time.AfterFunc(startWait, c.Started)
		defer waited.Stop()
	}
	return n.runUntilStopped(ctx)
}

func (n *node) runUntilStopped(ctx context.Context) (err error) {
	// The loop outlasts the cluster, which hands over the leadership as it closes.
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	failed := make(chan error, 1)
	go func() { failed <- n.run(running) }()
	var sharing sync.WaitGroup
	sharing.Go(func() { n.share(running) })
	superseded := false
	select {
	case err = <-failed:
		failed <- nil
	case <-n.cluster.Superseded():
		superseded = true
	case <-ctx.Done():
	}
	err = errors.Join(err, n.cluster.Close())
	stop()
	sharing.Wait()
	err = errors.Join(err, <-failed)
	if err != nil || !superseded {
		return err
	}
	n.standBy()
	folder, err := n.cluster.SetAside()
	if err != nil {
		return fmt.Errorf("another cluster has this member's address and router ID, and this member's own data cannot be set aside: %w", err)
	}
	n.Log.Warn("this member had formed a cluster of its own, and now rejoins the one that it belongs to", "own_data", folder)
	return errSuperseded
}

func openCluster(c Config) (*cluster.Cluster, error) {
	config := cluster.Config{
		Dir: c.DataDir, RouterID: c.RouterID.Addr(), Name: c.MemberName, Address: c.ClusterAddress, Log: c.Log,
		Join: c.Join, Expect: c.BootstrapExpect, Witness: c.Witness, Hold: c.hold(), RecordFormat: cluster.Format(record.LatestFormat),
	}
	if c.ClusterKeyFile != "" {
		secrets, err := cluster.ReadSecretsFile(c.ClusterKeyFile)
		if err != nil {
			return nil, err
		}
		config.Secret = secrets[0]
		if len(secrets) > 1 {
			config.OldSecret = secrets[1]
		}
	}
	return cluster.Open(config)
}

// serve serves HTTP until the function that it returns is called. A timeout that is not zero bounds each request.
func (n *node) serve(listener net.Listener, handler http.Handler, timeout time.Duration) (stop func()) {
	server := &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, ReadTimeout: timeout, WriteTimeout: timeout, IdleTimeout: time.Minute,
		MaxHeaderBytes: 64 << 10, ErrorLog: slog.NewLogLogger(n.Log.Handler(), slog.LevelWarn),
	}
	go func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) && !errors.Is(err, net.ErrClosed) {
			n.Log.Error("an HTTP server has stopped", "address", listener.Addr().String(), "error", err)
		}
	}()
	return func() { _ = server.Close() } // Event streams never end, so we cannot wait for them.
}

// run follows the records, and leads whenever it is this member's turn.
func (n *node) run(ctx context.Context) error {
	if n.Witness {
		return n.witness(ctx)
	}
	if !n.cluster.OnlyVoter() {
		n.standBy()
	}
	var mirror *pe.Mirror
	for {
		event, ok := n.nextEvent(ctx)
		var err error
		switch {
		case !ok:
			return nil
		case event.Term != nil:
			err = n.lead(ctx, event)
		case event.Records != nil:
			mirror, err = n.replace(event)
		default:
			err = n.follow(mirror, event)
		}
		if err != nil {
			return err
		}
	}
}

// nextEvent waits for the cluster, and feeds the watchdog meanwhile. It reports false when ctx ends.
func (n *node) nextEvent(ctx context.Context) (cluster.Event, bool) {
	for {
		select {
		case <-ctx.Done():
			return cluster.Event{}, false
		case <-n.watchdog:
			n.FeedWatchdog()
		case event := <-n.cluster.Events():
			n.stale.forget()
			return event, true
		}
	}
}

func (n *node) announceReady() {
	n.caughtUp.Store(true)
	n.stoppedServing.Store(nil)
	n.Started()
}

func changes(records iter.Seq2[cluster.Key, []byte]) iter.Seq[record.Change] {
	return func(yield func(record.Change) bool) {
		for key, value := range records {
			if !yield(change(key, value)) {
				return
			}
		}
	}
}

func change(key cluster.Key, value []byte) record.Change {
	return record.Change{Table: record.Table(key.Table), ID: record.ID(key.ID), Value: value}
}

// entries returns what the whole of the records asks of the data plane.
func entries(mirror *pe.Mirror, records iter.Seq2[cluster.Key, []byte]) (*pw.Forwarding, error) {
	var f pw.Forwarding
	for c := range changes(records) {
		if _, err := mirror.Apply(&f, c, nil); err != nil {
			return nil, fmt.Errorf("read the records: %w", err)
		}
	}
	return &f, nil
}

// replace makes a follower's kernel match the whole of the records.
func (n *node) replace(event cluster.Event) (*pe.Mirror, error) {
	if _, err := n.followSettings(event); err != nil {
		return nil, err
	}
	mirror := pe.NewMirror(n.settings.Load().AS)
	f, err := entries(mirror, event.Records)
	if err != nil {
		return nil, err
	}
	if !n.cluster.OnlyVoter() {
		n.standBy()
	}
	n.plane.SetTunnels(mirror.Tunnels())
	n.replaceEntries(f)
	n.forgetMACs()
	n.announceReady()
	return mirror, nil
}

// follow applies the leader's commits, as one batch with each record's net change.
func (n *node) follow(mirror *pe.Mirror, event cluster.Event) error {
	tunnelsChanged, err := n.followSettings(event)
	if err != nil {
		return err
	}
	mirror.SetAS(n.settings.Load().AS)
	committed := event.Changes
	latest := make(map[cluster.Key][]byte, len(committed))
	for _, c := range committed {
		latest[c.Key] = c.Value
	}
	var f pw.Forwarding
	for _, c := range committed {
		value, first := latest[c.Key]
		if !first {
			continue
		}
		delete(latest, c.Key)
		changed, err := mirror.Apply(&f, change(c.Key, value), c.Old)
		if err != nil {
			return fmt.Errorf("read the records: %w", err)
		}
		tunnelsChanged = tunnelsChanged || changed
	}
	if tunnelsChanged {
		n.plane.SetTunnels(mirror.Tunnels())
	}
	n.apply(&f)
	return nil
}

func (n *node) apply(f *pw.Forwarding) {
	if !f.Empty() {
		n.logRefusal(n.plane.Apply(f))
	}
}

// logRefusal logs entries that the data plane cannot take at all. It retries the others by itself.
func (n *node) logRefusal(err error) {
	if err != nil {
		n.Log.Error("the data plane refused entries", "error", err)
	}
}
