package stitch

import (
	"errors"
	"maps"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"
)

// found is what earlier runs have left in the kernel.
// There is more than one set of tables only if a daemon died during a migration.
type found struct {
	sets    []*tableSet
	filters map[int]foundFilter // by interface index
}

// foundFilter is one of our filters.
type foundFilter struct {
	role   role // noRole if this version does not know the program's name
	tables *tableSet
}

// tableSet is the maps that one daemon created. They may have any layout.
type tableSet struct {
	ids      []ebpf.MapID
	maps     map[string]*ebpf.Map
	mappings [][]byte
}

// findTables opens the tables of all our filters. The caller must close the result.
func findTables(k *kernel, links map[int]*link) (_ *found, err error) {
	f := &found{filters: make(map[int]foundFilter)}
	defer func() {
		if err != nil {
			f.close()
		}
	}()
	byProgram := make(map[ebpf.ProgramID]*tableSet)
	for _, index := range slices.Sorted(maps.Keys(links)) {
		listed, err := k.listClassifiers(index)
		if err != nil {
			return nil, err
		}
		// Of two programs of ours on one interface, the first to run is the one that forwards, so it is noted last.
		for _, ours := range slices.Backward(listed.where(classifier.isOurs)) {
			if byProgram[ours.program] == nil {
				set, err := f.openSet(ours.program)
				if errors.Is(err, os.ErrNotExist) {
					continue // the interface has just been deleted, and the program with it
				}
				if err != nil {
					return nil, explainBPF("open the tables of the running eBPF program", err)
				}
				byProgram[ours.program] = set
			}
			f.filters[index] = foundFilter{role: roleOf(ours.name), tables: byProgram[ours.program]}
		}
	}
	return f, nil
}

// openSet returns the tables that a program uses. Programs that share a map share the set.
func (f *found) openSet(id ebpf.ProgramID) (*tableSet, error) {
	ids, err := mapIDs(id)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(f.sets, func(set *tableSet) bool { return slices.ContainsFunc(ids, set.contains) })
	if i < 0 {
		i = len(f.sets)
		f.sets = append(f.sets, &tableSet{maps: make(map[string]*ebpf.Map)})
	}
	for _, id := range ids {
		if err := f.sets[i].add(id); err != nil {
			return nil, err
		}
	}
	return f.sets[i], nil
}

func mapIDs(id ebpf.ProgramID) ([]ebpf.MapID, error) {
	info, err := programInfo(id)
	if err != nil {
		return nil, err
	}
	ids, _ := info.MapIDs()
	return ids, nil
}

// remove closes one set of tables, and forgets it and its filters.
func (f *found) remove(set *tableSet) {
	f.sets = slices.DeleteFunc(f.sets, func(s *tableSet) bool { return s == set })
	maps.DeleteFunc(f.filters, func(_ int, filter foundFilter) bool { return filter.tables == set })
	set.close()
}

func (f *found) close() {
	for _, set := range f.sets {
		set.close()
	}
	*f = found{}
}

// withLayout returns a set of tables that the programs of spec can use as they are, or nil.
func (f *found) withLayout(spec *ebpf.CollectionSpec) *tableSet {
	for _, set := range f.sets {
		if set.hasLayout(spec) {
			return set
		}
	}
	return nil
}

func (s *tableSet) contains(id ebpf.MapID) bool { return slices.Contains(s.ids, id) }

// add opens a map, and keeps it if it is one of our tables.
func (s *tableSet) add(id ebpf.MapID) error {
	if s.contains(id) {
		return nil
	}
	s.ids = append(s.ids, id)
	m, err := ebpf.NewMapFromID(id)
	if err != nil {
		return err
	}
	info, err := m.Info()
	if err != nil || !isOurs(info.Name) || s.maps[info.Name] != nil {
		return errors.Join(err, m.Close())
	}
	s.maps[info.Name] = m
	return nil
}

func (s *tableSet) close() {
	for _, memory := range s.mappings {
		_ = unix.Munmap(memory)
	}
	for _, m := range s.maps {
		_ = m.Close()
	}
}

// hasLayout reports whether the set has exactly the maps of spec, with the same structs and the same LAYOUT.
func (s *tableSet) hasLayout(spec *ebpf.CollectionSpec) bool {
	wanted := 0
	for name, want := range spec.Maps {
		if !isOurs(name) {
			continue
		}
		wanted++
		m := s.maps[name]
		if m == nil || want.Compatible(m) != nil || !hasStruct(m, want.Key) || !hasStruct(m, want.Value) {
			return false
		}
	}
	var settings bpfSettings
	if err := s.maps[bpfMapMspwSettings].Lookup(uint32(0), &settings); err != nil {
		return false
	}
	return len(s.maps) == wanted && settings.Layout == uint32(bpfLimitLAYOUT)
}

// hasStruct reports whether a map's key or value has the fields of want, if that is a struct.
func hasStruct(m *ebpf.Map, want btf.Type) bool {
	s, isStruct := want.(*btf.Struct)
	return !isStruct || maps.Equal(fieldsInKernel(m, s.Name), fieldsOf(s))
}
