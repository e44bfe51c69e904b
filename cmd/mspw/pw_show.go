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

func printPseudowires(p *printer, list []report.Pseudowire) {
	p.row("NAME", "STATE", "ATTACHMENT", "SIGNALING", "REMOTE", "ID", "PATH", "BACKUP", "REASON")
	for i := range list {
		w := &list[i]
		path := "-"
		if active := slices.IndexFunc(w.Paths, func(path report.Path) bool { return path.Active }); active >= 0 {
			path = cmp.Or(joinAll(",", w.Paths[active].Hops), "direct")
		}
		p.row(w.Name, stateText(w.Condition), w.Config.Attachment().String(), w.Config.Signaling.String(), cell(farEnd(w)),
			cmp.Or(w.Config.TAII.String(), cell(w.Config.ID)), path, cell(w.Protection), reasonText(w.Condition))
	}
}

// farEnd returns the address of the pseudowire's other end: as signalled, or else as provisioned.
func farEnd(w *report.Pseudowire) pw.RouterID {
	target, _ := w.Config.TAII.AII()
	return cmp.Or(w.Remote.Address, w.Config.Remote, target.Prefix)
}

func printPseudowire(p *printer, w report.Pseudowire) {
	p.field("Pseudowire", w.Name)
	p.condition(w.Condition, w.Protection)
	if w.State == report.Up {
		p.field("Watched by", watchText(w.Watch))
	}
	p.field("Path MTU", optional("%d", w.PathMTU))
	p.field("Signaling", w.Config.Signaling.String(), optional("%s role", w.Role))
	p.field("Settings", nonDefaults(&w.Config))
	p.line("")
	printEnds(p, w.Local, w.Remote)
	if len(w.Paths) > 0 {
		p.line("")
		p.line("Paths")
	}
	for _, path := range w.Paths {
		printPath(p, &w, path)
	}
	if n := w.Counters; n != nil {
		count := func(n uint64) string { return strconv.FormatUint(n, 10) }
		p.line("")
		p.row("Traffic", "Packets", "Bytes", "Drops")
		p.row("  Sent", count(n.SentPackets), count(n.SentBytes), count(n.SentDrops))
		p.row("  Received", count(n.ReceivedPackets), count(n.ReceivedBytes), count(n.ReceivedDrops))
		if n.ReceivedFragments > 0 {
			p.row("    as fragments", "-", "-", count(n.ReceivedFragments))
		}
	}
	if len(w.Events) > 0 {
		p.line("")
		p.line("Events")
	}
	for _, e := range w.Events {
		p.row("  "+eventTime(e), eventState(e), reasonText(e.Condition))
	}
}

func printPath(p *printer, w *report.Pseudowire, path report.Path) {
	const indent = "             "
	p.line("  %s %-7s  %s", choose(path.Active, "*", " "), path.State, formatPath(w, path))
	p.line(indent+"%s", join(", ", fmt.Sprintf("priority %d", path.Priority),
		optional("label in %d", path.LocalLabel), optional("label out %d", path.RemoteLabel), optional("MTU %d", path.PathMTU)))
	if path.State != report.Down {
		p.line(indent+"watched by %s", watchText(path.Watch))
	}
	if path.VCCVBFD != "" {
		p.line(indent+"VCCV BFD %s", join(": ", path.VCCVBFD, path.VCCVBFDReason))
	}
	if reason := reasonText(path.Condition); reason != "" {
		p.line(indent+"%s", reason)
	}
}

// formatPath lists the PEs from here to the far end, and marks the one at fault.
// It joins them with === if the path carries the traffic, and with --- if not.
func formatPath(w *report.Pseudowire, path report.Path) string {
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
		name := cmp.Or(optional("%s", hop), when(i == 0, "here"), "?")
		if hop != 0 && hop == path.At {
			name = markHop(name, path.Condition)
		}
		names = append(names, name)
	}
	return strings.Join(names, choose(path.Active && path.State == report.Up, " === ", " --- "))
}

// markHop marks the PE that a path's condition names.
func markHop(name string, c report.Condition) string {
	switch {
	case c.State == report.Down:
		return "[" + name + " FAULT]"
	case c.Cause == report.SmallMTU || c.Cause == report.Unconfirmed:
		return "[" + name + " " + string(c.Cause) + "]"
	}
	return name
}

// printEnds prints what each end of a segment advertised, in two columns.
func printEnds(p *printer, local, remote report.End) {
	p.row("", "Local", "Remote")
	row := func(name string, get func(report.End) string) {
		here := get(local)
		there := get(remote)
		if here != "" || there != "" {
			p.row(name, cell(here), cell(there))
		}
	}
	toggle := func(e report.End, on bool) string {
		if e.Label == 0 && e.Type == 0 {
			return "" // this end has advertised nothing yet
		}
		return choose(on, "on", "off")
	}
	row("Address", func(e report.End) string { return optional("%s", e.Address) })
	row("Label", func(e report.End) string { return cell(e.Label) })
	row("Type", func(e report.End) string { return optional("%s", e.Type) })
	row("MTU", func(e report.End) string { return optional("%d", e.MTU) })
	row("Control word", func(e report.End) string { return toggle(e, e.ControlWord) })
	row("Group", func(e report.End) string { return optional("%d", e.Group) })
	row("Status", func(e report.End) string { return e.Status })
	row("Status TLV", func(e report.End) string { return when(e.Label != 0, toggle(e, e.StatusTLV)) })
	row("Flow label", func(e report.End) string { return e.FlowLabel })
	row("VCCV", func(e report.End) string { return e.VCCV })
	row("Description", func(e report.End) string { return e.Description })
}
