package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/report"
)

// underNetnsExec makes a machine's next start go through ip netns exec, which gives the daemon
// mounts of its own. The namespace has no name, so it is given one that only this start sees.
func (c *chain) underNetnsExec(m *lab.PE) {
	m.Wrap(`unshare --mount sh -ec 'mount -t tmpfs tmpfs /run; ip netns attach pe $$; exec ip netns exec pe "$@"' sh`)
}

func TestForwardingOfEveryKindThroughRestarts(t *testing.T) {
	c := newChain(t, newLab(t))
	u1, s, u2 := c.west[0], c.middle[0], c.east[0]
	c.underNetnsExec(u1)
	state := c.up().settle()
	var streams []*lab.Stream
	for _, kind := range kinds {
		streams = append(streams, c.stream(kind))
	}

	for _, pe := range []*lab.PE{u1, s, u2} {
		neighbour := s
		if pe == s {
			neighbour = u2
		}
		pe.Kill()
		neighbour.WaitPeer(pe.ID, "helped, with BFD down", func(p report.Peer) bool { return p.Helping && p.BFD != "up" })
		pe.Start()
		c.waitSame("after kill -9 of "+pe.Name, state)

		pe.Stop()
		c.upgrade(pe)
		if pe != u1 {
			c.underNetnsExec(pe)
		}
		pe.Start()
		c.waitSame("after an upgrade of "+pe.Name, state)
	}
	for _, pe := range c.PEs() {
		pe.Kill()
	}
	c.Start()
	c.waitSame("after a restart of every PE", state)

	for i, stream := range streams {
		stream.Flowing()
		if tally := stream.Stop(); !tally.Perfect() {
			t.Errorf("%s: %v", kinds[i], tally)
		}
	}
}

func TestStaleBindingsAreDeleted(t *testing.T) {
	c := newChain(t, newLab(t)).up()
	u1, s, u2 := c.west[0], c.middle[0], c.east[0]
	kept := c.stream("ms-pw-129")

	// The S-PE is never told of these deletions.
	s.Kill()
	for _, u := range []*lab.PE{u1, u2} {
		u.WaitPeer(s.ID, "helped", func(p report.Peer) bool { return p.Helping })
		for _, kind := range []string{"ms-pw", "pwid", "aii", "aii-switched"} {
			u.Run("pw delete", kind)
		}
	}
	s.Start()
	s.WaitStatus("the labels of two cross-connects", func(s report.Status) bool { return s.Switched == report.Count{Total: 4, Up: 2} && s.LabelsUsed == 4 })
	for _, u := range []*lab.PE{u1, u2} {
		s.WaitPeer(u.ID, "refreshed", func(p report.Peer) bool { return !p.Helping && p.Reserved == 0 })
		u.WaitPeer(s.ID, "refreshed", func(p report.Peer) bool { return !p.Helping && p.Retained == 0 })
	}
	for _, pe := range c.PEs() {
		waitKernel(c.Lab, pe)
	}
	if tally := kept.Stop(); !tally.Perfect() {
		t.Errorf("the pseudowire that stayed: %v", tally)
	}

	// The bindings of a peer that does not come back are kept only for a limited time.
	u1.Flags = []string{"--graceful-restart", "1s"}
	u1.Restart()
	s.WaitPeer(u1.ID, "up", func(p report.Peer) bool { return p.State == report.Up && !p.Helping })
	u1.Kill()
	s.WaitStatus("only the static labels", func(s report.Status) bool { return s.Switched.Total == 3 && s.LabelsUsed == 2 })
	waitKernel(c.Lab, s)
}

func TestAHelperMovesToItsBackupAndKeepsItsLastPath(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	primary, backup := protected(n, bfd)
	lost := func(path report.Path) {
		n.ByID(path.Peer).Kill()
		n.U1.WaitPeer(path.Peer, "helped, with BFD down", func(p report.Peer) bool { return p.Helping && p.BFD != "up" })
	}
	hitless(t, n, "the loss of both paths' daemons", func() {
		lost(primary)
		waitOn(n, backup.Hops)
		lost(backup)
		n.U1.WaitDown("acme")
		n.U2.WaitDown("acme")
		n.Must(n.CE1.Ping(n.CE2))
		n.Start()
		active, _ := n.WaitProtected("acme")
		if !slices.Equal(active.Hops, primary.Hops) && !slices.Equal(active.Hops, backup.Hops) {
			t.Errorf("the path is now %v, and was %v or %v", active.Hops, primary.Hops, backup.Hops)
		}
	})
}

// FRR has no graceful restart, so it drops its bindings with the session.
func TestFRRFindsTheSameLabels(t *testing.T) {
	l := newLab(t)
	c := &chain{Lab: l, t: t}
	c.addMembers(lab.ID(2))
	a, b := l.Router("a", lab.ID(1)), l.Router("b", lab.ID(3))
	l.LAN("core", c.cluster.and(a, b)...)
	c.configure("core")
	c.Start()
	c.waitVoters(c.cluster)
	c.apply(c.cluster, `{peers: [{address: 198.51.100.1}, {address: 198.51.100.3}], switches: [{name: x, segments: ["198.51.100.1:1", "198.51.100.3:1"]}]}`)
	routers := []*frrPE{startFRRPE(t, l, a, lab.ID(2), "", frrWire{}), startFRRPE(t, l, b, lab.ID(2), "", frrWire{})}

	labels := func(out ...*lab.PE) (labels []string) {
		c.Wait("the routers to have the leader's labels", func() error {
			leader := c.leader(c.cluster.without(out...))
			x, err := leader.API.Switch(t.Context(), "x")
			labels = nil
			for i, s := range x.Segments {
				theirs := fmt.Sprint(routers[i].binding(1).RemoteLabel)
				labels = append(labels, theirs)
				if theirs != fmt.Sprint(s.Local.Label) || s.Stale || leader.Peer(s.Peer).State != report.Up {
					return fmt.Errorf("%s has %s, and %s has %+v", routers[i].host.Name, theirs, leader.Name, s)
				}
			}
			return err
		})
		return labels
	}
	before := labels()
	c.stepDown(c.leader(c.cluster))
	equal(t, "labels after step-down", labels(), before)
	old := c.leader(c.cluster)
	c.cut(old)
	equal(t, "labels after the leader's machine is lost", labels(old), before)
}
