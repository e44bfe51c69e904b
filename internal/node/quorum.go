package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/fitness"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const (
	// stopHold is how long a leader that stops without a quorum keeps its ports and sessions. It covers an outage
	// of a second, the second that ARP may need after it, and the election.
	stopHold = 2500 * time.Millisecond
	// peersLostTime is how long every peer may be out of touch with a leader that has no lease.
	peersLostTime = time.Second
	// maxSessionLosses is how often one peer may end its session within sessionLossWindow. A peer has only one, which two members would take from each other.
	maxSessionLosses  = 3
	sessionLossWindow = 30 * time.Second
	// maxOtherProbes is how often one peer may send back another machine's echo probes meanwhile.
	maxOtherProbes = 3
	// quorumWait is how long a request waits for a lost quorum to return.
	quorumWait = 2 * time.Second
)

var errLostQuorum = errors.New("no quorum: a majority of the voters is out of reach, or cannot store")

func (c *Config) hold() time.Duration {
	if c.WithoutQuorum == report.Forward {
		return cluster.Forever
	}
	return stopHold
}

// LostQuorum implements api.Backend.
func (n *node) LostQuorum() error {
	l := n.leader.Load()
	switch {
	case l == nil || !l.term.Suspended():
		return nil
	case n.WithoutQuorum == report.Forward:
		return fmt.Errorf("%w; this member goes on forwarding, read-only", errLostQuorum)
	}
	return fmt.Errorf("%w; this member is read-only, and stops unless the others go on renewing its lease", errLostQuorum)
}

// rivalWatch looks for signs that another member serves, while this one has no lease from a quorum.
// The cluster package watches the other members' Hellos. The event loop owns it.
type rivalWatch struct {
	since   time.Time // The lease ran out then. It is zero while there is one.
	inTouch time.Time // A peer was last in touch then.
	peers   map[pw.RouterID]*peerSigns
}

// peerSigns is what one peer has shown since the lease ran out.
type peerSigns struct {
	sessionLosses []time.Time // It has those within sessionLossWindow.
	otherProbes   uint64      // It is the data plane's count at the last look.
	increases     int         // It counts the looks at which that had grown.
}

func (w *rivalWatch) sessionLost(peer pw.RouterID) {
	if signs := w.peers[peer]; signs != nil {
		isOld := func(at time.Time) bool { return time.Since(at) > sessionLossWindow }
		signs.sessionLosses = append(slices.DeleteFunc(signs.sessionLosses, isOld), time.Now())
	}
}

// watchForRival ends a suspended term if another member seems to serve.
func (l *leader) watchForRival(ctx context.Context, own *fitness.Machine) {
	// Of two voters, the other cannot be elected without this one.
	atRisk := l.term.Suspended() && time.Now().After(l.term.Lease()) && l.countVoters() > 2
	wasAtRisk := l.atRisk.Swap(atRisk)
	if !atRisk && !wasAtRisk {
		return
	}
	_ = l.call(ctx, func() { // If the loop has stopped, so has the term.
		if !atRisk {
			l.rival = rivalWatch{}
			return
		}
		if l.rival.since.IsZero() {
			l.rival = rivalWatch{since: time.Now(), peers: map[pw.RouterID]*peerSigns{}}
			for _, c := range l.pe.Peers() {
				l.rival.peers[c.Address] = &peerSigns{otherProbes: l.plane.OtherProbes(c.Address)}
			}
		}
		if sign := l.signOfRival(own); sign != "" {
			l.term.End(fmt.Errorf("no quorum, and another member seems to serve: %s", sign))
		}
	})
}

func (n *node) countVoters() (voters int) {
	for _, m := range n.cluster.Members() {
		if m.Voter {
			voters++
		}
	}
	return voters
}

// signOfRival returns what shows that another member serves, or "".
func (l *leader) signOfRival(own *fitness.Machine) string {
	w := &l.rival
	// A predecessor that was frozen may use the address until that expires.
	if claim := l.arp.lastClaim(); claim.at.After(w.since.Add(-ownLease)) && claim.at.Sub(l.epoch) > announceTime {
		return fmt.Sprintf("%s has announced the router ID", claim.by)
	}
	for peer, signs := range w.peers {
		l.countOtherProbes(peer, signs)
		switch {
		case len(signs.sessionLosses) >= maxSessionLosses:
			return fmt.Sprintf("the session with %s has ended %d times", peer, len(signs.sessionLosses))
		case signs.increases >= maxOtherProbes:
			return fmt.Sprintf("%s sends back echo probes that this member has not sent", peer)
		}
	}
	// A leader that stops does so soon enough, and must not take an outage of all its links for a sign.
	if l.WithoutQuorum != report.Forward {
		return ""
	}
	// Silence shows nothing while no next hop answers: the fault is then on our links, or the peers are dead.
	cutOff := len(own.UnreachedPeers) == own.Tunnels
	if cutOff || slices.ContainsFunc(l.pe.Peers(), l.isInTouch) {
		w.inTouch = time.Now()
	}
	if !w.inTouch.IsZero() && time.Since(w.inTouch) > peersLostTime {
		return "no peer answers any more"
	}
	return ""
}

// countOtherProbes looks for another member's probes, which come here while the peer's route still leads to this one.
// Our own late answers look the same, but they come only while the echo is searching for a next hop.
func (l *leader) countOtherProbes(peer pw.RouterID, signs *peerSigns) {
	count := l.plane.OtherProbes(peer)
	switch {
	case l.kernel.Echoes[peer].Verdict != pw.Working:
		signs.increases = 0
	case count > signs.otherProbes:
		signs.increases++
	default:
		signs.sessionLosses = nil // The peer's frames come here, and no other member probes it, so it has only restarted.
	}
	signs.otherProbes = count
}

// isInTouch reports whether what a peer sends to the router ID still comes to this machine.
func (l *leader) isInTouch(c config.Peer) bool {
	if echo := l.kernel.Echoes[c.Address].Verdict; echo.Watching() {
		return echo == pw.Working
	}
	if bfd := l.bfd.State(c.Address).Liveness.Verdict; bfd.Watching() {
		return bfd == pw.Working
	}
	return l.sessions[c.Address] != nil
}
