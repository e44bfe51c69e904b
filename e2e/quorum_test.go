package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/baddisk"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const spareRoute = "routes: [{to: 203.0.113.0/24, via: [198.51.100.2]}]"

func TestAnyMemberServesTheCommandLine(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true}).up()
	for i, m := range c.cluster {
		c.retry(m, "pw set ms-pw --description", m.Name)
		other := c.cluster[(i+1)%len(c.cluster)]
		mentions(t, c.retry(other, "export"), "description: "+m.Name)
		other.WaitStatus("the leader's counts", func(s report.Status) bool { return s.Pseudowires.Up == len(kinds) && !s.Stale })
		mentions(t, c.retry(other, "peer show", lab.ID(2)), "operational")
		mentions(t, c.retry(other, "cluster members"), "m1", "m2", "m3", c.members.Address(m))
	}
	for _, m := range c.cluster {
		waitKernel(c.Lab, m)
	}
}

func TestWithoutAQuorum(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true}).up()
	state, provisioning := c.settle(), c.retry(c.cluster[0], "export")
	survivor := c.leader(c.cluster)
	others := c.cluster.without(survivor)
	for _, m := range others {
		m.Kill()
	}
	survivor.WaitStatus("a stale status", func(s report.Status) bool { return s.Stale && s.Role != "leader" })
	refuses(t, "a write", survivor.Try("pw delete ms-pw"), 1, "nothing was done", "majority")
	refuses(t, "a backup", survivor.Try("cluster backup", filepath.Join(c.Dir, "backup")), 1, "majority")
	for _, read := range []string{"export", "pw list", "peer list"} {
		r := survivor.Try(read)
		equal(t, "exit status of "+read, r.Status, 0)
		mentions(t, r.Stderr, "stale")
	}
	equal(t, "stale provisioning", survivor.Run("export"), provisioning)
	c.waitRouterIDRemoved(survivor)
	c.Must(c.Blocked(c.ce1.VLAN(1), c.ce2.VLAN(1)))

	others[0].Start()
	c.waitSame("with a quorum again", state, others[1])
	c.carriesEveryKind()

	// This time the quorum is lost permanently.
	others[0].Kill()
	refuses(t, "recover beside the daemon", survivor.Try("cluster recover --data-dir", survivor.DataDir), 1, "in use")
	survivor.Stop()
	survivor.Run("cluster recover --data-dir", survivor.DataDir)
	survivor.Start()
	c.waitSame("after recovery", state, others...)
	c.carriesEveryKind()
	c.keepsLabels("the others' return", state, func(*lab.Stream) {
		for _, m := range others {
			c.wipe(m)
			c.join(m)
			m.Start()
		}
	})
}

func TestBackupAndRestore(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true}).up()
	state, provisioning := c.settle(), c.retry(c.cluster[0], "export")
	backup, follower := filepath.Join(c.Dir, "backup"), c.cluster.without(c.leader(c.cluster))[0]
	c.retry(follower, "cluster backup", backup)

	c.apply(c.cluster, spareRoute)
	whole, err := os.ReadFile(backup)
	c.Must(err)
	refuses(t, "half a backup", follower.Try("cluster restore", c.File("half", string(whole[:len(whole)/2]))), 1)
	refuses(t, "another PE's backup", c.middle[0].Try("cluster restore", backup), 1, lab.ID(1))
	mentions(t, c.retry(follower, "route list"), "203.0.113.0/24")
	c.keepsLabels("a restore", state, func(*lab.Stream) { c.retry(follower, "cluster restore", backup) })
	equal(t, "provisioning", c.retry(follower, "export"), provisioning)

	// Every disk is lost, and a new cluster takes the backup.
	c.keepsLabels("a restore to new machines", state, func(*lab.Stream) {
		for _, m := range c.cluster {
			m.Kill()
		}
		for _, m := range c.cluster {
			c.wipe(m)
		}
		c.Start()
		c.waitVoters(c.cluster)
		c.retry(follower, "cluster restore", backup)
	})
	c.carriesEveryKind()
}

func TestRemovingMembers(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true}).up()
	state := c.settle()
	for len(c.cluster) > 1 {
		removed := c.leader(c.cluster)
		c.cluster = c.cluster.without(removed)
		c.west = c.cluster
		c.keepsLabels("removing "+removed.Name, state, func(*lab.Stream) {
			c.Wait(removed.Name+" to be removed", func() error {
				if r := c.cluster[0].Try("cluster remove", removed.Name); r.Status != 0 && !strings.Contains(r.Stderr, "no member") {
					return errors.New(r.Stderr)
				}
				return nil
			})
			c.waitRouterIDRemoved(removed)
		})
		removed.WaitStatus("word of its removal", func(s report.Status) bool { return !s.Ready && strings.Contains(s.Reason, "removed") })
		refuses(t, "purge beside the daemon", removed.Try("purge"), 1, "stop it first")
		removed.Stop()
		removed.Run("purge")
		for _, link := range []string{"lo", "ce1", "lan-s"} {
			equal(t, "filters on "+link, removed.Output("tc", "filter", "show", "dev", link, "ingress"), "")
		}
		if links := removed.Output("ip", "link"); strings.Contains(links, "mspw") || strings.Contains(links, "PROMISC") || strings.Contains(links, "state DOWN") {
			t.Errorf("after purge:\n%s", links)
		}
	}

	// The last one is a single machine again, which forwards without its daemon.
	last := c.cluster[0]
	refuses(t, "removing the last", last.Try("cluster remove", last.Name), 1, "only voter")
	c.Wait("the address to be permanent", func() error { return hasPermanentAddress(last) })
	last.Stop()
	c.carriesEveryKind()
	last.Run("purge")
	c.Must(c.Blocked(c.ce1.VLAN(1), c.ce2.VLAN(1)))
}

func TestMisconfiguredMembersCannotJoin(t *testing.T) {
	c := &chain{Lab: newLab(t), t: t}
	c.addMembers(lab.ID(2))
	c.configure("members")
	first, wrongSecret, wrongID := c.cluster[0], c.cluster[1], c.cluster[2]
	first.Start()
	wrongSecret.Flags = append(wrongSecret.Flags, "--cluster-key-file", c.File("other.key", first.Run("cluster keygen")))
	wrongID.ID = lab.ID(9)
	refuses(t, "another secret", wrongSecret.Exec(binary, wrongSecret.RunArgs()...), 1, "secret")
	refuses(t, "another router ID", wrongID.Exec(binary, wrongID.RunArgs()...), 1, lab.ID(2), lab.ID(9))
	c.waitVoters(machines{first})

	// Once the settings are corrected, the mistakes leave no trace.
	wrongSecret.Flags, wrongID.ID = wrongSecret.Flags[:len(wrongSecret.Flags)-2], first.ID
	c.Start()
	c.waitVoters(c.cluster)
}

func TestQuickStepDownsLeaveOneSpeaker(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true}).up()
	c.keepsLabels("50 transfers", c.settle(), func(*lab.Stream) {
		for i := range 50 {
			c.Wait("a step-down", func() error { return c.cluster[i%len(c.cluster)].API.StepDown(t.Context()) })
		}
	})
}

func TestALeaderWhoseDiskHangsGivesWay(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true})
	disk := baddisk.New(c.cluster[0])
	state, hung := c.up().settle(), c.cluster[0]
	c.makeLeader(hung)
	c.keepsLabels("a hung disk", state, func(stream *lab.Stream) {
		disk.Stall(0)
		c.apply(c.cluster[1:], spareRoute)
		c.waitSame("while the disk hangs", state, hung)
		stream.Flowing()
		hung.WaitStatus("word of its disk", func(s report.Status) bool { return !s.Ready && strings.Contains(s.Reason, "disk") })
		disk.Resume()
	})
}

func TestALeaderWithADeadCoreLinkGivesWay(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{}).up()
	state, old := c.settle(), c.leader(c.cluster)
	border := c.Link(old, c.east[0])
	c.keepsLabels("a dead core link", state, func(stream *lab.Stream) {
		border.Cut(old)
		c.waitSame("with a dead core link", state, old)
		stream.Flowing()
		border.Repair()
	})
}

func TestAMemberReturnsAtANewAddress(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{}).up()
	state, m := c.settle(), c.cluster[2]
	address := c.members.Address(m)
	for _, end := range []func(){m.Kill, m.Stop} {
		c.keepsLabels("a new address", state, func(*lab.Stream) {
			end()
			address = address.Next()
			m.Output("ip", "address", "flush", "dev", "members")
			m.Output("ip", "address", "add", address.String()+"/29", "dev", "members")
			m.Flags = append(m.Flags, "--cluster-address", address.String())
			m.Start()
			c.makeLeader(m)
		})
		mentions(t, c.cluster[0].Run("cluster members"), address)
	}
}

const firstStaticLabel = 200_000

// staticSwitches returns switches between two peers, numbered from first, that need no signalling.
func staticSwitches(a, b pw.RouterID, first, count int) (switches []config.Switch) {
	for i := first; i < first+count; i++ {
		label := pw.Label(firstStaticLabel + 2*i)
		switches = append(switches, config.Switch{Name: fmt.Sprint("s", i), Segments: config.Segments{
			{Peer: a, LocalLabel: label, RemoteLabel: label}, {Peer: b, LocalLabel: label + 1, RemoteLabel: label + 1},
		}})
	}
	return switches
}

// edit is apply through the API, which is quicker for thousands of objects.
func (c *chain) edit(m *lab.PE, edit config.Edit) {
	c.t.Helper()
	c.Wait("an edit on "+m.Name, func() error {
		_, err := m.API.Edit(c.t.Context(), edit)
		return err
	})
}

// A restart replays the log. None of what was added and deleted may reach the kernel again.
func TestReplayRepeatsNoOldState(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{}).up()
	state, m := c.settle(), c.cluster[0]
	provisioning, err := c.leader(c.cluster).API.Export(t.Context())
	c.Must(err)
	for i := range 20 {
		c.edit(m, config.Edit{Put: config.Document{Switches: staticSwitches(lab.ID(1), lab.ID(3), 100*i, 100)}})
		c.edit(m, config.Edit{Put: provisioning, Prune: true})
	}
	for _, m := range c.cluster {
		waitKernel(c.Lab, m)
	}
	labels := inspect.Bindings(m)
	for _, m := range c.cluster {
		m.Kill()
	}
	for _, m := range c.cluster {
		m.Launch()
	}
	c.Wait("the members to be ready", func() (err error) {
		for _, m := range c.cluster {
			// Once BFD is down a source tries for another path, which takes new labels for a moment.
			now := slices.DeleteFunc(inspect.Bindings(m), func(l pw.Label) bool { return l > slices.Max(labels) && l < firstStaticLabel })
			if !slices.Equal(now, labels) {
				t.Fatalf("%s has the labels %v, and had %v", m.Name, now, labels)
			}
			if s, _ := m.API.Status(t.Context()); !s.Ready {
				err = fmt.Errorf("%s is not", m.Name)
			}
		}
		return err
	})
	c.waitSame("after the replay", state)
}

func TestFlappingLeavesTheLogBounded(t *testing.T) {
	// A round writes 3 MB. The log keeps the last 128 entries of 64 KiB, and up to 20 MB since its snapshot.
	const rounds, bound = 20, 45 << 20
	c := &chain{Lab: newLab(t), t: t}
	s := c.PE("s", lab.ID(2), lab.West)
	s.Start()
	document := config.Document{
		Peers:    []config.Peer{{Address: lab.ID(1), LDP: config.Off}, {Address: lab.ID(3), LDP: config.Off}},
		Switches: staticSwitches(lab.ID(1), lab.ID(3), 0, 10_000),
	}
	for round := range rounds {
		for i := range document.Switches {
			document.Switches[i].Disabled = round%2 == 0
		}
		c.edit(s, config.Edit{Put: document})
	}
	var file syscall.Stat_t
	c.Must(syscall.Stat(filepath.Join(s.DataDir, "raft.db"), &file))
	if size := file.Blocks * 512; size > bound {
		t.Errorf("raft.db takes %d bytes", size)
	}
	s.Restart()
	equal(t, "labels", s.Status().LabelsUsed, 2*len(document.Switches))
}
