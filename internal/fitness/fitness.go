// Package fitness decides whether another member of a cluster should lead. It does no I/O and reads no clock.
//
// A member is credited with a tunnel or a port that the leader has lost only if it has checked that one.
// Each takeover therefore raises the number of circuits that work, and the leadership cannot go round for ever.
// The exception is a loss of labelled packets alone, for which the caller offers each member once.
package fitness

import (
	"maps"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// Machine is what a member knows of its own tunnels and customer ports. Its lists are sorted.
type Machine struct {
	Tunnels int `json:"tunnels"`
	Ports   int `json:"ports"`

	UnreachedPeers []pw.RouterID `json:"unreached_peers,omitempty"`
	FailedPorts    []string      `json:"failed_ports,omitempty"`
	// LabelsLostTo is the unreached peers that answer IP, but not the tunnel echo. No follower can check for that.
	LabelsLostTo []pw.RouterID `json:"labels_lost_to,omitempty"`

	// A follower has checked these because the leader has lost them, and they work.
	ReachedPeers []pw.RouterID `json:"reached_peers,omitempty"`
	WorkingPorts []string      `json:"working_ports,omitempty"`
}

// Faults returns the number of tunnels and ports that are known not to work.
func (m *Machine) Faults() int { return len(m.UnreachedPeers) + len(m.FailedPorts) }

// Lacks reports whether the machine is known not to reach a peer.
func (m *Machine) Lacks(peer pw.RouterID) bool { return has(m.UnreachedPeers, peer) }

// Offers reports whether the machine has a tunnel or a port that the leader has lost.
func (m *Machine) Offers(leader *Machine) bool {
	return slices.ContainsFunc(m.ReachedPeers, leader.Lacks) ||
		slices.ContainsFunc(m.WorkingPorts, func(port string) bool { return has(leader.FailedPorts, port) })
}

// faults is what would not work on a machine if it led.
type faults struct {
	peers map[pw.RouterID]bool
	ports map[string]bool
}

// faultsIfLeading returns a machine's own faults, and those of the leader's that it is not known to be free of.
func (m *Machine) faultsIfLeading(leader *Machine) faults {
	return faults{
		peers: union(m.UnreachedPeers, leader.UnreachedPeers, m.ReachedPeers),
		ports: union(m.FailedPorts, leader.FailedPorts, m.WorkingPorts),
	}
}

// carries reports whether a machine with these faults can forward a circuit. lost is the peers that no member reaches.
func (f faults) carries(need pw.Need, lost map[pw.RouterID]bool) bool {
	first, second := need.Peers[0], need.Peers[1]
	switch {
	case need.Port == "":
		return !f.peers[first] && !f.peers[second]
	case f.ports[need.Port]:
		return false
	case first == 0:
		// Any peer may be the one that a pseudowire without a path is waiting for.
		return len(f.peers) == len(lost)
	}
	return !f.peers[first] || second != 0 && !f.peers[second]
}

// Takeover is a change of leader that is worth what it costs.
type Takeover struct {
	Successor string
	Gained    int // So many more circuits work on the successor than on the leader.
	Disturbed int // So many work on the leader, and lose frames in a takeover.
}

// Choose returns the best takeover, if one gains more circuits than it disturbs.
// One that disturbs none and loses none need only gain a tunnel. needs counts the PE's circuits.
func Choose(needs map[pw.Need]int, leader *Machine, followers map[string]*Machine) (_ Takeover, ok bool) {
	own := (&Machine{}).faultsIfLeading(leader)
	// A takeover may not help where labelled packets are lost, so only a leader that forwards nothing tries one.
	forwarded, _ := own.count(needs, nil)
	triesAnything := forwarded == 0 && len(needs) > 0
	theirs := map[string]faults{}
	lost := maps.Clone(own.peers)
	for name, m := range followers {
		theirs[name] = m.faultsIfLeading(leader)
		if !triesAnything {
			for _, peer := range leader.LabelsLostTo {
				theirs[name].peers[peer] = true
			}
		}
		maps.DeleteFunc(lost, func(peer pw.RouterID, _ bool) bool { return !theirs[name].peers[peer] })
	}
	ownCircuits, disturbed := own.count(needs, lost)

	best := Takeover{Disturbed: disturbed}
	fewestUnreached := len(own.peers)
	for _, name := range slices.Sorted(maps.Keys(theirs)) {
		circuits, _ := theirs[name].count(needs, lost)
		gained := circuits - ownCircuits
		unreached := len(theirs[name].peers)
		if gained > best.Gained || gained == best.Gained && unreached < fewestUnreached {
			best.Successor = name
			best.Gained = gained
			fewestUnreached = unreached
		}
	}
	return best, best.Successor != "" && (best.Gained > disturbed || disturbed == 0)
}

// count returns how many circuits a machine can forward, and how many of those a takeover disturbs.
func (f faults) count(needs map[pw.Need]int, lost map[pw.RouterID]bool) (circuits, disturbed int) {
	for need, n := range needs {
		if !f.carries(need, lost) {
			continue
		}
		circuits += n
		if need.Disturbed {
			disturbed += n
		}
	}
	return circuits, disturbed
}
