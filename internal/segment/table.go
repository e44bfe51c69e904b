package segment

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/routing"
)

// Config is what a Table needs to know about its PE.
type Config struct {
	RouterID pw.RouterID
	AS       pw.ASN
	Labels   pw.LabelRange
	// GracefulRestart is the longest that a restarting peer is waited for.
	GracefulRestart time.Duration
	Seed            uint64
}

// Table holds a PE's segments.
type Table struct {
	Config
	Routes *routing.Table
	Rand   *rand.Rand
	Now    Time
	Wall   time.Time // the time of day at Now, for events

	// Unclaimed is given each Mapping that no owner expects. It gives the
	// segment an owner, closes it, or leaves it to be retained.
	Unclaimed func(*Segment)
	// Drain, if set, is called in the middle of an input that wakes many owners,
	// to take the urgent effects so far.
	Drain func()

	peers    map[pw.RouterID]*Peer
	order    []*Peer // by age, so that runs repeat exactly
	labels   labels
	failed   map[pw.Label]string
	lastID   record.ID
	instance pw.ID
	timers   timers
	alarms   alarms
	effects
}

// New returns an empty table.
func New(config Config, routes *routing.Table) *Table {
	t := &Table{Config: config, Routes: routes, peers: map[pw.RouterID]*Peer{}}
	t.Rand = rand.New(rand.NewPCG(config.Seed, uint64(config.RouterID)))
	t.labels = newLabels(config.Labels, max(2*config.GracefulRestart, time.Minute))
	t.instance = pw.ID(t.Rand.Uint32N(1 << 20)) // a PE that lost its disk should not repeat itself
	t.open = 1
	return t
}

// Owner is a pseudowire or a cross-connect.
type Owner interface {
	Base() *Object
	// Reconcile brings what is advertised in line with the segments as they are.
	Reconcile()
	// Entries adds what the data plane should hold.
	Entries(*pw.Forwarding)
	// Code writes or reads what there is to keep beside the segments.
	Code(*record.Codec)
	// Observe notices a change of state. It runs when nothing urgent waits.
	Observe()
}

// Object is the part of an Owner that the Table keeps.
type Object struct {
	Table    record.Table
	ID       record.ID
	Segments []*Segment // replaced, not edited, on removal, so a loop over it may close segments

	entries  []byte // its record as last written, or at least the entries at its start
	sum      uint64 // of that record, to tell whether it has changed
	deadline Time
	timer    int32 // one more than its place in the heap
	dirty    bool
	lazy     bool
	watched  bool
	removed  bool
}

// Base implements Owner.
func (o *Object) Base() *Object { return o }

// Removed reports whether Table.Remove has been called.
func (o *Object) Removed() bool { return o.removed }

// NewID returns a record ID that has never been used.
func (t *Table) NewID() record.ID {
	t.lastID++
	return t.lastID
}

// Run reconciles an owner.
func (t *Table) Run(o Owner) {
	if !o.Base().removed {
		o.Reconcile()
		t.watch(o)
	}
}

// Remove deletes an owner whose segments have been closed.
func (t *Table) Remove(o Owner) {
	t.Touch(o)
	o.Base().removed = true
	t.cancel(o.Base())
}

// Find returns the segment with the given key, or nil.
func (t *Table) Find(key Key) *Segment {
	if p := t.peers[key.Peer]; p != nil {
		return p.index.get(key)
	}
	return nil
}

// Open gives an owner the segment with the given key, with the Mapping that was
// retained for it. Provisioning evicts what signalling has put there.
func (t *Table) Open(o Owner, key Key) *Segment {
	s := t.Find(key)
	if s != nil && s.Owner != nil {
		remote := s.Remote
		t.evict(s)
		if s = t.Find(key); s == nil {
			s = t.create(key)
		}
		t.setRemote(s, &remote)
	}
	if s == nil {
		s = t.create(key)
	}
	if t.Claim(o, s); key.Form == pw.Static {
		s.Local.Label = pw.Label(key.ID)
		t.labels.hold(s.Local.Label, s)
	}
	return s
}

// evict takes a segment from its owner, and sends no Release for it.
func (t *Table) evict(s *Segment) {
	t.end(s, Refusal{pw.NoResources, t.RouterID})
	s.Ended = true
	t.Run(s.Owner)
	t.Close(s, Refusal{})
}

// Claim gives an owner a segment that has none.
func (t *Table) Claim(o Owner, s *Segment) {
	s.peer.retain(s, -1)
	s.Owner, s.Since, s.Fresh = o, t.Now, s.Remote.Label != 0
	o.Base().Segments = append(o.Base().Segments, s)
	t.change(s)
}

// Branch opens a new ms-pw instance towards a peer (draft §11).
func (t *Table) Branch(o Owner, peer pw.RouterID, form pw.Form) *Segment {
	for {
		t.instance++
		if key := (Key{Peer: peer, ID: t.instance, Form: form, Side: Ours}); key.ID != 0 && t.Find(key) == nil {
			return t.Open(o, key)
		}
	}
}

// OpenPath opens a path on an instance. It returns nil if the number is taken.
func (t *Table) OpenPath(parent *Segment, path pw.PathID) *Segment {
	key := parent.Key
	if key.Path = path; t.Find(key) != nil {
		return nil
	}
	s := t.Open(parent.Owner, key)
	s.Parent = parent
	return s
}

func (t *Table) create(key Key) *Segment {
	s := &Segment{Key: key}
	t.insert(s)
	return s
}

func (t *Table) insert(s *Segment) {
	p := t.Peer(s.Peer)
	s.peer, s.slot = p, int32(len(p.segments))
	p.index.put(s)
	p.segments = append(p.segments, s)
}

// Close withdraws our label and releases the peer's, giving the reason. An
// instance takes its paths with it, with no message of their own.
func (t *Table) Close(s *Segment, why Refusal) {
	if s.closed {
		return
	}
	if s.Owner != nil && s.Side != Provisioned && s.Path == 0 {
		for _, child := range s.Owner.Base().Segments {
			if child.Parent == s {
				child.Refusal = why
				t.free(child, s.peer.up)
				t.drop(child)
			}
		}
	}
	t.Withdraw(s, why)
	t.free(s, true) // a static label
	t.Release(s, why)
	t.decline(s)
	s.Refusal = why
	t.drop(s)
}

// Leave withdraws our label and retains the peer's, for provisioning that may return.
func (t *Table) Leave(s *Segment) {
	remote, stale := s.Remote, s.Stale
	s.Remote = pw.Mapping{}
	t.Close(s, Refusal{})
	if remote.Label != 0 && s.Form != pw.Static {
		kept := t.create(s.Key)
		t.setRemote(kept, &remote)
		kept.Stale = stale
	}
}

func (t *Table) drop(s *Segment) {
	p := s.peer
	t.unbook(s)
	t.forget(s)
	p.retain(s, -1)
	last := p.segments[len(p.segments)-1]
	p.segments[s.slot], last.slot = last, s.slot
	p.segments[len(p.segments)-1] = nil
	p.segments = p.segments[:len(p.segments)-1]
	p.index.delete(s)
	s.closed = true
	if s.Owner != nil {
		o := s.Owner.Base()
		o.Segments = slices.DeleteFunc(slices.Clone(o.Segments), func(other *Segment) bool { return other == s })
		t.Touch(s.Owner)
	}
}

// Admit books a segment with its peer, for the rate that we send on it. It
// returns why that cannot be done, or zero.
func (t *Table) Admit(s *Segment, service pw.Service, rate pw.Bandwidth) pw.Code {
	if s.service != nil && s.rate == rate {
		return 0
	}
	code := s.peer.Check(service, rate)
	if code == 0 {
		t.unbook(s)
		s.service, s.rate = &service, rate
		s.peer.Reserve(service, rate)
		t.Touch(s.Owner)
	}
	return code
}

func (t *Table) unbook(s *Segment) {
	if s.service != nil {
		s.peer.Return(*s.service, s.rate)
		s.service, s.rate = nil, 0
	}
}

// Fault returns the status bits for what has failed here, on the way to the segment's peer.
func (t *Table) Fault(s *Segment) pw.Status {
	if len(t.failed) > 0 && t.failed[s.Rx().Label] != "" {
		return s.peer.fault | pw.PSNReceiveFault
	}
	return s.peer.fault
}

// SetFailed says which labels' entries the kernel has refused, and why.
func (t *Table) SetFailed(failed map[pw.Label]string) {
	before := t.failed
	t.failed = failed
	for _, labels := range [...]map[pw.Label]string{before, failed} {
		for label := range labels {
			if s := t.ByLabel(label); s != nil && before[label] != failed[label] {
				t.Run(s.Owner)
			}
		}
	}
}
