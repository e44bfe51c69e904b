package e2e

import (
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// soakCluster is the soak's cluster of three. It switches the other customers' pseudowires, and ends one of its own:
//
//	ce-a1 — m1, m2, m3 — u1 — ce-u1
//
// Of the chain it has only the members, their LAN and these two customers.
type soakCluster struct {
	*chain
	core   *lab.Link
	u1     *lab.PE
	secret string // Every member's key file holds it between rounds.
}

// newSoakCluster wires the members to each other and to their peers.
func newSoakCluster(t *testing.T, l *lab.Lab, u1, b1, b2 *lab.PE) *soakCluster {
	c := &soakCluster{chain: &chain{Lab: l, t: t}, u1: u1}
	c.addMembers(lab.ID(2))
	// The router ID floats on one LAN, so all the cluster's peers are on it. They join as
	// plain hosts, which keeps them from becoming each other's peers.
	c.core = l.LAN("lan", c.cluster.and(u1.Host, b1.Host, b2.Host)...)
	c.secret = c.newSecret()
	for _, m := range c.cluster {
		m.Flags = []string{
			"--member-name", m.Name, "--cluster-address", c.members.Address(m).String(),
			"--cluster-key-file", c.writeKeyFile(m, c.secret), "--floating-interface", "lan",
		}
	}
	c.join(c.cluster[1:]...)
	return c
}

func (c *soakCluster) newSecret() string { return strings.TrimSpace(c.u1.Run("cluster keygen")) }

// writeKeyFile writes a member's own key file, and returns its path.
func (c *soakCluster) writeKeyFile(m *lab.PE, secrets ...string) string {
	return c.File(m.Name+".key", strings.Join(secrets, "\n")+"\n")
}

func (c *soakCluster) wireCustomers() {
	c.ce1 = c.Customer("ce-a1", c.cluster.and()...)
	c.ce2 = c.Customer("ce-u1", c.u1)
	// Otherwise a switch would keep a stream's frames from its host.
	c.ce1.Output("ip", "link", "set", lab.CustomerInterface, "promisc", "on")
}

func (c *soakCluster) addPseudowire() {
	const flags = "--signaling pwid --id 1000"
	c.cluster[0].Run("pw add own --interface", c.ce1.Name, "--remote", c.u1.ID, flags)
	c.u1.Run("pw add own --interface", c.ce2.Name, "--remote", c.cluster[0].ID, flags)
}

func (c *soakCluster) deletePseudowire() {
	c.cluster[0].Run("pw delete own")
	c.u1.Run("pw delete own")
}

// waitLeader waits until every member sees three live voters, and returns the one that leads.
func (c *soakCluster) waitLeader() *lab.PE {
	c.waitVoters(c.cluster)
	return c.leader(c.cluster)
}

// waitSuccessor waits until another member leads in the place of old.
func (c *soakCluster) waitSuccessor(old *lab.PE) { c.leader(c.cluster.without(old)) }

// waitOneServer waits until the leader alone has the router ID, listens for LDP and has its customer port up.
func (c *soakCluster) waitOneServer() {
	c.waitOneSpeaker()
	c.Wait("one member to have its customer port up", func() error {
		leader := c.leader(c.cluster)
		for _, m := range c.cluster {
			up := m.Interface(c.ce1.Name).Flags&net.FlagUp != 0
			if up != (m == leader) {
				return fmt.Errorf("%s leads, and %s has its port up: %t", leader.Name, m.Name, up)
			}
		}
		return nil
	})
}

// clusterFaults returns the faults of the cluster. Many wait for the cluster's reaction, and so need little time after it.
func (s *soak) clusterFaults() []fault {
	const afterReaction = 200 * time.Millisecond
	c := s.a1
	onLeader := func(cause func(*lab.PE) func()) func() func() {
		return func() func() { return cause(c.waitLeader()) }
	}
	untilReplaced := func(cause func(*lab.PE) func()) func() func() {
		return onLeader(func(leader *lab.PE) func() {
			undo := cause(leader)
			c.waitSuccessor(leader)
			return undo
		})
	}
	onAnyMember := func(cause func(*lab.PE) func()) func() func() {
		return func() func() { return cause(c.cluster[s.random.IntN(len(c.cluster))]) }
	}
	return []fault{
		{"the leader is killed", aroundBFD, onLeader(c.kill)},
		{"the leader is cut off", aroundBFD, onLeader(c.isolate)},
		{"the leader steps down", afterReaction, onLeader(c.handOver)},
		{"the leader is frozen", afterReaction, untilReplaced(c.freeze)},
		{"the leader crashes", afterReaction, onLeader(c.crash)},
		{"the leader is cut off from the members", afterReaction, untilReplaced(c.silenceMember)},
		{"the leader's core link is cut", afterReaction, untilReplaced(c.cutCoreLink)},
		{"the leader's core link is silent", afterReaction, untilReplaced(c.silenceCoreLink)},
		{"the leader's customer link fails", afterReaction, untilReplaced(c.cutCustomerLink)},
		// The churn during a fault makes up the rest of the second.
		{"the members' network fails for a moment", 900 * time.Millisecond, c.silenceMembers},
		{"the members' network fails for long", afterReaction, onLeader(c.outlastLeader)},
		{"a member is stopped", afterReaction, onAnyMember(c.stop)},
		{"a member has other settings", afterReaction, onAnyMember(c.leadWithOtherSettings)},
		{"the first member is rebuilt", afterReaction, c.rebuildFirst},
		{"the secret is changed", 0, func() func() { return c.changeSecret(s.churn) }},
	}
}

func (c *soakCluster) kill(m *lab.PE) (undo func()) {
	m.Kill()
	return m.Start
}

func (c *soakCluster) stop(m *lab.PE) (undo func()) {
	m.Stop()
	return m.Start
}

func (c *soakCluster) freeze(m *lab.PE) (undo func()) {
	m.Freeze()
	return m.Thaw
}

func (c *soakCluster) isolate(m *lab.PE) (undo func()) {
	m.Isolate()
	return m.Reconnect
}

func (c *soakCluster) handOver(leader *lab.PE) (undo func()) {
	c.stepDown(leader)
	return func() {}
}

// crash ends a daemon with SIGABRT, as a panic or systemd's watchdog does. It leaves no core file.
func (c *soakCluster) crash(m *lab.PE) (undo func()) {
	c.Must(unix.Prlimit(m.PID(), unix.RLIMIT_CORE, &unix.Rlimit{}, nil))
	logged := len(m.Log())
	m.Process.End(syscall.SIGABRT)
	c.Must(os.Truncate(m.Process.LogPath(), int64(logged))) // The stack dump would hide the log's last lines.
	return m.Start
}

func (c *soakCluster) silenceMember(m *lab.PE) (undo func()) {
	c.members.Silence(m)
	return c.members.Repair
}

func (c *soakCluster) cutCoreLink(m *lab.PE) (undo func()) {
	c.core.Cut(m)
	return c.core.Repair
}

func (c *soakCluster) silenceCoreLink(m *lab.PE) (undo func()) {
	c.core.Silence(m)
	return c.core.Repair
}

func (c *soakCluster) cutCustomerLink(m *lab.PE) (undo func()) {
	port := "to-" + m.Name
	c.Must(c.ce1.SetUp(port, false))
	return func() { c.Must(c.ce1.SetUp(port, true)) }
}

func (c *soakCluster) silenceMembers() (undo func()) {
	c.members.Silence()
	return c.members.Repair
}

// outlastLeader silences the members' network until the leader has given up waiting for its quorum.
func (c *soakCluster) outlastLeader(leader *lab.PE) (undo func()) {
	undo = c.silenceMembers()
	c.waitRouterIDRemoved(leader)
	return undo
}

// rebuildFirst gives an empty disk and kernel to the member that formed the cluster, which has no --join.
func (c *soakCluster) rebuildFirst() (undo func()) {
	first := c.cluster[0]
	first.Kill()
	c.wipe(first)
	first.Launch()
	return first.WaitReady
}

// leadWithOtherSettings restarts a member with another AS number and label range, and makes it the leader.
// The PE must keep the settings that it had.
func (c *soakCluster) leadWithOtherSettings(m *lab.PE) (undo func()) {
	before, flags := m.Status(), m.Flags
	labels := pw.LabelRange{Lo: before.LabelRange.Hi + 1, Hi: before.LabelRange.Hi + soakLabels}
	m.Stop()
	m.Flags = append(slices.Clone(flags), "--as", fmt.Sprint(lab.East), "--labels", labels.String())
	m.Start()
	c.Wait(m.Name+" to lead", func() error {
		leader := c.waitLeader()
		if leader == m {
			return nil
		}
		c.stepDown(leader)
		return fmt.Errorf("%s led", leader.Name)
	})
	now := m.WaitStatus("word of the differences", func(s report.Status) bool { return len(s.Differences) > 0 })
	if now.AS != before.AS || now.LabelRange != before.LabelRange {
		c.t.Errorf("the PE has AS %d and the labels %v, and had AS %d and %v", now.AS, now.LabelRange, before.AS, before.LabelRange)
	}
	return func() {
		m.Stop()
		m.Flags = flags
		m.Start()
	}
}

// changeSecret has every member accept a new secret beside the old one. The function that it returns
// takes the old one away. Both call between after each member's key file has changed.
func (c *soakCluster) changeSecret(between func()) (finish func()) {
	give := func(secrets ...string) {
		for _, m := range c.cluster {
			c.writeKeyFile(m, secrets...)
			between()
		}
		c.waitSecrets(len(secrets))
	}
	old := c.secret
	c.secret = c.newSecret()
	give(c.secret, old)
	return func() { give(c.secret) }
}

// waitSecrets waits until all members accept the same secrets, and that many.
func (c *soakCluster) waitSecrets(count int) {
	c.Wait(fmt.Sprintf("every member to accept %d secrets", count), func() error {
		members, err := c.cluster[0].API.Members(c.t.Context())
		if err != nil {
			return err
		}
		for _, m := range members {
			if len(m.Secrets) != count || !slices.Equal(m.Secrets, members[0].Secrets) {
				return fmt.Errorf("%s accepts %v, and %s accepts %v", m.Name, m.Secrets, members[0].Name, members[0].Secrets)
			}
		}
		return nil
	})
}
