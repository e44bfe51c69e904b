package node

import (
	"bytes"
	"context"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/stitch"
)

// After a takeover the customer's switch still sends the far site's frames towards the old leader, unless that
// port has gone dark. So the leader shares the far site's MAC addresses, and its successor announces them by RARP.

const (
	relearnInterval = 25 * time.Millisecond
	// inheritTime is how long a new leader looks for a later list from its predecessor.
	inheritTime = 3 * time.Second
	// shareCost makes the leader spend at most a tenth of a processor on sharing addresses that keep changing.
	shareCost = 10
)

// announceAfter has the times, from a port's carrier, at which its addresses are announced. A switch may not forward on a port at once.
var announceAfter = []time.Duration{0, 100 * time.Millisecond, 300 * time.Millisecond, 700 * time.Millisecond, 1500 * time.Millisecond, 3 * time.Second}

// relearning is one term's work for the customers' switches.
type relearning struct {
	*node
	began     time.Time
	inherits  bool   // Another member has led since this one's table was filled.
	inherited []byte // It is the predecessor's list as it was last taken over.
	loaded    bool   // The kernel had every circuit when that was done.

	ports map[string]*portAnnouncements // It has the ports that work.

	sharedChanges uint64
	nextShare     time.Time
}

type portAnnouncements struct {
	since time.Time
	made  int
}

// keepSwitchesInformed runs until a term or ctx ends.
func (n *node) keepSwitchesInformed(ctx context.Context, term *cluster.Term) {
	if !n.ClusterAddress.IsValid() {
		return
	}
	r := &relearning{node: n, began: time.Now(), inherits: !n.ledLast.Swap(true), ports: map[string]*portAnnouncements{}}
	repeatDuring(ctx, term, func() time.Duration {
		r.inherit()
		r.announce()
		if time.Now().After(r.nextShare) {
			r.share()
		}
		if time.Since(r.began) < inheritTime {
			return relearnInterval
		}
		return shareInterval
	})
	r.share()
}

// inherit puts the predecessor's addresses into this machine's table.
func (r *relearning) inherit() {
	if !r.inherits || time.Since(r.began) > inheritTime {
		return
	}
	var predecessor cluster.Report
	for _, m := range r.cluster.Reports() {
		if !m.Self && m.Term >= predecessor.Term && m.Shared[macTopic] != nil {
			predecessor = m
		}
	}
	list, loaded := predecessor.Shared[macTopic], r.caughtUp.Load()
	if len(list) == 0 || bytes.Equal(list, r.inherited) && loaded == r.loaded {
		return
	}
	r.inherited = list
	r.loaded = loaded
	addresses, err := decodeMACs(list)
	if err == nil {
		err = r.plane.AddRemoteMACs(addresses)
	}
	if err != nil {
		r.Log.Warn("cannot take over the far sites' MAC addresses", "error", err)
	}
	clear(r.ports) // The announcements begin again.
}

func (r *relearning) announce() {
	customers := r.plane.State().Customers
	for name := range r.ports {
		if customers[name] != stitch.PortWorks {
			delete(r.ports, name)
		}
	}
	var due []string
	for name, state := range customers {
		if state != stitch.PortWorks {
			continue
		}
		port := r.ports[name]
		if port == nil {
			port = &portAnnouncements{since: time.Now()}
			r.ports[name] = port
		}
		if port.made < len(announceAfter) && time.Since(port.since) >= announceAfter[port.made] {
			port.made++
			due = append(due, name)
		}
	}
	if len(due) == 0 {
		return
	}
	if err := r.plane.AnnounceMACs(due); err != nil {
		r.Log.Warn("cannot announce the far sites' MAC addresses", "error", err)
	}
}

// share gives the other members this machine's table, if that has changed.
func (r *relearning) share() {
	changes := r.plane.MACChanges()
	if changes == r.sharedChanges && !r.nextShare.IsZero() {
		return
	}
	start := time.Now()
	addresses, err := r.plane.RemoteMACs()
	if err == nil {
		err = r.cluster.Share(macTopic, encodeMACs(addresses))
	}
	if err != nil {
		r.Log.Warn("cannot share the far sites' MAC addresses", "error", err)
	}
	r.sharedChanges = changes
	r.nextShare = start.Add(shareCost * time.Since(start))
}

// forgetMACs empties the table of a member that now follows, since hosts may move before it leads again.
func (n *node) forgetMACs() {
	n.ledLast.Store(false)
	if err := n.plane.ForgetRemoteMACs(); err != nil {
		n.Log.Warn("cannot forget the far sites' MAC addresses", "error", err)
	}
}
