package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/report"
)

const (
	lostQuorum   = "this member cannot commit"
	regainQuorum = "the quorum is back"
)

func hasPermanentAddress(m *lab.PE) error {
	if out := m.Output("ip", "address", "show", "to", m.ID.String()); !strings.Contains(out, "valid_lft forever") {
		return errors.New(out)
	}
	return nil
}

// waitSecondPath waits until the leader hears each follower over the core too.
func (c *chain) waitSecondPath() {
	c.t.Helper()
	leader := c.leader(c.cluster)
	for _, m := range c.cluster.without(leader) {
		c.waitMember(leader, m, "to be heard over the core", func(m report.Member) bool { return m.SecondPath })
	}
}

// outlasts fails the members' network until the leader has lost its quorum, which it must get back without a takeover.
func (c *chain) outlasts(what string, fail func(leader *lab.PE)) {
	c.t.Helper()
	leader, terms := c.leader(c.cluster), c.terms()
	lost, regained := strings.Count(leader.Log(), lostQuorum), strings.Count(leader.Log(), regainQuorum)
	fail(leader)
	c.waitLogged(leader, lostQuorum, lost+1)
	c.members.Repair()
	c.waitLogged(leader, regainQuorum, regained+1)
	c.apply(machines{leader}, fmt.Sprintf("peers: [{address: 198.51.100.99, ldp: off, description: %s}]", what))
	c.retry(leader, "peer delete 198.51.100.99")
	if c.terms() != terms {
		c.t.Fatalf("%s: there was a takeover", what)
	}
}

// watchPort returns a function that fails the test if a member's customer port has gone down meanwhile.
func (c *chain) watchPort(m *lab.PE, name string) (check func()) {
	changes := func() string {
		return m.Output("sh", "-c", "ip -json -stats -stats link show "+name+` | grep -o '"carrier_changes":[0-9]*'`)
	}
	before := changes()
	return func() {
		c.t.Helper()
		if after := changes(); after != before {
			c.t.Errorf("%s of %s had %s, and has %s", name, m.Name, before, after)
		}
	}
}

func TestAShortOutageOfTheMembersNetworkMovesNothing(t *testing.T) {
	t.Run("on a LAN", func(t *testing.T) {
		s := newSite(t, 3, 0, 1).up()
		s.waitSecondPath()
		checkPort, flaps := s.watchPort(s.leader(s.cluster), "near0"), s.farPE.Peer(s.cluster[0].ID).Session.Flaps
		stream := s.flowing(0)
		s.outlasts("all members", func(*lab.PE) { s.members.Silence() })
		s.outlasts("the leader alone", func(leader *lab.PE) { s.members.Silence(leader) })
		s.outlasts("the carrier", func(*lab.PE) { s.members.Cut() })
		s.neverTwice(stream)
		checkPort()
		equal(t, "LDP sessions that have ended", s.farPE.Peer(s.cluster[0].ID).Session.Flaps, flaps)
	})
	t.Run("with no second path", func(t *testing.T) {
		c := newClusterChain(t, newLab(t), deployment{edge: true, routed: true}).up()
		checkPort, stream := c.watchPort(c.leader(c.cluster), "ce1"), c.stream("pwid")
		c.outlasts("all members", func(*lab.PE) { c.members.Silence() })
		c.neverTwice(stream)
		checkPort()
	})
}

// newProtectedSite returns a cluster that forwards without a quorum, and reaches the far PE through either of two S-PEs.
func newProtectedSite(t *testing.T) *site {
	l := newLab(t)
	s := &site{chain: &chain{Lab: l, t: t}, farPE: l.PE("far", lab.ID(3), lab.West)}
	s.addMembers(lab.ID(1))
	s.middle = machines{l.PE("s1", lab.ID(4), lab.West), l.PE("s2", lab.ID(5), lab.West)}
	for _, m := range s.middle {
		l.LAN("to-"+m.Name, s.cluster.and(m)...)
		l.Connect(m, s.farPE)
	}
	s.near, s.far = []*lab.Customer{l.Customer("near0", s.cluster.and()...)}, []*lab.Customer{l.Customer("far0", s.farPE)}
	s.near[0].Output("ip", "link", "set", lab.CustomerInterface, "promisc", "on")
	s.configure("to-s1")
	s.with("--without-quorum", "forward", "--http", monitorAddress)
	s.Start()
	s.waitVoters(s.cluster)
	s.AddPeers()
	s.retry(s.cluster[0], "route add", s.farPE.ID, "--via 198.51.100.4,198.51.100.5")
	s.farPE.Run("route add", s.cluster[0].ID, "--via 198.51.100.4,198.51.100.5")
	s.retry(s.cluster[0], "pw add near0 --interface near0 --id 1 --backup disjoint --remote", s.farPE.ID)
	s.farPE.Run("pw add near0 --interface far0 --id 1 --backup disjoint --remote", s.cluster[0].ID)
	for _, end := range []*lab.PE{s.cluster[0], s.farPE} {
		end.WaitPseudowire("near0", "a backup", func(p report.Pseudowire) bool { return p.Protection == report.Protected })
	}
	return s
}

func TestALeaderGoesOnWithoutAQuorum(t *testing.T) {
	s := newProtectedSite(t)
	leader := s.leader(s.cluster)
	checkPort, stream := s.watchPort(leader, "near0"), s.flowing(0)
	primary, backup := lab.Paths(leader.WaitUp("near0"))
	s.outlasts("dead followers", func(*lab.PE) {
		for _, m := range s.cluster.without(leader) {
			m.Kill()
		}
		leader.WaitStatus("word of the quorum", func(s report.Status) bool { return s.Stale && strings.Contains(s.Reason, "goes on forwarding") })
		refuses(t, "a write", leader.Try("pw delete near0"), 1, "nothing was done", "majority")
		mentions(t, leader.Try("pw list").Stderr, "stale")
		expectFinding(t, runDoctor(leader), "ldp-port", doctor.OK)
		waitMetric(s.Lab, machines{leader}, "/metrics", 1, "mspw_cluster_serving_without_quorum")
		waitMetric(s.Lab, machines{leader}, "/metrics", 1, "mspw_pseudowires", `state="up"`)
		stream.Flowing()

		// A peer that restarts is no sign of another leader.
		for range 3 {
			flaps := leader.Peer(primary.Peer).Session.Flaps
			s.ByID(primary.Peer).Restart()
			leader.WaitPeer(primary.Peer, "a new session", func(p report.Peer) bool { return p.Session.Flaps > flaps && p.Session.State == "operational" })
		}
		s.ByID(primary.Peer).Purge()
		stream.Flowing()
		leader.Run("pw ping near0 --count 1")
		for _, m := range s.cluster.without(leader) {
			m.Start()
		}
	})
	s.neverTwice(stream)
	checkPort()

	// The move to the backup was committed when the quorum came back.
	s.waitVoters(s.cluster)
	leader.Kill()
	active, _ := lab.Paths(s.leader(s.cluster.without(leader)).WaitUp("near0"))
	equal(t, "the path after a takeover", active.Peer, backup.Peer)
	s.carries(1)
}

// In each case one sign is left that the majority has elected another member.
func TestALeaderWithoutAQuorumStopsWhenAnotherServes(t *testing.T) {
	partition := func(c *chain, stream *lab.Stream, sign string, meanwhile func(next *lab.PE)) {
		c.t.Helper()
		old := c.leader(c.cluster)
		c.members.Silence(old)
		next := c.leader(c.cluster.without(old))
		meanwhile(next)
		c.waitLogged(old, sign, 1)
		c.waitRouterIDRemoved(old)
		stream.Flowing()
		c.t.Log(stream.Stop())
		c.members.Repair()
		c.waitVoters(c.cluster)
		c.waitOneSpeaker()
		c.waitLeader(next)
	}
	routed := func(t *testing.T) *chain {
		c := newClusterChain(t, newLab(t), deployment{edge: true, routed: true})
		c.addFlags("--without-quorum", "forward")
		c.middle[0].Flags = []string{"--core-interfaces", "to-m1,to-m2,to-m3"}
		return c.up()
	}
	routeTo := func(c *chain, m *lab.PE) {
		s := c.middle[0]
		s.Output("ip", "route", "add", m.ID.String(), "via", c.Link(s, m).Address(m).String(), "metric", "1")
	}
	t.Run("Hellos over the core", func(t *testing.T) {
		s := newSite(t, 3, 0, 1).with("--without-quorum", "forward").up()
		s.waitSecondPath()
		partition(s.chain, s.flowing(0), "another member has been elected", func(*lab.PE) {})
	})
	t.Run("ARP", func(t *testing.T) {
		s := newSite(t, 3, 0, 1).with("--without-quorum", "forward").up()
		for _, m := range s.cluster {
			for _, other := range s.cluster.without(m) {
				m.Output("ip", "route", "add", "blackhole", s.core.Address(other).String())
			}
		}
		time.Sleep(3 * time.Second) // Until then a leader takes such ARP for its predecessor's.
		partition(s.chain, s.flowing(0), "has announced the router ID", func(*lab.PE) {})
	})
	t.Run("the peer's route moves", func(t *testing.T) {
		c := routed(t)
		c.retry(c.cluster[0], "peer set", c.middle[0].ID, "--echo off") // BFD is left, as with a router.
		partition(c, c.stream("pwid"), "no peer answers any more", func(next *lab.PE) { routeTo(c, next) })
	})
	t.Run("the peer's route stays", func(t *testing.T) {
		c := routed(t)
		old := c.leader(c.cluster)
		routeTo(c, old)
		partition(c, c.stream("pwid"), "sends back echo probes", func(*lab.PE) {
			c.waitRouterIDRemoved(old)
			c.middle[0].Output("ip", "route", "del", old.ID.String(), "metric", "1")
		})
	})
}
