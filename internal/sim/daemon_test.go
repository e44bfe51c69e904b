package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/loop"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// daemon is one run of a node's process. It implements loop.Host.
type daemon struct {
	node    *node
	loop    *loop.Loop
	started time.Duration
	wakeAt  engine.Time
	// turnsToCheck counts down to the next check of the invariants.
	turnsToCheck int

	echoes   map[pw.RouterID]*echo
	verdicts map[pw.RouterID]pw.Liveness // of the echoes
	// vccvSessions are the BFD sessions that the daemon has been told to run. Only a script gives them a verdict.
	vccvSessions []pw.VCCVSessionID

	// The disk writes one batch at a time, while the kernel may still be installing the one before.
	unwritten   []*engine.Batch
	writing     bool
	inFlight    int
	installedAt time.Duration // The last batch that was written is through then.
}

func (d *daemon) Now() engine.Clock { return engine.Clock{Now: d.node.network.now - d.started} }

func (d *daemon) NextHops(target pw.RouterID) []netip.Addr { return d.node.routes[target.Addr()] }

func (d *daemon) ReplaceEntries(circuits []pw.Circuit) {
	k := d.node.recorded()
	clear(k.circuits)
	k.apply(&pw.Forwarding{Circuits: circuits})
	d.node.kernel = k
	d.node.watchEchoes()
}

func (d *daemon) ChangeCircuits(f *pw.Forwarding) { d.node.kernel.apply(f) }

func (d *daemon) Send(messages []pw.Message) {
	for i := range messages {
		if m := &messages[i]; m.FEC.Form != pw.Static {
			d.node.links[m.Peer].send(d.node, m)
		}
	}
}

func (d *daemon) Observed([]report.Event) {}

// after does something later, unless the daemon has died by then.
func (d *daemon) after(delay time.Duration, do func()) {
	d.node.network.after(delay, func() {
		if d.node.daemon == d {
			do()
		}
	})
}

func (d *daemon) endTurn() {
	d.loop.EndTurn(false)
	d.checkInvariants()
	deadline := d.node.pe.Deadline()
	if deadline >= d.wakeAt {
		return
	}
	d.wakeAt = deadline
	d.after(max(deadline-d.Now().Now, 0), func() {
		if d.wakeAt == deadline {
			d.wakeAt = engine.Never
			d.node.step(pe.Tick{})
		}
	})
}

// checkInvariants checks a small PE after every turn. A check of a large one takes longer, so it comes less often.
func (d *daemon) checkInvariants() {
	if d.turnsToCheck > 0 {
		d.turnsToCheck--
		return
	}
	p := d.node
	d.turnsToCheck = p.pe.Counts().LabelsUsed / 16 * 16
	if err := p.pe.Check(); err != nil {
		p.network.Fatalf("at %v in %s: %v", p.network.now, p.name, err)
	}
}

func (d *daemon) Commit(batch *engine.Batch) {
	n := d.node.network
	d.inFlight++
	n.mostInFlight = max(n.mostInFlight, d.inFlight)
	d.unwritten = append(d.unwritten, batch)
	d.writeNext()
}

// writeNext takes the oldest batch through its steps. The daemon may die between any two of them.
func (d *daemon) writeNext() {
	p, n := d.node, d.node.network
	if d.writing || p.stalled || len(d.unwritten) == 0 {
		return
	}
	batch := d.unwritten[0]
	d.unwritten = d.unwritten[1:]
	d.writing = true

	took := n.disk()
	installAt := max(n.now+took*3/4, d.installedAt)
	d.installedAt = installAt + took - took*3/4
	d.after(took/2, func() {
		p.store(batch)
		d.writing = false
		d.writeNext()
	})
	d.after(installAt-n.now, func() {
		echoes := len(p.kernel.echoes)
		p.kernel.apply(&batch.Forwarding)
		if len(batch.Forwarding.Echoes) > 0 || len(p.kernel.echoes) != echoes {
			p.watchEchoes()
		}
	})
	d.after(d.installedAt-n.now, func() {
		d.inFlight--
		d.loop.Installed()
		d.endTurn()
	})
}

func (p *node) store(batch *engine.Batch) {
	for _, r := range batch.Records {
		key := recordKey{r.Table, r.ID}
		if r.Value == nil {
			delete(p.records, key)
		} else {
			p.records[key] = slices.Clone(r.Value)
		}
	}
}
