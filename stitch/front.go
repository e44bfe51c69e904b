package stitch

import (
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Where another program may hide our main filter, the same program is attached a second time, in front of
// that one. The main filter stays, so that every version finds it. What the front attachment leaves to the
// kernel goes on to the other program, and perhaps to the main filter, which leaves it to the kernel again.

// frontHandles are for a front filter that may share its priority with other programs' filters, which count
// from 1. There are two, so that a new front filter can be added before the old one is removed.
var frontHandles = [2]uint32{0x6d730001, 0x6d730002}

// attachFront puts a role's program as far ahead of other programs as the kernel allows.
// It leaves at most one front attachment, which has that program.
func (h *host) attachFront(index int, r role, listed classifiers) error {
	if h.tcx != nil {
		return h.attachFrontTCX(index, r, listed)
	}
	fronts := listed.where(classifier.isFront)
	place, ok := frontPlace(index, r, listed)
	if !ok {
		return h.remove(index, fronts)
	}
	isInPlace := func(c classifier) bool { return c.filterPlace == place && c.program == h.programIDs[r] }
	if !slices.ContainsFunc(fronts, isInPlace) {
		if err := h.putFilter(index, r, place); err != nil {
			return err
		}
	}
	return h.remove(index, fronts.where(func(c classifier) bool { return c.filterPlace != place }))
}

// frontPlace returns the place for a front filter that is ahead of as many as possible
// of the filters that may hide ours. It is the present one if there is none better.
func frontPlace(index int, r role, listed classifiers) (_ filterPlace, ok bool) {
	var passed uint16 // the priority of the last filter that we cannot get ahead of
	for _, c := range listed {
		if c.isFront() {
			return c.filterPlace, true
		}
		if c.isMain() || c.priority > filterPriority {
			break
		}
		if !c.mayHide(r) {
			continue
		}
		if place, ok := freePlace(index, listed, passed, c.priority); ok {
			return place, true
		}
		// The eBPF filters of one priority share a protocol, and the newest of them runs first.
		if c.kind == kindBPF && c.protocol == unix.ETH_P_ALL && c.priority != filterPriority {
			return sharedPlace(listed, c), true
		}
		passed = c.priority
	}
	if slices.ContainsFunc(listed, classifier.isMain) || len(listed.atPriority(filterPriority)) == 0 {
		return filterPlace{}, false
	}
	return freePlace(index, listed, passed, filterPriority) // Another filter has the main filter's priority.
}

// freePlace finds an unused priority between two others. It takes the last, since other programs tend to want the first.
func freePlace(index int, listed classifiers, after, before uint16) (_ filterPlace, ok bool) {
	for priority := before - 1; priority > after; priority-- {
		if len(listed.atPriority(priority)) == 0 {
			return filterPlace{priority, filterProtocol(index), frontHandles[0]}, true
		}
	}
	return filterPlace{}, false
}

// sharedPlace returns the place for a new filter with another's priority.
func sharedPlace(listed classifiers, other classifier) filterPlace {
	place := filterPlace{other.priority, other.protocol, frontHandles[0]}
	if slices.ContainsFunc(listed, func(c classifier) bool { return c.filterPlace == place }) {
		place.handle = frontHandles[1]
	}
	return place
}

// attachFrontTCX makes a role's program the first TCX program of an interface.
func (h *host) attachFrontTCX(index int, r role, listed classifiers) error {
	fronts := listed.where(classifier.isFront)
	// A daemon that died while it moved to the front has left two, of which only the first forwards.
	if len(fronts) > 1 {
		if err := h.remove(index, fronts[1:]); err != nil {
			return err
		}
		fronts = fronts[:1]
	}
	isFirst := len(fronts) > 0 && listed[0] == fronts[0]
	if len(fronts) > 0 && !h.runsProgramOf(fronts[0], r) {
		if err := h.tcx.replace(index, fronts[0].program, h.program(r)); err != nil {
			return fmt.Errorf("replace our TCX program: %w", err)
		}
		fronts[0].program = h.programIDs[r]
	}
	if isFirst {
		return nil
	}

	program := h.program(r)
	if len(fronts) > 0 && fronts[0].program == h.programIDs[r] {
		var err error
		if program, err = h.twinOf(r); err != nil {
			return err
		}
	}
	if err := h.tcx.attachFirst(index, program); err != nil {
		return cannotGetAhead(listed.thatMayHide(r), err)
	}
	return h.remove(index, fronts)
}

func cannotGetAhead(others classifiers, cause error) error {
	if len(others) == 0 {
		return cause
	}
	return fmt.Errorf("cannot get ahead of %s: %w", others[0], cause)
}

// twin is a second copy of a role's program, with the same tables. TCX cannot move a program, and takes
// each only once. So to move to the front without a gap, we attach one copy there and then detach the other.
type twin struct {
	program *ebpf.Program
	id      ebpf.ProgramID
}

func (h *host) runsProgramOf(c classifier, r role) bool {
	return c.program == h.programIDs[r] || c.program == h.twins[r].id
}

// twinOf returns the second copy of a role's program, which it loads when it is first needed.
func (h *host) twinOf(r role) (*ebpf.Program, error) {
	if loaded, ok := h.twins[r]; ok {
		return loaded.program, nil
	}
	spec, err := loadBpf()
	if err != nil {
		return nil, err
	}
	name := programNames[r]
	maps.DeleteFunc(spec.Programs, func(other string, _ *ebpf.ProgramSpec) bool { return other != name })
	tables := maps.Clone(h.tables.collection.Maps)
	maps.DeleteFunc(tables, func(name string, _ *ebpf.Map) bool { return !isOurs(name) })
	collection, err := ebpf.NewCollectionWithOptions(spec, ebpf.CollectionOptions{MapReplacements: tables})
	if err != nil {
		return nil, explainBPF("load a second copy of "+name, err)
	}
	defer collection.Close()
	for _, table := range tables {
		if err := collection.Programs[name].BindMap(table); err != nil {
			return nil, explainBPF("bind the eBPF maps", err)
		}
	}
	info, err := collection.Programs[name].Info()
	if err != nil {
		return nil, fmt.Errorf("identify %s: %w", name, err)
	}
	id, _ := info.ID()
	h.twins[r] = twin{collection.DetachProgram(name), id}
	return h.twins[r].program, nil
}

func (h *host) closeTwins() {
	for _, loaded := range h.twins {
		_ = loaded.program.Close()
	}
}
