package upe

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// keptEvents is how many of its changes a pseudowire remembers.
const keptEvents = 8

// observation is what makes an event when it changes.
type observation struct {
	state report.State
	cause report.Cause
	way   pw.Hops
}

// Count returns how many pseudowires there are, and how many are up.
func (u *UPE) Count() report.Count { return report.Count{Total: len(u.all), Up: u.up} }

func (w *pseudowire) setUp(up bool) {
	switch {
	case up && !w.up:
		w.upe.up++
	case w.up && !up:
		w.upe.up--
	}
	w.up = up
}

// Observe implements segment.Owner.
func (w *pseudowire) Observe() {
	t, c := w.upe.table, w.condition()
	w.setUp(c.State == report.Up)
	now := observation{state: c.State, cause: c.Cause}
	if w.up {
		now.way = w.way(w.active)
	}
	if now == w.observed || c.Cause == report.Installing && w.observed.state != report.Up {
		return
	}
	if w.up && w.observed.state == report.Up {
		c.Reason = "moved to the path through " + w.active.Peer.String()
	}
	if w.observed = now; len(w.events) == keptEvents {
		w.events = slices.Delete(w.events, 0, 1)
	}
	w.events = append(w.events, report.Event{Time: t.Wall, Kind: "pseudowire", Name: w.config.Name, Condition: c})
	t.Announce("pseudowire", func() (string, report.Condition) { return w.config.Name, c })
}

// Reports returns, for each pseudowire that may match, a function that describes
// it as it then is. So a long list can be made a little at a time.
func (u *UPE) Reports(filter report.Filter) []func() (report.Pseudowire, bool) {
	all := u.all
	if filter.Name != "" {
		all = []*pseudowire{u.byName[filter.Name]}
	}
	var list []func() (report.Pseudowire, bool)
	for _, w := range all {
		if w != nil && (filter.State == "" || w.up == (filter.State == report.Up)) {
			list = append(list, func() (report.Pseudowire, bool) { return w.report(filter) })
		}
	}
	return list
}

func (w *pseudowire) report(filter report.Filter) (report.Pseudowire, bool) {
	if w.Removed() || filter.Peer != 0 && filter.Peer != w.remote &&
		!slices.ContainsFunc(w.Segments, func(s *segment.Segment) bool { return s.Peer == filter.Peer }) {
		return report.Pseudowire{}, false
	}
	self := w.upe.table.RouterID
	r := report.Pseudowire{
		Name: w.config.Name, Condition: w.condition(), Config: *w.config, Paths: []report.Path{},
		Local:  report.End{Address: self, Type: w.offer.FEC.Type, MTU: w.mtu, ControlWord: w.offer.FEC.ControlWord},
		Remote: report.End{Address: w.remote},
	}
	r.Role, r.Protection = w.role(), w.protectionName()
	if s := w.active; s != nil {
		r.Remote = segment.End(w.farEndOf(s), s.Tx(), s.Remote.Status)
		if s.Rx().Label != 0 {
			r.Local = segment.End(self, s.Rx(), s.Local.Status)
		}
		if s.Side != segment.Provisioned { // the forward C-bit was only an offer
			decided := r.Local.ControlWord && r.Remote.ControlWord
			r.Local.ControlWord, r.Remote.ControlWord = decided, decided
		}
	}
	for s := range w.paths {
		r.Paths = append(r.Paths, w.pathReport(s))
	}
	slices.SortStableFunc(r.Paths, func(a, b report.Path) int { return cmp.Compare(b.Priority, a.Priority) })
	if filter.Name != "" {
		r.Events = slices.Clone(w.events)
	}
	return r, filter.State == "" || filter.State == r.State
}

func (w *pseudowire) role() string {
	switch {
	case w.config.Signaling == config.MSPW && w.isTarget(), len(w.legs) > 0 && w.passive(&w.legs[0]):
		return config.Passive.String()
	case w.config.Signaling == config.MSPW, w.routed(&w.legs[0]):
		return config.Active.String()
	}
	return ""
}

func (w *pseudowire) protectionName() string {
	wanted, protected := len(w.legs) > 1, len(w.legs) > 1 && w.usable(w.legs[0].segment) && w.usable(w.legs[1].segment)
	if w.config.Signaling == config.MSPW {
		var wish config.Backup
		wish, protected = w.protection()
		wanted = wish != config.NoBackup
	}
	switch {
	case protected:
		return "protected"
	case wanted:
		return "unprotected"
	}
	return ""
}

func (w *pseudowire) pathReport(s *segment.Segment) report.Path {
	p := report.Path{
		Condition: w.pathCondition(s), Active: s == w.active, Priority: int(priority(s)),
		Peer: s.Peer, LocalLabel: s.Rx().Label, RemoteLabel: s.Tx().Label,
	}
	switch s.Side {
	case segment.Provisioned:
		p.Hops, p.Priority = s.Remote.SwitchPoints.Nearest(), backupPriority
		if s == w.legs[0].segment {
			p.Priority++
		}
	case segment.Ours:
		p.Hops = switchesOf(s).List()
	case segment.Theirs:
		p.Hops = switchesOf(s).List()
		slices.Reverse(p.Hops)
	}
	return p
}
