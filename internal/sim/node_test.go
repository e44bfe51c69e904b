package sim

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

type recordKey struct {
	table record.Table
	id    record.ID
}

// node is a PE and its machine: a disk and a kernel that outlive the daemon.
type node struct {
	network  *network
	name     string
	id       pw.RouterID
	config   pe.Config
	standard bool // it does not announce ms-pw
	links    map[pw.RouterID]*link
	codec    codec

	records map[recordKey][]byte
	kernel  kernel
	tunnels map[pw.RouterID]pw.TunnelState
	bfd     map[pw.RouterID]string
	routes  map[netip.Addr][]netip.Addr

	pe         *pe.PE // nil while the daemon is not running
	started    time.Duration
	committing bool
	stalled    bool // its disk
	wakeAt     time.Duration
}

// add makes a PE with the given last octet in its router ID. Start it to run it.
func (n *network) add(name string, octet int) *node {
	p := &node{
		network: n, name: name, id: pw.RouterIDFrom(netip.AddrFrom4([4]byte{198, 51, 100, byte(octet)})),
		links: map[pw.RouterID]*link{}, records: map[recordKey][]byte{}, kernel: newKernel(),
		tunnels: map[pw.RouterID]pw.TunnelState{}, bfd: map[pw.RouterID]string{}, routes: map[netip.Addr][]netip.Addr{},
	}
	first := pw.Label(octet * 1000)
	p.config = pe.Config{
		Config:     segment.Config{RouterID: p.id, Labels: pw.LabelRange{Lo: first, Hi: first + 999}, GracefulRestart: 2 * time.Minute},
		Transit:    true,
		Interfaces: map[string]pw.Port{"eth1": {MTU: 1500}, "eth2": {MTU: 1500}},
		Kernel:     func(to netip.Addr) []netip.Addr { return p.routes[to] },
	}
	n.nodes = append(n.nodes, p)
	return p
}

func (p *node) capabilities() pw.Capabilities {
	wait := p.config.GracefulRestart
	return pw.Capabilities{MultiSegment: !p.standard, EndOfLIB: wait > 0, Restart: pw.Restart{Capable: wait > 0, Reconnect: wait, Recovery: wait}}
}

func (p *node) changes(yield func(record.Change) bool) {
	for key, value := range p.records {
		if !yield(record.Change{Table: key.table, ID: key.id, Value: value}) {
			return
		}
	}
}

// recorded returns what the records ask of the kernel, as a follower would work it out.
func (p *node) recorded() kernel {
	var f pw.Forwarding
	mirror, k := pe.NewMirror(p.config.AS), newKernel()
	for change := range p.changes {
		if _, err := mirror.Apply(&f, change, nil); err != nil {
			p.network.Fatalf("%s: %v", p.name, err)
		}
	}
	k.apply(&f)
	return k
}

func (p *node) load() *pe.PE {
	loaded, err := pe.Load(p.config, p.changes)
	if err != nil {
		p.network.Fatalf("%s cannot read its own records: %v", p.name, err)
	}
	return loaded
}

func (p *node) start() {
	n := p.network
	p.config.Seed = n.rand.Uint64()
	loaded := p.load()
	var adopted []pw.Circuit
	for _, c := range p.kernel.circuits {
		adopted = append(adopted, c)
	}
	p.pe, p.started, p.committing, p.wakeAt, p.kernel = loaded, n.now, false, segment.Never, p.recorded()
	p.pe.Drain = p.flush
	p.do(func() {
		p.pe.Start(adopted)
		p.pe.SetReach(p.tunnels, p.bfd)
	})
	n.after(5*time.Millisecond, p.openSessions)
}

func (p *node) openSessions() {
	for _, l := range p.network.links {
		if l.ends[0] == p || l.ends[1] == p {
			l.open()
		}
	}
}

// kill ends the daemon. The kernel forwards on.
func (p *node) kill() {
	p.pe = nil
	for _, l := range p.network.links {
		if l.ends[0] == p || l.ends[1] == p {
			l.close(false)
		}
	}
}

func (p *node) setBFD(peer *node, failed bool) {
	if delete(p.bfd, peer.id); failed {
		p.bfd[peer.id] = "BFD is down"
	}
	p.do(func() { p.pe.SetReach(p.tunnels, p.bfd) })
}

// setTunnel fails the tunnel to a peer, in one direction and unknown to that peer.
func (p *node) setTunnel(peer *node, failed bool) {
	if delete(p.tunnels, peer.id); failed {
		p.tunnels[peer.id] = pw.TunnelState{Fault: "no route"}
	}
	p.do(func() { p.pe.SetReach(p.tunnels, p.bfd) })
}

func (p *node) setPort(name string, port pw.Port) {
	p.config.Interfaces = maps.Clone(p.config.Interfaces)
	p.config.Interfaces[name] = port
	p.do(func() { p.pe.UPE.SetInterfaces(p.config.Interfaces) })
}

func (p *node) edit(e config.Edit) (err error) {
	if err := e.Put.Validate(); err != nil {
		return err
	}
	p.do(func() { _, err = p.pe.Edit(e) })
	for _, address := range e.Delete.Peers {
		if l := p.links[address]; l != nil && err == nil {
			l.close(true)
		}
	}
	if len(e.Put.Peers) > 0 {
		p.openSessions()
	}
	return err
}

// do gives the PE an input, and carries out its effects as the daemon does.
func (p *node) do(input func()) {
	n, running := p.network, p.pe
	if running == nil {
		return
	}
	running.Now = n.now - p.started
	input()
	p.flush()
	running.Observe()
	if running.Dirty() && !p.committing && !p.stalled && !running.Rushing() {
		p.commit(running.TakeBatch())
	}
	if deadline := running.Deadline(); deadline < p.wakeAt {
		p.wakeAt = deadline
		n.after(max(deadline-running.Now, 0), func() {
			if p.pe == running && p.wakeAt == deadline {
				p.wakeAt = segment.Never
				p.do(running.Tick)
			}
		})
	}
}

func (p *node) flush() {
	urgent := p.pe.TakeUrgent()
	p.kernel.apply(&urgent.Circuits)
	for i := range urgent.Messages {
		if m := &urgent.Messages[i]; m.FEC.Form != pw.Static {
			p.links[m.Peer].send(p, m)
		}
	}
}

// commit takes a batch through its steps, between any two of which the daemon may die.
func (p *node) commit(batch *segment.Batch) {
	n, running, wait := p.network, p.pe, p.network.disk()
	p.committing = true
	step := func(after time.Duration, do func()) {
		n.after(after, func() {
			if p.pe == running {
				do()
			}
		})
	}
	step(wait/2, func() {
		for _, r := range batch.Records {
			if p.records[recordKey{r.Table, r.ID}] = slices.Clone(r.Value); r.Value == nil {
				delete(p.records, recordKey{r.Table, r.ID})
			}
		}
	})
	step(wait*3/4, func() { p.kernel.apply(&batch.Forwarding) })
	step(wait, func() {
		p.committing = false
		p.do(func() { running.Done(batch) })
	})
}

func (p *node) pseudowire(name string) report.Pseudowire {
	for _, describe := range p.pe.UPE.Reports(report.Filter{Name: name}) {
		p.pe.Now = p.network.now - p.started
		r, _ := describe()
		return r
	}
	p.network.Fatalf("%s has no pseudowire %s", p.name, name)
	return report.Pseudowire{}
}
