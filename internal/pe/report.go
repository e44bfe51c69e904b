package pe

import (
	"cmp"
	"iter"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// PeerList returns the peers' provisioning, by address.
func (p *PE) PeerList() (peers []config.Peer) {
	for _, address := range sortedKeys(p.peers) {
		peers = append(peers, p.peers[address].config)
	}
	return peers
}

// RouteList returns the routes, by prefix.
func (p *PE) RouteList() []config.Route { return copies(p.routeSection().all) }

// Export returns a function that copies the whole provisioning. Stored objects
// are never changed, so it may be called from any goroutine.
func (p *PE) Export() func() config.Document {
	peers, routes := p.PeerList(), p.RouteList()
	pseudowires, switches := slices.Collect(p.UPE.Provisioned()), slices.Collect(p.SPE.Provisioned())
	return func() config.Document {
		return config.Document{
			Peers: peers, Routes: routes, Pseudowires: copies(slices.Values(pseudowires)), Switches: copies(slices.Values(switches)),
		}
	}
}

func copies[T config.Object](all iter.Seq[*T]) (list []T) {
	for _, c := range byName(all) {
		list = append(list, *c)
	}
	return list
}

// PeerCount returns how many peers there are, and how many are up.
func (p *PE) PeerCount() report.Count {
	count := report.Count{Total: len(p.peers)}
	for address := range p.peers {
		if p.Peer(address).Working() {
			count.Up++
		}
	}
	return count
}

// PeerReport describes a configured peer, given its LDP session.
func (p *PE) PeerReport(address pw.RouterID, session report.Session) report.Peer {
	peer, tunnel := p.Peer(address), p.tunnels[address]
	r := report.Peer{
		Address: address, Condition: report.Condition{State: report.Up}, Config: peer.Config, Session: session,
		Tunnel:  report.Tunnel{Interface: tunnel.Interface, NextHop: tunnel.NextHop, Labels: tunnel.Labels, MTU: tunnel.MTU, Fault: tunnel.Fault},
		Helping: peer.Helping(), Reserved: peer.Reserved(),
	}
	r.Config.Password = ""
	if r.Segments, r.Retained = peer.Load(); peer.Config.Bandwidth != 0 {
		r.Free = new(peer.Available(pw.Service{}))
	}
	// Whether the tunnel needs a label is known only once the session has brought the peer's addresses.
	if !peer.Up() && peer.Config.LDP == config.On {
		r.Condition = segment.Down(report.PeerDown, address, "no LDP session: %s", cmp.Or(session.LastError, "it has not been heard from"))
		if tunnel.Fault != "" && tunnel.Interface == "" {
			r.Reason += "; " + tunnel.Fault
		}
	} else if !peer.Working() {
		r.Condition = p.PeerFault(peer)
	}
	return r
}

// Lookup explains the choice of next hops for a target.
func (p *PE) Lookup(target pw.Prefix) report.Lookup {
	query := routing.Query{Service: pw.Service{Target: target.Base.Prefix}, Placement: &pw.Placement{}}
	if target.IsAII {
		query.Service.AI = pw.NewAI("", "", target.Base.Identifier())
	} else {
		query.Placement.MS.Source = p.RouterID
	}
	return p.Routes.Explain(query)
}
