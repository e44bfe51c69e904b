package node

import (
	"context"
	"errors"

	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/web"
)

// Machine implements web.Backend.
func (n *node) Machine() web.Machine {
	kernel := n.kernelState()
	m := web.Machine{Status: n.ownStatus(), HasLeader: n.hasLeader(), Tunnels: kernel.Tunnels, FailedEntries: len(kernel.Failed)}
	if !n.Witness {
		m.Drops = n.plane.Drops()
	}
	return m
}

// Health implements web.Backend. The lack of a leader is not this member's fault.
func (n *node) Health(ctx context.Context) error {
	if l := n.leader.Load(); l != nil {
		err := l.call(ctx, func() {})
		if errors.Is(err, context.DeadlineExceeded) {
			return errors.New("the event loop does not answer")
		}
	}
	return n.cluster.Fault()
}

// Counters implements web.Backend. A circuit that the kernel does not have yet has none.
func (n *node) Counters(at pw.Attachment) *report.Counters {
	if n.Witness {
		return nil
	}
	c, err := n.plane.Counters(at)
	if err != nil {
		return nil
	}
	return new(report.Counters(c))
}

// WalkPseudowires implements web.Backend.
func (n *node) WalkPseudowires(ctx context.Context, filters []report.Filter, visit func(*report.Pseudowire)) error {
	return walk(ctx, n, (*pe.PE).PseudowireReports, filters, func(p *report.Pseudowire) {
		n.dropMadeUpEvents(p)
		n.describeFragments(p)
		visit(p)
	})
}

// WalkSwitches implements web.Backend.
func (n *node) WalkSwitches(ctx context.Context, filters []report.Filter, visit func(*report.Switch)) error {
	return walk(ctx, n, (*pe.PE).SwitchReports, filters, visit)
}
