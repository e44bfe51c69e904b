package pe

import (
	"fmt"
	"slices"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// maxFaults bounds the answer to an edit that is wrong throughout.
const maxFaults = 1000

// Edit changes the provisioning, whole or not at all. Each object must be valid in itself.
type Edit config.Edit

func (in Edit) apply(p *PE) {
	e := editor{pe: p, edit: config.Edit(in), replaced: map[config.Object]bool{}}
	e.peers = planSection(&e, p.peerSection(), e.withPasswords(in.Put.Peers), in.Delete.Peers)
	e.routes = planSection(&e, p.routeSection(), in.Put.Routes, in.Delete.Routes)
	e.pseudowires = planSection(&e, p.pseudowireSection(), in.Put.Pseudowires, in.Delete.Pseudowires)
	e.switches = planSection(&e, p.switchSection(), in.Put.Switches, in.Delete.Switches)
	e.check()
	e.checkPeerAddresses()
	if len(e.faults) > 0 {
		p.result.Err = e.faults
		return
	}
	if !in.DryRun {
		e.carryOut()
	}
	p.result.Diff = e.diff()
}

// editor plans and checks a whole edit before any of it is made.
type editor struct {
	pe     *PE
	edit   config.Edit
	faults config.Faults

	peers       plan[pw.RouterID, config.Peer]
	routes      plan[pw.Prefix, config.Route]
	pseudowires plan[string, config.Pseudowire]
	switches    plan[string, config.Switch]
	// replaced is the stored objects that the edit changes or deletes, by their pointers.
	replaced map[config.Object]bool
}

// plan is what an edit does to one section. It leaves out the objects that stay as they are.
type plan[K comparable, T any] struct {
	put     []*T
	deleted []K
	// These are copies for the answer: the objects that are changed or deleted, and those that are put.
	before, after []T
}

func (p *plan[K, T]) empty() bool { return len(p.put) == 0 && len(p.deleted) == 0 }

func (e *editor) diff() config.Diff {
	return config.Diff{
		Old: config.Document{Peers: e.peers.before, Routes: e.routes.before, Pseudowires: e.pseudowires.before, Switches: e.switches.before},
		New: config.Document{Peers: e.peers.after, Routes: e.routes.after, Pseudowires: e.pseudowires.after, Switches: e.switches.after},
	}
}

func (e *editor) addFault(f config.Fault) {
	if len(e.faults) < maxFaults {
		e.faults = append(e.faults, f)
	}
}

// fail refuses the edit because of one key of an object.
func (e *editor) fail(o config.Object, kind config.FaultKind, key, format string, args ...any) {
	section, name := o.Key()
	e.addFault(config.Fault{Section: section, Name: name, Kind: kind, Key: key, Message: fmt.Sprintf(format, args...)})
}

// storedObject is a pointer to a provisioned object.
type storedObject[T any] interface {
	*T
	config.Object
}

// planSection compares one section of an edit with what is stored.
func planSection[K comparable, T object[T], P storedObject[T]](e *editor, s section[K, T], put []T, deleted []K) plan[K, T] {
	var p plan[K, T]
	p.put = slices.Grow(p.put, len(put))
	p.after = slices.Grow(p.after, len(put))
	named := make(map[K]bool, len(put))
	replace := func(old *T) {
		e.replaced[P(old)] = true
		p.before = append(p.before, *old)
	}
	remove := func(old *T) {
		if key := s.key(old); !named[key] {
			named[key] = true
			replace(old)
			p.deleted = append(p.deleted, key)
		}
	}

	for _, next := range put {
		key := s.key(&next)
		switch _, old := s.get(key); {
		case named[key]:
			e.fail(next, config.Conflict, "", "is given twice")
		case old != nil && e.edit.Create:
			e.fail(next, config.Conflict, "", "exists already: change it with 'set', or delete it first")
		case old == nil || !next.Equal(*old):
			e.checkFormat(P(&next))
			p.put = append(p.put, &next)
			p.after = append(p.after, next)
			if old != nil {
				replace(old)
			}
		}
		named[key] = true
	}
	for _, key := range deleted {
		if _, old := s.get(key); old != nil {
			remove(old)
		} else {
			e.addFault(s.notFound(key))
		}
	}
	if e.edit.Prune {
		for _, old := range byName(s.all) {
			remove(old)
		}
	}
	return p
}
