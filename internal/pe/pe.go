// Package pe is a whole provider edge as a state machine: provisioning, routing,
// the S-PE and the U-PE on one table of segments. It does no I/O, reads no clock
// and calls nothing outside itself, so the daemon and the simulator run the same code.
//
// The caller gives it one input with Step, and takes the effects with Ready. It
// gives each batch back with Advance, once that is committed and installed. Every
// other method only reads. Package loop does all this in the right order.
package pe

import (
	"fmt"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/spe"
	"github.com/mspw/mspw/upe"
)

// Config is a PE's settings, and the interfaces that it first finds on its machine.
type Config struct {
	segment.Config
	Transit    bool
	PopLabels  []pw.Label
	Interfaces map[string]pw.Port
}

// PE is one provider edge.
type PE struct {
	table  *segment.Table
	engine *engine.Engine
	spe    *spe.SPE
	upe    *upe.UPE

	popLabels []pw.Label
	peers     map[pw.RouterID]*stored[config.Peer]
	routes    map[pw.Prefix]*stored[config.Route]
	tunnels   map[pw.RouterID]pw.TunnelState
	kernel    kernelWatch
	formats   Formats
	// neededFormat is config.NeededFormat, except in the tests that make up a later format.
	neededFormat func(config.Object) (format record.Format, key string)

	// These are what is left of the present input while the PE is paused.
	inbox []pw.Message
	steps []func()

	result Result // The answer to the present input.

	// These wait for Ready.
	batch  *engine.Batch
	events []report.Event
}

// stored is a provisioned object and the ID of its record.
type stored[T any] struct {
	id     record.ID
	config T
}

func newPE(c Config) *PE {
	p := &PE{
		popLabels:    c.PopLabels,
		peers:        map[pw.RouterID]*stored[config.Peer]{},
		routes:       map[pw.Prefix]*stored[config.Route]{},
		formats:      Formats{Write: record.FirstFormat},
		neededFormat: config.NeededFormat,
	}
	p.table = segment.New(c.Config, p.offer)
	p.engine = p.table.Engine
	p.spe = spe.New(p.table, c.Transit)
	p.upe = upe.New(p.table)
	p.upe.SetInterfaces(c.Interfaces)
	return p
}

// offer gives a Mapping that no owner expects to the U-PE, or to the S-PE if it is not for this PE.
func (p *PE) offer(s *segment.Segment) {
	forUs := p.upe.Accept(s)
	if !forUs {
		p.spe.Accept(s)
	}
}

// Result is the answer to an Edit or a Switchover. Other inputs have none.
type Result struct {
	Err  error       // Why the input was refused. Nothing has changed then.
	Diff config.Diff // What the Edit changes.
	// Arrived reports whether both ends are on the other path yet. It only reads the PE.
	Arrived func() bool
}

// Step applies one input at the given time. Ready must follow.
func (p *PE) Step(now engine.Clock, input Input) Result {
	if _, resumes := input.(resumption); p.paused() && !resumes {
		panic(fmt.Sprintf("pe: the input %T came while the last one was unfinished", input))
	}
	p.engine.SetClock(now)
	input.apply(p)
	p.proceed()
	result := p.result
	p.result = Result{}
	return result
}

// then adds steps to the present input. The PE may pause before each.
func (p *PE) then(steps ...func()) { p.steps = append(p.steps, steps...) }

func (p *PE) paused() bool { return p.table.Waking() || p.table.AwaitsRoutes() }

// proceed works on the present input, until that is finished or the PE has to pause.
func (p *PE) proceed() {
	for {
		p.table.RunWoken()
		switch {
		case p.paused():
			return
		case len(p.inbox) > 0:
			m := &p.inbox[0]
			p.inbox = p.inbox[1:]
			p.receive(m)
		case len(p.steps) > 0:
			step := p.steps[0]
			p.steps = p.steps[1:]
			step()
		default:
			p.inbox = nil
			p.steps = nil
			return
		}
	}
}

// Ready is what the PE wants done. All but the batch is valid only until the next input.
type Ready struct {
	// The urgent effects wait for no commit.
	engine.Urgent
	// Batch follows a TakeBatch, and Events an Observe.
	Batch  *engine.Batch
	Events []report.Event

	// EchoTargets is all the tunnels to probe. It counts only if EchoTargetsChanged is set.
	EchoTargets        []pw.EchoTarget
	EchoTargetsChanged bool

	// Paused says that the last input is unfinished. The next must be KernelRoutes
	// with the answers to RouteQueries or, if there are none, Continue. No report may be read meanwhile.
	Paused       bool
	RouteQueries []pw.RouterID
}

// Ready hands over the effects since its last call.
func (p *PE) Ready() Ready {
	ready := Ready{
		Urgent:       p.engine.TakeUrgent(),
		Batch:        p.batch,
		Events:       p.events,
		Paused:       p.paused(),
		RouteQueries: p.table.RouteQueries(),
	}
	ready.EchoTargets, ready.EchoTargetsChanged = p.table.TakeEchoTargets()
	p.batch = nil
	p.events = nil
	return ready
}

// Advance says that a batch is committed and installed, and takes it back. The next
// Ready has the messages that waited for it. Batches must come back in their order.
func (p *PE) Advance(batch *engine.Batch) { p.engine.Advance(batch) }

// Workload is what the caller needs to know to decide when to take a batch.
type Workload struct {
	Dirty    bool // A batch would hold something.
	Gathered int  // The size of the next batch so far, in owners or in messages.
	Backlog  int  // The messages that wait for a commit, in all batches.
	// MassFailover says that many paths are failing at once, and that all other work should wait.
	MassFailover bool
}

// Workload describes the work that waits.
func (p *PE) Workload() Workload {
	return Workload{
		Dirty:        p.engine.Dirty() || p.table.CountersOutdated(),
		Gathered:     p.engine.Gathered(),
		Backlog:      p.engine.Backlog(),
		MassFailover: p.engine.InMassFailover(),
	}
}

// Needs counts the circuits by what each needs of the machine. It takes time in proportion to their number.
func (p *PE) Needs() map[pw.Need]int {
	needs := map[pw.Need]int{}
	p.upe.CountNeeds(needs)
	p.spe.CountNeeds(needs)
	return needs
}

// Deadline returns when the PE next needs a Tick.
func (p *PE) Deadline() engine.Time {
	return min(p.engine.Deadline(), p.table.Deadline(), p.spe.Deadline(), p.upe.Deadline(), p.kernel.deadline())
}

// Check returns an error if the PE breaks an invariant of its segments. It takes time in proportion to their number.
func (p *PE) Check() error { return p.table.Check() }
