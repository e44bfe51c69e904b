package segment

import (
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

const (
	self      pw.RouterID = 198<<24 | 51<<16 | 100<<8 | 1
	neighbour             = self + 1
	farPE                 = self + 2
)

var (
	fec      = pw.FEC{Form: pw.PWid, Type: pw.Ethernet, ControlWord: true, ID: 7}
	graceful = pw.Restart{Capable: true, Reconnect: 30 * time.Second, Recovery: 20 * time.Second}
)

// testOwner notes the events of each run, does what a row tells it to, and answers Label Requests.
type testOwner struct {
	Owner
	table *Table
	runs  []Events
	act   func() // The next run calls it, if it is not nil.
}

func (o *testOwner) Reconcile() {
	if o.act != nil {
		o.act()
		o.act = nil
	}
	for _, s := range o.Segments() {
		o.runs = append(o.runs, s.events)
		o.table.EndBackOffWhenDue(s)
		o.table.AnswerRequest(s, true)
	}
}

func (*testOwner) Entries(*pw.Forwarding)      {}
func (*testOwner) Code(*record.Codec)          {}
func (*testOwner) Observe()                    {}
func (*testOwner) Provisioning() config.Object { return nil }
func (*testOwner) Mismatch(*Segment) string    { return "" }

// rig is a table with one FEC 128 segment, to a peer that has a session with graceful restart.
// Our labels count from 16, and the peer's from 100.
type rig struct {
	*Table
	t     *testing.T
	owner testOwner
	s     *Segment
}

func newRig(t *testing.T) *rig {
	c := Config{RouterID: self, Labels: pw.LabelRange{Lo: 16, Hi: 99}, GracefulRestart: time.Minute}
	b := &rig{Table: New(c, func(*Segment) {}), t: t}
	b.SetPeer(config.Peer{Address: neighbour})
	b.sessionUp(graceful)
	b.owner.table = b.Table
	b.InitOwner(&b.owner.Owner, record.PseudowireStates, 1, &b.owner)
	b.s = b.Open(&b.owner.Owner, Key{Peer: neighbour, Form: pw.PWid, ID: fec.ID})
	b.commit()
	return b
}

// inputs is what can happen in a row. The owner does those that start with "we", in a run. A message's name means that the peer sends it.
var inputs = map[string]func(*rig){
	"we advertise":         func(b *rig) { b.advertise(func(*pw.Mapping) {}) },
	"we advertise a fault": func(b *rig) { b.advertise(func(m *pw.Mapping) { m.Status = pw.NotForwarding }) },
	"we advertise C=0":     func(b *rig) { b.advertise(func(m *pw.Mapping) { m.FEC.ControlWord = false }) },
	"we advertise an MTU":  func(b *rig) { b.advertise(func(m *pw.Mapping) { m.Params = m.Params.WithUint16(pw.ParamMTU, 9000) }) },
	"we advertise a description": func(b *rig) {
		b.advertise(func(m *pw.Mapping) { m.Params = m.Params.With(pw.ParamDescription, "a") })
	},
	"we withdraw":        func(b *rig) { b.Withdraw(b.s, Refusal{}) },
	"we release":         func(b *rig) { b.Release(b.s, Refusal{}) },
	"we reject":          func(b *rig) { b.Release(b.s, b.Refusal(pw.Misconfiguration)) },
	"we relay a Release": func(b *rig) { b.Release(b.s, Refusal{Code: pw.Misconfiguration, At: farPE}) },
	"we request":         func(b *rig) { b.Request(b.s, pw.Ethernet) },
	"we send a fault":    func(b *rig) { b.SendStatus(b.s, pw.NotForwarding, 0, 0) },
	"we clear the fault": func(b *rig) { b.SendStatus(b.s, 0, 0, 0) },

	"Mapping":             func(b *rig) { b.receive(pw.KindMapping, fec, 100) },
	"Mapping 101":         func(b *rig) { b.receive(pw.KindMapping, fec, 101) },
	"Mapping 3":           func(b *rig) { b.receive(pw.KindMapping, fec, pw.ImplicitNull) },
	"Mapping C=0":         func(b *rig) { b.receive(pw.KindMapping, pw.FEC{Form: pw.PWid, Type: pw.Ethernet, ID: fec.ID}, 100) },
	"Mapping of no PW ID": func(b *rig) { b.receive(pw.KindMapping, pw.FEC{Form: pw.PWid, Scope: pw.ByGroup}, 100) },
	"Withdraw":            func(b *rig) { b.receive(pw.KindWithdraw, fec, 100) },
	"Withdraw 101":        func(b *rig) { b.receive(pw.KindWithdraw, fec, 101) },
	"Withdraw of all":     func(b *rig) { b.receive(pw.KindWithdraw, pw.FEC{Form: pw.Wildcard}, 0) },
	"Release":             func(b *rig) { b.receive(pw.KindRelease, fec, 16) },
	"Release 17":          func(b *rig) { b.receive(pw.KindRelease, fec, 17) },
	"Release of no label": func(b *rig) { b.receive(pw.KindRelease, fec, 0) },
	"Request":             func(b *rig) { b.receive(pw.KindRequest, fec, 0) },
	"Abort":               func(b *rig) { b.receive(pw.KindAbort, fec, 0) },
	"End-of-LIB 128":      func(b *rig) { b.notify(pw.EndOfLIB, pw.Mapping{FEC: pw.FEC{Form: pw.PWid}}) },
	"End-of-LIB 129":      func(b *rig) { b.notify(pw.EndOfLIB, pw.Mapping{FEC: pw.FEC{Form: pw.Generalized}}) },
	"fault":               func(b *rig) { b.notify(pw.PWStatus, pw.Mapping{FEC: fec, Status: pw.NotForwarding, HasStatus: true}) },
	"Mapping without status": func(b *rig) {
		b.Receive(&pw.Message{Kind: pw.KindMapping, Peer: neighbour, Mapping: pw.Mapping{FEC: fec, Label: 100}})
	},

	"session down":               func(b *rig) { b.SessionDown(neighbour, false) },
	"shutdown":                   func(b *rig) { b.SessionDown(neighbour, true) },
	"session up":                 func(b *rig) { b.sessionUp(graceful) },
	"session up without restart": func(b *rig) { b.sessionUp(pw.Restart{}) },
	"session up with state lost": func(b *rig) { b.sessionUp(pw.Restart{Capable: true}) },
	"session up with End-of-LIB": func(b *rig) { b.SessionUp(neighbour, pw.Capabilities{EndOfLIB: true, Restart: graceful}) },
	"session up with long timers": func(b *rig) {
		b.sessionUp(pw.Restart{Capable: true, Reconnect: time.Hour, Recovery: time.Hour})
	},

	"the owner runs":   func(b *rig) { b.owner.Run() },
	"new provisioning": func(b *rig) { b.Reconsider(b.s) },
	"a commit":         (*rig).commit,
	"a commit starts":  func(b *rig) { b.Engine.TakeBatch() },
}

func (b *rig) advertise(change func(*pw.Mapping)) {
	m := pw.Mapping{FEC: fec, HasStatus: true}
	change(&m)
	if err := b.Advertise(b.s, m); err != nil {
		b.t.Fatal(err)
	}
}

func (b *rig) receive(kind pw.Kind, fec pw.FEC, label pw.Label) {
	m := pw.Mapping{FEC: fec, Label: label, HasStatus: kind == pw.KindMapping}
	b.Receive(&pw.Message{Kind: kind, Peer: neighbour, Mapping: m})
}

func (b *rig) notify(code pw.Code, m pw.Mapping) {
	b.Receive(&pw.Message{Kind: pw.KindNotification, Peer: neighbour, Code: code, Mapping: m})
}

func (b *rig) sessionUp(r pw.Restart) { b.SessionUp(neighbour, pw.Capabilities{Restart: r}) }

func (b *rig) commit() { b.Engine.Advance(b.Engine.TakeBatch()) }

// wait moves the clock on, and ticks at each deadline on the way.
func (b *rig) wait(d time.Duration) {
	end := b.Now() + d
	for {
		next := min(b.Deadline(), b.Engine.Deadline())
		b.Engine.SetClock(engine.Clock{Now: min(next, end)})
		if next > end {
			return
		}
		b.Tick()
		b.Engine.Tick()
	}
}

// play applies a list of inputs, and checks the invariants at its end. An input such as "3s" lets that time pass.
func (b *rig) play(list string) {
	b.t.Helper()
	for name := range strings.SplitSeq(list, ", ") {
		d, err := time.ParseDuration(name)
		switch {
		case name == "":
		case err == nil:
			b.wait(d)
		case inputs[name] == nil:
			b.t.Fatalf("there is no input %q", name)
		case strings.HasPrefix(name, "we "):
			b.owner.act = func() { inputs[name](b) }
			b.owner.Run()
		default:
			inputs[name](b)
			b.FinishWaking()
		}
	}
	if err := b.Check(); err != nil {
		b.t.Fatalf("after %q: %v", list, err)
	}
}

// prepare plays a list of inputs, commits, and forgets the messages and the owner's runs.
func (b *rig) prepare(list string) {
	b.t.Helper()
	b.play(list)
	b.commit()
	b.Engine.TakeUrgent()
	b.owner.runs = nil
}

// expectSent compares the messages since the last call with a list. The list leaves out the rig's own FEC.
func (b *rig) expectSent(when, want string) {
	b.t.Helper()
	var lines []string
	for _, m := range b.Engine.TakeUrgent().Messages {
		lines = append(lines, strings.Replace(m.Notation(), " "+fec.String(), "", 1))
	}
	if got := strings.Join(lines, ", "); got != want {
		b.t.Errorf("sent %s: %q, want %q", when, got, want)
	}
}

// transition is a start state, the inputs, the end state, and the messages that have been sent after a commit.
type transition[State comparable] struct {
	from  State
	input string
	to    State
	sent  string
}

// testTransitions runs each row on a new rig. reach has the inputs that lead to each start state.
func testTransitions[State comparable](t *testing.T, state func(*Segment) State, reach map[State]string, rows []transition[State]) {
	for _, row := range rows {
		t.Run(row.input, func(t *testing.T) {
			b := newRig(t)
			b.prepare(reach[row.from])
			if got := state(b.s); got != row.from {
				t.Fatalf("the start state is %v, want %v", got, row.from)
			}
			b.play(row.input)
			if got := state(b.s); got != row.to {
				t.Errorf("from %v the state is %v, want %v", row.from, got, row.to)
			}
			b.commit()
			b.expectSent("in all", row.sent)
		})
	}
}
