package stitch

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/bits"
	"sync"

	"github.com/mspw/mspw/internal/pw"
)

// labels keeps the table of incoming labels. Both back ends have it: with AF_MPLS
// it still says who may send a label, and the routes are made from it.
type labels struct {
	table    []bpfBinding
	peers    *peers
	circuits *circuits
	publish  func(failed map[pw.Label]string)

	mu      sync.Mutex
	routes  *routes // nil in the eBPF back end
	bound   labelSet
	waiting map[pw.Label]refused // entries for which the tables had no room
	failed  map[pw.Label]string  // as last published
}

type refused struct {
	cause   error
	install func() error
}

// adoptLabels takes over the table's entries and sets the labels to pop.
func adoptLabels(t *tables, peers *peers, circuits *circuits, pop []pw.Label) (*labels, error) {
	l := &labels{table: t.labels, peers: peers, circuits: circuits, bound: newLabelSet(), waiting: make(map[pw.Label]refused)}
	popped := map[pw.Label]bool{pw.ExplicitNull: true}
	for _, label := range pop {
		if l.table[label].is(bpfFlagSWAP | bpfFlagEND) {
			return nil, fmt.Errorf("label %d cannot be a tunnel's: a pseudowire has it", label)
		}
		popped[label] = true
	}
	for label := 0; t.adopted && label < len(l.table); label++ {
		switch b := &l.table[label]; {
		case b.Value == 0:
		case b.is(bpfFlagPOP):
			if !popped[pw.Label(label)] {
				store(b, bpfBinding{})
			}
		default:
			l.bound.add(pw.Label(label))
			peers.retain(b.From)
			if b.is(bpfFlagEND) {
				circuits.adoptEnd(b.circuit())
			} else {
				peers.retain(b.To)
			}
		}
	}
	for label := range popped {
		store(&l.table[label], bpfBinding{Value: uint32(bpfFlagPOP)})
	}
	return l, nil
}

func checkLabel(label pw.Label) error {
	if label < pw.MinLabel || label > pw.MaxLabel {
		return fmt.Errorf("label %d is not in %d-%d", label, pw.MinLabel, pw.MaxLabel)
	}
	return nil
}

func (l *labels) checkIncoming(label pw.Label) error {
	if err := checkLabel(label); err != nil {
		return err
	}
	if l.table[label].is(bpfFlagPOP) {
		return fmt.Errorf("label %d is one of this machine's tunnel labels", label)
	}
	return nil
}

// apply makes the batch's changes. With prune, it removes every other entry too.
func (l *labels) apply(f *pw.Forwarding, prune bool, bad *faults) {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.report()
	l.unbind(f.Unbound)

	var changed []pw.Label
	note := func(in pw.Label, old bpfBinding) {
		if l.routes != nil && l.table[in] != old {
			changed = append(changed, in)
		}
	}
	for _, s := range f.Swaps {
		if err := errors.Join(l.checkIncoming(s.In), checkLabel(s.Out)); err != nil {
			l.refuse(s.In, err, nil, bad)
			continue
		}
		old := l.table[s.In]
		if err := l.swap(s); err != nil {
			l.refuse(s.In, err, func() error { return l.swap(s) }, bad)
		}
		note(s.In, old)
	}
	for i := range f.Ends {
		e := &f.Ends[i]
		flags, err := encapsulationFlags(e.Encapsulation)
		if err = errors.Join(l.checkIncoming(e.In), err); err != nil {
			l.refuse(e.In, err, nil, bad)
			continue
		}
		old := l.table[e.In]
		if err := l.end(e, flags); err != nil {
			kept := *e
			l.refuse(e.In, err, func() error { return l.end(&kept, flags) }, bad)
		}
		note(e.In, old)
	}
	if l.routes != nil {
		l.routes.write(changed)
	}
	if prune {
		l.unbind(l.others(f))
	}
}

// others returns the labels in use that f does not name.
func (l *labels) others(f *pw.Forwarding) (others []pw.Label) {
	keep := newLabelSet()
	for i := range f.Swaps {
		keep.add(f.Swaps[i].In)
	}
	for i := range f.Ends {
		keep.add(f.Ends[i].In)
	}
	for _, labels := range []iter.Seq[pw.Label]{l.bound.all(), maps.Keys(l.waiting)} {
		for label := range labels {
			if !keep.has(label) {
				others = append(others, label)
			}
		}
	}
	return others
}

// refuse notes an entry that is not installed. What its label meant before must not live on.
func (l *labels) refuse(in pw.Label, cause error, install func() error, bad *faults) {
	l.unbind([]pw.Label{in})
	l.waiting[in] = refused{cause, install}
	bad.add(fmt.Errorf("incoming label %d: %w", in, cause))
}

func (l *labels) swap(s pw.Swap) error {
	from, err := l.peers.acquire(s.From)
	if err != nil {
		return err
	}
	to, err := l.peers.acquire(s.To)
	if err != nil {
		l.peers.release(from)
		return err
	}
	l.bind(s.In, bpfBinding{Value: pack(s.Out, bpfFlagSWAP), From: from, To: to})
	return nil
}

func (l *labels) end(e *pw.End, flags bpfFlag) error {
	from, err := l.peers.acquire(e.From)
	if err != nil {
		return err
	}
	slot, err := l.circuits.addEnd(e.Attachment)
	if err != nil {
		l.peers.release(from)
		return err
	}
	l.bind(e.In, bpfBinding{Value: pack(slot, bpfFlagEND|flags), From: from})
	return nil
}

func (l *labels) bind(in pw.Label, b bpfBinding) {
	l.replace(in, b)
	l.bound.add(in)
	delete(l.waiting, in)
}

func (l *labels) unbind(labels []pw.Label) {
	// A route must not outlast the entry that guards it.
	if l.routes != nil {
		l.routes.remove(labels)
	}
	for _, label := range labels {
		delete(l.waiting, label)
		if l.bound.has(label) {
			l.replace(label, bpfBinding{})
			l.bound.remove(label)
		}
	}
}

func (l *labels) replace(in pw.Label, b bpfBinding) {
	old := l.table[in]
	store(&l.table[in], b)
	l.peers.release(old.From)
	l.peers.release(old.To)
	if old.is(bpfFlagEND) {
		l.circuits.removeEnd(old.circuit(), in)
	}
}

// retry installs what was refused.
func (l *labels) retry() {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.report()
	var installed []pw.Label
	for label, entry := range l.waiting {
		if entry.install != nil && entry.install() == nil {
			installed = append(installed, label)
		}
	}
	if l.routes != nil {
		l.routes.write(installed)
		l.routes.retry()
	}
}

// withRoutes runs f on the AF_MPLS routes, if this back end has them.
func (l *labels) withRoutes(f func(*routes)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.routes != nil {
		f(l.routes)
		l.report()
	}
}

func (l *labels) report() {
	failed := make(map[pw.Label]string)
	for label, entry := range l.waiting {
		failed[label] = entry.cause.Error()
	}
	if l.routes != nil {
		for label, why := range l.routes.failed {
			if l.table[label].is(bpfFlagSWAP) {
				failed[label] = why
			}
		}
	}
	if !maps.Equal(failed, l.failed) {
		l.failed = failed
		l.publish(failed)
	}
}

// labelSet has a bit for each label. Numbers that are no labels are never in it.
type labelSet []uint64

func newLabelSet() labelSet { return make(labelSet, pw.MaxLabel/64+1) }

func (s labelSet) has(l pw.Label) bool { return l <= pw.MaxLabel && s[l/64]&(1<<(l%64)) != 0 }
func (s labelSet) remove(l pw.Label)   { s[l/64] &^= 1 << (l % 64) }

func (s labelSet) add(l pw.Label) {
	if l <= pw.MaxLabel {
		s[l/64] |= 1 << (l % 64)
	}
}

func (s labelSet) all() iter.Seq[pw.Label] {
	return func(yield func(pw.Label) bool) {
		for i, rest := range s {
			for ; rest != 0; rest &= rest - 1 {
				if !yield(pw.Label(i*64 + bits.TrailingZeros64(rest))) {
					return
				}
			}
		}
	}
}
