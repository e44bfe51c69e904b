package segment

import (
	"cmp"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// This file works out what we know about the way to a peer.
//
//	LDP session  Echo      Paths through the peer
//	up or down   answers   are good
//	up           fails     have a PSN fault
//	down         fails     have a PSN fault, and their stale labels are suspended
//	down         none      are unconfirmed
//
// A tunnel that is down, and BFD, are further causes of a PSN fault.

// reconnectGrace is how long after our own restart a peer may take to reconnect before
// its paths are avoided. Otherwise the traffic would move to whichever peer is back first.
const reconnectGrace = 10 * time.Second

// bfdStartTime is how long BFD may take to follow an LDP session that has come back after a restart.
const bfdStartTime = 5 * time.Second

// Reachability is what the data plane and BFD say about the way to a peer.
type Reachability struct {
	Tunnel    pw.TunnelState
	Echo, BFD pw.Liveness
}

// liveness is the evidence about the way to a peer. Records store the verdicts, so a restart forgets no failure.
type liveness struct {
	tunnelFault string // It is empty while the tunnel is up.
	echo, bfd   pw.Liveness
	// graceUntil ends the reconnectGrace. It is zero outside that time.
	graceUntil Time
	// bfdStartsUntil ends the bfdStartTime. It is zero outside that time.
	bfdStartsUntil Time
}

// pathState is what follows from a peer's session and liveness, for all its segments.
type pathState struct {
	fault pw.Status
	hop   pw.PathSummary
	// sessionLost says that we keep the peer's stale Mappings, and that our own restart is not the reason.
	sessionLost bool
	// unconfirmed says that the session is down, and that nothing shows that the peer still forwards our frames.
	unconfirmed bool
	// suspended says that the peer's stale labels must not be used, since they may be someone else's by now.
	suspended bool
	// mayBeRestarting says that the session is down or only just back, and that nothing but BFD speaks against the peer's labels. BFD stops with the peer's daemon.
	mayBeRestarting bool
}

// SetReachability takes what is now known about the way to a peer. A change wakes
// the owners of its segments. It returns whether there was one.
func (t *Table) SetReachability(address pw.RouterID, r Reachability) (changed bool) {
	p := t.peer(address)
	before, downBefore := p.liveness, p.Down
	p.liveness.tunnelFault = r.Tunnel.Fault
	p.liveness.echo = latest(before.echo, r.Echo)
	p.liveness.bfd = latest(before.bfd, r.BFD)
	// A tunnel that is down keeps its size, so that a failure changes no summary.
	size := cmp.Or(r.Tunnel.PacketSize(), p.TunnelSize)
	if p.liveness == before && size == p.TunnelSize {
		return false
	}
	p.TunnelSize = size
	stateBefore := p.pathState
	p.reconcile()
	if p.pathState == stateBefore && p.Down != downBefore {
		t.wakeSlowly(p) // The fault is the same, but its reason is not.
	}
	return p.pathState != stateBefore || p.Down != downBefore
}

// latest returns the newer verdict, unless that is undecided. What was down thus stays down until it is shown to work.
func latest(before, now pw.Liveness) pw.Liveness {
	if now.Verdict == pw.Undecided {
		return before
	}
	now.Detection = cmp.Or(now.Detection, before.Detection) // A session that is down has none.
	return now
}

// reconcile brings the echo, the record and the pathState up to date, after any change to the peer. If the pathState changes, it wakes the owners.
func (p *Peer) reconcile() {
	if p.record == nil && p.configured {
		p.createRecord()
	}
	if p.record != nil {
		p.record.Run() // It calls reconcileEcho.
	}
	p.revisePathState()
}

func (p *Peer) revisePathState() {
	before := p.pathState
	p.updatePathState()
	switch {
	case p.pathState == before:
	case p.withoutWatchers() == before.withoutWatchers():
		p.table.wakeSlowly(p)
	default:
		p.table.wake(p)
	}
}

// withoutWatchers leaves out what watches the hop, which only informs the operator.
func (s pathState) withoutWatchers() pathState {
	s.hop.Watchers = 0
	s.hop.Unwatched = false
	s.hop.Detection = 0
	return s
}

// updatePathState works out the pathState, and why routing cannot use the peer.
func (p *Peer) updatePathState() {
	l := &p.liveness
	// A failure outlasts an exchange of new labels. It is forgotten only when
	// one end gives up the echo, and not while it keeps stale labels from being used.
	givenUp := p.echo.returnLabel == 0 || p.echo.theirs.Return == 0
	guardsStaleLabels := p.state == reconnecting && l.echo.Verdict == pw.Failed
	if givenUp && !guardsStaleLabels {
		l.echo = pw.Liveness{}
	}
	if p.Config.BFD == 0 {
		l.bfd = pw.Liveness{}
	}
	wasSuspended := p.suspended
	p.updateFault()
	p.sessionLost = p.state == reconnecting && l.graceUntil == 0
	// An echo cannot show that our labels are still there, so it confirms only a peer that keeps them (RFC 3478 §3.3).
	p.unconfirmed = p.state == reconnecting && (!p.HasEcho() || !p.keepsOurLabels())
	p.suspended = p.Helping() && l.echo.Verdict == pw.Failed
	restarts := p.state == reconnecting || l.bfdStartsUntil != 0 && l.bfd.Verdict == pw.Failed
	p.mayBeRestarting = restarts && l.tunnelFault == "" && l.echo.Verdict != pw.Failed
	p.hop = p.summarise()
	if p.suspended != wasSuspended {
		p.rewriteEntries()
	}
}

func (p *Peer) keepsOurLabels() bool {
	return p.lastSession.gracefulRestart && p.table.GracefulRestart > 0
}

// OutlastsSession reports whether the peer goes on forwarding on the segment while our LDP session restarts.
func (s *Segment) OutlastsSession() bool { return s.Kind() == Static || s.peer.keepsOurLabels() }

func (p *Peer) updateFault() {
	l := &p.liveness
	p.fault = 0
	p.Down = ""
	switch {
	case !p.configured:
		p.fault = pw.PSNTransmitFault
		p.Down = "it is not a peer"
	case l.bfd.Verdict == pw.Failed:
		p.fault = pw.PSNFault
		p.Down = "BFD is down: " + l.bfd.Reason
	case l.tunnelFault != "":
		p.fault = pw.PSNTransmitFault
		p.Down = l.tunnelFault
	case l.echo.Verdict == pw.Failed:
		p.fault = pw.PSNFault // The echo does not tell which direction has failed.
		p.Down = "the tunnel echo fails: " + l.echo.Reason
	case !p.Up():
		p.Down = "its LDP session is down"
	}
}

// rewriteEntries has the next batch remove or restore the entries that use the peer's stale labels.
func (p *Peer) rewriteEntries() {
	for _, s := range p.segments {
		switch {
		case s.owner == nil || !s.IsStale():
		case p.suspended:
			s.owner.MarkDirty()
		default:
			s.owner.saveBeforeSending() // No status may say "forwarding" before the entries are back.
		}
	}
}

// summarise describes the hop to the peer.
func (p *Peer) summarise() (hop pw.PathSummary) {
	if p.TunnelSize != 0 {
		hop.Smallest = pw.TunnelSize{From: p.table.RouterID, To: p.Config.Address, Size: p.TunnelSize}
	}
	onlyBFDFails := p.mayBeRestarting && p.liveness.bfd.Verdict == pw.Failed
	if p.sessionLost && p.unconfirmed || onlyBFDFails {
		hop.Unconfirmed = p.Config.Address
	}
	hop.BreaksOnRestart = !p.keepsOurLabels()
	hop.Detection = p.lastSession.keepAlive
	watch := func(by pw.Watchers, detection time.Duration) {
		if hop.Watchers == 0 || detection < hop.Detection {
			hop.Detection = detection
		}
		hop.Watchers |= by
	}
	if p.HasEcho() {
		watch(pw.ByEcho, pw.DetectMultiplier*p.Config.EchoTime())
	}
	if bfd := p.liveness.bfd; bfd.Verdict.Watching() {
		watch(pw.ByBFD, cmp.Or(bfd.Detection, pw.DetectMultiplier*time.Duration(p.Config.BFD)))
	}
	hop.Unwatched = hop.Watchers == 0
	return hop
}

// Watch says what would find that the peer has failed silently.
func (p *Peer) Watch() report.Watch { return report.NewWatch(p.hop.Watchers, p.hop.Detection) }

// Echo returns what the tunnel echo has found.
func (p *Peer) Echo() pw.Liveness { return p.liveness.echo }

// BFD returns what BFD has found, before our last restart if not since.
func (p *Peer) BFD() pw.Liveness { return p.liveness.bfd }

// Broken reports whether a tunnel on a standard segment's path has failed, here or further on. A receive
// fault that names no S-PE does not count: it may be from VCCV BFD, which fails also while a daemon restarts.
func (s *Segment) Broken() bool {
	faults := pw.PSNTransmitFault
	if s.FaultOrigin() != 0 {
		faults = pw.PSNFault
	}
	return s.peer.fault != 0 || s.RemoteStatus()&faults != 0
}

// ShouldLeave reports whether a routed pseudowire should give a standard segment up for another, because it is broken.
// It should not if BFD may have failed only for a restart: frames still flow then, and no other way could be signalled.
func (t *Table) ShouldLeave(s *Segment) bool {
	l := &s.peer.liveness
	if !s.Broken() || s.farEndMayBeRestarting() {
		return false
	}
	if l.bfdStartsUntil != 0 && l.tunnelFault == "" && l.echo.Verdict != pw.Failed {
		s.owner.SetTimer(l.bfdStartsUntil)
		return false
	}
	return true
}

// farEndMayBeRestarting reports whether the T-PE behind a standard segment has lost its session, and may still forward.
func (s *Segment) farEndMayBeRestarting() bool {
	for first := range s.remote.mapping.SwitchPoints.All() {
		return s.peer.fault == 0 && first.Previous != 0 && first.Previous == s.remoteSummary().Unconfirmed
	}
	return s.RemoteLabel() != 0 && s.peer.mayBeRestarting
}

// IsStale reports whether the label that we send with is from an earlier session.
func (s *Segment) IsStale() bool {
	if s.Side == Upstream && s.instance != nil {
		return s.instance.remote.state == Stale
	}
	return s.remote.state == Stale
}

// Suspended reports whether nothing may be sent with the peer's label: it is stale, and the echo has failed.
func (s *Segment) Suspended() bool { return s.peer.suspended && s.IsStale() }

// Unconfirmed reports whether an LDP session on the segment's path is down, with nothing to show that frames still cross.
func (s *Segment) Unconfirmed() bool {
	// Just after our own restart, the verdict of VCCV BFD may be the one in the record.
	if s.vccvBFD == pw.Working && !s.AwaitsReconnection() {
		return false
	}
	return s.peerUnconfirmed() || s.nextSegmentLost() || s.remoteSummary().Unconfirmed != 0
}

func (s *Segment) peerUnconfirmed() bool { return s.peer.unconfirmed && s.IsStale() }

// nextSegmentLost reports whether the peer is an S-PE whose daemon seems to be down, and whose next neighbour then drops its labels.
func (s *Segment) nextSegmentLost() bool {
	return s.peer.sessionLost && s.remoteSummary().BreaksOnRestart
}

// AwaitsReconnection reports whether we have only just restarted, and the segment's peer has yet to reconnect.
func (s *Segment) AwaitsReconnection() bool { return s.peer.liveness.graceUntil != 0 }

// VCCVBFD returns what BFD in the pseudowire has found about a U-PE's path.
func (s *Segment) VCCVBFD() pw.Verdict { return s.vccvBFD }

// SetVCCVBFD records that verdict. The caller then runs the owner.
func (t *Table) SetVCCVBFD(s *Segment, verdict pw.Verdict) {
	if verdict != s.vccvBFD {
		s.vccvBFD = verdict
		s.owner.MarkDirty()
	}
}
