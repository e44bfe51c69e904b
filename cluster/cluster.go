// Package cluster is a table of opaque records, replicated by Raft among the
// machines of one PE. A single machine is a cluster of one.
//
// A member learns the records from [Cluster.Events]. When it leads, an event
// brings it a [Term], through which it writes and holds a lease.
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"math"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/hashicorp/raft"
)

// Config is one member's settings.
type Config struct {
	Dir      string     // made if it is missing
	RouterID netip.Addr // the same on every member
	Name     string     // if empty, the name kept in Dir, or at first one made from the host's

	// Address is where the other members reach this one. Without it, the member
	// is a cluster of one and opens no port.
	Address netip.AddrPort
	Secret  Secret
	// Join lists members of the cluster. With it, an empty Dir never starts a new one.
	Join []netip.AddrPort

	Log *slog.Logger // nil discards
}

func (cfg Config) check() error {
	switch listens := cfg.Address.IsValid(); {
	case cfg.Dir == "":
		return errors.New("no data directory is given")
	case !cfg.RouterID.IsValid():
		return errors.New("no router ID is given")
	case !listens && len(cfg.Join) > 0:
		return errors.New("joining a cluster needs a cluster address")
	case listens && (cfg.Address.Addr().IsUnspecified() || cfg.Address.Port() == 0):
		return fmt.Errorf("cluster address %s: other members need one address and port to reach", cfg.Address)
	case listens && cfg.Secret == Secret{}:
		return errors.New("a cluster address needs a cluster secret: make one with `mspw cluster keygen`")
	case cfg.Name != "":
		return checkName(cfg.Name)
	}
	return nil
}

type timers struct {
	election time.Duration // of silence, after which a leader is replaced
	stall    time.Duration // for one write, after which the disk counts as hung
}

var defaultTimers = timers{election: 300 * time.Millisecond, stall: 3 * time.Second}

// Cluster is this machine's member. Its methods may be called from any goroutine.
type Cluster struct {
	self     peer
	routerID netip.Addr
	secret   Secret
	seeds    []netip.AddrPort
	timers   timers
	log      *slog.Logger

	dir       *dataDir
	fsm       *fsm
	network   *network
	transport *transport
	leases    *leases
	raft      *raft.Raft
	started   chan struct{} // closed once raft is set

	gossip    gossip
	list      atomic.Pointer[memberlist.Memberlist]
	joinError atomic.Pointer[error]

	term   atomic.Pointer[Term] // the latest, which may be over
	office chan struct{}
	events chan Event

	ctx     context.Context
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup
	leaving sync.Once
	stop    func() error
}

// Open starts a member, without waiting for a leader. It leaves untouched a
// directory that is in use, corrupt, of a newer format or of another router ID.
func Open(cfg Config) (*Cluster, error) { return open(cfg, defaultTimers) }

func open(cfg Config, t timers) (*Cluster, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	c := &Cluster{
		routerID: cfg.RouterID,
		secret:   cfg.Secret,
		seeds:    slices.DeleteFunc(slices.Clone(cfg.Join), func(a netip.AddrPort) bool { return a == cfg.Address }),
		timers:   t,
		log:      cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)),
		fsm:      newFSM(),
		leases:   newLeases(t.election),
		started:  make(chan struct{}),
		gossip:   gossip{alive: make(map[peer]struct{}), notes: make(map[raft.ServerID][]byte)},
		office:   make(chan struct{}, 1),
		events:   make(chan Event),
	}
	if len(cfg.Join) > 0 && len(c.seeds) == 0 {
		return nil, fmt.Errorf("%s is this member's own address: join another member, or none to start a new cluster", cfg.Address)
	}
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	c.stop = sync.OnceValue(c.shutDown)
	if err := c.start(cfg); err != nil {
		return nil, errors.Join(err, c.stop())
	}
	return c, nil
}

func (c *Cluster) start(cfg Config) (err error) {
	id, err := c.openDir(cfg)
	if err != nil {
		return fmt.Errorf("data directory %s: %w", cfg.Dir, err)
	}
	if c.network, err = newNetwork(c.ctx, cfg); err != nil {
		return err
	}
	c.network.greeter = &greeter{dir: c.dir, id: id, isRemoved: c.fsm.isRemoved}
	if err := c.startRaft(); err != nil {
		return fmt.Errorf("starting Raft in %s: %w", cfg.Dir, err)
	}
	if cfg.Address.IsValid() {
		c.workers.Go(c.network.serve) // before probing a member that may be probing this one
	}
	switch n := len(c.servers()); {
	case n == 0 && len(c.seeds) == 0:
		return fmt.Errorf("data directory %s: its member has not finished joining a cluster, and needs an address to join", cfg.Dir)
	case !c.Alone() && !cfg.Address.IsValid():
		return fmt.Errorf("data directory %s belongs to a cluster of several members: give a cluster address, or run `mspw cluster recover` if the others are gone for good", cfg.Dir)
	case n == 0 || c.Alone():
		// An established member starts whatever the others say.
		if err := c.probe(c.seeds); errors.Is(err, errRefused) {
			return fmt.Errorf("cannot join the cluster: %w", err)
		}
	}

	c.workers.Go(c.deliver)
	c.workers.Go(c.lead)
	c.workers.Go(c.compact)
	if cfg.Address.IsValid() {
		for _, work := range []func(){c.transport.relay, c.runGossip, c.admit, c.watch} {
			c.workers.Go(work)
		}
	}
	if c.Alone() {
		c.hurry() // there is no leader to wait for
	}
	return nil
}

func (c *Cluster) openDir(cfg Config) (id identity, err error) {
	if err := os.MkdirAll(cfg.Dir, 0o700); err != nil {
		return id, err
	}
	if c.dir, err = lockDir(cfg.Dir); err != nil {
		return id, err
	}
	if id, err = c.dir.readIdentity(); err != nil {
		return id, err
	}
	fresh := id.Cluster == ""
	if fresh {
		id = identity{Format: formatVersion, RouterID: cfg.RouterID, Member: raft.ServerID(randomID())}
		id.Name = cmp.Or(cfg.Name, defaultName(id.Member))
	} else if id.RouterID != cfg.RouterID {
		return id, fmt.Errorf("it belongs to router ID %s, not %s", id.RouterID, cfg.RouterID)
	}
	c.self = peer{id.Member, cmp.Or(cfg.Name, id.Name), cfg.Address}
	if fresh {
		var founder *raft.Server
		if len(c.seeds) == 0 {
			id.Cluster, founder = randomID(), new(c.self.server())
		}
		if err := c.dir.create(id, founder); err != nil {
			return id, err
		}
	}
	if err := c.dir.load(c.fsm, raftLogger(c.log)); err != nil || id.Name == c.self.name {
		return id, err
	}
	id.Name = c.self.name
	return id, c.dir.writeIdentity(id)
}

func (c *Cluster) startRaft() error {
	conf := raft.DefaultConfig()
	conf.LocalID = c.self.id
	conf.Logger = raftLogger(c.log)
	conf.HeartbeatTimeout = c.timers.election
	conf.LeaderLeaseTimeout = c.timers.election
	conf.ElectionTimeout = c.timers.election + 1 // room for hurry
	conf.CommitTimeout = 100 * time.Millisecond  // how soon an idle follower learns of a commit
	conf.MaxAppendEntries = window
	conf.BatchApplyCh = true
	conf.ShutdownOnRemove = false
	conf.NoSnapshotRestoreOnStart = true    // done while checking the directory
	conf.SnapshotThreshold = math.MaxUint64 // compact goes by bytes instead
	conf.TrailingLogs = 2 * window
	conf.NoLegacyTelemetry = true

	// Every append to a follower reads the entry before it.
	logs, err := raft.NewLogCache(8, c.dir.store)
	if err != nil {
		return err
	}
	c.transport = newTransport(c)
	if c.raft, err = raft.NewRaft(conf, c.fsm, logs, c.dir.store, c.dir.snapshots, c.transport); err != nil {
		return errors.Join(err, c.transport.Close())
	}
	close(c.started)
	return nil
}

// compact keeps the log bounded.
func (c *Cluster) compact() {
	for c.fsm.snapshotDue.wait(c.ctx) {
		err := await(c.ctx, func() error { return c.raft.Snapshot().Error() })
		if err != nil && sleep(c.ctx, c.timers.stall) {
			c.log.Warn("cannot take a snapshot", "error", err)
			c.fsm.snapshotDue.signal()
		}
	}
}

// Close stops the member. A leader lets queued commits finish and, if there is
// another voter, steps down first.
func (c *Cluster) Close() error {
	c.leaving.Do(c.leave)
	return c.stop()
}

func (c *Cluster) leave() {
	ctx, cancel := context.WithTimeout(c.ctx, c.timers.stall)
	defer cancel()
	if t := c.term.Load(); t != nil && t.Err() == nil && len(c.voters()) < 2 {
		_ = t.seal(ctx, nil) // a commit that fails tells its own caller
	} else if c.raft.State() == raft.Leader && len(c.voters()) > 1 {
		if err := c.StepDown(ctx); err != nil {
			c.log.Warn("stopping without a successor", "error", err)
		}
	}
	if list := c.list.Load(); list != nil && c.ctx.Err() == nil {
		_ = list.Leave(c.timers.election) // the others notice by themselves a little later
	}
}

// shutDown stops whatever has been started, without a word to the other members.
func (c *Cluster) shutDown() error {
	c.cancel(errClosed)
	if c.network != nil {
		c.network.close()
	}
	c.workers.Wait()
	if c.dir == nil {
		return nil
	}
	ctx, cancel := context.WithTimeoutCause(context.Background(), 3*c.timers.stall, errStalled)
	defer cancel()
	return await(ctx, func() (err error) {
		if c.raft != nil {
			stopped := c.raft.Shutdown()
			c.dir.store.cancel()
			err = stopped.Error()
		}
		return errors.Join(err, c.dir.close())
	})
}

// Role returns "leader", "follower" or "candidate".
func (c *Cluster) Role() string {
	switch c.raft.State() {
	case raft.Leader:
		if c.givesWay() {
			return "follower" // Raft cannot tell until the disk returns
		}
		return "leader"
	case raft.Candidate:
		return "candidate"
	default:
		return "follower"
	}
}

// Records returns this member's copy of the records, which may be stale.
func (c *Cluster) Records() iter.Seq2[Key, []byte] { return c.fsm.view() }
