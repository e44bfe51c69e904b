package segment

import (
	"slices"
	"time"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
)

// minRecoveryTime is the least time that a peer gets to refresh its stale Mappings on a new session.
// Unlike in RFC 3478 §3.3, it applies also if the peer asks for less, or has no graceful restart.
const minRecoveryTime = 10 * time.Second

// sessionState is the state of the LDP session with a peer, with the helper's part of graceful restart (RFC 3478 §3.3).
type sessionState uint8

const (
	sessionDown  sessionState = iota
	reconnecting              // The session is down, and we keep the peer's stale Mappings.
	recovering                // The session is up again, and the peer has yet to refresh them all.
	operational
)

// Up reports whether the LDP session is up.
func (p *Peer) Up() bool { return p.state == operational || p.state == recovering }

// Helping reports whether we keep the peer's Mappings from an earlier session.
func (p *Peer) Helping() bool { return p.state == reconnecting || p.state == recovering }

// SessionUp starts a session, and advertises everything with the labels that it had before.
func (t *Table) SessionUp(address pw.RouterID, c pw.Capabilities) {
	p := t.peer(address)
	if p.Up() {
		t.SessionDown(address, false)
		t.FinishWaking()
	}
	if p.Helping() && c.Restart.Capable && c.Restart.Recovery == 0 {
		t.stopHelping(p) // The peer has lost its forwarding state (RFC 3478 §3.3).
	}
	if !c.Echo {
		t.receiveEchoLabels(p, pw.EchoLabels{})
	}
	if !c.PathSummary {
		p.forgetSummaries()
	}
	p.session = new(engine.Session)
	p.capabilities = c
	p.MultiSegment = c.MultiSegment
	p.endOfLIB = map[pw.Form]bool{}
	p.lastSession = lastSession{echo: c.Echo, gracefulRestart: c.Restart.Capable, keepAlive: c.KeepAlive}
	p.liveness.graceUntil = 0
	p.echo.sent = nil
	if p.Helping() {
		p.state = recovering
		if p.Config.BFD != 0 {
			p.liveness.bfdStartsUntil = t.Now() + bfdStartTime
		}
		p.helpUntil = t.Now() + max(min(c.Restart.Recovery, t.GracefulRestart), minRecoveryTime)
	} else {
		p.state = operational
		t.labels.AllReleased(address, t.Now())
	}
	for _, s := range p.segments {
		s.local.sessionStarted()
		t.readvertise(s)
	}
	t.wake(p)
	p.reconcile()
	t.FinishWaking()

	t.sendEndOfLIB(p, pw.PWid, pw.AnyType)
	// FRR refuses an End-of-LIB for FEC 129 and then stalls until its next read. So only a peer that has a use for one gets it.
	if c.Restart.Capable || slices.ContainsFunc(p.segments, func(s *Segment) bool { return s.Form == pw.Generalized }) {
		t.sendEndOfLIB(p, pw.Generalized, pw.AnyType)
	}
}

// readvertise repeats, on a new session, what a segment has told its peer.
func (t *Table) readvertise(s *Segment) {
	switch {
	case s.Kind() == Static:
	case s.local.state == Advertised:
		s.local.repeatMapping()
		s.local.repeated(t.Now())
		t.sendMapping(s, 0, s.nextTurn())
	case s.local.statusSent:
		t.sendStatusNotification(s, 0, s.local.mapping.Summary) // A downstream path has a status but no Mapping of its own.
	}
}

// repeatMapping records that our Mapping is sent again on a new session (RFC 3478 §3.3). Its status names no S-PE.
func (l *local) repeatMapping() { l.statusOrigin = 0 }

// SessionDown ends a session. We keep the peer's Mappings if it is expected back
// (RFC 3478 §3.3), and drop them if it is not or if final is set. The owners are woken.
func (t *Table) SessionDown(address pw.RouterID, final bool) {
	p := t.peer(address)
	if !p.Up() && !final {
		return
	}
	if p.Up() {
		p.session.End()
	}
	wait := min(p.capabilities.Restart.Reconnect, t.GracefulRestart)
	t.startHelping(p, wait)
	if final || !p.capabilities.Restart.Capable || wait == 0 {
		t.stopHelping(p)
	}
	if final {
		p.echo.theirs = pw.EchoLabels{} // The peer has freed them.
	}
	t.wake(p)
	p.reconcile()
}

// awaitReconnection keeps a peer's Mappings after our own restart (RFC 3478 §3.1).
func (t *Table) awaitReconnection(p *Peer) {
	if !p.lostBeforeRestart {
		p.liveness.graceUntil = t.Now() + reconnectGrace
	}
	t.startHelping(p, max(t.GracefulRestart, minRecoveryTime))
}

// startHelping marks the peer's Mappings as stale, and keeps them for the given time.
func (t *Table) startHelping(p *Peer, wait time.Duration) {
	p.state = reconnecting
	p.helpUntil = t.Now() + wait
	clear(p.requested)
	p.forgetOtherTypes()
	p.refusals = refusals{}
	p.nextLabelCheck = 0
	for _, s := range p.segments {
		if s.Kind() != Static {
			s.local.sessionLost()
			s.remote.sessionLost()
		}
	}
	p.updatePathState()
}

// stopHelping deletes the peer's stale Mappings.
func (t *Table) stopHelping(p *Peer) {
	if p.Up() {
		p.state = operational
	} else {
		p.state = sessionDown
	}
	t.deleteStale(p, pw.PWid, pw.AnyType)
	t.deleteStale(p, pw.Generalized, pw.AnyType)
	if p.Up() {
		t.labels.AllReleased(p.Config.Address, t.Now())
	}
	// The owners of all the stale segments have run, so only a fault that ends here wakes any others.
	faultBefore := p.fault
	p.updatePathState()
	if p.fault != faultBefore {
		t.wake(p)
	}
}

// deleteStale deletes the Mappings of one FEC type and PW type that the peer has not refreshed.
// If the session is down it ends every ms-pw segment, also one that has only our label.
func (t *Table) deleteStale(p *Peer, form pw.Form, typ pw.Type) {
	for _, s := range slices.Clone(p.segments) {
		if s.Form != form || !sameType(typ, s.RemoteFEC().Type) || s.Closed() || p.Up() && s.remote.state != Stale {
			continue
		}
		if s.Side == Standard {
			s.remote.forgetMethod()
			t.unbind(s, Refusal{})
		} else {
			t.unbind(s, t.Refusal(pw.AIIUnreachable))
		}
		t.runOrDrop(s)
	}
}

// receiveEndOfLIB ends the recovery early: the peer has sent all its Mappings of one FEC type (RFC 5919), or of one PW type (RFC 6667).
func (t *Table) receiveEndOfLIB(p *Peer, fec pw.FEC) {
	form := fec.Form
	if !p.Helping() || form != pw.PWid && form != pw.Generalized || p.endOfLIB[form] {
		return
	}
	p.endOfLIB[form] = fec.Type == pw.AnyType || fec.Type == 0
	t.deleteStale(p, form, fec.Type)
	if p.endOfLIB[pw.PWid] && p.endOfLIB[pw.Generalized] {
		t.stopHelping(p)
	}
}

func (t *Table) sendEndOfLIB(p *Peer, form pw.Form, typ pw.Type) {
	if !p.capabilities.EndOfLIB {
		return
	}
	m := pw.Message{Kind: pw.KindNotification, Peer: p.Config.Address, Code: pw.EndOfLIB}
	m.FEC = pw.FEC{Form: form, Scope: pw.ByType, Type: typ}
	t.sendTo(p, m, afterCommit)
}

// Deadline returns when Tick next has work.
func (t *Table) Deadline() Time {
	if t.Engine.InMassFailover() {
		return engine.Never
	}
	deadline := min(t.hints.deadline(), t.relief.deadline())
	for _, p := range t.peersByAge {
		if p.Helping() {
			deadline = min(deadline, p.helpUntil)
		}
		if p.slowWake.segments != nil {
			deadline = min(deadline, p.slowWake.due)
		}
		if p.liveness.graceUntil != 0 {
			deadline = min(deadline, p.liveness.graceUntil)
		}
		if p.liveness.bfdStartsUntil != 0 {
			deadline = min(deadline, p.liveness.bfdStartsUntil)
		}
		if p.nextLabelCheck != 0 {
			deadline = min(deadline, p.nextLabelCheck)
		}
	}
	return deadline
}

// Tick gives up on the peers that have not come back, or have not refreshed their Mappings, in time. It also continues slow wakes, and sends retry hints.
func (t *Table) Tick() {
	if t.Engine.InMassFailover() {
		return
	}
	for _, p := range t.peersByAge {
		if p.Helping() && p.helpUntil <= t.Now() {
			t.stopHelping(p)
			p.reconcile()
		}
		if grace := p.liveness.graceUntil; grace != 0 && grace <= t.Now() {
			p.liveness.graceUntil = 0
			p.reconcile()
		}
		if until := p.liveness.bfdStartsUntil; until != 0 && until <= t.Now() {
			p.liveness.bfdStartsUntil = 0
			p.reconcile()
		}
		t.continueSlowWake(p)
		t.announceFreeLabels(p)
	}
	t.sendHintsWhenDue()
}
