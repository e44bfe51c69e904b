package stitch

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/mspw/mspw/internal/pw"
)

// labels keeps the table of incoming labels. The kernel back end uses it too:
// it says who may send each label, and the AF_MPLS routes are made from it.
type labels struct {
	table    []bpfBinding
	settings *bpfSettings
	peers    *peers
	circuits *circuits
	publish  func(failed map[pw.Label]string)
	space    atomic.Pointer[labelSpace] // written under mu, and read without it

	mu        sync.Mutex
	routes    *routes  // nil while eBPF does all the swapping
	bound     labelSet // the labels that have a Swap, an End or an EchoEntry
	failed    map[pw.Label]failedEntry
	published map[pw.Label]string // the last value of State.Failed
}

// failedEntry is a Swap, an End or an EchoEntry that is not installed.
type failedEntry struct {
	cause   error
	install func() error // tries again; nil if the entry is invalid
}

// adoptLabels takes over the table's entries, the range and the labels to pop.
func adoptLabels(t *tables, peers *peers, circuits *circuits) *labels {
	l := &labels{
		table: t.labels, settings: t.settings, peers: peers, circuits: circuits,
		bound: newLabelSet(), failed: make(map[pw.Label]failedEntry),
	}
	space := labelSpace{dynamic: pw.LabelRange{Lo: pw.Label(t.settings.LabelLo), Hi: pw.Label(t.settings.LabelHi)}}
	store(&l.table[pw.ExplicitNull], bpfBinding{Value: uint32(bpfFlagPOP)})
	for label := pw.MinLabel; t.adopted && label <= pw.MaxLabel; label++ {
		switch b := &l.table[label]; {
		case b.Value == 0:
		case b.has(bpfFlagPOP):
			space.popped = append(space.popped, label)
		default:
			l.bound.add(label)
			peers.retain(b.From)
			if b.has(bpfFlagEND) {
				circuits.adoptEnd(b.circuit())
			} else if b.has(bpfFlagSWAP) {
				peers.retain(b.To)
			}
		}
	}
	l.space.Store(&space)
	return l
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
	if l.table[label].has(bpfFlagPOP) {
		return fmt.Errorf("label %d is one of this machine's tunnel labels", label)
	}
	return nil
}

func (l *labels) checkEcho(e pw.EchoEntry) error {
	if e.Out == 0 {
		return l.checkIncoming(e.In)
	}
	return errors.Join(l.checkIncoming(e.In), checkLabel(e.Out))
}

// apply makes the batch's changes. With replaceAll, it removes every other entry too.
func (l *labels) apply(f *pw.Forwarding, replaceAll bool, errs *errorSummary) {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.publishFailures()
	l.unbind(f.Unbound)

	var changed []pw.Label
	noteChange := func(in pw.Label, old bpfBinding) {
		if l.routes != nil && l.table[in] != old {
			changed = append(changed, in)
		}
	}
	for _, s := range f.Swaps {
		if err := errors.Join(l.checkIncoming(s.In), checkLabel(s.Out)); err != nil {
			l.markFailed(s.In, err, nil, errs)
			continue
		}
		old := l.table[s.In]
		if err := l.addSwap(s, 0); err != nil {
			l.markFailed(s.In, err, func() error { return l.addSwap(s, 0) }, errs)
		}
		noteChange(s.In, old)
	}
	for i := range f.Ends {
		e := &f.Ends[i]
		flags, err := encapsulationFlags(e.Encapsulation)
		err = errors.Join(l.checkIncoming(e.In), err)
		if err != nil {
			l.markFailed(e.In, err, nil, errs)
			continue
		}
		old := l.table[e.In]
		if err := l.addEnd(e, flags); err != nil {
			end := *e
			l.markFailed(e.In, err, func() error { return l.addEnd(&end, flags) }, errs)
		}
		noteChange(e.In, old)
	}
	for _, e := range f.Echoes {
		if err := l.checkEcho(e); err != nil {
			l.markFailed(e.In, err, nil, errs)
			continue
		}
		old := l.table[e.In]
		if err := l.addEcho(e); err != nil {
			l.markFailed(e.In, err, func() error { return l.addEcho(e) }, errs)
		}
		noteChange(e.In, old)
	}
	if l.routes != nil {
		l.routes.write(changed)
	}
	if replaceAll {
		l.unbind(l.notIn(f))
	}
}

// notIn returns the labels in use for which f has no entry.
func (l *labels) notIn(f *pw.Forwarding) (others []pw.Label) {
	keep := newLabelSet()
	for i := range f.Swaps {
		keep.add(f.Swaps[i].In)
	}
	for i := range f.Ends {
		keep.add(f.Ends[i].In)
	}
	for _, e := range f.Echoes {
		keep.add(e.In)
	}
	for _, labels := range []iter.Seq[pw.Label]{l.bound.all(), maps.Keys(l.failed)} {
		for label := range labels {
			if !keep.has(label) {
				others = append(others, label)
			}
		}
	}
	return others
}

// markFailed notes an entry that could not be installed. It removes the label's previous entry, which may be another customer's.
func (l *labels) markFailed(in pw.Label, cause error, install func() error, errs *errorSummary) {
	l.unbind([]pw.Label{in})
	l.failed[in] = failedEntry{cause, install}
	errs.add(fmt.Errorf("incoming label %d: %w", in, cause))
}

func (l *labels) addSwap(s pw.Swap, flags bpfFlag) error {
	from, err := l.peers.acquire(s.From)
	if err != nil {
		return err
	}
	to, err := l.peers.acquire(s.To)
	if err != nil {
		l.peers.release(from)
		return err
	}
	l.bind(s.In, bpfBinding{Value: pack(s.Out, bpfFlagSWAP|flags), From: from, To: to})
	return nil
}

func (l *labels) addEnd(e *pw.End, flags bpfFlag) error {
	from, err := l.peers.acquire(e.From)
	if err != nil {
		return err
	}
	slot, err := l.circuits.addEnd(e.Attachment)
	if err != nil {
		l.peers.release(from)
		return err
	}
	if e.Standby {
		flags |= bpfFlagSTANDBY
	}
	l.bind(e.In, bpfBinding{Value: pack(slot, bpfFlagEND|flags), From: from})
	return nil
}

func (l *labels) addEcho(e pw.EchoEntry) error {
	if e.Out != 0 {
		return l.addSwap(pw.Swap{In: e.In, Out: e.Out, From: e.Peer, To: e.Peer}, bpfFlagECHO)
	}
	from, err := l.peers.acquire(e.Peer)
	if err != nil {
		return err
	}
	l.bind(e.In, bpfBinding{Value: uint32(bpfFlagECHO), From: from})
	return nil
}

func (l *labels) bind(in pw.Label, b bpfBinding) {
	l.replace(in, b)
	l.bound.add(in)
	delete(l.failed, in)
}

func (l *labels) unbind(labels []pw.Label) {
	// The routes go first, since only a label's entry makes the program check who sent the packet.
	if l.routes != nil {
		l.routes.remove(labels)
	}
	for _, label := range labels {
		delete(l.failed, label)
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
	if old.has(bpfFlagEND) {
		l.circuits.removeEnd(old.circuit(), in)
	}
}

// retry tries again to install the entries and routes that failed.
func (l *labels) retry() {
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.publishFailures()
	var installed []pw.Label
	for label, entry := range l.failed {
		if entry.install == nil {
			continue
		}
		if err := entry.install(); err == nil {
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
		l.publishFailures()
	}
}

func (l *labels) publishFailures() {
	failed := make(map[pw.Label]string)
	for label, entry := range l.failed {
		failed[label] = entry.cause.Error()
	}
	if l.routes != nil {
		for label, why := range l.routes.failed {
			if l.table[label].has(bpfFlagSWAP) {
				failed[label] = why
			}
		}
	}
	if !maps.Equal(failed, l.published) {
		l.published = failed
		l.publish(failed)
	}
}

// labelSet has a bit for each label. It ignores numbers above the highest label.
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
