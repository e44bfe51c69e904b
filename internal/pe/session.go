package pe

import (
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// Messages is messages from peers. The caller must leave them alone until the input is finished.
type Messages []pw.Message

func (in Messages) apply(p *PE) {
	p.inbox = in
}

// receive passes a retry hint to the S-PE or the U-PE, and any other message to the segments.
func (p *PE) receive(m *pw.Message) {
	switch ms := m.MS(); {
	case m.Kind == pw.KindNotification && m.Code == pw.SignalAgain && ms != nil && m.Placement.Path != "":
		// With a Path Vector, "signal again" is about an instance that is gone.
		if ms.Source == p.table.RouterID {
			p.upe.Prompt(ms.Target)
		} else {
			p.spe.Prompt(*m)
		}
	case m.Kind == pw.KindRequest && m.FEC.AI != "" && ms == nil:
		// A Label Request for FEC 129 is a retry hint, and needs its answer too.
		p.upe.PromptAII(m.FEC.AI)
		p.spe.Prompt(*m)
		p.table.Receive(m)
	case m.Echo != nil:
		p.table.Receive(m)
		p.then(p.retryFailed) // A peer that gives up a failed echo can be a next hop again.
	default:
		p.table.Receive(m)
	}
}

// retryFailed ends the back-off of whatever has failed for want of a route or a peer.
func (p *PE) retryFailed() {
	p.upe.Prompt(0)
	p.spe.Rerouted()
}

// SessionUp says that the LDP session with a peer is operational.
type SessionUp struct {
	Peer         pw.RouterID
	Capabilities pw.Capabilities
}

func (in SessionUp) apply(p *PE) {
	if s := p.peers[in.Peer]; s != nil && s.config.LDP == config.On {
		p.table.SessionUp(in.Peer, in.Capabilities)
		p.then(p.retryFailed)
	}
}

// SessionDown says that the LDP session with a peer has ended.
type SessionDown struct {
	Peer pw.RouterID
	// Shutdown says that the peer has ended it for good, so that its Mappings are not kept.
	Shutdown bool
}

func (in SessionDown) apply(p *PE) {
	p.table.SessionDown(in.Peer, in.Shutdown)
}

// Reachability says how the tunnel to each peer resolves, and what the tunnel echo and BFD have found.
type Reachability struct {
	Tunnels     map[pw.RouterID]pw.TunnelState
	Echoes, BFD map[pw.RouterID]pw.Liveness
}

func (in Reachability) apply(p *PE) {
	p.tunnels = in.Tunnels
	for _, address := range sortedKeys(p.peers) {
		// The owners of one peer's segments all run between the two steps.
		changed := false
		setReachability := func() {
			changed = p.table.SetReachability(address, segment.Reachability{Tunnel: in.Tunnels[address], Echo: in.Echoes[address], BFD: in.BFD[address]})
		}
		retryIfRepaired := func() {
			if changed && p.table.Peer(address).Ready() {
				p.retryFailed()
			}
		}
		p.then(setReachability, retryIfRepaired)
	}
}

// VCCVVerdicts is what the BFD sessions of some paths have found.
type VCCVVerdicts []pw.VCCVVerdict

func (in VCCVVerdicts) apply(p *PE) {
	for _, verdict := range in {
		p.upe.SetVCCVVerdict(verdict)
	}
}
