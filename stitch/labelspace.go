package stitch

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/mspw/mspw/internal/pw"
)

// labelSpace is the values of Config.Labels and Config.PopLabels that are in force.
type labelSpace struct {
	dynamic pw.LabelRange
	popped  []pw.Label // sorted, and without explicit null, which is always popped
}

func newLabelSpace(dynamic pw.LabelRange, popped []pw.Label) *labelSpace {
	return &labelSpace{dynamic, slices.Compact(slices.Sorted(slices.Values(popped)))}
}

func (s *labelSpace) equal(other *labelSpace) bool {
	return s.dynamic == other.dynamic && slices.Equal(s.popped, other.popped)
}

// highest returns the label that the AF_MPLS table must reach.
func (s *labelSpace) highest() pw.Label { return max(s.dynamic.Hi, pw.MinLabel) }

// SetLabels changes Config.Labels and Config.PopLabels. It is cheap if they stay the same.
// Like Open, it refuses to pop a label that has an entry. After an error, nothing has changed.
func (p *Plane) SetLabels(labels pw.LabelRange, popLabels []pw.Label) error {
	if !p.lockOpen() {
		return errClosed
	}
	defer p.unlockOpen()
	space := newLabelSpace(labels, popLabels)
	if space.equal(p.labels.space.Load()) {
		return nil
	}
	if labels.Lo > labels.Hi || labels.Hi > pw.MaxLabel {
		return fmt.Errorf("%d-%d is not a range of labels up to %d", labels.Lo, labels.Hi, pw.MaxLabel)
	}
	if err := checkPopLabels(popLabels); err != nil {
		return err
	}
	if p.cfg.Backend == Kernel {
		return p.labels.setSpace(space, p.kernel.mpls)
	}
	return p.labels.setSpace(space, nil)
}

func checkPopLabels(labels []pw.Label) error {
	for _, label := range labels {
		if err := checkLabel(label); err != nil {
			return fmt.Errorf("tunnel label to pop: %w", err)
		}
	}
	return nil
}

// setSpace puts a range and the labels to pop into the tables. If m is not nil, it raises the size of the AF_MPLS table too.
func (l *labels) setSpace(space *labelSpace, m *mpls) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, label := range space.popped {
		if l.bound.has(label) {
			return fmt.Errorf("label %d cannot be a tunnel's: a pseudowire has it", label)
		}
	}
	if m != nil {
		if err := m.growTable(space.highest()); err != nil {
			return err
		}
	}
	if l.routes != nil {
		l.routes.highest = max(l.routes.highest, space.highest())
	}
	atomic.StoreUint32(&l.settings.LabelLo, uint32(space.dynamic.Lo))
	atomic.StoreUint32(&l.settings.LabelHi, uint32(space.dynamic.Hi))
	for _, label := range space.popped {
		store(&l.table[label], bpfBinding{Value: uint32(bpfFlagPOP)})
		// An entry that waits for another attempt must not overwrite the label later.
		if _, waiting := l.failed[label]; waiting {
			l.failed[label] = failedEntry{cause: l.checkIncoming(label)}
		}
	}
	for _, label := range l.space.Load().popped {
		if !slices.Contains(space.popped, label) {
			store(&l.table[label], bpfBinding{})
		}
	}
	l.space.Store(space)
	l.publishFailures()
	return nil
}
