package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/frr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// FRR cannot forward a pseudowire on Linux, and says so in its status. So these tests check both sides' bindings.

// frrPE is FRR's ldpd as a U-PE, with one peer.
type frrPE struct {
	*frr.Router
	l    *lab.Lab
	host *lab.Host
	peer pw.RouterID
}

// frrWire is one of FRR's pseudowires: its MTU, if not 1500, and any further line for it.
type frrWire struct {
	mtu  int
	line string
}

const frrNoControlWord, frrNoStatus = "control-word exclude", "pw-status disable"

// startFRRPE starts FRR with pseudowires numbered from 1.
func startFRRPE(t *testing.T, l *lab.Lab, h *lab.Host, peer pw.RouterID, password string, wires ...frrWire) *frrPE {
	t.Helper()
	nstest.NeedTool(t, frr.Dir+"/ldpd")
	config := fmt.Sprintf("mpls ldp\n router-id %v\n", h.ID)
	if password != "" {
		config += fmt.Sprintf(" neighbor %v password %s\n", peer, password)
	}
	config += fmt.Sprintf(" address-family ipv4\n  discovery transport-address %v\n", h.ID)
	for i, w := range wires {
		config += fmt.Sprintf("l2vpn v%d type vpls\n mtu %d\n member pseudowire mpw%[1]d\n  neighbor lsr-id %[3]v\n  pw-id %[1]d\n  %[4]s\n",
			i+1, max(w.mtu, 1500), peer, w.line)
	}
	return &frrPE{frr.Start(h, frr.Config{LDP: config}), l, h, peer}
}

// frrBinding is what FRR shows of a pseudowire. A label is a number, or "unassigned".
type frrBinding struct {
	LocalLabel, RemoteLabel             any
	LocalControlWord, RemoteControlWord int
	RemoteIfMtu                         int
	LastFailureReason                   string
}

// waitBound waits until FRR and mspw hold each other's labels for a pseudowire, with the given
// C-bit. ours returns mspw's view. The result is FRR's.
func (f *frrPE) waitBound(id int, controlWord bool, ours func() (local, remote report.End)) (b frrBinding) {
	f.l.Wait(fmt.Sprintf("%s to agree on PW ID %d, control word %v", f.host.Name, id, controlWord), func() error {
		b = f.binding(id)
		local, remote := ours()
		bit := map[bool]int{true: 1}[controlWord]
		if b.LocalLabel != float64(remote.Label) || b.RemoteLabel != float64(local.Label) ||
			local.ControlWord != controlWord || remote.ControlWord != controlWord || b.RemoteControlWord != bit {
			return fmt.Errorf("FRR has %+v; mspw has local %+v, remote %+v", b, local, remote)
		}
		return nil
	})
	return b
}

// waitHasOurLabel waits until FRR has mspw's label, or none if mspw has withdrawn it. It is for a
// pseudowire without the status TLV, whose own label FRR withdraws, since it cannot forward.
func (f *frrPE) waitHasOurLabel(id int, ours func() (local, remote report.End)) {
	f.l.Wait(fmt.Sprintf("%s to follow our label for PW ID %d", f.host.Name, id), func() error {
		local, _ := ours()
		b := f.binding(id)
		if label, _ := b.RemoteLabel.(float64); label != float64(local.Label) {
			return fmt.Errorf("FRR has %+v; mspw has %+v", b, local)
		}
		return nil
	})
}

func (f *frrPE) binding(id int) frrBinding {
	var all map[string]frrBinding
	f.Show("show l2vpn atom binding json", &all)
	return all[fmt.Sprintf("%v: %d", f.peer, id)]
}

func endsOf(u *lab.PE, id int) func() (local, remote report.End) {
	return func() (local, remote report.End) {
		p := u.Pseudowire(fmt.Sprint("p", id))
		return p.Local, p.Remote
	}
}

func segmentOf(s *lab.PE, id, side int) func() (local, remote report.End) {
	return func() (local, remote report.End) {
		var x report.Switch
		s.JSON(&x, "switch show", fmt.Sprint("x", id))
		return x.Segments[side].Local, x.Segments[side].Remote
	}
}

func TestFRRToOurUPE(t *testing.T) {
	for role, addresses := range map[string][2]uint8{"passive": {1, 2}, "active": {2, 1}} {
		t.Run(role, func(t *testing.T) {
			l := newLab(t)
			u, h := l.PE("u", lab.ID(addresses[0]), lab.West), l.Router("frr", lab.ID(addresses[1]))
			l.Connect(u, h)
			ce := l.Customer("ce", u)
			u.Start()
			u.Run("peer add", h.ID)
			cases := []struct {
				theirs      frrWire
				ours        string
				controlWord bool
			}{
				{frrWire{}, "", true},
				{frrWire{}, "--control-word off", false},
				{frrWire{line: frrNoControlWord}, "", false},
				{frrWire{line: frrNoControlWord}, "--control-word off", false},
				{frrWire{mtu: 9000}, "", true},
			}
			const otherMTU, noStatus = 5, 6
			var wires []frrWire
			for i, c := range cases {
				wires = append(wires, c.theirs)
				u.Run("pw add", fmt.Sprint("p", i+1), "--signaling pwid --interface ce --vlan", i+1, "--id", i+1, "--remote", h.ID, c.ours)
			}
			u.Run("pw add p6 --signaling pwid --interface ce --vlan 6 --id 6 --remote", h.ID)
			frr := startFRRPE(t, l, h, u.ID, "", append(wires, frrWire{line: frrNoStatus})...)
			all := func() {
				for i, c := range cases {
					frr.waitBound(i+1, c.controlWord, endsOf(u, i+1))
				}
				frr.waitHasOurLabel(noStatus, endsOf(u, noStatus))
			}
			all()
			equal(t, "our TCP role", u.Peer(h.ID).Session.Role, role)
			mentions(t, u.WaitDown("p5", report.MTUMismatch).Reason, 1500, 9000)
			mentions(t, frr.binding(otherMTU).LastFailureReason, "mtu mismatch")
			mentions(t, u.WaitDown("p6", report.RemoteFault).Reason, "withdrew its label")

			// FRR changes to explicit null and back with wildcard Withdraws, of which one names label 0.
			for _, command := range []string{"label local advertise explicit-null", "no label local advertise explicit-null"} {
				before := u.Peer(h.ID).Session.Sent
				frr.Vtysh("configure", "mpls ldp", "address-family ipv4", command)
				u.WaitPeer(h.ID, "answered", func(p report.Peer) bool { return p.Session.Sent >= before+2 })
				all()
			}

			l.Must(ce.SetUp(lab.CustomerInterface, false))
			u.WaitPseudowire("p6", "withdrawn", func(p report.Pseudowire) bool { return p.Local.Label == 0 })
			frr.waitHasOurLabel(noStatus, endsOf(u, noStatus))
			frr.waitBound(1, true, endsOf(u, 1))
			l.Must(ce.SetUp(lab.CustomerInterface, true))
			all()

			equal(t, "flaps", u.Peer(h.ID).Session.Flaps, 0)
			equal(t, "what FRR objected to", u.Peer(h.ID).Session.LastError, "")
			u.Restart()
			l.WaitPeers()
			all()

			// FRR does not renegotiate: the control word comes back only with its next session.
			for _, change := range []string{"set p1 --control-word off", "set p1 --control-word on"} {
				u.Run("pw", change)
				frr.waitBound(1, false, endsOf(u, 1))
			}
			frr.Kill()
			u.WaitDown("p1", report.PeerDown)
			frr.Start()
			all()
		})
	}
}

func TestFRRWithMD5(t *testing.T) {
	l := newLab(t)
	s := l.PE("s", lab.ID(2), lab.West)
	s.Start()
	right, wrong := l.File("right", "sesame\n"), l.File("wrong", "barley\n")
	var routers []*frrPE
	for _, n := range []uint8{1, 3} { // one in each TCP role
		h := l.Router(fmt.Sprint("frr", n), lab.ID(n))
		l.Connect(s, h)
		routers = append(routers, startFRRPE(t, l, h, s.ID, "sesame", frrWire{}))
	}
	for _, flags := range []string{"", "--password-file " + wrong} {
		for _, f := range routers {
			s.Run("peer add", f.host.ID, flags)
		}
		for _, f := range routers {
			peer := s.WaitPeer(f.host.ID, "failing", func(p report.Peer) bool { return strings.Contains(p.Reason, "MD5") })
			equal(t, "state with "+flags, peer.State, report.Down)
			if out := f.Vtysh("show mpls ldp neighbor"); strings.Contains(out, "OPERATIONAL") {
				t.Errorf("with %q, FRR has %s", flags, out)
			}
			s.Run("peer delete", f.host.ID)
		}
	}
	for _, f := range routers {
		s.Run("peer add", f.host.ID, "--password-file", right)
	}
	s.Run("switch add x1", pwid(lab.ID(1), 1), pwid(lab.ID(3), 1))
	for side, f := range routers {
		f.waitBound(1, true, segmentOf(s, 1, side))
		equal(t, "MD5", s.Peer(f.host.ID).Session.MD5, true)
	}
}

func TestFRRThroughOurSPE(t *testing.T) {
	l := newLab(t)
	// The S-PE is TCP's active side towards a, and its passive side towards b.
	s, hosts := l.PE("s", lab.ID(2), lab.West), []*lab.Host{l.Router("a", lab.ID(1)), l.Router("b", lab.ID(3))}
	s.Start()
	cases := []struct {
		wires       [2]frrWire
		controlWord bool
	}{
		{[2]frrWire{}, true},
		{[2]frrWire{{line: frrNoControlWord}, {}}, false},
		{[2]frrWire{{}, {line: frrNoControlWord}}, false},
		{[2]frrWire{{line: frrNoControlWord}, {line: frrNoControlWord}}, false},
		{[2]frrWire{{mtu: 9000}, {}}, true},
	}
	const noStatus = 6 // at a alone
	var routers []*frrPE
	for side, h := range hosts {
		l.Connect(s, h)
		s.Run("peer add", h.ID)
		var wires []frrWire
		for _, c := range cases {
			wires = append(wires, c.wires[side])
		}
		wires = append(wires, frrWire{line: []string{frrNoStatus, ""}[side]})
		routers = append(routers, startFRRPE(t, l, h, s.ID, "", wires...))
	}
	for i := range noStatus {
		s.Run("switch add", fmt.Sprint("x", i+1), pwid(hosts[0].ID, pw.ID(i+1)), pwid(hosts[1].ID, pw.ID(i+1)))
	}
	all := func() {
		for i, c := range cases {
			for side, f := range routers {
				b := f.waitBound(i+1, c.controlWord, segmentOf(s, i+1, side))
				equal(t, "the far end's MTU at "+f.host.Name, b.RemoteIfMtu, max(c.wires[1-side].mtu, 1500))
			}
		}
	}
	all()
	// Each FRR's fault reaches the other in the way that it understands.
	waitSwitch(s, "x6", report.Down, report.RemoteFault)
	for side, f := range routers {
		f.waitHasOurLabel(noStatus, segmentOf(s, noStatus, side))
	}
	s.Restart()
	l.WaitPeers()
	all()
	for _, f := range routers {
		f.Kill()
		waitSwitch(s, "x1", report.Down, report.PeerDown)
		f.Start()
		all()
	}
}
