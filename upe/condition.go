package upe

import (
	"cmp"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
	"github.com/mspw/mspw/routing"
)

// condition says whether the pseudowire is up, and why not.
func (w *pseudowire) condition() report.Condition {
	t, s := w.upe.table, w.active
	switch {
	case w.config.Disabled:
		return report.Condition{State: report.Disabled, Cause: report.AdminDown, Reason: "disabled by the operator"}
	case w.port.Fault != "":
		return segment.Down(report.AttachmentDown, t.RouterID, "the attachment circuit is down: %s", w.port.Fault)
	case s == nil && len(w.legs) > 0:
		return w.legCondition(&w.legs[0])
	case s == nil && w.isTarget():
		return w.targetCondition()
	case s == nil:
		return w.searchCondition()
	}
	c := cmp.Or(w.pathFault(s), t.Faulty(s, s.Remote.Status, w.farEndOf(s)))
	switch {
	case c.State != "":
		return c
	case w.standingBy():
		return report.Condition{State: report.Standby, At: w.farEndOf(s), Reason: "the far end uses its other pseudowire"}
	case s.Side == segment.Ours && s.Parent.Outdated && cmp.Or(w.refusal, w.earlier).At != 0:
		return report.Condition{State: report.Up, Reason: "a change is not in effect yet: " + w.searchCondition().Reason}
	}
	return report.Condition{State: report.Up}
}

// farEndOf returns who speaks in a status that names no S-PE.
func (w *pseudowire) farEndOf(s *segment.Segment) pw.RouterID {
	if s.Side == segment.Theirs {
		return s.Forward().MS().Source
	}
	if s.Side == segment.Ours {
		return w.remote
	}
	_, _, remote := s.AI.Split()
	aii, _ := remote.AII()
	for first := range s.Remote.SwitchPoints.All() {
		return cmp.Or(first.Previous, aii.Prefix, s.Peer)
	}
	return s.Peer
}

// pathFault says why a path cannot carry frames. Its State is empty if it can.
func (w *pseudowire) pathFault(s *segment.Segment) report.Condition {
	t := w.upe.table
	if i := slices.IndexFunc(w.legs, func(l leg) bool { return l.segment == s }); i >= 0 {
		if l := &w.legs[i]; l.phase != settled {
			return segment.Down(report.Waiting, s.Peer, "renegotiating the control word with %v", s.Peer)
		} else if l.refusal.At != 0 {
			return w.legCondition(l)
		}
	}
	c := cmp.Or(t.Unheard(s), w.mismatchCondition(s), t.Faulty(s, s.Remote.Status&pw.PathFault, w.farEndOf(s)))
	switch {
	case c.State != "":
		return c
	case s.Rx().Label == 0 && w.port.Fault != "":
		return segment.Down(report.AttachmentDown, t.RouterID, "its label is withdrawn while the attachment circuit is down")
	case s.Side == segment.Theirs && !s.Heard && t.Now < s.Since+confirmTime:
		return segment.Down(report.Installing, w.farEndOf(s), "waiting for the source to confirm the path")
	case w.up && s.Rx().Label != 0 && s == w.active:
		return c // what is being committed only adds to it
	}
	return t.Uninstalled(s)
}

func (w *pseudowire) pathCondition(s *segment.Segment) report.Condition {
	switch c := w.pathFault(s); {
	case w.config.Disabled:
		return w.condition()
	case c.State != "":
		return c
	case s != w.active:
		return report.Condition{State: report.Standby}
	}
	return report.Condition{State: report.Up}
}

func (w *pseudowire) mismatchCondition(s *segment.Segment) report.Condition {
	ours, theirs, cause := s.Rx(), s.Tx(), w.mismatch(s)
	if cause == "" {
		return report.Condition{}
	}
	toggle := func(m *pw.Mapping) config.Toggle {
		if m.FEC.ControlWord {
			return config.On
		}
		return config.Off
	}
	switch at := w.farEndOf(s); cause {
	case report.TypeMismatch:
		return segment.Down(cause, at, "type mismatch: local %v, remote %v (this PE can end %v, %v and %v)",
			w.offer.FEC.Type, segment.TypeOf(theirs), pw.Ethernet, pw.EthernetTagged, pw.IP)
	case report.MTUMismatch:
		return segment.Down(cause, at, "MTU mismatch: local %d, remote %d; set --mtu or --ignore-mtu",
			w.mtu, theirs.Params.Uint16(pw.ParamMTU))
	default:
		return segment.Down(cause, at, "control word mismatch: local %v, remote %v", toggle(ours), toggle(theirs))
	}
}

func (w *pseudowire) legCondition(l *leg) report.Condition {
	t := w.upe.table
	switch {
	case l.refusal.At == t.RouterID && l.segment != nil && l.refusal.Code == pw.NoBandwidth:
		return segment.Down(report.NoBandwidth, t.RouterID, "the tunnel to %v has %v free of the %v needed",
			l.segment.Peer, l.segment.Neighbour().Available(pw.Service{AI: l.key.AI}), w.rates().Forward)
	case l.refusal.At == t.RouterID && l.segment == nil && !w.passive(l):
		return w.unroutable(w.legQuery(l), l.key.Peer, l.refusal)
	case l.refusal.At != 0:
		return l.refusal.Condition()
	case w.passive(l):
		return segment.Down(report.Waiting, l.key.Peer, "passive: waiting for the far end to signal")
	}
	return segment.Down(report.Waiting, t.RouterID, "about to signal again")
}

func (w *pseudowire) targetCondition() report.Condition {
	c := segment.Down(report.Waiting, w.remote, "passive: waiting for %v to signal", w.remote)
	switch {
	case len(w.Segments) > 0:
		c.Cause, c.Reason = report.Installing, "choosing among the paths that have arrived"
	case w.remote == 0:
		c.Reason = "passive: waiting for a source with --role active to signal"
	}
	if w.refusal.Code == 0 || len(w.Segments) > 0 {
		return c
	}
	if w.refusal.Code == pw.AIIUnreachable {
		c.Reason += "; its last path broke at " + w.refusal.At.String()
		return c
	}
	c.Reason += "; its last path was " + w.refusal.Condition().Reason
	if t := w.upe.table; w.refusal == w.refuse(pw.NoResources) && t.IsPeer(w.refusedFrom) {
		return cmp.Or(t.PeerFault(t.Peer(w.refusedFrom)), c)
	}
	return c
}

// searchCondition says why a source's floods have brought no path.
func (w *pseudowire) searchCondition() report.Condition {
	t, refusal := w.upe.table, w.refusal
	if i := slices.IndexFunc(w.Segments, func(s *segment.Segment) bool { return s.Path == 0 && !s.Answered() }); i >= 0 {
		// A retry hides the reason for the last failure only once it has lasted.
		if refusal = w.earlier; refusal.At == 0 || refusal.At == t.RouterID || t.Now > w.Segments[i].Since+settleTime {
			return segment.Down(report.Waiting, w.remote, "waiting for %v to answer: it must have this pseudowire, enabled", w.remote)
		}
	}
	switch refusal.At {
	case 0:
		return segment.Down(report.Waiting, t.RouterID, "about to signal again")
	case t.RouterID:
		return w.unroutable(w.query(nil), w.remote, refusal)
	}
	c := refusal.Condition()
	switch refusal.Code {
	case pw.TTLExpired:
		c.Reason += "; raise --ttl"
	case pw.NoBandwidth:
		c.Reason += " for " + w.config.Bandwidth.String()
	}
	return c
}

// unroutable explains a refusal of our own by what became of each candidate for next hop.
func (w *pseudowire) unroutable(query routing.Query, target pw.RouterID, refusal segment.Refusal) report.Condition {
	t, c := w.upe.table, refusal.Condition()
	if refusal.Code == pw.NoLabelResources {
		return t.NoLabel()
	}
	lookup := t.Routes.Explain(query)
	if len(lookup.NextHops) > 0 {
		return c
	}
	var dropped []string
	for _, candidate := range lookup.Candidates {
		dropped = append(dropped, candidate.Peer.String()+": "+candidate.Dropped)
	}
	switch {
	case len(dropped) > 0:
		c.Reason = "no next hop towards " + target.String() + " can serve (" + strings.Join(dropped, "; ") + ")"
		if first := lookup.Candidates[0].Peer; refusal.Code == pw.AIIUnreachable && t.IsPeer(first) && !t.Peer(first).Ready() {
			if c.Cause = report.PeerDown; t.Peer(first).Up() {
				c.Cause = t.PeerFault(t.Peer(first)).Cause
			}
		}
	case refusal.Code == pw.AIIUnreachable:
		c.Reason = "no route to " + target.String() + ": add one with 'mspw route add', or make it a peer"
	}
	return c
}
