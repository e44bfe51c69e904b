package node

import (
	"cmp"
	"maps"
	"time"

	"github.com/mspw/mspw/internal/bfd"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/ldp/speaker"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// hear takes what has happened on an LDP session.
func (l *leader) hear(event speaker.Event) {
	switch event.Kind {
	case speaker.Up:
		l.sessions[event.Peer] = event.Session
		if l.pe.SessionUp(event.Peer, event.Capabilities); l.kernel.Tunnels[event.Peer].Fault != "" {
			return // its Address message, which comes next, usually mends that
		}
	case speaker.Down:
		delete(l.sessions, event.Peer)
		l.pe.SessionDown(event.Peer, event.Shutdown)
	case speaker.Addresses:
		if l.pe.SetAddresses(event.Peer, event.Addresses) {
			l.plane.SetTunnels(l.pe.Tunnels())
			l.kernelChanged()
		}
	case speaker.Messages:
		before := l.pe.Backlog()
		for i := range event.Messages {
			l.pe.Receive(&event.Messages[i])
		}
		// Only a peer that adds to the backlog is held up by it.
		if backlog := l.pe.Backlog(); backlog > maxBacklog && backlog > before {
			l.throttled = append(l.throttled, event)
		} else {
			event.Done()
		}
		return
	}
	l.observePeer(event.Peer)
}

// peersChanged has LDP, BFD and the tunnels follow the provisioning.
func (l *leader) peersChanged() {
	var sessions []speaker.Peer
	var watched []bfd.Peer
	for _, c := range l.pe.PeerList() {
		if c.LDP == config.On {
			sessions = append(sessions, speaker.Peer{Address: c.Address, Password: c.Password, Fresh: !l.pe.Peer(c.Address).Helping()})
		}
		if c.BFD != 0 {
			watched = append(watched, bfd.Peer{Address: c.Address, Interval: time.Duration(c.BFD)})
		}
	}
	maps.DeleteFunc(l.peerStates, func(address pw.RouterID, _ report.Condition) bool { return !l.pe.IsPeer(address) })
	l.plane.SetTunnels(l.pe.Tunnels())
	l.bfd.SetPeers(watched)
	l.kernelChanged()
	l.speaker.SetPeers(sessions)
}

// kernelChanged takes in the links, routes and addresses as they now are.
func (l *leader) kernelChanged() {
	before, now := l.kernel, l.plane.State()
	l.kernel = now
	l.reachChanged()
	l.pe.UPE.SetInterfaces(now.Ports)
	l.pe.SetFailed(now.Failed)
	if now.Routes != before.Routes {
		l.pe.KernelRoutesChanged()
	}
	l.announceAddresses()
	for peer, tunnel := range now.Tunnels {
		if old, known := before.Tunnels[peer]; known && old.Fault != "" && tunnel.Fault != old.Fault {
			l.speaker.Probe(peer)
		}
	}
}

// reachChanged takes in the tunnels' and BFD's verdicts on the peers.
func (l *leader) reachChanged() {
	failed := map[pw.RouterID]string{}
	for peer, state := range l.bfd.States() {
		if state.Failed {
			failed[peer] = "BFD is down: " + cmp.Or(state.Reason, state.Name)
		}
	}
	l.pe.SetReach(l.kernel.Tunnels, failed)
	l.flush()
	for _, c := range l.pe.PeerList() {
		l.observePeer(c.Address)
	}
}

func (l *leader) observePeer(address pw.RouterID) {
	if !l.pe.IsPeer(address) {
		return
	}
	c, before := l.pe.PeerReport(address, l.speaker.Info(address)).Condition, l.peerStates[address]
	if l.peerStates[address] = c; c.Cause != before.Cause && (before.State != "" || c.State == report.Up) {
		l.events.publish(report.Event{Time: l.pe.Wall, Kind: "peer", Name: address.String(), Condition: c})
	}
}
