// Package rig runs the table tests of packages spe and upe. It puts the role under
// test on a real segment.Table, and plays the peers, the kernel and the clock.
package rig

import (
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// These are the addresses, all in 198.51.100.0/24. Each peer starts with its LDP session up.
const (
	network pw.RouterID = 198<<24 | 51<<16 | 100<<8

	A    = network + 1  // A is a peer. Its labels are 101, 102 and so on.
	B    = network + 2  // B is a peer. Its labels start at 201.
	C    = network + 3  // C is a peer. Its labels start at 301.
	Low  = network + 7  // Low is no peer, and loses an election to Self.
	Self = network + 10 // Self is the PE under test. Its labels start at 16.
	High = network + 20 // High is no peer, and wins an election against Self.
)

// Role is the S-PE or the U-PE under test.
type Role interface {
	// Offer takes a Mapping that no owner expects.
	Offer(*segment.Segment)
	Deadline() segment.Time
	Tick()
	// State describes the role in one line.
	State() string
}

// Rig is one PE and its surroundings.
type Rig struct {
	Table *segment.Table
	Role  Role

	t            *testing.T
	sent         []string
	ours, theirs map[pw.RouterID]pw.Mapping // These are the last Mappings to and from each peer.
}

// Step is something that happens to the PE.
type Step func(*Rig)

// Then returns a step that takes this one and the others in order, and lets the PE commit after each.
func (s Step) Then(others ...Step) Step {
	return func(r *Rig) {
		r.take(s)
		for _, other := range others {
			r.take(other)
		}
	}
}

// Row is one transition. Its texts write 198.51.100.1 as ".1", and leave out the form and type of an Ethernet FEC.
type Row struct {
	Name  string
	Start Step // It leads from an empty PE to the start state, and may be nil.
	Input Step
	End   string // This is the role's state afterwards, with any kernel route that it waits for.
	Sent  string // These are the messages that the input causes, in order, and separated by "; ".
}

var abbreviations = strings.NewReplacer("198.51.100.", ".", "FEC 128 ethernet ", "", "FEC 129 ethernet ", "")

// Run tests each row on a new PE.
func Run(t *testing.T, newRole func(*segment.Table) Role, rows []Row) {
	t.Helper()
	for _, row := range rows {
		t.Run(row.Name, func(t *testing.T) {
			r := newRig(t, newRole)
			if row.Start != nil {
				r.take(row.Start)
			}
			r.sent = nil
			r.take(row.Input)

			end := r.Role.State()
			for _, target := range r.Table.RouteQueries() {
				end += ", awaits the route to " + target.String()
			}
			compare(t, "end state", end, row.End)
			compare(t, "sent", strings.Join(r.sent, "; "), row.Sent)
		})
	}
}

func compare(t *testing.T, what, got, want string) {
	t.Helper()
	got = abbreviations.Replace(got)
	if got != want {
		t.Errorf("%s:\n got: %s\nwant: %s", what, got, want)
	}
}

func newRig(t *testing.T, newRole func(*segment.Table) Role) *Rig {
	t.Helper()
	r := &Rig{t: t, ours: map[pw.RouterID]pw.Mapping{}, theirs: map[pw.RouterID]pw.Mapping{}}
	c := segment.Config{RouterID: Self, Labels: pw.LabelRange{Lo: 16, Hi: 99}}
	r.Table = segment.New(c, func(s *segment.Segment) { r.Role.Offer(s) })
	r.Role = newRole(r.Table)
	r.Table.Engine.SetClock(engine.Clock{Now: time.Hour}) // A time of zero often means "not set".
	for _, peer := range []pw.RouterID{A, B, C} {
		r.Table.SetPeer(config.Peer{Address: peer})
		r.Table.SessionUp(peer, pw.Capabilities{MultiSegment: true})
	}
	return r
}

// take takes a step, commits what it has changed, notes the messages, and checks the table's invariants.
func (r *Rig) take(step Step) {
	e := r.Table.Engine
	step(r)
	r.Table.FinishWaking()
	e.Advance(e.TakeBatch())
	e.Observe()
	for _, m := range e.TakeUrgent().Messages {
		r.sent = append(r.sent, "to "+m.Peer.String()+" "+m.Notation())
		if m.Kind == pw.KindMapping {
			r.ours[m.Peer] = m.Mapping
		}
	}
	if err := r.Table.Check(); err != nil {
		r.t.Fatal(err)
	}
}

// Brief writes a condition without its reason, such as "down no-route at 198.51.100.1".
func Brief(c report.Condition) string {
	text := string(c.State)
	if c.Cause != "" && c.State != report.Disabled {
		text += " " + string(c.Cause)
	}
	if c.At != 0 {
		text += " at " + c.At.String()
	}
	return text
}
