// Package segment holds the label procedures that every kind of signalling shares.
// A segment is one pseudowire's exchange with one peer: our Mapping (local.go),
// the peer's Mapping (remote.go), and a status in each direction (status.go).
// The package does no I/O and reads no clock.
//
// A peer's message only updates a Segment and runs its Owner. The owner looks at
// its segments as they now are and says what should be advertised, and the Table
// sends the difference. So no state depends on the order in which things happened.
//
// A Segment's exported methods only read. Every change goes through the Table, and
// the engine saves the owner's record after every run.
package segment

import (
	"iter"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
)

// Time is how long the PE has run.
type Time = engine.Time

// Refusal is why a label was released or withdrawn, and which PE decided so.
type Refusal struct {
	Code pw.Code
	At   pw.RouterID
}

// Events is what has happened to a segment since its owner last ran. The table clears them after each run.
type Events uint8

// The events.
const (
	MappingChanged  Events = 1 << iota // The peer's Mapping is new to the owner.
	ReleaseReceived                    // The peer has released our label.
	SignalAgain                        // The target asks the source for a new attempt.
	ChangeRefused                      // A PE has refused the new rates in our Mapping, and keeps the old.
)

// lifecycle is how near a segment is to leaving the table.
type lifecycle uint8

const (
	open   lifecycle = iota
	ended            // It cannot be used again, and its owner has yet to close it.
	closed           // It has left the table.
)

// Segment is one pseudowire's exchange with one peer.
//
// On ms-pw a segment is either an Instance, which holds a forward Mapping, or one
// of that instance's Paths, each of which holds a reverse Mapping and its statuses.
type Segment struct {
	Key
	peer     *Peer
	owner    *Owner   // It is nil while the peer's Mapping is only retained.
	instance *Segment // Only a Path has one.
	stitched *Segment // At an S-PE, this segment relays that one's Mapping and status.

	local       local
	remote      remote
	reservation *reservation
	refusal     Refusal

	since     Time
	batch     engine.Sequence // The last batch that changes the segment or carries a message about it.
	position  int32           // Its place in peer.segments.
	lifecycle lifecycle
	events    Events
	outdated  bool
	vccvBFD   pw.Verdict
}

// Neighbour returns the peer at the segment's other end.
func (s *Segment) Neighbour() *Peer { return s.peer }

// Instance returns a Path's instance, or nil for any other kind.
func (s *Segment) Instance() *Segment { return s.instance }

// Stitched returns the segment whose Mapping, status and frames this one relays, or nil.
func (s *Segment) Stitched() *Segment { return s.stitched }

// Owned reports whether a pseudowire or a cross-connect uses the segment. If not, its Mapping is only retained.
func (s *Segment) Owned() bool { return s.owner != nil }

// Since returns when the segment was given to its owner.
func (s *Segment) Since() Time { return s.since }

// HasEvent reports whether the event has happened since the owner last ran.
func (s *Segment) HasEvent(e Events) bool { return s.events&e != 0 }

// Ended reports whether the segment can no longer be used. An ms-pw segment ends
// when the peer releases our label, or when we lose or release the peer's. Any segment
// ends when another owner opens its key.
func (s *Segment) Ended() bool { return s.lifecycle != open }

// Closed reports whether the segment has left the table.
func (s *Segment) Closed() bool { return s.lifecycle == closed }

// Outdated reports whether the source wants a new attempt to replace this instance.
func (s *Segment) Outdated() bool { return s.outdated }

// Refusal returns the reason in the peer's last Release or Withdraw, or why we released its label or closed the segment.
func (s *Segment) Refusal() Refusal { return s.refusal }

// Pending reports whether a change to the segment has yet to be committed and installed.
func (s *Segment) Pending() bool { return !s.peer.table.Engine.Installed(s.batch) }

// rx returns the Mapping whose label we receive with. All the paths of a downstream instance share the instance's.
func (s *Segment) rx() *pw.Mapping {
	if s.Side == Downstream && s.instance != nil {
		return &s.instance.local.mapping
	}
	return &s.local.mapping
}

// tx returns the Mapping whose label we send with. All the paths of an upstream instance share the instance's.
func (s *Segment) tx() *pw.Mapping {
	if s.Side == Upstream && s.instance != nil {
		return &s.instance.remote.mapping
	}
	return &s.remote.mapping
}

func (s *Segment) forward() *pw.Mapping {
	if s.Side == Downstream {
		return s.rx()
	}
	return s.tx()
}

// Rx returns the Mapping whose label we receive frames with.
func (s *Segment) Rx() pw.Mapping { return *s.rx() }

// Tx returns the Mapping whose label we send frames with.
func (s *Segment) Tx() pw.Mapping { return *s.tx() }

// RxLabel returns the label that we receive frames with, or zero.
func (s *Segment) RxLabel() pw.Label { return s.rx().Label }

// TxLabel returns the label that we send frames with, or zero.
func (s *Segment) TxLabel() pw.Label { return s.tx().Label }

// HasLabels reports whether there is a label in each direction.
func (s *Segment) HasLabels() bool { return s.RxLabel() != 0 && s.TxLabel() != 0 }

// Forward returns an ms-pw segment's forward Mapping.
func (s *Segment) Forward() pw.Mapping { return *s.forward() }

// Paths yields an instance's paths.
func (s *Segment) Paths() iter.Seq[*Segment] {
	return func(yield func(*Segment) bool) {
		for _, path := range s.owner.segments {
			if path.instance == s && !yield(path) {
				return
			}
		}
	}
}

// Answered reports whether an instance has a path.
func (s *Segment) Answered() bool {
	for range s.Paths() {
		return true
	}
	return false
}

// changed has the segment saved in the next batch. Later messages about it wait behind that batch.
func (s *Segment) changed() {
	if s.owner != nil {
		s.batch = s.peer.table.Engine.NextBatch()
		s.owner.MarkDirty()
	}
}

// end makes the segment unusable, so that its owner closes it.
func (s *Segment) end() { s.lifecycle = max(s.lifecycle, ended) }
