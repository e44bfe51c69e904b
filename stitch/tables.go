package stitch

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// tables is the eBPF programs and their maps. The arrays are mapped into our memory,
// so an entry is installed by one store, and the kernel's copy is the only one.
type tables struct {
	collection *ebpf.Collection
	mappings   [][]byte
	adopted    bool // an earlier run created the maps
	egressID   ebpf.ProgramID

	settings  *bpfSettings
	labels    []bpfBinding
	tunnels   []bpfTunnel
	circuits  []bpfCircuit
	macOwners []bpfMacOwner
}

// openTables loads the programs. If a set of tables that was found has their
// layout, they use it and it is removed from found. Otherwise they get empty tables.
func openTables(found *found) (_ *tables, err error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	t := new(tables)
	var options ebpf.CollectionOptions
	if set := found.withLayout(spec); set != nil {
		defer found.remove(set)
		options.MapReplacements = set.maps
		t.adopted = true
	}
	t.collection, err = ebpf.NewCollectionWithOptions(spec, options)
	if err != nil {
		return nil, explainBPF("load the eBPF programs", err)
	}
	defer func() {
		if err != nil {
			_ = t.Close()
		}
	}()

	// Every program holds every map, so the next daemon can find them all through any one filter.
	for _, program := range t.collection.Programs {
		for _, m := range t.collection.Maps {
			if err := program.BindMap(m); err != nil {
				return nil, explainBPF("bind the eBPF maps", err)
			}
		}
	}
	egress, err := t.collection.Programs[bpfProgMspwEgress].Info()
	if err != nil {
		return nil, fmt.Errorf("identify %s: %w", bpfProgMspwEgress, err)
	}
	t.egressID, _ = egress.ID()
	var settings []bpfSettings
	if err := errors.Join(
		mapArray(t, bpfMapMspwSettings, &settings), mapArray(t, bpfMapMspwLabels, &t.labels),
		mapArray(t, bpfMapMspwTunnels, &t.tunnels), mapArray(t, bpfMapMspwCircuits, &t.circuits),
		mapArray(t, bpfMapMspwMacOwners, &t.macOwners),
	); err != nil {
		return nil, err
	}
	t.settings = &settings[0]
	t.settings.Layout = uint32(bpfLimitLAYOUT)
	return t, nil
}

func (t *tables) Close() error {
	var err error
	for _, memory := range t.mappings {
		err = errors.Join(err, unix.Munmap(memory))
	}
	t.collection.Close()
	return err
}

func (t *tables) table(name string) *ebpf.Map { return t.collection.Maps[name] }

func explainBPF(action string, err error) error {
	var verifier *ebpf.VerifierError
	switch {
	case errors.Is(err, unix.EPERM):
		return fmt.Errorf("%s: %w: %s", action, os.ErrPermission, needPrivileges)
	case errors.Is(err, ebpf.ErrNotSupported), errors.Is(err, unix.ENOSYS), errors.As(err, &verifier):
		return fmt.Errorf("%s: mspw needs Linux 6.1 or later with eBPF: %w", action, err)
	}
	return fmt.Errorf("%s: %w", action, err)
}

// mapArray maps an array into memory.
func mapArray[T any](t *tables, name string, array *[]T) error {
	m := t.table(name)
	n := int(m.MaxEntries())
	memory, err := mapMemory(m, n*int(m.ValueSize()))
	if err != nil {
		return fmt.Errorf("map %s into memory: %w", name, err)
	}
	t.mappings = append(t.mappings, memory)
	*array = unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), n)
	return nil
}

func mapMemory(m *ebpf.Map, size int) ([]byte, error) {
	return unix.Mmap(m.FD(), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}
