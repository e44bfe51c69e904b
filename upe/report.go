package upe

import (
	"cmp"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// Count returns how many pseudowires there are, and how many are up.
func (u *UPE) Count() report.Count { return report.Count{Total: len(u.all), Up: u.up} }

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
	r.Protection = w.role.protectionName()
	r.Watch = report.NewWatch(0, 0)
	w.role.describe(&r)
	r.Local, r.Remote = w.describeEnds()
	for s := range w.paths {
		path := report.Path{Condition: w.pathCondition(s), Active: s == w.active, Peer: s.Peer, LocalLabel: s.RxLabel(), RemoteLabel: s.TxLabel()}
		path.Watch = w.watch(s)
		path.PathMTU = w.pathMTU(s)
		w.describeVCCVBFD(s, &path)
		w.role.describePath(s, &path)
		if path.Active {
			r.Watch = path.Watch
			r.PathMTU = path.PathMTU
		}
		r.Paths = append(r.Paths, path)
	}
	slices.SortStableFunc(r.Paths, func(a, b report.Path) int { return cmp.Compare(b.Priority, a.Priority) })
	if filter.Name != "" {
		r.Events = slices.Clone(w.history.events)
		w.addNearMisses(&r)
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

func nameProtection(protected bool) string {
	if protected {
		return report.Protected
	}
	return report.Unprotected
}
