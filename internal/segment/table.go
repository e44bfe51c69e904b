package segment

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/labels"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/routing"
)

const (
	maxBackOff = time.Minute
	// MaxTries is the count of tries beyond which BackOff grows no further.
	MaxTries = 16
)

// Config is what a Table needs to know about its PE.
type Config struct {
	RouterID pw.RouterID
	AS       pw.ASN
	Labels   pw.LabelRange
	// GracefulRestart is the longest that a restarting peer is waited for.
	GracefulRestart time.Duration
	// FirstLabel is where a PE without records starts in its range. Zero is the range's start. The daemon draws it
	// at random: after the loss of its disk, the PE must not give out the labels that its peers still send with.
	FirstLabel pw.Label
	Seed       uint64
}

// Table holds a PE's segments and peers.
type Table struct {
	Config
	Engine *engine.Engine
	Routes *routing.Table
	Rand   *rand.Rand

	offer      func(*Segment)
	peers      map[pw.RouterID]*Peer
	peersByAge []*Peer // Loops use this order, so that a run of the simulator repeats exactly.
	woken      []*Segment

	labels       *labels.Allocator[Segment]
	lastInstance pw.ID
	counters     storedCounters

	// echoHolder stands for the holder of each label of the tunnel echo, and echoLabels counts those.
	echoHolder         Segment
	echoLabels         int
	echoTargetsChanged bool

	hints  retryHints
	relief relief

	routeQueries   routeQueries
	refusedEntries map[pw.Label]string
}

// New returns an empty table. It passes each Mapping that no owner expects to
// offer, which has an owner claim the segment, closes it, or leaves it to be retained.
func New(config Config, offer func(*Segment)) *Table {
	t := &Table{
		Config: config,
		Engine: engine.New(),
		Routes: routing.New(config.RouterID, config.AS, nil),
		Rand:   rand.New(rand.NewPCG(config.Seed, uint64(config.RouterID))),
		offer:  offer,
		peers:  map[pw.RouterID]*Peer{},
		labels: labels.New[Segment](config.Labels, max(2*config.GracefulRestart, time.Minute)),
	}
	// A PE that has lost its disk should not repeat the instance numbers that its peers still hold.
	t.lastInstance = pw.ID(t.Rand.Uint32N(1 << 20))
	return t
}

// Now returns the time of the present input.
func (t *Table) Now() Time { return t.Engine.Now() }

// Refusal returns a refusal that this PE has decided.
func (t *Table) Refusal(code pw.Code) Refusal { return Refusal{Code: code, At: t.RouterID} }

// BackOff returns when to try again: after base at first, and twice as late after
// each try, up to maxBackOff. A random jitter shortens the wait by up to a quarter.
func (t *Table) BackOff(base time.Duration, tries uint8) Time {
	wait := min(base<<min(tries, MaxTries), maxBackOff)
	return t.Now() + wait - Time(t.Rand.Int64N(int64(wait/4)))
}

// Find returns the segment with the given key, or nil.
func (t *Table) Find(key Key) *Segment {
	if p := t.peers[key.Peer]; p != nil {
		return p.index.get(key)
	}
	return nil
}

// ByLabel returns the segment that a local label was given to, or nil.
func (t *Table) ByLabel(label pw.Label) *Segment {
	if s := t.labels.Holder(label); s != &t.echoHolder {
		return s
	}
	return nil
}

// LabelsUsed returns the number of local labels that segments use.
func (t *Table) LabelsUsed() int { return t.labels.Used() - t.echoLabels }

// UsesIdentifiers reports whether any owner has a FEC 129 segment on which we write these identifiers.
func (t *Table) UsesIdentifiers(ai pw.AI) bool {
	return slices.ContainsFunc(t.peersByAge, func(p *Peer) bool {
		s := p.index.get(Key{Peer: p.Config.Address, Form: pw.Generalized, AI: ai})
		return s != nil && s.owner != nil
	})
}
