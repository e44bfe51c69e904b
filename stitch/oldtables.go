package stitch

import (
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/mspw/mspw/internal/pw"
)

// This file reads tables of any layout. The names of structs and fields in it
// are what all versions of mspw have in common: see the top of bpf/tables.h.

// oldTables is what can be read of a set of tables with another layout.
// Its entries are the kernel's own memory, which the old programs are still using.
type oldTables struct {
	*tableSet
	settings rawEntry
	tunnels  *rawArray // nil if they cannot be read
	circuits map[pw.Attachment]rawEntry
}

// rawArray is an array map that is mapped into our memory.
type rawArray struct {
	fields
	memory            []byte
	length, entrySize int
}

func (a *rawArray) at(index int) rawEntry {
	if a == nil || index >= a.length {
		return rawEntry{}
	}
	return rawEntry{a.fields, a.memory[index*a.entrySize:][:a.entrySize]}
}

// array maps one of the set's arrays into memory. It returns nil if that fails or if a required field is missing.
func (s *tableSet) array(name, structName string, required ...string) *rawArray {
	m := s.maps[name]
	if m == nil || m.Type() != ebpf.Array {
		return nil
	}
	a := &rawArray{fields: fieldsInKernel(m, structName), length: int(m.MaxEntries())}
	if !a.has(required...) {
		return nil
	}
	a.entrySize = (int(m.ValueSize()) + 7) &^ 7 // the kernel aligns each entry to 8 bytes
	memory, err := mapMemory(m, a.length*a.entrySize)
	if err != nil {
		return nil
	}
	s.mappings = append(s.mappings, memory)
	a.memory = memory
	return a
}

func readOldTables(set *tableSet) *oldTables {
	old := &oldTables{tableSet: set, circuits: make(map[pw.Attachment]rawEntry)}
	old.settings = set.array(bpfMapMspwSettings, "settings", "lease").at(0)
	old.tunnels = set.array(bpfMapMspwTunnels, "tunnel",
		"peer", "version", "hops[0].ifindex", "hops[0].mtu", "hops[0].addresses", "hops[0].gateway", "hops[0].depth", "hops[0].labels[0]")
	circuits := set.array(bpfMapMspwCircuits, "circuit", "name", "vlan")
	if circuits == nil {
		return old
	}
	for slot := range circuits.length {
		entry := circuits.at(slot)
		if at := oldAttachment(entry); at.Interface != "" {
			old.circuits[at] = entry
		}
	}
	return old
}

func oldAttachment(circuit rawEntry) pw.Attachment {
	entry := bpfCircuit{Vlan: uint16(circuit.get("vlan"))}
	copy(entry.Name[:], circuit.bytes("name"))
	return entry.attachment()
}

func oldPath(circuit rawEntry) bpfPath {
	return bpfPath{Value: uint32(circuit.get("path.value")), Vlan: uint16(circuit.get("path.vlan")), To: uint16(circuit.get("path.to"))}
}

// oldHop returns the next hop that a tunnel is using. It is zero if there is none that our tables could hold.
func oldHop(tunnel rawEntry) bpfHop {
	var versions uint64
	for tunnel.has(fmt.Sprintf("hops[%d].ifindex", versions)) {
		versions++
	}
	prefix := fmt.Sprintf("hops[%d].", tunnel.get("version")%max(versions, 1))
	hop := bpfHop{
		Ifindex: uint32(tunnel.get(prefix + "ifindex")),
		Mtu:     uint32(tunnel.get(prefix + "mtu")),
		// If the old table does not say, the link is assumed to have offloads, which is slower but always works.
		Offloads: flagIf[uint8](!tunnel.has(prefix+"offloads") || tunnel.get(prefix+"offloads") != 0, 1),
		// Tables from before the tunnel echo have neither field, so their hops are not confirmed.
		Unconfirmed: flagIf[uint8](tunnel.get(prefix+"unconfirmed") != 0, 1),
		Confirmed:   flagIf[uint8](tunnel.get(prefix+"confirmed") != 0, 1),
	}
	depth := tunnel.get(prefix + "depth")
	if hop.Ifindex == 0 || depth > uint64(len(hop.Labels)) {
		return bpfHop{}
	}
	hop.Depth = uint8(depth)
	for i := range depth {
		hop.Labels[i] = uint32(tunnel.get(fmt.Sprintf("%slabels[%d]", prefix, i)))
	}
	copy(hop.Addresses[:], tunnel.bytes(prefix+"addresses"))
	copy(hop.Gateway[:], tunnel.bytes(prefix+"gateway"))
	return hop
}

// counterFields lists a circuit's counters, each with its path in the C struct.
func counterFields(c *bpfCircuit) map[string]*uint64 {
	return map[string]*uint64{
		"sent.packets": &c.Sent.Packets, "sent.bytes": &c.Sent.Bytes, "sent.drops": &c.Sent.Drops,
		"received.packets": &c.Received.Packets, "received.bytes": &c.Received.Bytes, "received.drops": &c.Received.Drops,
		"fragments": &c.Fragments,
	}
}

// addCounters adds an old circuit's counters to those of another entry.
func addCounters(to *bpfCircuit, from rawEntry) {
	for path, counter := range counterFields(to) {
		atomic.AddUint64(counter, from.get(path))
	}
}

// drops returns each processor's count for a reason, or nil if the tables have none.
func (s *tableSet) drops(reason int) []uint64 {
	m := s.maps[bpfMapMspwDrops]
	if m == nil || m.Type() != ebpf.PerCPUArray {
		return nil
	}
	var perCPU []uint64
	if err := m.Lookup(uint32(reason), &perCPU); err != nil {
		return nil
	}
	return perCPU
}

// portTable is a set's port table.
type portTable struct {
	table  *ebpf.Map // nil if it cannot be read
	fields fields
}

func (s *tableSet) portTable() portTable {
	m := s.maps[bpfMapMspwPorts]
	if m == nil || m.KeySize() != 4 || m.Type() != ebpf.Hash && m.Type() != ebpf.Array {
		return portTable{}
	}
	f := fieldsInKernel(m, "port")
	if !f.has("flags") {
		return portTable{}
	}
	return portTable{m, f}
}

// entry returns a copy of an interface's entry, which has no data if there is none.
func (t portTable) entry(index int) (rawEntry, error) {
	if t.table == nil {
		return rawEntry{}, nil
	}
	data, err := t.table.LookupBytes(uint32(index))
	if err != nil {
		return rawEntry{}, fmt.Errorf("read the port table: %w", err)
	}
	return rawEntry{t.fields, data}, nil
}

// markHeldDown records that we hold an interface down. An unreadable table needs no record: see guessChanges.
func (t portTable) markHeldDown(index int) error {
	entry, err := t.entry(index)
	if err != nil || entry.data == nil {
		return err
	}
	entry.set("flags", entry.get("flags")|uint64(bpfPortFlagHELD_DOWN))
	if err := t.table.Put(uint32(index), entry.data); err != nil {
		return fmt.Errorf("write the old port table: %w", err)
	}
	return nil
}

// ports returns what earlier runs did to each interface. For an interface with
// a filter, that filter's tables count. For any other, any tables that know it do.
func (f *found) ports(links map[int]*link) (map[int]bpfPort, error) {
	ports := make(map[int]bpfPort)
	for _, set := range f.sets {
		table := set.portTable()
		for index, l := range links {
			filter, hasFilter := f.filters[index]
			if hasFilter && filter.tables != set {
				continue
			}
			entry, err := table.entry(index)
			if err != nil {
				return nil, err
			}
			changes := bpfPortFlag(entry.get("flags")) & changeFlags
			if table.table == nil {
				changes = guessChanges(l, filter.role)
			}
			if hasFilter || changes != 0 {
				ports[index] = bpfPort{Role: uint8(filter.role), Flags: uint8(changes), Peer: uint32(entry.get("peer"))}
			}
		}
	}
	return ports, nil
}

// guessChanges stands in for a port table that cannot be read. It errs on the side of bringing
// a customer's port up, and of not letting another provider's labels through to the kernel.
func guessChanges(l *link, r role) bpfPortFlag {
	switch r {
	case customerRole:
		return flagIf(!l.up, bpfPortFlagHELD_DOWN) | flagIf(l.promiscuous, bpfPortFlagSET_PROMISCUOUS)
	case borderRole:
		return flagIf(l.mplsInput, bpfPortFlagSET_INPUT)
	}
	return 0
}
