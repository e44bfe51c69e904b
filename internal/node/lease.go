package node

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/report"
)

const (
	leaseInterval = 40 * time.Millisecond
	// aloneInterval is for the only voter. A second voter cannot be elected without it, and a third is added 200 ms later at the earliest.
	aloneInterval = 100 * time.Millisecond

	// ownLease is how far a leader without a quorum lets itself go on. The kernel stops it then if the daemon has frozen.
	ownLease = 300 * time.Millisecond
	// A leader gives itself that lease when less than this is left of the quorum's.
	leaseMargin = ownLease / 2
	// routedHold, with the two leases, covers an outage of a second and the election after it.
	routedHold = time.Second
	// wakingTime lets a daemon that was frozen find out whether another member serves, before it gives itself a lease.
	wakingTime = 1500 * time.Millisecond
)

// lease is this member's right to serve during one term.
type lease struct {
	*node
	term *cluster.Term

	renewed     time.Time
	wakingUntil time.Time
	// addressUntil is how long this member may have the router ID.
	addressUntil atomic.Pointer[time.Time]
}

// holdLease serves the attachment circuits and holds the router ID for as long
// as a term lasts. It does not depend on the event loop, however busy that is.
func (n *node) holdLease(ctx context.Context, term *cluster.Term) {
	l := &lease{node: n, term: term, renewed: time.Now()}
	l.renew()
	// All of these wait for the kernel's locks, so they run apart from the renewals.
	var address, ports, switches sync.WaitGroup
	address.Go(func() { l.holdAddress(ctx) })
	ports.Go(n.plane.RaisePorts)
	switches.Go(func() { n.keepSwitchesInformed(ctx, term) })
	defer switches.Wait()
	repeatDuring(ctx, term, l.renew)

	address.Wait()
	if n.cluster.OnlyVoter() {
		// Such a member has no successor, so it goes on forwarding.
		term.Release()
		ports.Wait()
		return
	}
	// Taking ports down is slow, and the successor need not wait for it.
	n.floating.drop()
	n.plane.Renew(time.Time{})
	term.Release()
	ports.Wait()
	n.plane.StandBy()
}

// renew lets the circuits and the address go on as long as they may. It returns when to do so again.
func (l *lease) renew() time.Duration {
	now := time.Now()
	if now.Sub(l.renewed) > ownLease {
		l.wakingUntil = now.Add(wakingTime)
	}
	l.renewed = now
	if l.cluster.OnlyVoter() {
		l.plane.RenewForever()
		l.addressUntil.Store(new(now.Add(ownLease)))
		return aloneInterval
	}
	leaseEnd := l.term.Lease()
	circuitsUntil, addressUntil := leaseEnd, leaseEnd
	if time.Until(leaseEnd) < leaseMargin && now.After(l.wakingUntil) {
		forwards := l.WithoutQuorum == report.Forward
		if forwards {
			circuitsUntil = now.Add(ownLease)
		}
		if forwards || l.keepsAddress(now.Sub(leaseEnd)) {
			addressUntil = now.Add(ownLease)
		}
	}
	l.plane.Renew(circuitsUntil)
	l.addressUntil.Store(&addressUntil)
	return leaseInterval
}

// keepsAddress reports whether a leader that has stopped its circuits still holds the router ID, so that its peers see no fault.
// On a LAN a successor's ARP takes the address from it. With routes, the peers may go on sending here although a successor serves.
func (l *lease) keepsAddress(sinceLeaseEnd time.Duration) bool {
	return l.floating.isOnLAN() || len(l.plane.State().Customers) == 0 || sinceLeaseEnd < routedHold
}

// holdAddress keeps the router ID on the floating interface whenever the lease allows.
func (l *lease) holdAddress(ctx context.Context) {
	if l.floating == nil {
		return
	}
	var taken, due time.Time
	repeatDuring(ctx, l.term, func() time.Duration {
		now := time.Now()
		tunnels := l.plane.State().Tunnels
		switch {
		case len(tunnels) == 0 && l.cluster.Provisional():
			// This may be a rebuilt member that has yet to hear from its cluster. A PE without peers has no use for the address.
			return leaseInterval
		case now.After(*l.addressUntil.Load()):
			if !taken.IsZero() && l.term.Suspended() {
				l.floating.release()
				taken = time.Time{}
				due = time.Time{}
			}
			return leaseInterval / 10
		case now.After(due):
			if taken.IsZero() {
				taken = now
			}
			due = now.Add(l.floating.hold(taken, l.cluster.OnlyVoter(), tunnels))
		}
		return min(time.Until(due), aloneInterval)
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
