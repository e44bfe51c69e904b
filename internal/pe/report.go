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

// Peers returns the peers' provisioning, by address.
func (p *PE) Peers() (peers []config.Peer) {
	for _, address := range sortedKeys(p.peers) {
		peers = append(peers, p.peers[address].config)
	}
	return peers
}

// IsPeer reports whether an address is that of a configured peer.
func (p *PE) IsPeer(address pw.RouterID) bool { return p.peers[address] != nil }

// Routes returns the routes, by prefix.
func (p *PE) Routes() []config.Route { return copies(p.routeSection().all) }

// Objects returns copies of the named objects. A caller that changes one must replace its lists, not write into them.
func (p *PE) Objects(names config.Names) (config.Document, error) {
	var faults config.Faults
	objects := config.Document{
		Peers:       p.peerSection().pick(names.Peers, &faults),
		Routes:      p.routeSection().pick(names.Routes, &faults),
		Pseudowires: p.pseudowireSection().pick(names.Pseudowires, &faults),
		Switches:    p.switchSection().pick(names.Switches, &faults),
	}
	if len(faults) > 0 {
		return config.Document{}, faults
	}
	return objects, nil
}

// Export returns a function that copies the whole provisioning as it is now. Stored
// objects are never changed, so the function may be called later, from any goroutine.
func (p *PE) Export() func() config.Document {
	peers, routes := p.Peers(), p.Routes()
	pseudowires, switches := slices.Collect(p.upe.Provisioned()), slices.Collect(p.spe.Provisioned())
	return func() config.Document {
		return config.Document{
			Peers:       peers,
			Routes:      routes,
			Pseudowires: copies(slices.Values(pseudowires)),
			Switches:    copies(slices.Values(switches)),
		}
	}
}

func copies[T config.Object](all iter.Seq[*T]) (list []T) {
	for _, c := range byName(all) {
		list = append(list, *c)
	}
	return list
}

// Counts returns a status that has only the counts of peers, pseudowires, cross-connects and labels.
func (p *PE) Counts() report.Status {
	peers := report.Count{Total: len(p.peers)}
	for address := range p.peers {
		if p.table.Peer(address).Working() {
			peers.Up++
		}
	}
	return report.Status{Peers: peers, Pseudowires: p.upe.Count(), Switched: p.spe.Count(), LabelsUsed: p.table.LabelsUsed()}
}

// PseudowireReports returns a function for each pseudowire that may match the filter. See [upe.UPE.Reports].
func (p *PE) PseudowireReports(f report.Filter) []func() (report.Pseudowire, bool) {
	return p.upe.Reports(f)
}

// SwitchReports returns a function for each cross-connect that may match the filter. See [spe.SPE.Reports].
func (p *PE) SwitchReports(f report.Filter) []func() (report.Switch, bool) { return p.spe.Reports(f) }

// Segments gives ping, trace and the in-band status their view of the segments.
func (p *PE) Segments() segment.Reader { return p.table.Reader() }

// Helping reports whether the PE keeps a configured peer's Mappings from an earlier session.
func (p *PE) Helping(address pw.RouterID) bool { return p.table.Peer(address).Helping() }

// BFDWasUp reports whether BFD with a configured peer has been up, perhaps before a restart, and has not been turned off since.
func (p *PE) BFDWasUp(address pw.RouterID) bool {
	return p.table.Peer(address).BFD().Verdict.Watching()
}

// Available returns the bandwidth that a service could reserve towards a configured peer.
func (p *PE) Available(address pw.RouterID, service pw.Service) pw.Bandwidth {
	return p.table.Peer(address).Available(service)
}

// PeerReport describes a configured peer, given its LDP session.
func (p *PE) PeerReport(address pw.RouterID, session report.Session) report.Peer {
	peer, tunnel := p.table.Peer(address), p.tunnels[address]
	if peer.Config.LDP == config.Off {
		session.LastError = "" // The LDP speaker does not know the peer, and that is no error.
	}
	r := report.Peer{
		Address:   address,
		Condition: peerCondition(peer, tunnel, session),
		Watch:     peer.Watch(),
		Config:    peer.Config,
		Session:   session,
		Tunnel:    report.Tunnel{Interface: tunnel.Interface, NextHop: tunnel.NextHop, Labels: tunnel.Labels, MTU: tunnel.MTU, Fault: tunnel.Fault},
		Helping:   peer.Helping(),
		Reserved:  peer.Reserved(),
	}
	r.Config.Redact()
	r.Echo, r.EchoReason = echoState(peer)
	r.Segments, r.Retained = peer.Count()
	if peer.Config.Bandwidth != 0 {
		r.Free = new(peer.Available(pw.Service{}))
	}
	return r
}

// UnusedMappings returns a configured peer's Mappings that the PE has refused or cannot match. It looks at all the peer's segments.
func (p *PE) UnusedMappings(address pw.RouterID) []report.UnusedMapping {
	return p.table.Peer(address).UnusedMappings()
}

// echoState names the state of the tunnel echo with a peer, and says why it is not up.
func echoState(peer *segment.Peer) (state, reason string) {
	if !peer.HasEcho() {
		reason, temporary := peer.WhyNoEcho()
		if temporary {
			return "waiting", reason
		}
		return "off", reason
	}
	switch echo := peer.Echo(); echo.Verdict {
	case pw.Working:
		return "up", ""
	case pw.Failed:
		return "down", echo.Reason
	default:
		return "waiting", "no probe has been answered yet"
	}
}

func peerCondition(peer *segment.Peer, tunnel pw.TunnelState, session report.Session) report.Condition {
	switch {
	case peer.Working():
		return report.Condition{State: report.Up}
	case peer.Up() || peer.Config.LDP == config.Off:
		return peer.FaultCondition()
	}
	c := segment.Down(report.PeerDown, peer.Config.Address, "no LDP session: %s", cmp.Or(session.LastError, "it has not been heard from"))
	// Only the session brings the addresses that show whether the tunnel needs a label. Until then, just a missing route counts.
	if tunnel.Fault != "" && tunnel.Interface == "" {
		c.Reason += "; " + tunnel.Fault
	}
	return c
}

// Lookup explains the choice of next hops for a target. A KernelRoutes input must have given the route to its address.
func (p *PE) Lookup(target pw.Prefix) report.Lookup {
	query := routing.Query{Service: pw.Service{Target: target.Base.Prefix}, Placement: &pw.Placement{}}
	if target.IsAII {
		query.Service.AI = pw.NewAI("", "", target.Base.Identifier())
	} else {
		query.Placement.MS.Source = p.table.RouterID
	}
	return p.table.Routes.Explain(query)
}
