package e2e

import (
	endian "encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/baddisk"
	"github.com/mspw/mspw/internal/report"
)

// waitAgreed waits until the records, kernels and peers of a line agree on the given number of pseudowires, and hold nothing else.
func waitAgreed(n *lab.Network, pseudowires int) {
	all := report.Count{Total: pseudowires, Up: pseudowires}
	for _, u := range []*lab.PE{n.U1, n.U2} {
		u.WaitStatus("a label for each pseudowire", func(s report.Status) bool { return s.Pseudowires == all && s.LabelsUsed == pseudowires })
	}
	for _, s := range n.S {
		s.WaitStatus("two labels for each pseudowire", func(s report.Status) bool { return s.Switched == all && s.LabelsUsed == 2*pseudowires })
	}
	for _, pe := range n.PEs() {
		waitKernel(n.Lab, pe)
	}
}

func TestFullDisk(t *testing.T) {
	n := newLab(t).Line(lab.Direct)
	s1 := n.S[0]
	disk := baddisk.New(s1)
	working(n)
	before := s1.Run("export")
	var routes strings.Builder
	routes.WriteString("routes:\n")
	for as := range 5000 {
		fmt.Fprintf(&routes, "- {to: '%d:203.0.113.0/24', via: [%s]}\n", as+1, n.U1.ID)
	}
	file := n.File("routes.yaml", routes.String())

	hitless(t, n, "a full disk", func() {
		disk.Fill()
		refuses(t, "apply", s1.Try("apply -f", file), 1, "no space")
		disk.Free()
		s1.WaitReady()
		n.WaitPeers()
		equal(t, "provisioning after the failed change", s1.Run("export"), before)
		s1.Run("apply -f", file)
		s1.Restart()
		waitAgreed(n, 1)
	})
	equal(t, "routes", strings.Count(s1.Run("route list"), "203.0.113.0/24"), 5000)
}

func TestStalledDisks(t *testing.T) {
	n := newLab(t).TwoAS(lab.Direct)
	var disks []*baddisk.Disk
	for _, pe := range n.PEs() {
		disks = append(disks, baddisk.New(pe))
	}
	primary, backup := protected(n, bfd)
	for _, disk := range disks {
		disk.Stall(0)
	}

	// BFD, status and the switch to a backup wait for no disk.
	border := borderOf(n, primary)
	survives(t, n, "silent loss", func() {
		border.Silence()
		waitOn(n, backup.Hops)
	})
	disks[0].WaitHanging()
	hitless(t, n, "the disks come back", func() {
		for _, disk := range disks {
			disk.Resume()
		}
		border.Repair()
		n.WaitProtected("acme")
	})
	for _, pe := range n.PEs() {
		waitKernel(n.Lab, pe)
	}
	equal(t, "flaps of a healthy session", n.U1.Peer(backup.Peer).Session.Flaps, 0)
}

// An S-PE commits twice for a pseudowire, once in each direction, and syncs twice for each commit.
// It is killed at each sync: before the commit counts, or after that and before it is installed or sent.
func TestKillAtEachStep(t *testing.T) {
	for _, c := range []struct {
		syncs int
		torn  bool
	}{{0, false}, {1, false}, {1, true}, {2, false}, {3, false}, {3, true}} {
		t.Run(fmt.Sprintf("sync %d, torn %v", c.syncs+1, c.torn), func(t *testing.T) {
			n := newLab(t).Line(lab.Direct)
			s1 := n.S[0]
			disk := baddisk.New(s1)
			n.Up().Add("old", "--id 1 --vlan 1")
			n.AddEnd(n.U1, "new", "--id 2 --vlan 2")
			n.WaitUp("old")
			old := n.Stream(n.CE1.VLAN(1), n.CE2.VLAN(1))

			disk.Stall(c.syncs)
			n.AddEnd(n.U2, "new", "--id 2 --vlan 2")
			disk.WaitHanging()
			old.Flowing()
			if c.syncs < 2 {
				equal(t, "the label that u1 has before s1 has committed it", n.U1.Pseudowire("new").Remote.Label, 0)
			}
			equal(t, "the source's state before s1 has installed the path", n.U2.Pseudowire("new").State, report.Down)
			s1.Kill()
			disk.Resume()
			if c.torn {
				n.Must(tearLastWrite(filepath.Join(s1.DataDir, "raft.db")))
			}
			s1.Start()

			waitAgreed(n, 2)
			n.Stream(n.CE1.VLAN(2), n.CE2.VLAN(2)).Flowing()
			if tally := old.Stop(); !tally.Perfect() {
				t.Errorf("the older pseudowire: %v", tally)
			}
		})
	}
}

// tearLastWrite corrupts the newer of bbolt's two meta pages, as a power cut during its write could.
func tearLastWrite(path string) error {
	const transactionOffset, checksumOffset = 64, 72
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	size := os.Getpagesize()
	pages := make([]byte, 2*size)
	if _, err := file.ReadAt(pages, 0); err != nil {
		return err
	}
	newer := 0
	if endian.NativeEndian.Uint64(pages[size+transactionOffset:]) > endian.NativeEndian.Uint64(pages[transactionOffset:]) {
		newer = size
	}
	_, err = file.WriteAt(make([]byte, 8), int64(newer+checksumOffset))
	return err
}
