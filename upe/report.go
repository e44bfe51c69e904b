package upe

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// keptEvents is how many of its changes of state a pseudowire remembers.
const keptEvents = 8

// history is a pseudowire's state as last observed, and its latest changes.
type history struct {
	up        bool
	announced observation
	events    []report.Event
}

// observation is what makes an event when it changes.
type observation struct {
	state  report.State
	cause  report.Cause
	course pw.Hops
}

// Count returns how many pseudowires there are, and how many are up.
func (u *UPE) Count() report.Count { return report.Count{Total: len(u.all), Up: u.up} }

func (w *pseudowire) setUp(up bool) {
	switch {
	case up && !w.history.up:
		w.upe.up++
	case w.history.up && !up:
		w.upe.up--
	}
	w.history.up = up
}

// Observe implements segment.Handler.
func (w *pseudowire) Observe() {
	h, c := &w.history, w.condition()
	w.setUp(c.State == report.Up)
	now := observation{state: c.State, cause: c.Cause}
	if h.up {
		now.course = w.role.course(w.active)
	}
	wasUp := h.announced.state == report.Up
	// On the way up, the moment of installing is not worth an event.
	if now == h.announced || c.Cause == report.Installing && !wasUp {
		return
	}
	if h.up && wasUp {
		c.Reason = "moved to the path through " + w.active.Peer.String()
	}
	h.announced = now

	e := w.table().Engine
	event := e.NewEvent("pseudowire", w.config.Name, c)
	if len(h.events) == keptEvents {
		h.events = slices.Delete(h.events, 0, 1)
	}
	h.events = append(h.events, event)
	e.Announce(func() report.Event { return event })
}

// Reports returns a function for each pseudowire that may match the filter. The
// function describes the pseudowire as it is when called, and reports whether it
// matches. So the caller can make a long list a little at a time.
func (u *UPE) Reports(filter report.Filter) []func() (report.Pseudowire, bool) {
	all := u.all
	if filter.Name != "" {
		all = []*pseudowire{u.byName[filter.Name]}
	}
	var list []func() (report.Pseudowire, bool)
	for _, w := range all {
		if w != nil && (filter.State == "" || w.history.up == (filter.State == report.Up)) {
			list = append(list, func() (report.Pseudowire, bool) { return w.report(filter) })
		}
	}
	return list
}

// involves reports whether a PE is the pseudowire's far end, or the peer of one of its segments.
func (w *pseudowire) involves(address pw.RouterID) bool {
	return address == w.remote || slices.ContainsFunc(w.Segments(), func(s *segment.Segment) bool { return s.Peer == address })
}

func (w *pseudowire) report(filter report.Filter) (report.Pseudowire, bool) {
	if w.Removed() || filter.Peer != 0 && !w.involves(filter.Peer) {
		return report.Pseudowire{}, false
	}
	r := report.Pseudowire{Name: w.config.Name, Condition: w.condition(), Config: *w.config, Paths: []report.Path{}}
	w.role.describe(&r)
	r.Local, r.Remote = w.describeEnds()
	for s := range w.paths {
		path := report.Path{Condition: w.pathCondition(s), Active: s == w.active, Peer: s.Peer, LocalLabel: s.RxLabel(), RemoteLabel: s.TxLabel()}
		w.role.describePath(s, &path)
		r.Paths = append(r.Paths, path)
	}
	slices.SortStableFunc(r.Paths, func(a, b report.Path) int { return cmp.Compare(b.Priority, a.Priority) })
	if filter.Name != "" {
		r.Events = slices.Clone(w.history.events)
	}
	return r, filter.State == "" || filter.State == r.State
}

// describeEnds describes what each end advertises on the active path. Where we advertise nothing, it gives our offer.
func (w *pseudowire) describeEnds() (local, remote report.End) {
	local = report.End{Address: w.table().RouterID, Type: w.offer.frameType(), MTU: w.offer.mtu, ControlWord: w.offer.mapping.FEC.ControlWord}
	s := w.active
	if s == nil {
		return local, report.End{Address: w.remote}
	}
	if s.RxLabel() != 0 {
		local = s.LocalReport()
	}
	remote = s.RemoteReport(w.role.farEnd(s))
	if s.Kind() == segment.Path {
		// The forward Mapping's C-bit was only an offer, so we show what was decided.
		local.ControlWord = local.ControlWord && remote.ControlWord
		remote.ControlWord = local.ControlWord
	}
	return local, remote
}

func protectionName(protected bool) string {
	if protected {
		return "protected"
	}
	return "unprotected"
}
