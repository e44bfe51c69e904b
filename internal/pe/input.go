package pe

import (
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
)

// Input is something that has happened, or that the PE is asked to do. Those
// about peers are in session.go, those about the kernel in kernel.go, and Edit in edit.go.
type Input interface{ apply(*PE) }

// resumption is an input that a paused PE accepts.
type resumption interface{ resumes() }

// Start has a loaded PE take up its work.
type Start struct {
	// Adopted is the circuits that the data plane was found to hold.
	Adopted []pw.Circuit
}

func (in Start) apply(p *PE) {
	p.upe.Adopt(in.Adopted)
	p.upe.Refresh()
	p.table.RunAll()
}

// Continue resumes a PE that has paused so that its urgent messages can be sent. To any other it only gives the time.
type Continue struct{}

func (Continue) resumes() {}

func (Continue) apply(*PE) {}

// Tick has the PE do what is due.
type Tick struct{}

func (Tick) apply(p *PE) {
	p.checkKernelRoutes()
	relieved := p.table.TakeRelief()
	if relieved {
		p.retryFailed()
	}
	p.then(p.upe.Tick, p.spe.Tick, p.table.Tick, p.engine.Tick)
}

// TakeBatch puts all that has to be committed into a batch, for the next Ready.
type TakeBatch struct{}

func (TakeBatch) apply(p *PE) {
	p.batch = p.engine.TakeBatch()
	p.table.SaveCounters(p.batch)
}

// Observe has the pseudowires and cross-connects notice their changes of state, for the next Ready.
type Observe struct{}

func (Observe) apply(p *PE) {
	p.events = p.engine.Observe()
}

// Switchover moves a pseudowire to its other path.
type Switchover struct{ Name string }

func (in Switchover) apply(p *PE) {
	p.result.Arrived, p.result.Err = p.upe.Switchover(in.Name)
}

// Formats says which formats of records the cluster can take. Until it comes, the PE writes the first.
type Formats struct {
	// Write is the newest that every member reads.
	Write record.Format
	// Members is the newest that each member reads, by name.
	Members map[string]record.Format
}

func (in Formats) apply(p *PE) {
	p.formats = in
	p.table.SetFormat(in.Write)
}
