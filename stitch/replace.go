package stitch

import (
	"maps"
	"slices"
	"time"
)

const (
	// drainTime lets the packets that the old programs have sent into the segmenter come out of it.
	drainTime = 100 * time.Millisecond
	// pollInterval is the time between looks at whether the new tables are ready.
	pollInterval = 2 * time.Millisecond
)

// finishMigration moves forwarding from the old tables to the new ones, which must hold the whole wanted
// state. Both forward correctly throughout. So if the daemon dies at any point, the next one starts over.
func (p *Plane) finishMigration() error {
	p.awaitNewTables()
	p.host.replaceFilters()
	time.Sleep(drainTime)
	if err := p.migration.moveCounters(p.circuits, p.tables.table(bpfMapMspwDrops)); err != nil {
		p.cfg.Log.Warn("some counters restart from zero", "error", err)
	}
	p.host.endMigration()
	p.migration.close()
	p.cfg.Log.Info("the new eBPF tables have replaced the old")
	return p.startBackend()
}

// awaitNewTables waits, for at most resolveGrace, for what could not be read from the old tables.
// The caller supplies the lease, and ARP the next hops.
func (p *Plane) awaitNewTables() {
	deadline := time.Now().Add(resolveGrace)
	for time.Now().Before(deadline) {
		awaitsARP := p.migration.lacksTunnels() && p.host.awaitsARP()
		if p.migration.leaseKnown.Load() && !awaitsARP {
			return
		}
		time.Sleep(pollInterval)
	}
}

func (h *host) awaitsARP() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, t := range h.tunnels {
		if !t.unresolvedSince.IsZero() {
			return true
		}
	}
	return false
}

// replaceFilters puts the new programs in the place of the old. Errors are left for endMigration to retry and report.
func (h *host) replaceFilters() {
	h.mu.Lock()
	defer h.mu.Unlock()
	plans := h.planLinks(h.circuits.needsByPort())
	for _, l := range h.linksToMigrate(plans) {
		if err := h.replaceFilter(l, plans[l.index]); err != nil {
			h.cfg.Log.Debug("cannot replace a filter", "interface", l.name, "error", err)
		}
	}
}

// linksToMigrate returns the interfaces whose filters replaceFilters sets, in order. The segmenter is first, since
// the customer program needs it. The filter on lo is left out: it keeps the old counters alive until they are moved.
func (h *host) linksToMigrate(plans map[int]plan) (links []*link) {
	if _, out := h.segmenterEnds(); out != nil {
		links = append(links, out)
	}
	for _, index := range slices.Sorted(maps.Keys(h.links)) {
		l := h.links[index]
		_, hasOldFilter := h.migration.oldFilter(index)
		if hasOldFilter && plans[index].role() != noRole && !l.isSegmenter() && index != loopbackIndex {
			links = append(links, l)
		}
	}
	return links
}

// replaceFilter gives an interface its new program, and changes nothing else about it.
func (h *host) replaceFilter(l *link, want plan) error {
	p := h.ports[l.index]
	want.Flags |= p.Flags & uint8(changeFlags)
	if err := h.savePort(l.index, p, want.bpfPort); err != nil {
		return err
	}
	h.migration.continueSequences(h.circuits, l)
	return h.setFilter(l, p, want.role())
}

// endMigration configures the interfaces as usual, which also removes the old segmenter and the last old filters.
func (h *host) endMigration() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.migrating = false
	for _, p := range h.ports {
		p.filterChecked = false
	}
	h.configureLinks()
}

// holdDownOldPort is the only change that is made to an interface during a migration. A follower gets no
// records while its cluster has no leader, and must not leave its customer ports up for that long.
func (h *host) holdDownOldPort(l *link, p *port, want plan) error {
	if !want.holdDown || !l.up {
		return nil
	}
	// The old tables get the record too, since the new ones vanish if the daemon dies before a filter holds them.
	if filter, ok := h.migration.oldFilter(l.index); ok {
		if err := filter.tables.portTable().markHeldDown(l.index); err != nil {
			return err
		}
	} else if p.role() != customerRole {
		return nil // no customer program has had this port yet
	}
	entry := p.bpfPort
	entry.Flags |= uint8(bpfPortFlagHELD_DOWN)
	if err := h.savePort(l.index, p, entry); err != nil {
		return err
	}
	return h.makeChanges(l, bpfPortFlagHELD_DOWN)
}
