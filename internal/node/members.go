package node

import (
	"cmp"
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/fitness"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

const (
	shareInterval = 100 * time.Millisecond
	// For handoverTime after a change in the leader's fitness, the members look more often.
	handoverInterval = 30 * time.Millisecond
	handoverTime     = time.Second
	// singleInterval is for a machine without a cluster address, which has only itself to inform.
	singleInterval = time.Second
	// electionTime is more than an election takes.
	electionTime = time.Second
	// unready stands for the faults of a member whose kernel does not match the records yet.
	unready = 1 << 30
)

// sharer keeps the other members informed of this machine, and acts on what they say of theirs.
type sharer struct {
	*node
	nextHops    nextHopChecks
	labelLosses labelLosses
	keyFile     keyFile
	handover    handover
	machine     *fitness.Machine // It was shared last.

	leaderHeard       time.Time
	leadersFaults     int
	leaderChanged     time.Time // leadersFaults last changed then.
	loggedDifferences []string
}

// share runs until ctx ends.
func (n *node) share(ctx context.Context) {
	s := &sharer{node: n, labelLosses: labelLosses{}, nextHops: nextHopChecks{arp: n.arp, checks: map[pw.Exit]*nextHopCheck{}}}
	for {
		s.round(ctx)
		select {
		case <-time.After(s.interval()):
		case <-ctx.Done():
			return
		}
	}
}

func (s *sharer) interval() time.Duration {
	switch {
	case !s.ClusterAddress.IsValid():
		return singleInterval
	case time.Since(s.leaderChanged) < handoverTime:
		return handoverInterval
	}
	return shareInterval
}

func (s *sharer) round(ctx context.Context) {
	s.followKeyFile(&s.keyFile)
	if s.Witness {
		s.shareProfile(profile{KeyFileFault: s.keyFile.fault})
		return
	}
	l, members, kernel := s.leader.Load(), s.members(), s.plane.State()
	s.machine = s.examine(l, members, kernel)
	s.shareProfile(profile{KeyFileFault: s.keyFile.fault, Leading: l != nil, Machine: s.machine})
	if !s.ClusterAddress.IsValid() {
		return
	}
	s.shareAddresses(kernel)
	s.logDifferences()
	s.plane.LearnMACs(!s.cluster.Alone())
	if s.machine == nil {
		s.cluster.SetFaults(unready)
		return
	}
	s.cluster.SetFaults(s.machine.Faults())
	if l == nil {
		s.handover = handover{}
		return
	}
	l.announceMembers()
	l.watchForRival(ctx, s.machine)
	l.followAgreedSettings(ctx)
	s.handover.consider(ctx, l, s.machine, members)
}

// shareAddresses tells the others this machine's core addresses, and listens for their Hellos there.
func (s *sharer) shareAddresses(kernel stitch.State) {
	note := s.noteOf(kernel)
	if err := s.cluster.SetNote(note.encode()); err != nil {
		s.Log.Error("cannot inform the other members", "error", err)
	}
	var addresses []netip.Addr
	for _, a := range kernel.Assigned {
		floats := a.Address == s.RouterID.Addr() || s.floating.isLocalAddress(a.Address)
		if a.Interface == s.FloatingInterface && !floats && !a.Address.IsLoopback() {
			addresses = append(addresses, a.Address)
		}
	}
	if err := s.cluster.SetSecondAddresses(slices.Concat(addresses, note.addresses)); err != nil {
		s.Log.Debug("cannot listen for the other members", "error", err)
	}
}

// examine returns which of this machine's tunnels and ports work, or nil if it could not take over:
// its kernel does not match the records yet, or its disk fails.
func (s *sharer) examine(l *leader, members map[string]member, kernel stitch.State) *fitness.Machine {
	if !s.caughtUp.Load() || l == nil && s.cluster.Fault() != nil {
		return nil
	}
	own := &fitness.Machine{Tunnels: len(kernel.Tunnels), Ports: len(kernel.Customers)}
	leaders, isHeard := &fitness.Machine{}, false
	for _, m := range members {
		if l == nil && m.Leading && m.Heard && !m.Self && m.Machine != nil {
			leaders, isHeard = m.Machine, true
		}
	}
	s.examineTunnels(own, leaders, l, kernel)
	if isHeard {
		s.leaderHeard = time.Now()
		s.plane.CheckPorts(portsToCheck(own, leaders, kernel))
	} else if time.Since(s.leaderHeard) > electionTime {
		s.plane.CheckPorts(nil) // The ports stay up during an election, so that they do not flap if this member wins.
	}
	examinePorts(own, leaders, s.plane.State())

	if l != nil {
		leaders = own
	}
	if leaders.Faults() != s.leadersFaults {
		s.leadersFaults = leaders.Faults()
		s.leaderChanged = time.Now()
	}
	return own
}

// portsToCheck returns the ports that a follower raises, since only then can it see their carrier. They are those that have
// failed on the leader. If the leader reaches no peer and this member does, no customer can suffer, so it is all of them.
func portsToCheck(own, leaders *fitness.Machine, kernel stitch.State) []string {
	if len(leaders.UnreachedPeers) == leaders.Tunnels && len(own.ReachedPeers) > 0 {
		return slices.Sorted(maps.Keys(kernel.Customers))
	}
	return leaders.FailedPorts
}

// examinePorts lists the ports that have failed here, and those that have failed on the leader and work here.
func examinePorts(own, leaders *fitness.Machine, kernel stitch.State) {
	for name, state := range kernel.Customers {
		if state == stitch.PortFails {
			own.FailedPorts = append(own.FailedPorts, name)
		}
	}
	slices.Sort(own.FailedPorts)
	for _, name := range leaders.FailedPorts {
		if state, known := kernel.Customers[name]; known && state == stitch.PortWorks {
			own.WorkingPorts = append(own.WorkingPorts, name)
		}
	}
}

// examineTunnels has the leader check the next hops of the peers that it has lost, and a follower those that the leader cannot reach.
// A follower that has anything to offer checks all its next hops, so that it does not take over with a fault of its own.
// One that has failed is checked until it answers.
func (s *sharer) examineTunnels(own, leaders *fitness.Machine, l *leader, kernel stitch.State) {
	round := s.nextHops.begin(kernel, s.fixedAddresses(kernel), s.handover.isPending())
	defer round.end()
	last := cmp.Or(s.machine, &fitness.Machine{})
	checksAll := last.Offers(leaders)
	for peer, tunnel := range kernel.Tunnels {
		leaderLacks := leaders.Lacks(peer)
		works := resolves(tunnel)
		if leaderLacks || checksAll || last.Lacks(peer) && !s.cluster.Alone() || l != nil && l.suspects(peer, kernel) {
			works = round.reaches(peer)
		}
		var losesLabels bool
		if l != nil {
			losesLabels = s.labelLosses.check(l, peer, kernel)
		} else {
			losesLabels = s.labelLosses.remembers(peer, slices.Contains(leaders.LabelsLostTo, peer))
		}
		switch {
		case !works:
			own.UnreachedPeers = append(own.UnreachedPeers, peer)
		case losesLabels:
			own.UnreachedPeers = append(own.UnreachedPeers, peer)
			own.LabelsLostTo = append(own.LabelsLostTo, peer)
		case leaderLacks:
			own.ReachedPeers = append(own.ReachedPeers, peer)
		}
	}
	maps.DeleteFunc(s.labelLosses, func(peer pw.RouterID, _ *labelLoss) bool {
		_, isPeer := kernel.Tunnels[peer]
		return !isPeer
	})
	slices.Sort(own.UnreachedPeers)
	slices.Sort(own.LabelsLostTo)
	slices.Sort(own.ReachedPeers)
}

// suspects reports whether frames may not be reaching a peer. Without another member, nothing could be done about it.
func (l *leader) suspects(peer pw.RouterID, kernel stitch.State) bool {
	failed := !resolves(kernel.Tunnels[peer]) || kernel.Echoes[peer].Verdict == pw.Failed || l.bfd.State(peer).Failed
	return failed && l.arp != nil && !l.cluster.Alone()
}
