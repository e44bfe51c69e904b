package e2e

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// pastDetection is how long a fault lasts that must move nothing. The default echo would have failed three times over.
const pastDetection = 3 * pw.DetectMultiplier * config.DefaultEcho

// diamond is a network in which "acme" is protected:
//
//	         ╱ s1 ╲
//	ce1 — u1        u2 — ce2
//	         ╲ s2 ╱
type diamond struct {
	*lab.Network
	used, spare *lab.PE // the S-PEs of the active path and of the backup
}

func wireDiamond(l *lab.Lab) *diamond {
	u1, u2 := l.PE("u1", lab.ID(1), lab.West), l.PE("u2", lab.ID(4), lab.West)
	s1, s2 := l.PE("s1", lab.ID(2), lab.West), l.PE("s2", lab.ID(3), lab.West)
	return &diamond{Network: l.Layers(lab.Direct, machines{u1}, machines{s1, s2}, machines{u2})}
}

func (d *diamond) protect(peerFlags string, flags ...any) *diamond {
	protected(d.Network, peerFlags, flags...)
	d.settle()
	return d
}

// settle waits until every echo is answered and the pseudowire is protected, and notes its paths.
func (d *diamond) settle() {
	d.WaitEchoes()
	active, backup := d.WaitProtected("acme")
	d.used, d.spare = d.ByID(active.Hops[0]), d.ByID(backup.Hops[0])
}

// silentFailure is a failure of the active path that takes no carrier down. Its cause returns the repair.
type silentFailure struct {
	name  string
	cause func(d *diamond) (repair func())
}

var (
	silentSPE = silentFailure{"silent S-PE", func(d *diamond) func() {
		d.used.Isolate()
		return d.used.Reconnect
	}}
	purgedSPE = silentFailure{"purged S-PE", func(d *diamond) func() {
		d.used.Purge()
		return d.used.Start
	}}
	brokenLSP = silentFailure{"broken LSP", func(d *diamond) func() {
		link := d.Link(d.used, d.U2)
		link.DropLabelledTo(d.U2)
		return link.Repair
	}}
)

// movesToBackup checks that a failure moves both ends to the backup.
func (d *diamond) movesToBackup(t *testing.T, failure silentFailure) (repair func()) {
	t.Helper()
	survives(t, d.Network, failure.name, func() {
		repair = failure.cause(d)
		waitOn(d.Network, ids(d.spare))
	})
	return repair
}

// staysOff checks that no frame goes through an S-PE while f runs, and that frames flow afterwards. The U-PE must be its neighbour.
func staysOff(t *testing.T, n *lab.Network, u, s *lab.PE, what string, f func()) lab.Tally {
	t.Helper()
	count := u.CountStreamFrames(n.Link(u, s).Interface(u))
	tally := across(n, f)
	if moved := count(); moved != 0 {
		t.Errorf("%s: %d frames went between %s and %s", what, moved, u.Name, s.Name)
	}
	return tally
}

func TestTheEchoFindsADeadSPE(t *testing.T) {
	for _, failure := range []silentFailure{silentSPE, purgedSPE} {
		t.Run(failure.name, func(t *testing.T) {
			d := wireDiamond(newLab(t)).protect("")
			d.movesToBackup(t, failure)
			d.U1.WaitPeer(d.used.ID, "without an echo", func(p report.Peer) bool { return p.Echo == "down" && p.State == report.Down })
		})
	}
}

// Its name makes this test run in QEMU too, where AF_MPLS answers the echo.
func TestForwardingAfterAnLSPBreaksOneWay(t *testing.T) {
	d := wireDiamond(newLab(t)).protect("")
	repair := d.movesToBackup(t, brokenLSP)
	peer := d.U2.WaitPeer(d.used.ID, "down for its echo", func(p report.Peer) bool { return p.Cause == report.EchoFailed })
	equal(t, "the LDP session", peer.Session.State, "operational")
	repair()
	d.settle()
}

func TestALostBackupIsReported(t *testing.T) {
	d := wireDiamond(newLab(t))
	u1 := machines{d.U1}
	monitored(d.U1)
	d.protect("")
	d.U1.WaitPseudowire("acme", "watched by the echo", func(p report.Pseudowire) bool {
		return slices.Equal(p.WatchedBy, []string{"echo"}) && p.DetectionMS == 900
	})
	mentions(t, d.U1.Run("pw show acme"), "echo (detection time 900ms)")
	expectFinding(t, runDoctor(d.U1), "backups", doctor.OK)
	waitEvent := func(protection string) {
		d.U1.WaitPseudowire("acme", "announced as "+protection, func(p report.Pseudowire) bool {
			last := p.Events[len(p.Events)-1]
			return last.State == report.Up && last.Protection == protection && last.Reason != ""
		})
	}

	link := d.Link(d.U1, d.spare)
	link.DropLabelledTo()
	waitEvent(report.Unprotected)
	waitLogged(d.U1, `level=WARN msg="pseudowire is up" name=acme protection=unprotected`)
	waitMetric(d.Lab, u1, "/metrics", 1, "mspw_pseudowires_unprotected")
	waitMetric(d.Lab, u1, "/metrics", 0, "mspw_peer_echo_up", fmt.Sprintf(`peer="%v"`, d.spare.ID))
	expectFinding(t, runDoctor(d.U1), "echo", doctor.Warning, d.spare.ID)
	link.Repair()
	waitEvent(report.Protected)

	// One hop with only LDP's timers is enough, though it is not the U-PE's own.
	d.spare.Run("peer set", d.U2.ID, "--echo off")
	d.U2.Run("peer set", d.spare.ID, "--echo off")
	d.U1.WaitPseudowire("acme", "unwatched on its backup", func(p report.Pseudowire) bool {
		_, backup := lab.Paths(p)
		return backup != nil && len(backup.WatchedBy) == 0
	})
	expectFinding(t, runDoctor(d.U1), "backups", doctor.Warning, "acme", "LDP's timers", "--echo", "--bfd", "--vccv-bfd")
	d.spare.Run("peer set", d.U2.ID, "--echo on")
	d.U2.Run("peer set", d.spare.ID, "--echo on")
	d.U2.WaitPeer(d.spare.ID, "with an echo again", func(p report.Peer) bool { return p.Echo == "up" })

	d.U1.Run("peer set", d.used.ID, bfd)
	peer := d.U1.WaitPeer(d.used.ID, "alone with BFD", func(p report.Peer) bool { return p.BFDReason != "" })
	expectFinding(t, runDoctor(d.U1), "bfd", doctor.Warning, d.used.ID, peer.BFDReason)
}

func waitLogged(pe *lab.PE, text string) {
	pe.Lab().Wait(pe.Name+" to log "+text, func() error {
		if !strings.Contains(pe.Log(), text) {
			return errors.New("it has not")
		}
		return nil
	})
}

func TestAnAbsentDaemonMovesNothing(t *testing.T) {
	for name, interrupt := range map[string]func(*lab.PE) (resume func()){
		"killed": func(pe *lab.PE) func() { pe.Kill(); return pe.Start },
		"frozen": func(pe *lab.PE) func() { pe.Freeze(); return pe.Thaw },
	} {
		t.Run(name, func(t *testing.T) {
			d := wireDiamond(newLab(t)).protect("")
			// The two U-PEs differ, since one is the source of the signalling and the other its target.
			for _, pe := range []*lab.PE{d.used, d.U1, d.U2} {
				tally := staysOff(t, d.Network, d.U1, d.spare, pe.Name, func() {
					resume := interrupt(pe)
					time.Sleep(pastDetection)
					resume()
					d.settle()
				})
				if !tally.Perfect() {
					t.Errorf("%s: %v", pe.Name, tally)
				}
			}
		})
	}
}

// clusterDiamond returns a diamond with a cluster in the place of u1 or of s1. The active path goes through s1.
func clusterDiamond(t *testing.T, where deployment) (*chain, *diamond) {
	l := newLab(t)
	c := &chain{Lab: l, t: t}
	s2, u2 := l.PE("s2", lab.ID(3), lab.West), l.PE("u2", lab.ID(4), lab.West)
	l.Connect(s2, u2)
	var neighbours machines
	if where.edge {
		c.addMembers(lab.ID(1))
		c.west, c.middle = c.cluster, machines{l.PE("s1", lab.ID(2), lab.West)}
		l.Connect(c.middle[0], u2)
		neighbours = machines{c.middle[0], s2}
	} else {
		c.addMembers(lab.ID(2))
		c.west, c.middle = machines{l.PE("u1", lab.ID(1), lab.West)}, c.cluster
		l.Connect(c.west[0], s2)
		neighbours = machines{c.west[0], u2}
	}
	c.ce1, c.ce2 = l.Customer("ce1", c.west.and()...), l.Customer("ce2", u2)
	c.ce1.Output("ip", "link", "set", lab.CustomerInterface, "promisc", "on") // a switch would keep a stream's frames from its host
	if where.routed {
		c.route(neighbours)
		c.configure("lo")
	} else {
		// The neighbours join as plain hosts, which keeps them from becoming each other's peers.
		l.LAN("lan", c.cluster.and(neighbours[0].Host, neighbours[1].Host)...)
		for _, neighbour := range neighbours {
			l.PlanPeers(c.cluster[0], neighbour)
		}
		c.configure("lan")
	}

	d := &diamond{Network: &lab.Network{Lab: l, CE1: c.ce1, CE2: c.ce2, U1: c.west[0], U2: u2}}
	l.Start()
	c.waitVoters(c.cluster)
	c.waitBGP()
	l.AddPeers()
	u2.Run("route add 198.51.100.1/32 --via 198.51.100.2,198.51.100.3")
	l.WaitPeers()
	d.Add("acme", "--id 42 --backup disjoint")
	d.settle()
	if d.used == s2 {
		u2.Run("pw switchover acme")
		waitOn(d.Network, ids(d.spare))
		d.settle()
	}
	return c, d
}

// A routed cluster's neighbours lose their route with a dead leader's machine, and then do move. Its route outlasts a killed daemon.
func TestATakeoverMovesNothing(t *testing.T) {
	for _, where := range deployments {
		t.Run(where.String(), func(t *testing.T) {
			c, d := clusterDiamond(t, where)
			time.Sleep(time.Second) // The leader commits a status up to 250 ms after it arrives, and nothing shows when it has.
			old := c.leader(c.cluster)
			d.U1 = c.west.without(old)[0]
			tally := staysOff(t, d.Network, d.U2, d.spare, "the leader is lost", func() {
				if !where.routed {
					old.Freeze() // A machine that dies closes no connection.
					c.cut(old)
				}
				old.Kill()
				c.leader(c.cluster.without(old))
				time.Sleep(pastDetection)
				d.settle()
			})
			t.Log(tally)
			equal(t, "frames duplicated or misdelivered", tally.Duplicated+tally.Misdelivered, 0)
			equal(t, "the S-PE in use", d.used.ID, lab.ID(2))
		})
	}
}

// The PEs share a LAN, so the S-PE cannot tell by its interface who has sent a label.
func TestARebuiltSPEMisdeliversNothing(t *testing.T) {
	l := newLab(t)
	s := l.PE("s", lab.ID(9), lab.West)
	lan := []lab.Machine{s.Host}
	pair := func(first uint8) *lab.Network {
		n := &lab.Network{Lab: l, U1: l.PE(fmt.Sprint("u", first), lab.ID(first), lab.West), U2: l.PE(fmt.Sprint("u", first+1), lab.ID(first+1), lab.West)}
		n.CE1, n.CE2 = l.Customer("ce1", n.U1), l.Customer("ce2", n.U2)
		l.PlanPeers(s, n.U1)
		l.PlanPeers(s, n.U2)
		lan = append(lan, n.U1.Host, n.U2.Host)
		return n
	}
	acme, bolt := pair(1), pair(3)
	l.LAN("lan", lan...)
	l.Start()
	l.AddPeers()
	l.WaitEchoes()
	for _, n := range []*lab.Network{acme, bolt} {
		n.U2.Run("route add", n.U1.ID, "--via", s.ID)
		n.Add("pw", "--id 42")
		carries(n, "pw")
	}
	labelsBefore := inspect.Bindings(s)

	// Only bolt's PEs become peers again, so nothing tells acme's that their labels are void.
	strays := l.Stream(acme.CE1, acme.CE2)
	strays.Flowing()
	survives(t, bolt, "bolt", func() {
		s.Rebuild()
		s.AddPeer(bolt.U1)
		s.AddPeer(bolt.U2)
		acme.U1.WaitDown("pw")
		acme.U2.WaitDown("pw")
	})
	equal(t, "acme's misdelivered frames", strays.Stop().Misdelivered, 0)
	if labels := inspect.Bindings(s); labels[0] == labelsBefore[0] {
		t.Errorf("the S-PE had the labels %v, and starts again with %v", labelsBefore, labels)
	}

	sent := acme.U1.CountStreamFrames("lan")
	l.Must(l.Blocked(acme.CE1, acme.CE2))
	equal(t, "frames sent with a stale label", sent(), 0)
}

// In a small range the new labels may be the old ones, so the neighbours' echoes must have failed before any is installed.
func TestARebuiltPEWaitsForTheEchoes(t *testing.T) {
	l := newLab(t)
	s := l.PE("s", lab.ID(9), lab.West)
	s.Flags = []string{"--labels", "1000-1019"}
	started := time.Now()
	l.Start()
	s.Run("peer add 198.51.100.1")
	if waited := time.Since(started); waited < pw.DetectMultiplier*config.DefaultEcho {
		t.Errorf("the first change was installed after %v", waited)
	}
}

func TestARestartForgetsNoFailure(t *testing.T) {
	for name, peerFlags := range map[string]string{"echo": "", "BFD": bfd + " --echo off"} {
		t.Run(name, func(t *testing.T) {
			d := wireDiamond(newLab(t)).protect(peerFlags, "--revert 100ms")
			d.movesToBackup(t, silentSPE)
			for _, u := range []*lab.PE{d.U1, d.U2} {
				u.WaitPeer(d.used.ID, "down", func(p report.Peer) bool { return p.State == report.Down })
				tally := staysOff(t, d.Network, u, d.used, "a restart of "+u.Name, func() {
					u.Restart()
					u.WaitPeer(d.spare.ID, "up", func(p report.Peer) bool { return p.State == report.Up && !p.Helping })
					time.Sleep(pastDetection)
					waitOn(d.Network, ids(d.spare))
				})
				if !tally.Perfect() {
					t.Errorf("a restart of %s: %v", u.Name, tally)
				}
				equal(t, "protection at "+u.Name, u.Pseudowire("acme").Protection, report.Unprotected)
			}
		})
	}
}

// The shorter path is too small, on a hop that is not next to the U-PE that we ask:
//
//	         ╱ s1 ┄┄┄┄┄ ╲
//	ce1 — u1              u2 — ce2
//	         ╲ s2 — s3 ╱
func TestASmallMTUIsAvoidedOrReported(t *testing.T) {
	l := newLab(t)
	u1, s1, u2 := l.PE("u1", lab.ID(1), lab.West), l.PE("s1", lab.ID(2), lab.West), l.PE("u2", lab.ID(5), lab.West)
	s2, s3 := l.PE("s2", lab.ID(3), lab.West), l.PE("s3", lab.ID(4), lab.West)
	n := l.Layers(lab.Direct, machines{u1}, machines{s1}, machines{u2})
	l.Connect(u1, s2)
	l.Connect(s2, s3)
	l.Connect(s3, u2)
	const linkMTU, fits = 1500, 1478 // A label, the control word and the customer's header take 22 bytes.
	s1.SetMTU("to-u2", linkMTU)
	u2.SetMTU("to-s1", linkMTU)
	monitored(u1)
	n.Up()
	u2.Run("route set", u1.ID, "--via", fmt.Sprint(s1.ID, ",", s3.ID))
	s3.Run("route add", u1.ID, "--via", s2.ID)
	n.Add("acme", "--id 42")
	waitOn(n, ids(s2, s3))
	carries(n, "acme")
	equal(t, "the cause on the longer path", u1.Pseudowire("acme").Cause, "")

	l.Link(s2, s3).Cut()
	waitOn(n, ids(s1))
	small := u1.WaitPseudowire("acme", "too small", func(p report.Pseudowire) bool { return p.State == report.Up && p.Cause == report.SmallMTU })
	equal(t, "the path's MTU", small.PathMTU, fits)
	if small.At != s1.ID && small.At != u2.ID {
		t.Errorf("the small tunnel is said to be at %s", small.At)
	}
	mentions(t, u1.Run("pw list"), "up (small-mtu)", small.At, fits)
	waitLogged(u1, `level=WARN msg="pseudowire is up" name=acme cause=small-mtu`)
	waitMetric(l, machines{u1}, "/metrics", 1, "mspw_pseudowires_small_mtu")
	waitMetric(l, machines{u1}, "/metrics/pseudowires", 1, "mspw_pseudowire_small_mtu", fmt.Sprintf(`at="%v"`, small.At))
	waitMetric(l, machines{u1}, "/metrics/pseudowires", fits, "mspw_pseudowire_path_mtu_bytes")
	n.CE1.SetMTU(lab.CustomerInterface, fits)
	l.Must(n.CE1.Ping(n.CE2))

	b := newBrowser(t, l, u1)
	b.open(monitorURL)
	b.waitFor("#pseudowires .badge.impaired", "up (small-mtu)")
	b.waitFor("#pseudowires .lane.impaired .label", "active (small-mtu)")
	b.click("#pseudowires button.name")
	mentions(t, b.text(".details"), fits, "echo, in 900 ms")
	b.screenshot("small-mtu")
	equal(t, "the browser's errors", b.errors, nil)
}
