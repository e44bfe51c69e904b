package stitch

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

const (
	// macLifetime is how many minutes an address is kept after it was last seen.
	macLifetime = 60
	// macBatch is how many addresses one system call reads.
	macBatch = 4096
)

// macs keeps the table of the far sites' MAC addresses. The programs change the table too (see bpf/macs.h), so
// there is no lock: the counters are atomic, and whoever succeeds in adding or deleting an entry counts that.
type macs struct {
	table       *ebpf.Map
	owners      []bpfMacOwner // by the circuit's slot
	settings    *bpfSettings
	invalidated signal // a circuit has gone and left addresses in the table
}

// macEntry is an address in the table.
type macEntry struct {
	bpfMacKey
	seen uint32 // the currentMinute at which it was last seen
}

// adoptMACs keeps the addresses that an earlier run learned, but turns learning off until the caller asks for it.
func adoptMACs(t *tables) *macs {
	m := &macs{table: t.table(bpfMapMspwMacs), owners: t.macOwners, settings: t.settings, invalidated: newSignal()}
	m.setLearning(false)
	return m
}

// currentMinute counts from the machine's start, so that it goes on across restarts of the daemon. It is never zero.
func currentMinute() uint32 { return uint32(sinceBoot()/time.Minute) + 1 }

func (m *macs) setLearning(on bool) {
	minute := flagIf(on, currentMinute())
	// Every frame reads the settings, so a needless write would cost each processor a cache miss.
	if atomic.LoadUint32(&m.settings.MacMinute) != minute {
		atomic.StoreUint32(&m.settings.MacMinute, minute)
	}
}

// advanceClock gives the programs the time, unless learning is off.
func (m *macs) advanceClock(minute uint32) {
	if last := atomic.LoadUint32(&m.settings.MacMinute); last != 0 {
		atomic.CompareAndSwapUint32(&m.settings.MacMinute, last, minute)
	}
}

func (m *macs) changes() uint64 { return atomic.LoadUint64(&m.settings.MacChanges) }
func (m *macs) countChange()    { atomic.AddUint64(&m.settings.MacChanges, 1) }

func (m *macs) generation(slot uint32) uint32 { return atomic.LoadUint32(&m.owners[slot].Generation) }

// isValid reports whether the circuit that an address was learned on is still there.
func (m *macs) isValid(key bpfMacKey) bool {
	return key.Generation == m.generation(uint32(key.Circuit))
}

// invalidate forgets all the addresses of a circuit that has gone. Their entries are deleted later, by ageMACs.
func (m *macs) invalidate(slot uint32) {
	owner := &m.owners[slot]
	atomic.AddUint32(&owner.Generation, 1)
	if atomic.LoadUint32(&owner.Count) > 0 {
		m.countChange()
		m.invalidated.raise()
	}
}

// list returns every entry, also those that are no longer valid.
func (m *macs) list() ([]macEntry, error) {
	var entries []macEntry
	var cursor ebpf.MapBatchCursor
	keys := make([]bpfMacKey, macBatch)
	seen := make([]uint32, macBatch)
	for {
		n, err := m.table.BatchLookup(&cursor, keys, seen, nil)
		for i := range n {
			entries = append(entries, macEntry{keys[i], seen[i]})
		}
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			return entries, nil
		}
		if err != nil {
			return nil, fmt.Errorf("read the MAC addresses: %w", err)
		}
	}
}

// add notes that an address has been seen. A new one is ignored if its circuit or the table has no room.
func (m *macs) add(key bpfMacKey, minute uint32) error {
	err := m.table.Update(&key, &minute, ebpf.UpdateExist)
	if !errors.Is(err, ebpf.ErrKeyNotExist) {
		return err
	}
	owner := &m.owners[key.Circuit]
	count := atomic.AddUint32(&owner.Count, 1)
	if count > uint32(bpfLimitCIRCUIT_MACS) {
		owner.uncount()
		return nil
	}
	err = m.table.Update(&key, &minute, ebpf.UpdateNoExist)
	if err == nil {
		m.countChange()
		return nil
	}
	owner.uncount()
	if errors.Is(err, ebpf.ErrKeyExist) || errors.Is(err, unix.E2BIG) {
		return nil // A program has just added it, or the table is full.
	}
	return err
}

func (o *bpfMacOwner) uncount() { atomic.AddUint32(&o.Count, ^uint32(0)) }

// deleteWhere deletes the unwanted entries.
func (m *macs) deleteWhere(unwanted func(macEntry) bool) error {
	entries, err := m.list()
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !unwanted(entry) {
			continue
		}
		err := m.table.Delete(&entry.bpfMacKey)
		if errors.Is(err, ebpf.ErrKeyNotExist) {
			continue // Someone else has deleted it, and has counted that.
		}
		if err != nil {
			return fmt.Errorf("delete a MAC address: %w", err)
		}
		m.owners[entry.Circuit].uncount()
		m.countChange()
	}
	return nil
}

// age advances the programs' clock, and deletes the addresses that are too old or whose circuits have gone.
func (m *macs) age(minute uint32) error {
	m.advanceClock(minute)
	if m.changes() == 0 {
		return nil // The table has never had an entry.
	}
	return m.deleteWhere(func(e macEntry) bool { return !m.isValid(e.bpfMacKey) || e.seen+macLifetime < minute })
}

// ageMACs ages the addresses at the start, every minute, and when a circuit has gone.
func (p *Plane) ageMACs() {
	ticker := time.NewTicker(time.Minute)
	defer ticker.Stop()
	for {
		if err := p.macs.age(currentMinute()); err != nil {
			p.cfg.Log.Warn("cannot delete old MAC addresses", "error", err)
		}
		select {
		case <-p.done:
			return
		case <-ticker.C:
		case <-p.macs.invalidated:
		}
	}
}
