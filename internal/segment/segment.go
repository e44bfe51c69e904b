// Package segment is a PE's table of pseudowire segments: what was advertised to
// and by each peer. It applies the label procedures that every kind of signalling
// shares, and gathers their effects as data. It does no I/O and reads no clock.
//
// An input only updates a Segment and wakes its Owner, which looks at its
// segments as they now are and says what should be advertised. So the order in
// which things happen cannot lead to a state that nobody foresaw.
package segment

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// Time is how long the Table has existed.
type Time = time.Duration

// Side says who chose a segment's ID.
type Side uint8

// The sides.
const (
	Provisioned Side = iota // the operator; every kind of signalling but ms-pw
	Ours                    // we sent the forward Mapping
	Theirs                  // the peer did
)

// Key names a segment.
type Key struct {
	Peer pw.RouterID
	ID   pw.ID // the PW ID, the ms-pw instance, or a static segment's local label
	Path pw.PathID
	Form pw.Form
	Side Side
	AI   pw.AI // as we write it; not on ms-pw, where the instance is enough
}

// Refusal is why a label was released or withdrawn, and which PE decided it.
type Refusal struct {
	Code pw.Code
	At   pw.RouterID
}

// Segment is a pseudowire's share with one peer.
//
// On ms-pw, the segment with path zero holds an instance's forward Mapping, and
// each of its children holds one path's reverse Mapping and status.
type Segment struct {
	Key
	Owner  Owner    // nil while the peer's Mapping is only retained
	Parent *Segment // a path's instance
	Mate   *Segment // at an S-PE, the segment whose Mapping and status this one relays

	// Local and Remote are what we and the peer advertise. Without a label, only the status counts.
	Local, Remote                 pw.Mapping
	LocalPriority, RemotePriority uint8

	Since   Time
	Refusal Refusal     // in the peer's last Release or Withdraw, or why we released its label
	FaultAt pw.RouterID // the S-PE that set the remote status, if it said so

	Fresh    bool // Remote has changed; the owner clears it
	Heard    bool // the peer has told us its status
	Stale    bool // Remote is from an earlier session (RFC 3478)
	Ended    bool // the peer is done with this ms-pw segment, or it was evicted
	Known    bool // the peer has advertised it in this session
	Released bool // the peer released our label, and we hold back
	Spurned  bool // it has just done so; the owner clears it
	Asked    bool // the peer's Label Request waits for an answer
	Again    bool // the target says "signal again"; the owner clears it
	Outdated bool // a new attempt is to replace this instance

	told      bool // the peer has been told our status
	plain     bool // the peer's Mapping had no status TLV (RFC 8077 §6.3.1)
	refused   bool // we released the peer's last Mapping with a code
	closed    bool
	retries   uint8
	slot      int32       // in peer.segments
	toldAt    pw.RouterID // the S-PE that our last status named
	request   pw.MessageID
	withdrawn pw.Label // the label whose Release we wait for
	batch     Sequence // the last one that changed it
	retryAt   Time
	askedAt   Time
	quietTill Time        // when we may send the next Label Request
	former    *pw.Mapping // what we released, until the peer advertises again
	peer      *Peer
	service   *pw.Service // not nil while it is booked with the peer
	rate      pw.Bandwidth
}

// Neighbour returns the peer at the segment's other end.
func (s *Segment) Neighbour() *Peer { return s.peer }

// Closed reports whether the segment has left the table.
func (s *Segment) Closed() bool { return s.closed }

// Rx returns the Mapping whose label we receive with.
func (s *Segment) Rx() *pw.Mapping {
	if s.Side == Ours && s.Parent != nil {
		return &s.Parent.Local
	}
	return &s.Local
}

// Tx returns the Mapping whose label we send with.
func (s *Segment) Tx() *pw.Mapping {
	if s.Side == Theirs && s.Parent != nil {
		return &s.Parent.Remote
	}
	return &s.Remote
}

// Bound reports whether there is a label in each direction.
func (s *Segment) Bound() bool { return s.Rx().Label != 0 && s.Tx().Label != 0 }

// Forward returns an ms-pw segment's forward Mapping.
func (s *Segment) Forward() *pw.Mapping {
	if s.Side == Ours {
		return s.Rx()
	}
	return s.Tx()
}

// Answered reports whether an instance has a path.
func (s *Segment) Answered() bool {
	return slices.ContainsFunc(s.Owner.Base().Segments, func(c *Segment) bool { return c.Parent == s })
}

// Plain reports whether the peer lacks the status TLV, so that a fault withdraws the label.
func (s *Segment) Plain() bool { return s.plain }

// Withdrawing reports whether the peer has yet to answer our Withdraw.
func (s *Segment) Withdrawing() bool { return s.withdrawn != 0 }

// FEC returns the segment's FEC element as we write it.
func (s *Segment) FEC(t pw.Type, controlWord bool) pw.FEC {
	fec := pw.FEC{Form: s.Form, Type: t, ControlWord: controlWord, AI: s.AI}
	if s.Form != pw.Generalized {
		fec.ID = s.ID
	}
	if s.Side != Provisioned {
		fec.Type = pw.MultiSegment
	}
	return fec
}

// ServiceOf returns the pseudowire that a forward Mapping belongs to.
func ServiceOf(m *pw.Mapping) pw.Service {
	if ms := m.MS(); ms != nil {
		return pw.Service{Source: ms.Source, Target: ms.Target, ID: ms.ID, AI: m.FEC.AI}
	}
	return pw.Service{AI: m.FEC.AI}
}

// Requested returns the bandwidth that a Mapping asks for.
func Requested(m *pw.Mapping) pw.Rates {
	if m.Placement == nil {
		return pw.Rates{}
	}
	return m.Placement.Requested
}

// Size returns the bytes in a Mapping's parts of variable length.
func Size(m *pw.Mapping) int {
	n := len(m.FEC.AI) + len(m.Params) + len(m.SwitchPoints)
	if p := m.Placement; p != nil {
		n += len(p.Path) + len(p.ASPath) + len(p.Exclude) + len(p.ExplicitRoute) + len(p.Transitive)
	}
	return n
}
