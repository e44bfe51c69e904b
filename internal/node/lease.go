package node

import (
	"context"
	"sync"
	"time"

	"github.com/mspw/mspw/cluster"
)

const (
	leaseInterval = 40 * time.Millisecond
	// aloneInterval only has to notice a joiner before it has caught up and can vote.
	aloneInterval = 100 * time.Millisecond
)

// holdLease serves the attachment circuits and holds the router ID for as long
// as a term lasts. It does not depend on the event loop, however busy that is.
func (n *node) holdLease(ctx context.Context, term *cluster.Term) {
	var address sync.WaitGroup
	address.Go(func() { n.holdAddress(ctx, term) })
	repeatDuring(ctx, term, func() time.Duration {
		if n.cluster.Alone() {
			n.plane.ServeAlways()
			return aloneInterval
		}
		n.plane.Serve(term.Lease())
		return leaseInterval
	})
	address.Wait()
	if n.cluster.Alone() {
		// A single machine has no successor, so it goes on forwarding.
		term.Release()
		return
	}
	// Taking ports down is slow, and the successor need not wait for it.
	n.floating.drop()
	n.plane.Serve(time.Time{})
	term.Release()
	n.plane.StandBy()
}

// holdAddress renews the router ID. It runs apart from the circuits' lease, because it waits for the kernel's locks.
func (n *node) holdAddress(ctx context.Context, term *cluster.Term) {
	if n.floating == nil {
		return
	}
	taken := time.Now()
	repeatDuring(ctx, term, func() time.Duration {
		alone := n.cluster.Alone()
		// After a freeze, the term may not know yet that it is over.
		if !alone && time.Now().After(term.Lease()) {
			return leaseInterval / 10
		}
		return n.floating.hold(taken, alone, n.plane.State().Tunnels)
	})
}

// repeatDuring calls step, which says when to call it next, until a term or ctx ends.
func repeatDuring(ctx context.Context, term *cluster.Term, step func() time.Duration) {
	timer := time.NewTimer(step())
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
			timer.Reset(step())
		case <-term.Done():
			return
		case <-ctx.Done():
			return
		}
	}
}

func (n *node) standBy() {
	n.plane.StandBy()
	n.floating.drop()
}
