package stitch

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/mspw/mspw/internal/pw"
)

// sequenceGap is how far a circuit's sequence numbers jump when its port gets the new program. The old one goes on
// numbering frames until that moment, and a receiver accepts a gap but drops a repeated number (RFC 4385 §4.2).
const sequenceGap = 4096

// migration holds the tables of other layouts that Open found. They go on forwarding while the
// new tables are filled, until the first Replace has replaced their filters (see finishMigration).
// Without such tables, and afterwards, it is empty and its methods do nothing.
type migration struct {
	leaseKnown atomic.Bool // the new tables have the old lease, or one that the caller has set
	finish     sync.Once

	mu    sync.RWMutex // write-locked to move the counters and to close the old tables
	found *found
	old   []*oldTables

	// The old settings have a lock of their own, so that a renewal of the lease does not wait while the counters are moved.
	settingsMu  sync.Mutex
	oldSettings []rawEntry
}

func newMigration(f *found) *migration {
	m := &migration{found: f}
	for _, set := range f.sets {
		old := readOldTables(set)
		m.old = append(m.old, old)
		m.oldSettings = append(m.oldSettings, old.settings)
	}
	return m
}

// close lets the kernel free the old tables, once no filter holds them.
func (m *migration) close() {
	m.settingsMu.Lock()
	m.oldSettings = nil
	m.settingsMu.Unlock()

	m.mu.Lock()
	defer m.mu.Unlock()
	m.found.close()
	m.old = nil
}

// importState copies into the new tables what the records do not hold. It keeps
// what is there already, which a daemon that died during the migration has written.
func (m *migration) importState(h *host) error {
	for _, old := range m.old {
		m.importLease(h.tables, old)
		importTunnels(h, old)
		importCircuits(h, old)
	}
	ports, err := m.found.ports(h.links)
	if err != nil {
		return err
	}
	for index, entry := range ports {
		_, hasOldFilter := m.found.filters[index]
		if h.ports[index] == nil {
			h.ports[index] = new(port)
		} else if !hasOldFilter {
			continue
		}
		if err := h.savePort(index, h.ports[index], entry); err != nil {
			return err
		}
	}
	return nil
}

func (m *migration) importLease(t *tables, old *oldTables) {
	switch {
	case t.adopted:
		m.leaseKnown.Store(true)
	case old.settings.has("lease"):
		t.settings.Lease = old.settings.get("lease")
		t.settings.Standby = flagIf[uint32](old.settings.get("standby") != 0, 1)
		m.leaseKnown.Store(true)
	}
}

// importTunnels keeps each tunnel's next hop, which serves while ARP or the peer's addresses are awaited.
func importTunnels(h *host, old *oldTables) {
	if old.tunnels == nil {
		return
	}
	for oldSlot := range old.tunnels.length {
		entry := old.tunnels.at(oldSlot)
		peer := pw.RouterID(entry.get("peer"))
		if peer == 0 || h.tunnels[peer] != nil {
			continue
		}
		slot, err := h.peers.acquire(peer)
		if err != nil {
			return // the new table is smaller; SetTunnels reports the peers that do not fit
		}
		h.tables.tunnels[slot].External = flagIf[uint32](entry.get("external") != 0, 1)
		h.tables.tunnels[slot].setHop(oldHop(entry))
		h.adoptTunnel(peer, slot)
	}
}

// importCircuits keeps the path that each circuit is sending on, which may be newer than the records.
func importCircuits(h *host, old *oldTables) {
	for at, entry := range old.circuits {
		if ac := h.circuits.find(at); ac != nil {
			// The other tables may have received the latest frames, so the number that we expect is out of date.
			atomic.StoreUint32(&ac.entry.SequenceLabel, 0)
			continue
		}
		path := oldPath(entry)
		if !path.has(bpfFlagCIRCUIT) {
			continue
		}
		peer := pw.RouterID(old.tunnels.at(int(path.To)).get("peer"))
		circuit := path.circuit(at, peer)
		if peer == 0 {
			circuit = pw.Circuit{Attachment: at, HoldDown: circuit.HoldDown}
		}
		if err := h.circuits.set(&circuit); err != nil {
			h.cfg.Log.Debug("cannot take over a circuit from the old tables", "circuit", at.String(), "error", err)
		}
	}
}

// lacksTunnels reports whether there are old tunnels whose next hops could not be read.
func (m *migration) lacksTunnels() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return slices.ContainsFunc(m.old, func(old *oldTables) bool { return old.tunnels == nil })
}

// setLease makes the old programs obey a new lease too.
func (m *migration) setLease(until uint64) {
	m.setOldSetting("lease", until)
	m.leaseKnown.Store(true)
}

// setOldSetting writes one field of the settings in each set of old tables.
func (m *migration) setOldSetting(name string, value uint64) {
	m.settingsMu.Lock()
	defer m.settingsMu.Unlock()
	for _, settings := range m.oldSettings {
		settings.set(name, value)
	}
}

// oldFilter returns the filter that an interface had at Open, if its tables have another layout.
func (m *migration) oldFilter(index int) (foundFilter, bool) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	filter, ok := m.found.filters[index]
	return filter, ok
}

// continueSequences makes the circuits on a port go on from the sequence numbers that its old program has reached.
func (m *migration) continueSequences(c *circuits, l *link) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	i := slices.IndexFunc(m.old, func(old *oldTables) bool { return old.tableSet == m.found.filters[l.index].tables })
	if i < 0 {
		return
	}
	c.eachOnPort(l.name, func(ac *circuit) {
		old := m.old[i].circuits[ac.Attachment]
		path := load(&ac.entry.Path)
		if path.has(bpfFlagSEQUENCED) && oldPath(old).out() == path.out() && old.has("sent_sequence") {
			atomic.StoreUint64(&ac.entry.SentSequence, old.get("sent_sequence")+sequenceGap)
		}
	})
}

// counters returns a circuit's counters, which include those in the old tables until they are moved.
func (m *migration) counters(c *circuits, at pw.Attachment) (pw.Counters, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	var sum bpfCircuit
	if err := c.readCounters(at, &sum); err != nil {
		return pw.Counters{}, err
	}
	for _, old := range m.old {
		addCounters(&sum, old.circuits[at])
	}
	return pw.Counters{
		SentPackets: sum.Sent.Packets, SentBytes: sum.Sent.Bytes, SentDrops: sum.Sent.Drops,
		ReceivedPackets: sum.Received.Packets, ReceivedBytes: sum.Received.Bytes, ReceivedDrops: sum.Received.Drops,
		ReceivedFragments: sum.Fragments,
	}, nil
}

// drops returns the count for a reason, which includes those in the old tables until they are moved.
func (m *migration) drops(table *ebpf.Map, reason int) (uint64, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	var perCPU []uint64
	err := table.Lookup(uint32(reason), &perCPU)
	count := total(perCPU)
	for _, old := range m.old {
		count += total(old.drops(reason))
	}
	return count, err
}

func total(counts []uint64) (sum uint64) {
	for _, n := range counts {
		sum += n
	}
	return sum
}

// moveCounters adds the old counters to the new ones. It zeroes the old,
// so that they are not added again if this daemon dies before the last old filter has gone.
func (m *migration) moveCounters(c *circuits, drops *ebpf.Map) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	var errs errorSummary
	for _, old := range m.old {
		for at, entry := range old.circuits {
			c.withEntry(at, func(to *bpfCircuit) {
				addCounters(to, entry)
				for path := range counterFields(to) {
					entry.set(path, 0)
				}
			})
		}
		for reason := range dropNames {
			if err := moveDrops(drops, old, reason); err != nil {
				errs.add(fmt.Errorf("take over the count of %s drops: %w", dropNames[reason], err))
			}
		}
	}
	return errs.err()
}

func moveDrops(table *ebpf.Map, old *oldTables, reason int) error {
	oldCounts := old.drops(reason)
	if total(oldCounts) == 0 {
		return nil
	}
	var counts []uint64
	if err := table.Lookup(uint32(reason), &counts); err != nil {
		return err
	}
	counts[0] += total(oldCounts)
	if err := table.Put(uint32(reason), counts); err != nil {
		return err
	}
	clear(oldCounts)
	return old.maps[bpfMapMspwDrops].Put(uint32(reason), oldCounts)
}
