package stitch

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// routes is the kernel back end: it keeps an AF_MPLS route for each swap in the label
// table. While a tunnel's routes are being rewritten, the eBPF program carries its
// packets, so that a reroute takes effect at once here too. labels.mu guards it.
type routes struct {
	mpls    *mpls
	log     *slog.Logger
	table   []bpfBinding
	tunnels []bpfTunnel
	bound   labelSet

	highest    pw.Label // the kernel's table must reach this far
	installed  labelSet
	routeHops  []bpfHop // for each tunnel, the next hop that its routes use
	failed     map[pw.Label]string
	needsAudit bool // a listing or a deletion failed, so the kernel's routes may differ from installed
}

// startRoutes makes the kernel's routes match the label table, and keeps them so from now on.
func (l *labels) startRoutes(m *mpls, tunnels []bpfTunnel, log *slog.Logger) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.publishFailures()
	l.routes = &routes{
		mpls: m, log: log, table: l.table, tunnels: tunnels, bound: l.bound, highest: l.space.Load().highest(),
		installed: newLabelSet(), routeHops: make([]bpfHop, len(tunnels)), failed: make(map[pw.Label]string),
	}
	for slot := range tunnels {
		hop, _ := tunnels[slot].current()
		l.routes.routeHops[slot] = hop.routeFields()
	}
	return l.routes.reconcile()
}

// routeFields returns only the fields of a hop that an AF_MPLS route holds.
func (h *bpfHop) routeFields() bpfHop {
	return bpfHop{Ifindex: h.Ifindex, Depth: h.Depth, Labels: h.Labels, Gateway: h.Gateway}
}

// wanted returns a label's route. The kernel's table cannot hold the highest label, so eBPF swaps that one.
func (r *routes) wanted(in pw.Label) (route, bool) {
	b := r.table[in]
	if hop := &r.routeHops[b.To]; b.has(bpfFlagSWAP) && hop.Ifindex != 0 && in != pw.MaxLabel {
		return routeFor(in, b.out(), hop), true
	}
	return route{}, false
}

// write brings the routes of these labels up to date, and those of every tunnel that has moved.
func (r *routes) write(labels []pw.Label) {
	versions := make(map[int]uint32)
	moved := make(map[uint16]bool)
	for slot := range r.tunnels {
		tunnel := &r.tunnels[slot]
		if atomic.LoadUint32(&tunnel.Version) == 0 {
			continue
		}
		hop, version := tunnel.current()
		versions[slot] = version
		hop = hop.routeFields()
		if hop != r.routeHops[slot] {
			r.routeHops[slot] = hop
			// The routes of a tunnel that is down can stay, since the program drops its packets first.
			if hop.Ifindex != 0 {
				moved[uint16(slot)] = true
			}
		}
	}
	if len(moved) > 0 {
		labels = slices.DeleteFunc(labels, func(in pw.Label) bool { return moved[r.table[in].To] })
		for in := range r.bound.all() {
			if moved[r.table[in].To] {
				labels = append(labels, in)
			}
		}
	}
	r.install(labels)
	for slot, version := range versions {
		atomic.StoreUint32(&r.tunnels[slot].Routed, version)
	}
}

// followTunnels rewrites the routes of every tunnel whose next hop has changed.
func (r *routes) followTunnels() { r.write(nil) }

func (r *routes) install(labels []pw.Label) {
	if len(labels) == 0 {
		return
	}
	r.highest = max(r.highest, slices.Max(labels))
	growErr := r.mpls.growTable(r.highest)
	var unwanted []pw.Label
	var added []pw.Label
	refused := make(map[pw.Label]error)
	b := batch{socket: r.mpls.socket, refused: func(in uint32, err error) { refused[pw.Label(in)] = err }}
	// A label may be listed twice, but its route must be created only once.
	slices.Sort(labels)
	for _, in := range slices.Compact(labels) {
		if route, ok := r.wanted(in); ok {
			b.addRoute(route, r.installed.has(in))
			added = append(added, in)
		} else {
			unwanted = append(unwanted, in)
		}
	}
	b.flush()
	for _, in := range added {
		if refused[in] == nil {
			r.installed.add(in)
			delete(r.failed, in)
		} else {
			unwanted = append(unwanted, in) // an older route would take its frames the wrong way
		}
	}
	r.remove(unwanted)
	for in, err := range refused {
		switch {
		case errors.Is(err, unix.EEXIST):
			r.failed[in] = fmt.Sprintf("another program has an MPLS route for label %d", in)
		case growErr != nil:
			r.failed[in] = fmt.Sprintf("no room for label %d in the kernel: %v", in, growErr)
		default:
			r.failed[in] = fmt.Sprintf("the kernel refused the MPLS route for label %d: %v", in, err)
		}
	}
}

func (r *routes) remove(labels []pw.Label) {
	// If a deletion fails, the next audit finds the route and tries again.
	b := batch{socket: r.mpls.socket, refused: func(uint32, error) { r.needsAudit = true }}
	for _, in := range labels {
		delete(r.failed, in)
		if r.installed.has(in) {
			r.installed.remove(in)
			b.deleteRoute(in)
		}
	}
	b.flush()
}

func (r *routes) retry() {
	if err := r.mpls.growTable(r.highest); err != nil {
		r.log.Debug("cannot raise the kernel's label table", "error", err)
	}
	if r.needsAudit {
		r.audit()
	} else {
		r.write(slices.Collect(maps.Keys(r.failed)))
	}
}

// audit repairs our routes after another program has changed them.
func (r *routes) audit() {
	if err := r.reconcile(); err != nil {
		r.log.Warn("cannot check the MPLS routes", "error", err)
	}
}

func (r *routes) reconcile() error {
	found, err := r.mpls.list()
	r.needsAudit = err != nil
	if err != nil {
		return err
	}
	clear(r.installed)
	var wrong []pw.Label
	for _, have := range found {
		r.installed.add(have.in)
		want, ok := r.wanted(have.in)
		differs := ok && have != want
		if differs || !r.table[have.in].has(bpfFlagSWAP) {
			wrong = append(wrong, have.in)
		}
	}
	for in := range r.bound.all() {
		if r.table[in].has(bpfFlagSWAP) && !r.installed.has(in) {
			wrong = append(wrong, in)
		}
	}
	r.write(wrong)
	return nil
}
