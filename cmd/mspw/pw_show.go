package main

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func drawPseudowires(p *page, list []report.Pseudowire) {
	p.row("NAME", "STATE", "ATTACHMENT", "SIGNALING", "REMOTE", "ID", "PATH", "BACKUP", "REASON")
	for i := range list {
		w := &list[i]
		path := "-"
		if active := slices.IndexFunc(w.Paths, func(path report.Path) bool { return path.Active }); active >= 0 {
			path = cmp.Or(joinAll(",", w.Paths[active].Hops), "direct")
		}
		p.row(w.Name, string(w.State), attachment(w), w.Config.Signaling.String(), cell(farEnd(w)),
			cmp.Or(w.Config.TAII.String(), cell(w.Config.ID)), path, cell(w.Protection), why(w.Condition))
	}
}

func attachment(w *report.Pseudowire) string {
	return pw.Attachment{Interface: w.Config.Interface, VLAN: w.Config.VLAN}.String()
}

func farEnd(w *report.Pseudowire) pw.RouterID {
	target, _ := w.Config.TAII.AII()
	return cmp.Or(w.Remote.Address, w.Config.Remote, target.Prefix)
}

func drawPseudowire(p *page, w report.Pseudowire) {
	p.field("Pseudowire", w.Name)
	p.condition(w.Condition, w.Protection)
	p.field("Signaling", w.Config.Signaling.String(), given("%s role", w.Role))
	p.field("Settings", chosen(&w.Config))
	p.line("")
	drawEnds(p, w.Local, w.Remote)
	if len(w.Paths) > 0 {
		p.line("")
		p.line("Paths")
	}
	for _, path := range w.Paths {
		p.line("  %s %-7s  %s", cmp.Or(when(path.Active, "*"), " "), path.State, drawPath(&w, path))
		const indent = "             "
		p.line(indent+"%s", join(", ", fmt.Sprintf("priority %d", path.Priority),
			given("label in %d", path.LocalLabel), given("label out %d", path.RemoteLabel)))
		if reason := why(path.Condition); reason != "" {
			p.line(indent+"%s", reason)
		}
	}
	if n := w.Counters; n != nil {
		count := func(n uint64) string { return strconv.FormatUint(n, 10) }
		p.line("")
		p.row("Traffic", "Packets", "Bytes", "Drops")
		p.row("  Sent", count(n.SentPackets), count(n.SentBytes), count(n.SentDrops))
		p.row("  Received", count(n.ReceivedPackets), count(n.ReceivedBytes), count(n.ReceivedDrops))
	}
	if len(w.Events) > 0 {
		p.line("")
		p.line("Events")
	}
	for _, e := range w.Events {
		p.row("  "+eventTime(e), string(e.State), why(e.Condition))
	}
}

// drawPath draws the PEs from here to the far end: === carries the traffic, --- does not,
// and the PE at fault is marked.
func drawPath(w *report.Pseudowire, path report.Path) string {
	far := farEnd(w)
	if w.Config.BackupRemote != 0 && len(path.Hops) == 0 { // a provisioned backup may end at another PE
		far = cmp.Or(path.Peer, far)
	}
	hops := slices.DeleteFunc(slices.Clone(path.Hops), func(hop pw.RouterID) bool { return hop == far })
	if len(hops) == 0 && path.Peer != 0 && path.Peer != far { // only the first hop is known so far
		hops = append(hops, path.Peer)
	}
	var names []string
	for i, hop := range slices.Concat([]pw.RouterID{w.Local.Address}, hops, []pw.RouterID{far}) {
		name := cmp.Or(given("%s", hop), when(i == 0, "here"), "?")
		if hop != 0 && hop == path.At && path.State == report.Down {
			name = "[" + name + " FAULT]"
		}
		names = append(names, name)
	}
	return strings.Join(names, cmp.Or(when(path.Active && path.State == report.Up, " === "), " --- "))
}

// drawEnds sets what the two sides of a segment advertised side by side.
func drawEnds(p *page, local, remote report.End) {
	p.row("", "Local", "Remote")
	row := func(name string, get func(report.End) string) {
		if here, there := get(local), get(remote); here != "" || there != "" {
			p.row(name, cell(here), cell(there))
		}
	}
	toggle := func(e report.End, on bool) string { // an end that has not been heard has neither position
		return when(e.Label != 0 || e.Type != 0, cmp.Or(when(on, "on"), "off"))
	}
	row("Address", func(e report.End) string { return given("%s", e.Address) })
	row("Label", func(e report.End) string { return cell(e.Label) })
	row("Type", func(e report.End) string { return given("%s", e.Type) })
	row("MTU", func(e report.End) string { return given("%d", e.MTU) })
	row("Control word", func(e report.End) string { return toggle(e, e.ControlWord) })
	row("Group", func(e report.End) string { return given("%d", e.Group) })
	row("Status", func(e report.End) string { return e.Status })
	row("Status TLV", func(e report.End) string { return when(e.Label != 0, toggle(e, e.StatusTLV)) })
	row("Flow label", func(e report.End) string { return e.FlowLabel })
	row("VCCV", func(e report.End) string { return e.VCCV })
	row("Description", func(e report.End) string { return e.Description })
}
