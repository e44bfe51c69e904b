package sim

import (
	"maps"
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/loop"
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
	// firstRelease has it write records of the first format, and keeps the echo and path summaries off its sessions.
	firstRelease bool
	// mixedCluster has it write records of the first format, as a cluster does while a member is of the first release.
	mixedCluster bool
	links        map[pw.RouterID]*link
	codec        codec

	records map[recordKey][]byte
	kernel  kernel
	tunnels map[pw.RouterID]pw.TunnelState
	bfd     map[pw.RouterID]pw.Liveness
	routes  map[netip.Addr][]netip.Addr

	pe      *pe.PE // It is nil while the daemon is not running.
	daemon  *daemon
	stalled bool // The disk writes nothing.
}

// add makes a PE with the given last octet in its router ID. Start it to run it.
func (n *network) add(name string, octet int) *node {
	p := &node{
		network: n, name: name, id: pw.RouterIDFrom(netip.AddrFrom4([4]byte{198, 51, 100, byte(octet)})),
		links: map[pw.RouterID]*link{}, records: map[recordKey][]byte{}, kernel: newKernel(),
		tunnels: map[pw.RouterID]pw.TunnelState{}, bfd: map[pw.RouterID]pw.Liveness{}, routes: map[netip.Addr][]netip.Addr{},
	}
	first := pw.Label(octet * 1000)
	p.config = pe.Config{
		Config:     segment.Config{RouterID: p.id, Labels: pw.LabelRange{Lo: first, Hi: first + 999}, GracefulRestart: 2 * time.Minute},
		Transit:    true,
		Interfaces: map[string]pw.Port{"eth1": {MTU: 1500}, "eth2": {MTU: 1500}},
	}
	n.nodes = append(n.nodes, p)
	return p
}

// capabilities returns what the node announces, as far as the given peer understands it.
func (p *node) capabilities(peer *node) pw.Capabilities {
	wait := p.config.GracefulRestart
	c := pw.Capabilities{MultiSegment: !p.standard, EndOfLIB: wait > 0, KeepAlive: 15 * time.Second}
	c.Restart = pw.Restart{Capable: wait > 0, Reconnect: wait, Recovery: wait}
	if !p.pe.Helping(peer.id) {
		c.Restart.Recovery = 0 // It has kept nothing of that peer's.
	}
	c.Echo = !p.standard && !peer.standard && !p.firstRelease && !peer.firstRelease
	c.PathSummary = c.Echo
	return c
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
	p.pe = loaded
	p.daemon = &daemon{node: p, started: n.now, wakeAt: engine.Never, verdicts: map[pw.RouterID]pw.Liveness{}}
	p.daemon.loop = loop.Start(loaded, p.daemon, adopted)
	if !p.firstRelease && !p.mixedCluster {
		p.daemon.loop.Step(pe.Formats{Write: record.LatestFormat})
	}
	p.restartBFD()
	p.reachabilityChanged()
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
	p.daemon = nil
	for _, l := range p.network.links {
		if l.ends[0] == p || l.ends[1] == p {
			l.close(false)
		}
	}
}

// setTunnel fails the tunnel to a peer, in one direction. Only the echo can tell that peer.
func (p *node) setTunnel(peer *node, failed bool) {
	tunnel := pw.TunnelState{MTU: p.tunnels[peer.id].MTU}
	if failed {
		tunnel.Fault = "no route"
	}
	p.tunnels[peer.id] = tunnel
	p.reachabilityChanged()
	p.links[peer.id].watchEchoes()
}

func (p *node) setPort(name string, port pw.Port) {
	p.config.Interfaces = maps.Clone(p.config.Interfaces)
	p.config.Interfaces[name] = port
	p.step(pe.Interfaces(p.config.Interfaces))
}

func (p *node) edit(e config.Edit) error {
	if err := e.Put.Validate(); err != nil {
		return err
	}
	e.Put.Peers = p.withBFD(e.Put.Peers)
	err := p.step(pe.Edit(e)).Err
	for _, address := range e.Delete.Peers {
		if l := p.links[address]; l != nil && err == nil {
			l.close(true)
		}
	}
	if len(e.Put.Peers) > 0 {
		p.reachabilityChanged()
		p.openSessions()
	}
	return err
}

// step gives the PE an input in a turn of its own, if the daemon is running.
func (p *node) step(input pe.Input) pe.Result {
	if p.daemon == nil {
		return pe.Result{}
	}
	result := p.daemon.loop.Step(input)
	p.daemon.endTurn()
	return result
}

func (p *node) setStalled(stalled bool) {
	p.stalled = stalled
	if p.daemon != nil {
		p.daemon.writeNext()
	}
}

func (p *node) peer(address pw.RouterID) report.Peer {
	return p.pe.PeerReport(address, report.Session{})
}

// provisioned returns the PE's pseudowires.
func (p *node) provisioned() (list []config.Pseudowire) {
	for _, describe := range p.pe.PseudowireReports(report.Filter{}) {
		r, _ := describe()
		list = append(list, r.Config)
	}
	return list
}

func (p *node) pseudowire(name string) report.Pseudowire {
	p.pe.Step(p.daemon.Now(), pe.Continue{}) // A report may depend on the time.
	for _, describe := range p.pe.PseudowireReports(report.Filter{Name: name}) {
		r, _ := describe()
		return r
	}
	p.network.Fatalf("%s has no pseudowire %s", p.name, name)
	return report.Pseudowire{}
}
