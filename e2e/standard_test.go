package e2e

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// oneSPE returns ce1 — u1 — s — u2 — ce2.
func oneSPE(l *lab.Lab) *lab.Network {
	return l.Layers(lab.Direct,
		[]*lab.PE{l.PE("u1", lab.ID(1), lab.West)}, []*lab.PE{l.PE("s", lab.ID(2), lab.West)}, []*lab.PE{l.PE("u2", lab.ID(3), lab.East)})
}

// addSegment provisions a U-PE's end of a segment to an S-PE, on the VLAN of its
// ID, and returns the S-PE's end as "switch add" takes it.
func addSegment(u, s *lab.PE, signaling string, id int) string {
	flags, segment := fmt.Sprint("--id ", id), pwid(u.ID, pw.ID(id))
	switch signaling {
	case "aii":
		flags = fmt.Sprintf("--agi 65001:1 --saii %s-%d --taii switch-%[2]d", u.Name, id)
		segment = fmt.Sprintf("%v/agi=65001:1/saii=switch-%d/taii=%s-%[2]d", u.ID, id, u.Name)
	case "static":
		atU, atS := u.Labels().Hi+pw.Label(id), s.Labels().Hi+pw.Label(id+100*int(uint8(u.ID)))
		flags = fmt.Sprintf("--local-label %d --remote-label %d", atU, atS)
		segment = fmt.Sprintf("%v/local-label=%d/remote-label=%d", u.ID, atS, atU)
	}
	u.Run("pw add", fmt.Sprint("p", id), "--interface ce"+u.Name[1:], "--vlan", id, "--remote", s.ID, "--signaling", signaling, flags)
	return segment
}

// crosses checks that a frame from one customer reaches the other with the given tags, and is otherwise untouched.
func crosses(t *testing.T, from, to *lab.Customer, frame lab.Frame, tags ...pw.VLAN) {
	t.Helper()
	got := from.Deliver(to, frame)
	sent := frame.VLANs
	frame.VLANs = tags
	if !bytes.Equal(got, frame.Bytes()) {
		t.Errorf("a frame from %s with the tags %v arrived as %.40x, want %.40x", from.Name, sent, got, frame.Bytes())
	}
}

// carriesVLAN waits for a pseudowire that addSegment made, and sends a frame each way.
func carriesVLAN(t *testing.T, n *lab.Network, vlan pw.VLAN) {
	t.Helper()
	name := fmt.Sprint("p", vlan)
	waitSwitch(n.S[0], name, report.Up, "")
	n.WaitUp(name)
	crosses(t, n.CE1, n.CE2, lab.NewFrame(1500, vlan), vlan)
	crosses(t, n.CE2, n.CE1, lab.NewFrame(1500, vlan), vlan)
}

func TestStandardPseudowires(t *testing.T) {
	n := newLab(t).Pair(lab.Direct).Up()
	one, two := n.U1.Labels().Hi+1, n.U2.Labels().Hi+1
	named := func(agi, a, b string) [2]string {
		return [2]string{fmt.Sprint("aii ", agi, " --saii ", a, " --taii ", b), fmt.Sprint("aii ", agi, " --saii ", b, " --taii ", a)}
	}
	for _, ends := range [][2]string{
		{"pwid --id 1", "pwid --id 1"},
		{"pwid --id 1 --control-word off", "pwid --id 1 --status-tlv off"},
		named("", "100", "200"),
		named("--agi 65001:10", aii(n.U1), aii(n.U2)),
		named("--agi blue", "acme-west", "3:0x0a0b"),
		{"aii --saii west-1 --taii east-1", "aii --saii east-1"},
		{fmt.Sprint("static --local-label ", one, " --remote-label ", two), fmt.Sprint("static --local-label ", two, " --remote-label ", one)},
	} {
		n.AddEnd(n.U1, "acme", "--signaling", ends[0])
		n.AddEnd(n.U2, "acme", "--signaling", ends[1])
		carries(n, "acme")

		n.Must(n.CE2.SetUp(lab.CustomerInterface, false))
		n.U2.WaitDown("acme", report.AttachmentDown)
		n.U1.WaitDown("acme", report.RemoteFault)
		n.Must(n.CE2.SetUp(lab.CustomerInterface, true))
		carries(n, "acme")

		n.U1.Run("pw delete acme")
		n.U2.Run("pw delete acme")
		waitClean(n.Lab, n.PEs()...)
	}
}

func TestSwitchEveryPairOfKinds(t *testing.T) {
	n := oneSPE(newLab(t)).Up()
	s, signaling := n.S[0], []string{"pwid", "aii", "static"}
	const pairs = 9
	for id := 1; id <= pairs; id++ {
		s.Run("switch add", fmt.Sprint("p", id), addSegment(n.U1, s, signaling[(id-1)/3], id), addSegment(n.U2, s, signaling[(id-1)%3], id))
	}
	all := func() {
		t.Helper()
		for vlan := range pw.VLAN(pairs) {
			carriesVLAN(t, n, vlan+1)
		}
	}
	all()

	n.Must(n.CE1.SetUp(lab.CustomerInterface, false))
	for id := 1; id <= pairs; id++ {
		mentions(t, n.U2.WaitDown(fmt.Sprint("p", id), report.RemoteFault).Reason, "attachment circuit")
	}
	n.Must(n.CE1.SetUp(lab.CustomerInterface, true))
	all()

	// What export writes is enough to provision each PE again.
	for _, pe := range n.PEs() {
		exported := pe.Run("export")
		pe.Run("apply --prune -f", n.File("empty.yaml", "{}"))
		waitClean(n.Lab, pe)
		pe.Run("apply -f", n.File("exported.yaml", exported))
		equal(t, pe.Name+"'s export", pe.Run("export"), exported)
		all()
	}
	s.Restart()
	n.WaitPeers()
	all()
}

func TestSwitchInEveryOrder(t *testing.T) {
	n := oneSPE(newLab(t)).Up()
	s, id := n.S[0], 0
	for _, signaling := range []string{"pwid", "aii"} {
		for _, order := range []string{"12s", "1s2", "21s", "2s1", "s12", "s21"} {
			id++
			segments := []string{pwid(n.U1.ID, pw.ID(id)), pwid(n.U2.ID, pw.ID(id))}
			for i, u := range []*lab.PE{n.U1, n.U2} {
				if signaling == "aii" {
					segments[i] = fmt.Sprintf("%v/agi=65001:1/saii=switch-%d/taii=%s-%[2]d", u.ID, id, u.Name)
				}
			}
			for _, step := range order {
				switch step {
				case '1':
					addSegment(n.U1, s, signaling, id)
				case '2':
					addSegment(n.U2, s, signaling, id)
				default:
					s.Run("switch add", fmt.Sprint("p", id), segments[0], segments[1])
				}
			}
			carriesVLAN(t, n, pw.VLAN(id))
		}
	}
	for _, u := range []*lab.PE{n.U1, n.U2} {
		equal(t, "flaps with "+u.Name, s.Peer(u.ID).Session.Flaps, 0)
	}
}

func TestSwitchStartsInEveryOrder(t *testing.T) {
	n := oneSPE(newLab(t)).Up()
	s, pes := n.S[0], n.PEs()
	s.Run("switch add p1", addSegment(n.U1, s, "pwid", 1), addSegment(n.U2, s, "aii", 1))
	for _, order := range [][]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
		for _, pe := range pes {
			pe.Kill()
		}
		for _, i := range order {
			pes[i].Start()
		}
		n.WaitPeers()
		carriesVLAN(t, n, 1)
		for _, u := range []*lab.PE{n.U1, n.U2} {
			equal(t, fmt.Sprint("flaps with ", u.Name, " in the order ", order), s.Peer(u.ID).Session.Flaps, 0)
		}
	}
}

func TestTunnelToANeighbour(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	working(n, "--signaling pwid")
	for _, null := range []pw.Label{pw.ImplicitNull, pw.ExplicitNull} {
		n.U1.Run("peer set", n.U2.ID, "--tunnel-labels", null)
		carries(n, "acme")
	}

	const silent = "192.0.2.250"
	n.U1.Output("ip", "route", "add", silent, "dev", "to-u2")
	n.U1.Run("peer set", n.U2.ID, "--via", silent)
	mentions(t, n.U1.WaitDown("acme", report.NoTunnel).Reason, silent)
	n.U2.WaitDown("acme", report.RemoteFault)
	n.U2.Output("ip", "address", "add", silent, "dev", "to-u1")
	carries(n, "acme")
}

func TestControlWordChangesOnAIIRoutes(t *testing.T) {
	n := upWithAIIRoutes(newLab(t).Line(lab.Direct))
	addAII(n, "--signaling aii")
	changeControlWord(n, "acme", func() { carries(n, "acme") })
}

// changeControlWord turns the control word off and on at each end in turn, and calls check each time that both ends agree.
func changeControlWord(n *lab.Network, name string, check func()) {
	for _, u := range []*lab.PE{n.U1, n.U2} {
		for _, setting := range []string{"off", "on", "off", "on"} {
			u.Run("pw set", name, "--control-word", setting)
			for _, end := range []*lab.PE{n.U1, n.U2} {
				end.WaitPseudowire(name, "up with the control word "+setting, func(p report.Pseudowire) bool {
					return p.State == report.Up && p.Local.ControlWord == (setting == "on")
				})
			}
			check()
		}
	}
}

func TestControlWordChangesThroughASwitch(t *testing.T) {
	n := oneSPE(newLab(t)).Up()
	s := n.S[0]
	s.Run("switch add p1", addSegment(n.U1, s, "pwid", 1), addSegment(n.U2, s, "aii", 1))
	s.Run("switch add p2", addSegment(n.U1, s, "pwid", 2), addSegment(n.U2, s, "pwid", 2))
	carriesVLAN(t, n, 2)
	bystander := n.Stream(n.CE1.VLAN(2), n.CE2.VLAN(2))
	bystander.Flowing()
	changeControlWord(n, "p1", func() { carriesVLAN(t, n, 1) })
	if tally := bystander.Stop(); tally.Lost+tally.Duplicated != 0 {
		t.Errorf("the other pseudowire: %v", tally)
	}
}

func TestApplyToARunningPE(t *testing.T) {
	n := newLab(t).Pair(lab.Direct)
	n.Customer("ce3", n.U1)
	working(n, "--signaling pwid")
	u, before := n.U1, n.U1.Run("export")
	more := func(second string) string {
		return n.File("more.yaml", strings.ReplaceAll(`pseudowires:
- {name: first, signaling: pwid, interface: ce3, vlan: 1, remote: FAR, id: 1}
- {name: second, signaling: pwid, interface: ce3, vlan: 2, remote: FAR, `+second+"}\n", "FAR", n.U2.ID.String()))
	}
	hitless(t, n, "apply", func() {
		refuses(t, "a PW ID that is taken", u.Try("apply -f", more("id: 42")), 1, "more.yaml:3", "acme")
		mentions(t, u.Run("apply --dry-run --prune -f", more("id: 2")), "first", "second", "acme")
		equal(t, "the provisioning after a refusal and a dry run", u.Run("export"), before)

		u.Run("apply -f", more("id: 2"))
		equal(t, "pseudowires", u.Status().Pseudowires.Total, 3)
		if again := u.Run("apply -f", more("id: 2")); strings.Contains(again, "first") {
			t.Errorf("a second apply changed something:\n%s", again)
		}
		u.Run("apply --prune -f", n.File("before.json", before))
		equal(t, "the provisioning after pruning", u.Run("export"), before)
	})
}
