// Package cluster is a table of opaque records, replicated by Raft among the
// machines of one PE. A single machine is a cluster of one.
//
// A member learns the records from [Cluster.Events]. When it leads, an event
// brings it a [Term], through which it writes and holds a lease.
//
// docs/storage.md describes the formats, and lists what this package assumes
// of the insides of Raft and bbolt.
package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"math"
	"net"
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
	// OldSecret, if not zero, is accepted too, while the secret is being changed.
	OldSecret Secret
	// Join lists members of the cluster. With it, an empty Dir starts a new one only as Expect says.
	Join []netip.AddrPort
	// Expect, if not zero, is the number of members in Join, counting this one whether it is
	// listed or not. They form a cluster once all of them are running with empty directories.
	Expect int

	// Witness makes a member that stores and votes, and is never given a Term.
	Witness bool
	// Hold is how long a Term is suspended after the loss of its quorum, before it ends. It may be zero or [Forever].
	Hold time.Duration

	Log *slog.Logger // nil discards

	// RecordFormat is the newest format of records that the caller reads; 0 means 1.
	// [Term.RecordFormat] says which format it may write.
	RecordFormat Format
}

func (cfg Config) check() error {
	listens := cfg.Address.IsValid()
	switch {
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
	case cfg.Witness && len(cfg.Join) == 0:
		return errors.New("a witness cannot form a cluster: give it the members to join")
	case cfg.Expect != 0 && !listens:
		return errors.New("expecting other members needs a cluster address")
	case cfg.Expect != len(foundersOf(cfg)):
		return fmt.Errorf("%d members are expected, but the list to join has %d with this one: list exactly those that form the cluster", cfg.Expect, len(foundersOf(cfg)))
	case cfg.Name != "":
		return checkName(cfg.Name)
	}
	return nil
}

type timers struct {
	election time.Duration // a leader that is silent for this long is replaced
	stall    time.Duration // the disk counts as stalled once a write has taken this long
	listen   time.Duration // a member with nobody to join listens this long for a cluster before it forms one
}

var defaultTimers = timers{election: 300 * time.Millisecond, stall: 3 * time.Second, listen: 1500 * time.Millisecond}

// Cluster is this machine's member. Its methods may be called from any goroutine.
type Cluster struct {
	self          endpoint
	routerID      netip.Addr
	witness       bool
	hold          time.Duration
	joinAddresses []netip.AddrPort
	timers        timers
	reads         formats
	log           *slog.Logger

	dir       *dataDir
	fsm       *fsm
	network   *network
	transport *transport
	leases    *leases
	announced *announcements
	raft      *raft.Raft
	started   chan struct{} // closed once raft is set

	gossip     gossip
	memberlist atomic.Pointer[memberlist.Memberlist]
	joinError  atomic.Pointer[error]

	// These go with the Hellos.
	run        string
	opened     time.Time
	helloDue   wakeup
	roster     roster
	secondPath secondSockets
	shared     shared
	holdOff    holdOff
	faults     atomic.Int64
	isLeaving  atomic.Bool

	superseded   chan struct{}
	supersededBy atomic.Pointer[string] // the other cluster's ID

	term           atomic.Pointer[Term] // the latest, which may be over
	leadershipLock chan struct{}        // a mutex that can be awaited with a context: see lockLeadership
	events         chan Event

	ctx     context.Context
	cancel  context.CancelCauseFunc
	workers sync.WaitGroup
	leaving sync.Once
	stop    func() error
}

// Open starts a member, without waiting for a leader. It leaves untouched a
// directory that is in use, corrupt, of a newer format or of another router ID.
func Open(cfg Config) (*Cluster, error) { return open(cfg, defaultTimers, latestFormat) }

func open(cfg Config, t timers, clusterFormat Format) (*Cluster, error) {
	if err := cfg.check(); err != nil {
		return nil, err
	}
	c := &Cluster{
		routerID:       cfg.RouterID,
		witness:        cfg.Witness,
		hold:           cfg.Hold,
		joinAddresses:  slices.DeleteFunc(slices.Clone(cfg.Join), func(a netip.AddrPort) bool { return a == cfg.Address }),
		timers:         t,
		log:            cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)),
		reads:          formats{Cluster: clusterFormat, Records: max(cfg.RecordFormat, firstFormat)},
		fsm:            newFSM(),
		leases:         newLeases(t.election),
		started:        make(chan struct{}),
		gossip:         gossip{alive: make(map[endpoint]struct{}), metadata: make(map[raft.ServerID][]byte)},
		run:            randomID(),
		opened:         time.Now(),
		helloDue:       newWakeup(),
		roster:         roster{members: make(map[raft.ServerID]heard)},
		secondPath:     secondSockets{sockets: make(map[netip.AddrPort]*net.UDPConn)},
		shared:         shared{copies: make(map[sharedKey]sharedCopy)},
		superseded:     make(chan struct{}),
		leadershipLock: make(chan struct{}, 1),
		events:         make(chan Event),
	}
	if len(cfg.Join) > 0 && len(c.joinAddresses) == 0 && (cfg.Expect == 0 || cfg.Witness) {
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
	if c.announced, err = loadAnnouncements(c.dir.store); err != nil {
		return fmt.Errorf("data directory %s: %w", cfg.Dir, err)
	}
	if c.network, err = newNetwork(c.ctx, cfg); err != nil {
		return err
	}
	c.network.handshaker = &handshaker{
		dir: c.dir, id: id, isRemoved: c.fsm.isRemoved,
		reads: c.reads, required: c.requiredFormats, announced: c.announced,
		founders: foundersOf(cfg), witness: cfg.Witness, joinsCallers: len(c.joinAddresses) == 0,
	}
	c.shared.self = c.self.id
	if err := c.startRaft(); err != nil {
		return fmt.Errorf("starting Raft in %s: %w", cfg.Dir, err)
	}
	if cfg.Address.IsValid() {
		// Listen before probing: the other member may be probing this one.
		c.workers.Go(c.network.serve)
	}
	if err := c.finishForming(); err != nil {
		return fmt.Errorf("data directory %s: %w", cfg.Dir, err)
	}
	joining := len(c.servers()) == 0
	switch {
	case joining && !cfg.Address.IsValid():
		return fmt.Errorf("data directory %s: its member has not finished joining a cluster, and needs an address to join", cfg.Dir)
	case !c.Alone() && !cfg.Address.IsValid():
		return fmt.Errorf("data directory %s belongs to a cluster of several members: give a cluster address, or run `mspw cluster recover` if the others are gone for good", cfg.Dir)
	case joining || c.Alone():
		// Only a new member fails to start when it is refused. An established one starts, and reports a fault.
		if err := c.probe(c.joinAddresses); errors.Is(err, errRefused) {
			return fmt.Errorf("cannot join the cluster: %w", err)
		}
	}

	c.workers.Go(c.deliverEvents)
	c.workers.Go(c.runTerms)
	c.workers.Go(c.compact)
	if cfg.Address.IsValid() {
		for _, work := range []func(){
			c.transport.relay, c.receiveDatagrams, c.runGossip, c.sendHellos, c.serveShared,
			c.reconcileMembers, c.trackAnnouncements, c.monitorLeader,
		} {
			c.workers.Go(work)
		}
	}
	if c.Alone() {
		c.triggerHeartbeat() // start the election now: there is no leader to wait for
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
		id = identity{Format: int(identityFormat), RouterID: cfg.RouterID, Member: raft.ServerID(randomID())}
		id.Name = cmp.Or(cfg.Name, defaultName(id.Member))
	} else if id.RouterID != cfg.RouterID {
		return id, fmt.Errorf("it belongs to router ID %s, not %s", id.RouterID, cfg.RouterID)
	}
	c.self = endpoint{id.Member, cmp.Or(cfg.Name, id.Name), cfg.Address}
	if fresh {
		var founder *raft.Server
		if !cfg.Address.IsValid() {
			id.Cluster = randomID()
			founder = new(c.self.server())
		}
		if err := c.dir.create(id, founder); err != nil {
			return id, err
		}
	}
	if err := c.dir.load(c.fsm, c.reads, raftLogger(c.log)); err != nil {
		return id, err
	}
	if id.Name == c.self.name {
		return id, nil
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
	conf.ElectionTimeout = c.timers.election + 1 // triggerHeartbeat raises HeartbeatTimeout to this, and it may not be higher
	conf.CommitTimeout = 100 * time.Millisecond  // how soon an idle follower learns of a commit
	conf.MaxAppendEntries = window
	conf.BatchApplyCh = true
	conf.ShutdownOnRemove = false
	conf.NoSnapshotRestoreOnStart = true    // dataDir.load has restored it
	conf.SnapshotThreshold = math.MaxUint64 // Raft counts entries, and compact counts bytes
	conf.TrailingLogs = 2 * window
	conf.NoLegacyTelemetry = true

	// Raft reads the previous entry for every append to a follower, so the last few are cached.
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

// compact takes a snapshot whenever one is due, which lets Raft shorten the log.
func (c *Cluster) compact() {
	for c.fsm.snapshotDue.wait(c.ctx) {
		err := await(c.ctx, func() error { return c.raft.Snapshot().Error() })
		if err == nil {
			continue
		}
		if !sleep(c.ctx, c.timers.stall) {
			return
		}
		c.log.Warn("cannot take a snapshot", "error", err)
		c.fsm.snapshotDue.signal()
	}
}

// Close stops the member. A leader lets queued commits finish and, if there is
// another voter, steps down first. In a site of two machines, a voter gives up
// its vote until it returns, if the other machine would otherwise lose its quorum.
func (c *Cluster) Close() error {
	c.leaving.Do(c.leave)
	return c.stop()
}

// shutDown stops whatever has been started, and does not tell the other members.
func (c *Cluster) shutDown() error {
	c.cancel(errClosed)
	if c.network != nil {
		c.network.close()
	}
	c.secondPath.close()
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

// Role returns "leader", "follower" or "candidate". A witness is never called the leader.
func (c *Cluster) Role() string {
	switch c.raft.State() {
	case raft.Leader:
		// Raft learns that it was replaced only when its write returns.
		if c.witness || c.mustStopLeading() {
			return "follower"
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
