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
	"github.com/mspw/mspw/internal/web"
	"github.com/mspw/mspw/stitch"
)

// node is one member of a PE.
type node struct {
	Config
	started  time.Time
	cluster  *cluster.Cluster
	plane    *stitch.Plane
	floating *floatingAddress
	events   *events
	stale    staleView

	leader   atomic.Pointer[leader] // It is nil unless this member leads.
	caughtUp atomic.Bool            // This member's kernel matches the records.
	ready    sync.Once
}

// Run runs the daemon until ctx ends. Forwarding goes on after it.
func Run(ctx context.Context, c Config) error {
	// BFD and the lease must not queue behind a busy event loop and the collector.
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 2)
	useHugePages()
	paceCollector()
	n := &node{Config: c, started: time.Now(), events: newEvents(c.Log)}

	if err := c.checkRouterID(); err != nil {
		return err
	}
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
	n.floating, err = newFloatingAddress(c)
	if err != nil {
		return err
	}
	n.plane, err = stitch.Open(stitch.Config{
		RouterID: c.RouterID, Backend: c.Dataplane, Labels: c.Labels, PopLabels: c.PopLabels, CoreInterfaces: c.CoreInterfaces, Log: c.Log,
	})
	if err != nil {
		return err
	}
	defer n.plane.Close()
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
	c.Log.Info("started", "router_id", c.RouterID, "dataplane", n.plane.Backend(), "socket", c.Socket)

	// The loop outlasts the cluster, which hands over the leadership as it closes.
	running, stop := context.WithCancel(context.WithoutCancel(ctx))
	failed := make(chan error, 1)
	go func() { failed <- n.run(running) }()
	go n.share(running)
	select {
	case err = <-failed:
		failed <- nil
	case <-ctx.Done():
	}
	err = errors.Join(err, n.cluster.Close())
	stop()
	return errors.Join(err, <-failed)
}

func openCluster(c Config) (*cluster.Cluster, error) {
	config := cluster.Config{Dir: c.DataDir, RouterID: c.RouterID.Addr(), Name: c.MemberName, Address: c.ClusterAddress, Join: c.Join, Log: c.Log}
	config.RecordFormat = cluster.Format(record.LatestFormat)
	if c.ClusterKeyFile != "" {
		secret, err := cluster.ReadSecretFile(c.ClusterKeyFile)
		if err != nil {
			return nil, err
		}
		config.Secret = secret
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
	if !n.cluster.Alone() {
		n.standBy()
	}
	var mirror *pe.Mirror
	for {
		var event cluster.Event
		select {
		case <-ctx.Done():
			return nil
		case event = <-n.cluster.Events():
		}
		n.stale.forget()
		var err error
		switch {
		case event.Term != nil:
			err = n.lead(ctx, event)
		case event.Records != nil:
			mirror = pe.NewMirror(n.AS)
			err = n.replace(mirror, event.Records)
		default:
			err = n.follow(mirror, event.Changes)
		}
		if err != nil {
			return err
		}
	}
}

func (n *node) announceReady() {
	n.caughtUp.Store(true)
	if n.Ready != nil {
		n.ready.Do(n.Ready)
	}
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
func (n *node) replace(mirror *pe.Mirror, records iter.Seq2[cluster.Key, []byte]) error {
	f, err := entries(mirror, records)
	if err != nil {
		return err
	}
	if !n.cluster.Alone() {
		n.standBy()
	}
	n.plane.SetTunnels(mirror.Tunnels())
	n.logRefusal(n.plane.Replace(f))
	n.announceReady()
	return nil
}

// follow applies the leader's commits, as one batch with each record's net change.
func (n *node) follow(mirror *pe.Mirror, committed []cluster.Change) error {
	latest := make(map[cluster.Key][]byte, len(committed))
	for _, c := range committed {
		latest[c.Key] = c.Value
	}
	var f pw.Forwarding
	tunnelsChanged := false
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
