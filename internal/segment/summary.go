package segment

import "github.com/mspw/mspw/internal/pw"

// A Path Summary TLV tells the peer about the hops that lie behind us. It is in every Mapping
// to a peer that has the capability, and in a status Notification if it has changed.

// remoteSummary returns the peer's summary. An upstream path has its instance's until a status brings its own.
func (s *Segment) remoteSummary() pw.PathSummary {
	switch {
	case s.remote.mapping.Summary != nil && !s.refusesStatuses():
		return *s.remote.mapping.Summary
	case s.Side == Upstream && s.instance != nil:
		summary := s.instance.remoteSummary()
		summary.Required = 0
		return summary
	case s.peerIsSPE():
		// Nothing tells us about the hops behind this S-PE, so we count on no more than LDP's timers there.
		return pw.PathSummary{Unwatched: true, Detection: s.peer.lastSession.keepAlive}
	}
	return pw.PathSummary{}
}

// refusesStatuses reports whether our Mapping has no PW Status TLV. The peer then sends no status, so its summary would go out of date.
func (s *Segment) refusesStatuses() bool {
	return s.Side == Standard && s.local.mapping.Label != 0 && !s.local.mapping.HasStatus
}

// peerIsSPE reports whether the peer's Mapping shows that the pseudowire goes on behind it.
func (s *Segment) peerIsSPE() bool {
	m := &s.remote.mapping
	if ms := m.MS(); ms != nil {
		return s.Peer != ms.Source && s.Peer != ms.Target
	}
	return m.SwitchPoints != ""
}

// forgetSummaries drops what a peer had told us, when it comes back without the capability.
func (p *Peer) forgetSummaries() {
	for _, s := range p.segments {
		s.remote.mapping.Summary = nil
	}
}

// Summary describes the way from this PE through the segment's peer to the far end, as far as the PEs on it tell.
func (s *Segment) Summary() pw.PathSummary {
	hop := s.peer.hop
	if s.nextSegmentLost() {
		hop.Unconfirmed = s.Peer
	}
	if s.Kind() == Static {
		// It needs no session, so LDP's timers do not watch it either.
		hop.Unconfirmed = 0
		hop.BreaksOnRestart = false
		if hop.Unwatched {
			hop.Detection = 0
		}
	}
	summary := s.remoteSummary().With(hop)
	summary.BreaksOnRestart = hop.BreaksOnRestart
	return summary
}

// wantedSummary returns the summary for the peer, or nil if it is to have none. If that is what the peer has already, it returns the same pointer.
func (s *Segment) wantedSummary(required pw.PacketSize) *pw.PathSummary {
	p, sent := s.peer, s.local.mapping.Summary
	switch {
	case !p.Up():
		return sent
	case !p.capabilities.PathSummary || s.Kind() == Static || s.remote.withdrawMethod:
		return nil // Without status Notifications, a summary could not be kept up to date.
	}
	// The peer watches the hop between us itself, but only we know the size of our tunnel to it.
	summary := pw.PathSummary{Smallest: p.hop.Smallest, Required: required}
	if s.stitched != nil {
		summary = s.stitched.Summary().With(summary)
	}
	if sent != nil && *sent == summary {
		return sent
	}
	// Most of a peer's segments have the same summary, so they share one copy.
	if p.lastSummary == nil || *p.lastSummary != summary {
		p.lastSummary = new(summary)
	}
	return p.lastSummary
}

// HopsThatFit returns those of the peers whose tunnels carry packets of a size.
func (t *Table) HopsThatFit(peers []pw.RouterID, size pw.PacketSize) (fitting []pw.RouterID) {
	for _, address := range peers {
		if t.peer(address).TunnelSize.Carries(size) {
			fitting = append(fitting, address)
		}
	}
	return fitting
}
