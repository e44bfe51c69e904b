// Package loop drives a PE. It gives it each input, has a Host carry out the
// effects in the right order, and decides when a batch is committed. The daemon
// and the simulator both run it, each as the Host. It starts no goroutine.
package loop

import (
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const (
	// usualInFlight lets one batch be installed while the next is committed.
	// What arrives meanwhile gathers, so batches grow with the load.
	usualInFlight = 2
	// FullBatch is the size at which a batch goes despite usualInFlight and waiting input, if
	// any message waits for a commit. That keeps the work within the processor's caches.
	FullBatch = 4096
	// MaxInFlight bounds the batches that are on their way, full ones included.
	MaxInFlight = 16
	// maxGather is the longest that waiting input puts off a commit.
	maxGather = 20 * time.Millisecond
)

// Host is the machine around a PE. Its methods must not call the Loop, nor keep their arguments, except a batch.
type Host interface {
	Now() engine.Clock
	// NextHops returns the next hops of the kernel's IP route to a target.
	NextHops(target pw.RouterID) []netip.Addr
	// ReplaceEntries makes the data plane hold the entries in the records and these circuits, and nothing else.
	ReplaceEntries([]pw.Circuit)
	// ChangeCircuits changes attachment circuits in the data plane, at once.
	ChangeCircuits(*pw.Forwarding)
	// Send sends messages to peers.
	Send([]pw.Message)
	// SetEchoes gives all the tunnels that the data plane is to probe.
	SetEchoes([]pw.EchoTarget)
	// SetVCCVSessions adds, changes and removes the BFD sessions that run inside pseudowires.
	SetVCCVSessions([]pw.VCCVSession)
	// Commit starts to commit a batch's records, and then to install its entries. The
	// Host calls Loop.Installed for each batch that is through, in the same order.
	Commit(*engine.Batch)
	// Observed says that the PE has noticed its changes of state, which are these if there are any.
	Observed([]report.Event)
}

// Loop drives one PE. Each turn of its Host is any number of calls to Step and Installed, and then one to EndTurn.
type Loop struct {
	pe   *pe.PE
	host Host

	inFlight []commit // The oldest is first.
	// barrier is closed once the next batch is through. It is nil if nobody waits for that.
	barrier chan struct{}
	// gatheringSince is the end of the last turn that did not put off its commit.
	gatheringSince engine.Time
}

// commit is a batch on its way to the disk and the data plane.
type commit struct {
	batch   *engine.Batch
	barrier chan struct{}
}

// Start starts a PE that has just been loaded, given the circuits that its data plane was found to hold.
func Start(p *pe.PE, host Host, adopted []pw.Circuit) *Loop {
	l := &Loop{pe: p, host: host}
	p.Step(host.Now(), pe.Start{Adopted: adopted})
	ready := p.Ready()
	host.ReplaceEntries(ready.Circuits.Circuits)
	// No session is up yet, and the statuses of static segments are all sent afresh after a start.
	ready.Urgent = engine.Urgent{VCCVSessions: ready.VCCVSessions}
	l.finishInput(ready)
	return l
}

// Step gives the PE an input, and carries out the urgent effects.
func (l *Loop) Step(input pe.Input) pe.Result {
	result := l.pe.Step(l.host.Now(), input)
	l.finishInput(l.pe.Ready())
	return result
}

// finishInput carries out effects, and resumes the PE for as long as it pauses.
func (l *Loop) finishInput(ready pe.Ready) {
	l.carryOut(&ready)
	for ready.Paused {
		var next pe.Input = pe.Continue{}
		if len(ready.RouteQueries) > 0 {
			next = l.kernelRoutes(ready.RouteQueries...)
		}
		l.pe.Step(l.host.Now(), next)
		ready = l.pe.Ready()
		l.carryOut(&ready)
	}
}

func (l *Loop) carryOut(ready *pe.Ready) {
	// Frames move to another path before any message says that they have.
	if !ready.Circuits.Empty() {
		circuits := ready.Circuits
		l.host.ChangeCircuits(&circuits)
	}
	if len(ready.Messages) > 0 {
		l.host.Send(ready.Messages)
	}
	if ready.EchoTargetsChanged {
		l.host.SetEchoes(ready.EchoTargets)
	}
	if len(ready.VCCVSessions) > 0 {
		l.host.SetVCCVSessions(ready.VCCVSessions)
	}
}

func (l *Loop) kernelRoutes(targets ...pw.RouterID) pe.KernelRoutes {
	routes := make(pe.KernelRoutes, len(targets))
	for _, target := range targets {
		routes[target] = l.host.NextHops(target)
	}
	return routes
}

// Lookup explains the PE's choice of next hops for a target.
func (l *Loop) Lookup(target pw.Prefix) report.Lookup {
	l.Step(l.kernelRoutes(target.Base.Prefix))
	return l.pe.Lookup(target)
}

// Barrier returns a channel that is closed once all that the PE has done so far is committed and installed.
func (l *Loop) Barrier() <-chan struct{} {
	if l.barrier == nil {
		l.barrier = make(chan struct{})
	}
	return l.barrier
}

// EndTurn does the work that can wait: it starts a commit, and has the PE notice its
// changes of state. If inputWaits is set, the Host promises another turn at once.
func (l *Loop) EndTurn(inputWaits bool) {
	now, work := l.host.Now().Now, l.pe.Workload()
	if work.MassFailover && l.barrier == nil {
		return
	}
	full := work.Gathered >= FullBatch && work.Backlog > 0 && len(l.inFlight) < MaxInFlight
	if inputWaits && !full && now < l.gatheringSince+maxGather {
		return
	}
	l.gatheringSince = now
	wanted := work.Dirty || l.barrier != nil
	if full || wanted && len(l.inFlight) < usualInFlight {
		l.commit()
	}
	l.observe()
}

func (l *Loop) commit() {
	l.pe.Step(l.host.Now(), pe.TakeBatch{})
	batch := l.pe.Ready().Batch
	l.inFlight = append(l.inFlight, commit{batch: batch, barrier: l.barrier})
	l.barrier = nil
	l.host.Commit(batch)
}

func (l *Loop) observe() {
	l.pe.Step(l.host.Now(), pe.Observe{})
	l.host.Observed(l.pe.Ready().Events)
}

// Installed says that the oldest batch on its way is committed and installed. The messages that waited for it are sent.
func (l *Loop) Installed() {
	c := l.inFlight[0]
	l.inFlight[0] = commit{}
	l.inFlight = l.inFlight[1:]
	l.pe.Advance(c.batch)
	l.finishInput(l.pe.Ready())
	if c.barrier != nil {
		// Whoever waits may read the PE next, and must find the new states.
		l.observe()
		close(c.barrier)
	}
}
