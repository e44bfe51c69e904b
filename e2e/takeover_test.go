package e2e

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/mspw/mspw/internal/lab"
)

// leaderFailure is a way to take the leadership from a member. Its cause returns a function that brings the member back, or nil.
type leaderFailure struct {
	name  string
	cause func(c *chain, leader *lab.PE) (restore func())
}

var leaderFailures = []leaderFailure{
	{"step-down", func(c *chain, leader *lab.PE) func() {
		c.stepDown(leader)
		return nil
	}},
	{"kill -9", func(_ *chain, leader *lab.PE) func() {
		leader.Kill()
		return leader.Start
	}},
	{"freeze", func(_ *chain, leader *lab.PE) func() {
		leader.Freeze()
		return leader.Thaw
	}},
	{"cut links", (*chain).cut},
	{"partition", func(c *chain, leader *lab.PE) func() {
		c.members.Silence(leader)
		return c.members.Repair
	}},
}

// stepDown makes a member step down, and returns once it no longer leads.
func (c *chain) stepDown(leader *lab.PE) {
	c.t.Helper()
	c.Wait(leader.Name+" to step down", func() error {
		if r := leader.Try("cluster step-down"); r.Status != 0 {
			return errors.New(r.Stderr)
		}
		return nil
	})
}

// keepsLabels runs f under traffic. Afterwards the labels must be the same, and no frame may have come twice.
func (c *chain) keepsLabels(what string, state []string, f func(*lab.Stream)) {
	c.t.Helper()
	stream := c.stream("ms-pw")
	f(stream)
	c.waitVoters(c.cluster)
	c.waitOneSpeaker()
	c.waitSame("after "+what, state)
	stream.Flowing()
	tally := stream.Stop()
	c.t.Logf("%s: %v", what, tally)
	if tally.Duplicated+tally.Misdelivered != 0 {
		c.t.Errorf("%s: %v", what, tally)
	}
}

func TestTakeover(t *testing.T) {
	for _, d := range deployments {
		t.Run(d.String(), func(t *testing.T) {
			c := newClusterChain(t, newLab(t), d).up()
			state := c.settle()
			for _, m := range leaderFailures {
				c.keepsLabels(m.name, state, func(stream *lab.Stream) {
					old := c.leader(c.cluster)
					restore := m.cause(c, old)
					if restore == nil {
						return
					}
					c.waitSame("during "+m.name, state, old)
					stream.Flowing()
					c.waitRouterIDRemoved(old)
					restore()
				})
			}
			c.carriesEveryKind()
		})
	}
}

func TestClusterMaintenance(t *testing.T) {
	for _, d := range []deployment{{edge: true}, {routed: true}} {
		t.Run(d.String(), func(t *testing.T) {
			c := newClusterChain(t, newLab(t), d).up()
			state := c.settle()

			c.keepsLabels("a restart of all three", state, func(*lab.Stream) { c.restartCluster() })
			c.keepsLabels("an upgrade", state, func(stream *lab.Stream) {
				for _, m := range c.cluster {
					m.Stop()
					stream.Flowing()
					c.upgrade(m)
					m.Start()
					c.waitVoters(c.cluster)
				}
			})
			c.keepsLabels("a rebuild", state, func(*lab.Stream) {
				rebuilt := c.cluster[0]
				rebuilt.Kill()
				c.wipe(rebuilt)
				c.join(rebuilt)
				rebuilt.Start()
				c.makeLeader(rebuilt)
			})
			c.carriesEveryKind()
		})
	}
}

// upgrade gives a machine another program file for its next start.
func (c *chain) upgrade(m *lab.PE) {
	next := filepath.Join(c.Dir, m.Name+"-next")
	m.Output("cp", binary, next)
	m.Binary = next
}

// makeLeader has the others step down until m leads.
func (c *chain) makeLeader(m *lab.PE) {
	c.t.Helper()
	c.waitVoters(c.cluster)
	c.Wait(m.Name+" to lead", func() error {
		leader := c.leader(c.cluster)
		if leader == m {
			return nil
		}
		rival := c.cluster.without(m, leader)[0]
		rival.Freeze()
		defer rival.Thaw()
		return fmt.Errorf("%s led: %+v", leader.Name, leader.Try("cluster step-down"))
	})
}

func TestASingleMachineGrowsIntoACluster(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true})
	first := c.cluster[0]
	clustered := first.Flags
	first.Flags = []string{"--floating-interface", "lan-s"}
	c.west = machines{first}
	for _, pe := range []*lab.PE{first, c.middle[0], c.east[0]} {
		pe.Start()
	}
	state := c.provision("300ms").settle()
	equal(t, "cluster ports of a single machine", first.Output("ss", "-Hltun", "sport", "=", "7646"), "")

	stream := c.stream("ms-pw")
	first.Stop()
	first.Flags = clustered
	first.Start()
	c.waitSame("with a cluster address", state)
	if tally := stream.Stop(); !tally.Perfect() {
		t.Errorf("opening the cluster port: %v", tally)
	}

	c.west = c.cluster
	c.keepsLabels("growing", state, func(*lab.Stream) { c.Start() })
	c.keepsLabels("the loss of the first machine", state, func(*lab.Stream) {
		restore := c.cut(first)
		c.waitSame("without the first machine", state, first)
		restore()
	})
	c.carriesEveryKind()
}
