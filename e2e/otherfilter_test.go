package e2e

import (
	"errors"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/report"
)

func TestAnotherFilterOnACoreLink(t *testing.T) {
	l := newLab(t)
	n := l.Line(lab.Direct)
	n.Up().Add("acme", "--id 42")
	s1 := n.S[0]
	core := l.Link(s1, n.U1).Interface(s1)
	expectFinding(t, runDoctor(s1), "tc", doctor.OK, "no other")

	added := s1.Exec("tc", strings.Fields("filter add dev "+core+" ingress prio 2 protocol all u32 match u32 0 0 flowid 1:1")...)
	equal(t, "tc's exit status", added.Status, 0)
	carries(n, "acme")
	expectFinding(t, runDoctor(s1), "tc", doctor.OK, core+" has another tc filter (u32, priority 2)", "is ahead of it")
}

// fillTCX leaves no room for another program on an interface, until undo is called.
func fillTCX(t *testing.T, pe *lab.PE, name string) (undo func()) {
	l := pe.Lab()
	device, err := pe.Netlink.LinkByName(name)
	l.Must(err)
	var attached []link.Link
	for err == nil {
		acceptAll := asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()}
		program, loadErr := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "theirs", Type: ebpf.SchedCLS, Instructions: acceptAll})
		l.Must(loadErr)
		err = pe.Do(func() error {
			one, err := link.AttachTCX(link.TCXOptions{Interface: device.Attrs().Index, Program: program, Attach: ebpf.AttachTCXIngress})
			if err == nil {
				attached = append(attached, one)
			}
			return err
		})
		l.Must(program.Close())
	}
	if !errors.Is(err, unix.ERANGE) {
		nstest.Missing(t, "TCX, which needs Linux 6.6: "+err.Error())
	}
	return func() {
		for _, one := range attached {
			l.Must(one.Close())
		}
	}
}

func TestNoWayAheadOfAnotherProgram(t *testing.T) {
	n := newLab(t).Line(lab.Direct)
	freeCore, freePort := fillTCX(t, n.S[0], "to-s2"), fillTCX(t, n.U2, "ce2")
	n.Start()
	n.AddPeers()
	n.AddRoutes(func(u *lab.PE) string { return u.ID.String() + "/32" })
	n.Add("acme", "--id 42")

	n.S[0].WaitPeer(n.S[1].ID, "down for the program", func(p report.Peer) bool {
		return p.State == report.Down && strings.Contains(p.Reason, "another TCX program")
	})
	n.U1.WaitDown("acme")
	freeCore()

	n.U1.WaitPseudowire("acme", "down at the far end", func(p report.Pseudowire) bool { return p.Cause == report.RemoteFault && p.At == n.U2.ID })
	mentions(t, n.U2.WaitDown("acme", report.AttachmentDown).Reason, "another TCX program")
	freePort()
	carries(n, "acme")
	waitAgreed(n, 1)
}
