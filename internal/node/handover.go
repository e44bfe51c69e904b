package node

import (
	"context"
	"time"

	"github.com/mspw/mspw/internal/fitness"
	"github.com/mspw/mspw/internal/pw"
)

const (
	// settleTime is how long another member must be the better one. A link that comes back for all then reaches the leader too.
	settleTime = 300 * time.Millisecond
	// recountInterval spares the event loop while a takeover is possible but not worth its cost.
	recountInterval = time.Second
)

// handover is the leader's part in letting the fittest member lead.
type handover struct {
	since   time.Time // A takeover has been worth its cost since then. It is zero if none is.
	needs   map[pw.Need]int
	counted time.Time
}

func (h *handover) isPending() bool { return !h.since.IsZero() }

// consider steps down once another member has been the better one for settleTime.
func (h *handover) consider(ctx context.Context, l *leader, own *fitness.Machine, members map[string]member) {
	followers := l.possibleSuccessors(own, members)
	offered := false
	for _, m := range followers {
		offered = offered || m.Offers(own)
	}
	if !offered || l.term.Suspended() {
		*h = handover{}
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
		*h = handover{}
		report := fitnessReport(own)
		l.Log.Warn("stepping down for a fitter member", "member", takeover.Successor,
			"circuits_gained", takeover.Gained, "circuits_disturbed", takeover.Disturbed,
			"unreached_peers", report.UnreachedPeers, "failed_ports", report.FailedPorts)
		if err := l.cluster.StepDownTo(ctx, takeover.Successor); err != nil {
			l.Log.Warn("cannot step down", "error", err)
		}
	}
}

// possibleSuccessors returns the other live voters that could lead, by name.
func (l *leader) possibleSuccessors(own *fitness.Machine, members map[string]member) map[string]*fitness.Machine {
	if own.Faults() == 0 {
		return nil
	}
	// A member of the first release says only how many tunnels resolve, which is enough if all do.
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
			followers[m.Name] = &fitness.Machine{ReachedPeers: own.UnreachedPeers}
		}
	}
	return followers
}
