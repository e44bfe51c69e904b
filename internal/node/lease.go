package node

import (
	"context"
	"time"

	"github.com/mspw/mspw/cluster"
)

const (
	leaseInterval = 20 * time.Millisecond
	// aloneInterval only has to notice a joiner before it has caught up and can vote.
	aloneInterval = 100 * time.Millisecond
)

// holdLease serves the attachment circuits and holds the router ID for as long
// as a term lasts. It does not depend on the event loop, however busy that is.
func (n *node) holdLease(ctx context.Context, term *cluster.Term) {
	defer term.Release()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-timer.C:
		case <-term.Done():
			n.giveWay()
			return
		case <-ctx.Done():
			n.giveWay()
			return
		}
		if n.cluster.Alone() {
			n.plane.ServeAlways()
			n.floating.hold(true)
			timer.Reset(aloneInterval)
		} else {
			n.plane.Serve(term.Lease())
			n.floating.hold(false)
			timer.Reset(leaseInterval)
		}
	}
}

// giveWay leaves the way clear for a successor. A member that can have none forwards on.
func (n *node) giveWay() {
	if !n.cluster.Alone() {
		n.standBy()
	}
}

func (n *node) standBy() {
	n.plane.StandBy()
	n.floating.drop()
}
