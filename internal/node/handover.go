package node

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/fitness"
	"github.com/mspw/mspw/internal/pw"
)

const (
	// settleTime is how long another member must be the better one. A link that comes back for all then reaches the leader too.
	settleTime = 300 * time.Millisecond
	// recountInterval spares the event loop while a takeover is possible but not worth its cost.
	recountInterval = time.Second
	// retryTime is how long a member that has failed to take over is passed over.
	retryTime = 10 * time.Second
)

// handover is the leader's part in letting the fittest member lead.
type handover struct {
	since   time.Time // A takeover has been worth its cost since then. It is zero if none is.
	needs   map[pw.Need]int
	counted time.Time
	// failed has when each member last failed to take over. Another gets its turn before that one is tried again.
	failed map[string]time.Time
}

func (h *handover) isPending() bool { return !h.since.IsZero() }

func (h *handover) noteFailure(successor string) {
	if h.failed == nil {
		h.failed = map[string]time.Time{}
	}
	h.failed[successor] = time.Now()
}

// consider steps down once another member has been the better one for settleTime.
func (h *handover) consider(ctx context.Context, l *leader, own *fitness.Machine, members map[string]member) {
	followers := l.possibleSuccessors(own, members)
	maps.DeleteFunc(h.failed, func(_ string, at time.Time) bool { return time.Since(at) > retryTime })
	maps.DeleteFunc(followers, func(name string, _ *fitness.Machine) bool { return !h.failed[name].IsZero() })
	offered := false
	for _, m := range followers {
		offered = offered || m.Offers(own)
	}
	if !offered || l.term.Suspended() {
		*h = handover{failed: h.failed}
		return
	}
	settled := h.isPending() && time.Since(h.since) >= settleTime
	if settled || time.Since(h.counted) > recountInterval {
		if err := l.call(ctx, func() { h.needs = l.pe.Needs() }); err != nil {
			return // The term is over.
		}
		h.counted = time.Now()
	}
	takeover, worthwhile := fitness.Choose(h.needs, own, followers)
	switch {
	case !worthwhile:
		h.since = time.Time{}
	case !h.isPending():
		h.since = time.Now()
	case settled:
		h.since = time.Time{}
		report := fitnessReport(own)
		l.Log.Warn("stepping down for a fitter member", "member", takeover.Successor,
			"circuits_gained", takeover.Gained, "circuits_disturbed", takeover.Disturbed,
			"unreached_peers", report.UnreachedPeers, "failed_ports", report.FailedPorts)
		if err := l.cluster.StepDownTo(ctx, takeover.Successor); err != nil {
			l.Log.Warn("cannot step down", "error", err)
			h.noteFailure(takeover.Successor)
		}
	}
}

// possibleSuccessors returns the other live voters that could lead, by name.
func (l *leader) possibleSuccessors(own *fitness.Machine, members map[string]member) map[string]*fitness.Machine {
	if own.Faults() == 0 {
		return nil
	}
	// A member of the first release says only how many tunnels resolve, and checks none. That is enough only where the fault is plainly the leader's own.
	reachesAll := map[string]bool{}
	for _, n := range l.cluster.Notes() {
		reachesAll[n.Name] = n.Alive && decodeNote(n.Text).reached >= own.Tunnels
	}
	followers := map[string]*fitness.Machine{}
	for _, m := range l.cluster.Members() {
		said, sendsHellos := members[m.Name]
		switch {
		case !m.Voter || said.Self:
		case said.Heard && !said.Leaving && said.Machine != nil:
			followers[m.Name] = said.Machine
		case !sendsHellos && reachesAll[m.Name]:
			followers[m.Name] = &fitness.Machine{ReachedPeers: l.peersWithoutALink(own.UnreachedPeers)}
		}
	}
	return followers
}

// peersWithoutALink returns those of the peers to which this machine has no route over a link that is up.
func (l *leader) peersWithoutALink(peers []pw.RouterID) []pw.RouterID {
	kernel := l.plane.State()
	isUp := func(exit pw.Exit) bool { return kernel.Ports[exit.Interface].Fault == "" }
	return slices.DeleteFunc(slices.Clone(peers), func(peer pw.RouterID) bool { return slices.ContainsFunc(kernel.Tunnels[peer].Exits, isUp) })
}
