package node

import (
	"maps"
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/ldp/speaker"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// maxBacklog is how many messages may wait for the disk before peers are no longer read.
const maxBacklog = 1 << 18

// receive takes what has happened on an LDP session.
func (l *leader) receive(event speaker.Event) {
	switch event.Kind {
	case speaker.Up:
		l.sessions[event.Peer] = event.Session
		l.receiveAddresses(pe.Transport{Peer: event.Peer, Address: event.Session.Transport()})
		l.announceLinks(event.Peer)
		l.loop.Step(pe.SessionUp{Peer: event.Peer, Capabilities: event.Capabilities})
		// The peer's Address message comes next, and usually repairs a tunnel that has a fault now.
		if l.kernel.Tunnels[event.Peer].Fault == "" {
			l.observePeer(event.Peer)
		}
	case speaker.Down:
		delete(l.sessions, event.Peer)
		l.rival.sessionLost(event.Peer)
		l.announceLinks(event.Peer)
		l.loop.Step(pe.SessionDown{Peer: event.Peer, Shutdown: event.Shutdown})
		l.observePeer(event.Peer)
	case speaker.Addresses:
		l.receiveAddresses(pe.Addresses{Peer: event.Peer, Addresses: event.Addresses})
		l.observePeer(event.Peer)
	case speaker.Messages:
		l.receiveMessages(event)
	}
}

// peerAddresses is an input that may change what the PE knows of a peer's addresses.
type peerAddresses interface {
	pe.Input
	Changes(*pe.PE) bool
}

func (l *leader) receiveAddresses(addresses peerAddresses) {
	if addresses.Changes(l.pe) {
		l.loop.Step(addresses)
		l.plane.SetTunnels(l.pe.Tunnels())
		l.kernelChanged()
	}
}

func (l *leader) receiveMessages(event speaker.Event) {
	l.logMessages("label message received", event.Messages)
	before := l.pe.Workload().Backlog
	l.loop.Step(pe.Messages(event.Messages))
	// Only a peer that adds to the backlog is held up by it.
	if backlog := l.pe.Workload().Backlog; backlog > maxBacklog && backlog > before {
		l.throttled = append(l.throttled, event)
	} else {
		event.Done()
	}
}

// endThrottling lets the sessions be read again, if the backlog allows.
func (l *leader) endThrottling() {
	if l.pe.Workload().Backlog >= maxBacklog {
		return
	}
	for _, event := range l.throttled {
		event.Done()
	}
	l.throttled = nil
}

// peersChanged has LDP, BFD and the tunnels follow the provisioning.
func (l *leader) peersChanged() {
	var ldpPeers []speaker.Peer
	var localAddresses []netip.Addr
	for _, c := range l.pe.Peers() {
		if c.LocalAddress != 0 {
			localAddresses = append(localAddresses, c.LocalAddress.Addr())
		}
		if c.LDP == config.On {
			ldpPeers = append(ldpPeers, speaker.Peer{
				Address: c.Address, HelloAddress: c.HelloAddress, LocalAddress: c.LocalAddress, Password: c.Password,
				HelloInterval: time.Duration(c.HelloInterval), HelloHold: time.Duration(c.HelloHold), KeepAlive: time.Duration(c.KeepAlive),
				StateLost: !l.pe.Helping(c.Address), LastTransport: pw.RouterIDFrom(l.pe.Tunnel(c.Address).Transport),
			})
		}
	}
	l.floating.setLocals(localAddresses)
	maps.DeleteFunc(l.peerStates, func(address pw.RouterID, _ report.Condition) bool { return !l.pe.IsPeer(address) })
	l.plane.SetTunnels(l.pe.Tunnels())
	l.kernelChanged()
	l.speaker.SetPeers(ldpPeers)
}

// kernelChanged tells the PE of the links, routes and addresses as they now are.
func (l *leader) kernelChanged() {
	before, now := l.kernel, l.plane.State()
	l.kernel = now
	l.own = l.ownAddresses(now)
	l.reachabilityChanged()
	l.updateBFDPeers()
	l.loop.Step(pe.Interfaces(now.Ports))
	l.loop.Step(pe.RefusedEntries(now.Failed))
	if now.Routes != before.Routes {
		l.loop.Step(pe.KernelRoutesChanged{})
	}
	l.announceMembers()
	l.announceAllLinks()
	for peer, tunnel := range now.Tunnels {
		if old := before.Tunnels[peer]; old.Fault != "" && tunnel.Fault != old.Fault {
			l.speaker.RetryNow(peer)
		}
	}
}

// reachabilityChanged tells the PE how the tunnels resolve, and what the echo and BFD have found.
func (l *leader) reachabilityChanged() {
	sessions := map[pw.RouterID]pw.Liveness{}
	var failed []pw.RouterID
	for peer, state := range l.bfd.States() {
		sessions[peer] = state.Liveness
		if state.Failed {
			failed = append(failed, peer)
		}
	}
	l.loop.Step(pe.Reachability{Tunnels: l.kernel.Tunnels, Echoes: l.kernel.Echoes, BFD: sessions})
	l.plane.SetBFDFailures(failed)
	for _, c := range l.pe.Peers() {
		l.observePeer(c.Address)
	}
}

// observePeer announces a change in a peer's state. That a new peer is down at first is no change.
func (l *leader) observePeer(address pw.RouterID) {
	if !l.pe.IsPeer(address) {
		return
	}
	before, known := l.peerStates[address]
	now := l.pe.PeerReport(address, l.speaker.Info(address)).Condition
	l.peerStates[address] = now
	if known && now.Cause != before.Cause {
		l.events.publish(report.Event{Time: time.Now(), Kind: "peer", Name: address.String(), Condition: now})
	}
}
