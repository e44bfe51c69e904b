package segment

import "github.com/mspw/mspw/internal/pw"

// preferenceBits are the status bits that show a U-PE's choice of path, and are not faults (RFC 6870 §5).
const preferenceBits = pw.Standby | pw.RequestSwitchover

// sendStatus records the status that we tell the peer (RFC 8077 §6.3.2).
func (l *local) sendStatus(status pw.Status, priority uint8, origin pw.RouterID, summary *pw.PathSummary) {
	l.mapping.Status = status
	l.mapping.Summary = summary
	l.priority = priority
	l.statusSent = true
	l.statusOrigin = origin
}

// postponeStatus records that the peer has yet to be told our status and priority.
func (l *local) postponeStatus(priority uint8) {
	l.priority = priority
	l.statusSent = false
}

// receiveStatus records the status in the peer's Notification (RFC 8077 §6.3.2).
func (r *remote) receiveStatus(status pw.Status, origin pw.RouterID) {
	r.mapping.Status = status
	r.faultOrigin = origin
	r.statusReceived = true
}

// receiveSummary records a new summary of the hops behind the peer.
func (r *remote) receiveSummary(summary *pw.PathSummary) { r.mapping.Summary = summary }

// receivePriority records the priority that the target has given a path (draft §9.2.3).
func (r *remote) receivePriority(priority uint8) { r.priority = priority }

// inheritStatus starts a path with the status that came in its instance's forward Mapping (RFC 8077 §6.3.3).
func (r *remote) inheritStatus(instance *remote) { r.mapping.Status = instance.mapping.Status }

// switchoverGranted marks the peer's switchover request as served (RFC 6870 §6.3.2).
func (r *remote) switchoverGranted() { r.mapping.Status &^= pw.RequestSwitchover }

// statusLost sets "not forwarding" in place of a fault that was received before a restart, and was not saved.
func (r *remote) statusLost() { r.mapping.Status |= pw.NotForwarding }

// LocalStatus returns the status that we last told the peer.
func (s *Segment) LocalStatus() pw.Status { return s.local.mapping.Status }

// RemoteStatus returns the peer's status.
func (s *Segment) RemoteStatus() pw.Status { return s.remote.mapping.Status }

// LocalPriority returns the priority that we advertise for a path.
func (s *Segment) LocalPriority() uint8 { return s.local.priority }

// RemotePriority returns the priority that the peer advertises for a path.
func (s *Segment) RemotePriority() uint8 { return s.remote.priority }

// StatusSent reports whether the peer has been told our status.
func (s *Segment) StatusSent() bool { return s.local.statusSent }

// StatusReceived reports whether the peer has told us its status. On an upstream path, that is the source's confirmation.
func (s *Segment) StatusReceived() bool { return s.remote.statusReceived }

// FaultOrigin returns the S-PE that set the peer's status, or zero if the status named none.
func (s *Segment) FaultOrigin() pw.RouterID { return s.remote.faultOrigin }

// UsesWithdrawMethod reports whether the peer lacks the PW Status TLV, so that a fault withdraws the label (RFC 8077 §6.3.1).
func (s *Segment) UsesWithdrawMethod() bool { return s.remote.withdrawMethod }

// SetFirstPriority sets the priority for a path's first Mapping. Later changes go through SendStatus.
func (t *Table) SetFirstPriority(s *Segment, priority uint8) {
	if s.local.priority != priority {
		s.local.postponeStatus(priority)
		s.changed()
	}
}

// SendStatus tells the peer a segment's status, its summary and on ms-pw its priority, if
// any has changed (RFC 8077 §6.3.2). origin is the S-PE that set the status, or zero.
func (t *Table) SendStatus(s *Segment, status pw.Status, priority uint8, origin pw.RouterID) {
	if s.RxLabel() == 0 {
		return
	}
	l := &s.local
	// A Mapping carries a status too, but only a Notification can name the S-PE that has the fault.
	mustNameOrigin := s.Kind() != Instance && status&pw.PSNFault != 0 && origin != 0 && origin != l.statusOrigin
	// An instance's summary only helps the target to choose. Its paths' summaries are kept up to date.
	summary := l.mapping.Summary
	if s.Kind() != Instance && s.rx().HasStatus {
		summary = s.wantedSummary(0)
	}
	if l.statusSent && l.mapping.Status == status && l.priority == priority && !mustNameOrigin && summary == l.mapping.Summary {
		return
	}
	t.countPathFault(l.mapping.Status, status)

	onlyPreference := (status^l.mapping.Status)&^preferenceBits == 0 && !mustNameOrigin
	if onlyPreference && s.Kind() == Path && t.Engine.InMassFailover() {
		// Each U-PE fails over on the fault bits alone, so a change of the preference bits can wait.
		l.postponeStatus(priority)
		s.owner.SetTimer(t.Engine.MassFailoverEnd())
		return
	}
	var changedSummary *pw.PathSummary
	if summary != l.mapping.Summary {
		changedSummary = summary
	}
	l.sendStatus(status, priority, origin, summary)
	if !s.remote.withdrawMethod && s.rx().HasStatus {
		t.sendStatusNotification(s, origin, changedSummary)
	}
}

func (t *Table) sendStatusNotification(s *Segment, origin pw.RouterID, summary *pw.PathSummary) {
	m := pw.Message{Kind: pw.KindNotification, Peer: s.Peer, Code: pw.PWStatus}
	m.FEC = s.rx().FEC
	m.Status = s.LocalStatus()
	m.HasStatus = true
	m.Summary = summary
	m.SwitchPoints = s.peer.switchPointOf(origin)

	turn := s.nextTurn()
	switch ms := s.rx().MS(); {
	case s.Kind() == Static:
		// The status travels in band, under the peer's label (RFC 6478).
		m.FEC = s.RemoteFEC()
		m.FEC.ID = s.ID
		m.Label = s.RemoteLabel()
	case ms == nil:
	case turn == afterCommit:
		m.Placement = new(s.placement(*ms))
	default:
		m.Placement = t.Engine.UrgentPlacement(s.placement(*ms))
	}
	t.send(s, m, turn)
}

// SendSignalAgain asks the source of an upstream path for a new attempt.
func (t *Table) SendSignalAgain(s *Segment) {
	m := s.message(pw.KindNotification, s.rx())
	m.Label = 0
	m.Code = pw.SignalAgain
	t.send(s, m, s.nextTurn())
}

// receiveNotification applies a status, a priority or "signal again". One about an instance applies to each of its paths too.
func (t *Table) receiveNotification(s *Segment, m *pw.Message) {
	if m.Code == pw.SignalAgain && s.Side == Downstream {
		s.events |= SignalAgain
	}
	if m.HasStatus {
		t.countPathFault(s.RemoteStatus(), m.Status)
		s.remote.receiveStatus(m.Status, m.SwitchPoints.Last().Name())
	}
	if m.Summary != nil && s.Kind() != Instance {
		s.remote.receiveSummary(m.Summary)
	}
	if s.owner == nil {
		return
	}
	switch ms := m.MS(); {
	case ms == nil:
	case s.Kind() != Path:
		for path := range s.Paths() {
			t.receiveNotification(path, m)
		}
	case s.Side == Downstream && ms.Path != 0 && ms.Priority != 0:
		s.remote.receivePriority(ms.Priority)
	}
}

// GrantSwitchover says that the owner has served the peer's switchover request. We then
// clear its bit: if it stayed set on two paths, the traffic would move back and forth between them.
func (t *Table) GrantSwitchover(s *Segment) { s.remote.switchoverGranted() }

// LeftBeforeRestart says that the data plane had left a path before the daemon
// restarted, although the records show no fault on it. The path counts as not
// forwarding until the peer sends its status again.
func (t *Table) LeftBeforeRestart(s *Segment) { s.remote.statusLost() }

// countPathFault tells the engine of a change of status that takes a path out of use.
func (t *Table) countPathFault(before, after pw.Status) {
	if before&pw.PathFault == 0 && after&pw.PathFault != 0 {
		t.Engine.CountPathFault()
	}
}
