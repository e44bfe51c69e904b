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
	adopted    bool

	settings *bpfSettings
	labels   []bpfBinding
	tunnels  []bpfTunnel
	circuits []bpfCircuit
}

var errOtherLayout = errors.New("the kernel holds the tables of another version of mspw: purge them first")

// openTables loads the programs. They use the maps of the running program with that ID, if it is not zero.
func openTables(running ebpf.ProgramID) (_ *tables, err error) {
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	var found map[string]*ebpf.Map
	if running != 0 {
		if found, err = mapsOf(running); err != nil {
			return nil, explainBPF("adopt the running eBPF program", err)
		}
		defer closeMaps(found)
	}
	t := &tables{adopted: running != 0}
	t.collection, err = ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: found})
	if errors.Is(err, ebpf.ErrMapIncompatible) {
		return nil, errOtherLayout
	} else if err != nil {
		return nil, explainBPF("load the eBPF programs", err)
	}
	defer func() {
		if err != nil {
			_ = t.Close()
		}
	}()

	// A filter holds its program, and so all the maps: any one that is left is enough to adopt.
	for _, program := range t.collection.Programs {
		for _, m := range t.collection.Maps {
			if err := program.BindMap(m); err != nil {
				return nil, explainBPF("bind the eBPF maps", err)
			}
		}
	}
	var settings []bpfSettings
	if err := errors.Join(
		mapArray(t, bpfMapMspwSettings, &settings), mapArray(t, bpfMapMspwLabels, &t.labels),
		mapArray(t, bpfMapMspwTunnels, &t.tunnels), mapArray(t, bpfMapMspwCircuits, &t.circuits),
	); err != nil {
		return nil, err
	}
	t.settings = &settings[0]
	if t.adopted && t.settings.Layout != uint32(bpfLimitLAYOUT) {
		return nil, errOtherLayout
	}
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

// mapsOf opens a program's tables, by name.
func mapsOf(id ebpf.ProgramID) (map[string]*ebpf.Map, error) {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return nil, err
	}
	defer func() { _ = program.Close() }()
	info, err := program.Info()
	if err != nil {
		return nil, err
	}
	ids, _ := info.MapIDs()
	found := make(map[string]*ebpf.Map)
	for _, id := range ids {
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			closeMaps(found)
			return nil, err
		}
		if info, err := m.Info(); err == nil && isOurs(info.Name) {
			found[info.Name] = m
		} else {
			_ = m.Close()
		}
	}
	return found, nil
}

func closeMaps(maps map[string]*ebpf.Map) {
	for _, m := range maps {
		_ = m.Close()
	}
}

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

// share maps an array into memory.
func mapArray[T any](t *tables, name string, array *[]T) error {
	m := t.table(name)
	n := int(m.MaxEntries())
	memory, err := unix.Mmap(m.FD(), 0, n*int(m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("map %s into memory: %w", name, err)
	}
	t.mappings = append(t.mappings, memory)
	*array = unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), n)
	return nil
}
