// Package pe is a whole provider edge as a state machine: provisioning, routing,
// the S-PE and the U-PE on one table of segments. It does no I/O and reads no
// clock, so the daemon and the simulator run the same code.
package pe

import (
	"encoding/json"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
	"github.com/mspw/mspw/spe"
	"github.com/mspw/mspw/upe"
)

// Config is a PE's settings, and what it finds on its machine.
type Config struct {
	segment.Config
	Transit    bool
	PopLabels  []pw.Label
	Interfaces map[string]pw.Port
	// Kernel returns the next hops of the kernel's IP route to an address.
	Kernel func(netip.Addr) []netip.Addr
}

// PE is one provider edge. Its effects are taken from the Table.
type PE struct {
	*segment.Table
	SPE *spe.SPE
	UPE *upe.UPE

	popLabels []pw.Label
	peers     map[pw.RouterID]*stored[config.Peer]
	routes    map[pw.Prefix]*stored[config.Route]
	tunnels   map[pw.RouterID]pw.TunnelState

	kernelChanged   bool
	nextKernelCheck segment.Time
}

// kernelInterval spaces the looks at the kernel's routes, which on a border router never rest.
const kernelInterval = 250 * time.Millisecond

// stored is a provisioned object and the ID of its record.
type stored[T any] struct {
	id     record.ID
	config T
}

func newPE(c Config) *PE {
	table := segment.New(c.Config, routing.New(c.RouterID, c.AS, c.Kernel))
	p := &PE{
		Table: table, SPE: spe.New(table, c.Transit), UPE: upe.New(table), popLabels: c.PopLabels,
		peers: map[pw.RouterID]*stored[config.Peer]{}, routes: map[pw.Prefix]*stored[config.Route]{},
	}
	p.UPE.SetInterfaces(c.Interfaces)
	table.Unclaimed = func(s *segment.Segment) {
		if !p.UPE.Accept(s) {
			p.SPE.Accept(s)
		}
	}
	return p
}

// Receive takes a peer's message.
func (p *PE) Receive(m *pw.Message) {
	switch ms := m.MS(); {
	case m.Kind == pw.KindNotification && m.Code == pw.SignalAgain && ms != nil && m.Placement.Path != "":
		// With a Path Vector it is about an instance that is gone.
		if ms.Source == p.RouterID {
			p.UPE.Prompt(ms.Target)
		} else {
			p.SPE.Prompt(*m)
		}
		return
	case m.Kind == pw.KindRequest && m.FEC.AI != "" && ms == nil:
		p.UPE.PromptAII(m.FEC.AI)
		p.SPE.Prompt(*m)
	}
	p.Table.Receive(m)
}

// rerouted lets whatever waits for a route or a peer go ahead.
func (p *PE) rerouted() {
	p.UPE.Prompt(0)
	p.SPE.Rerouted()
}

// SessionUp says that the LDP session with a peer is operational.
func (p *PE) SessionUp(address pw.RouterID, c pw.Capabilities) {
	if s := p.peers[address]; s != nil && s.config.LDP == config.On {
		p.Table.SessionUp(address, c)
		p.rerouted()
	}
}

// SetAddresses records a peer's own addresses, and reports whether they have changed.
func (p *PE) SetAddresses(address pw.RouterID, addresses []netip.Addr) bool {
	s := p.peers[address]
	if s == nil || slices.Equal(p.Peer(address).Addresses, addresses) {
		return false
	}
	p.Peer(address).Addresses = addresses
	p.write(record.PeerAddresses, s.id, addresses)
	p.rerouted()
	return true
}

// SetReach says how the tunnel to each peer resolves, and why BFD has failed with any.
func (p *PE) SetReach(tunnels map[pw.RouterID]pw.TunnelState, bfd map[pw.RouterID]string) {
	p.tunnels = tunnels
	for _, address := range sortedKeys(p.peers) {
		if p.SetFaults(address, tunnels[address].Fault, bfd[address]) {
			p.rerouted()
		}
	}
}

// KernelRoutesChanged says that the kernel's IP routes are not as they were.
func (p *PE) KernelRoutesChanged() { p.kernelChanged = true }

// Deadline returns when Tick next has work.
func (p *PE) Deadline() segment.Time {
	deadline := min(p.Table.Deadline(), p.SPE.Deadline(), p.UPE.Deadline())
	if p.kernelChanged {
		return min(deadline, p.nextKernelCheck)
	}
	return deadline
}

// Tick does what is due.
func (p *PE) Tick() {
	if p.kernelChanged && p.nextKernelCheck <= p.Now {
		if p.kernelChanged, p.nextKernelCheck = false, p.Now+kernelInterval; p.Routes.KernelChanged() {
			p.rerouted()
		}
	}
	p.UPE.Tick()
	p.SPE.Tick()
	p.Table.Tick()
}

func (p *PE) write(table record.Table, id record.ID, value any) {
	encoded, err := json.Marshal(value)
	if err != nil {
		panic(err) // provisioning holds nothing that JSON cannot
	}
	p.Write(table, id, encoded)
}
