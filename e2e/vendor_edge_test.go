package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// addPWid provisions a FEC 128 pseudowire on the VLAN of its ID, and returns the Mapping that it sends.
func (v *vendor) addPWid(u *lab.PE, id pw.ID, flags ...any) pw.Message {
	v.t.Helper()
	u.Run(append([]any{"pw add", fmt.Sprint("p", id), "--signaling pwid --interface ce --vlan", id, "--remote", v.ID, "--id", id}, flags...)...)
	return v.expect(pw.KindMapping, 0)
}

func TestVendorParameters(t *testing.T) {
	u, _, v := vendorAtEdge(t, pw.Capabilities{})
	theirs := ldptest.Mapping(7, 700)
	theirs.FEC.Type = pw.EthernetTagged
	theirs.Params = pw.Params("").With(0x7E, "unknown").WithUint16(pw.ParamMTU, 1514).With(pw.ParamDescription, "theirs")
	v.send(theirs)
	u.WaitPeer(v.ID, "retained", func(p report.Peer) bool { return p.Retained == 1 })

	ours := v.addPWid(u, 7, "--description ours --flow-label both --type ethernet-tagged --request-vlan")
	equal(t, "our Mapping", ours.Mapping, pw.Mapping{
		FEC:   pw.FEC{Form: pw.PWid, ControlWord: true, Type: pw.EthernetTagged, ID: 7, Group: ours.FEC.Group},
		Label: u.Pseudowire("p7").Local.Label, HasStatus: true, Status: pw.NotForwarding,
		Params: pw.Params(ldptest.Hex("0104 05dc  0306 6f757273  0604 0007  1704 c000  0c04 0503")),
	})
	down := u.WaitDown("p7", report.MTUMismatch)
	mentions(t, down.Reason, 1500, 1514)
	equal(t, "their description", down.Remote.Description, "theirs")
	u.Run("pw set p7 --ignore-mtu")
	v.expectStatus(0)
	u.WaitUp("p7")

	const frameRelay = 1
	v.withdraw(theirs, 0)
	theirs.FEC.Type = frameRelay
	v.send(theirs)
	v.expectStatus(pw.NotForwarding)
	mentions(t, u.WaitDown("p7", report.TypeMismatch).Reason, "frame-relay", "ethernet, ethernet-tagged and ip")
	refuses(t, "a type that cannot be ended", u.Try("pw set p7 --type hdlc --request-vlan=false"), 1, "ethernet, ethernet-tagged or ip")
	v.expectNothing()
}

func TestVendorControlWord(t *testing.T) {
	u, _, v := vendorAtEdge(t, pw.Capabilities{})
	upWith := func(controlWord bool) {
		t.Helper()
		p := u.WaitUp("p7")
		equal(t, "the control word at both ends", []bool{p.Local.ControlWord, p.Remote.ControlWord}, []bool{controlWord, controlWord})
		v.expectNothing()
	}
	offered := func(controlWord bool) pw.Message {
		t.Helper()
		m := v.expect(pw.KindMapping, 0)
		equal(t, "our C-bit", m.FEC.ControlWord, controlWord)
		return m
	}
	on := ldptest.Mapping(7, 700)
	off := withoutControlWord(on)

	// We offer it, and the peer declines.
	first := v.addPWid(u, 7)
	v.send(off)
	equal(t, "the label withdrawn", v.expectWithdraw(pw.WrongCBit).Label, first.Label)
	ours := offered(false)
	upWith(false)

	// The peer renegotiates.
	v.withdraw(off, 0)
	v.send(regarding(ours, pw.KindRelease, 0), requestFor(on.FEC, 11))
	equal(t, "the Request that is answered", offered(true).Request, 11)
	v.send(on)
	upWith(true)

	// We decline, and the peer withdraws with draft-martini's code.
	u.Run("pw set p7 --control-word off")
	v.expectWithdraw(0)
	offered(false)
	mentions(t, u.WaitDown("p7", report.ControlWordMismatch).Reason, "local off, remote on")
	v.withdraw(on, 0x20000002)
	u.WaitDown("p7", report.Waiting)
	v.send(off)
	upWith(false)

	// We renegotiate.
	u.Run("pw set p7 --control-word on")
	v.expectWithdraw(0)
	equal(t, "the label released", v.expect(pw.KindRelease, 0).Label, off.Label)
	on.Request = v.expect(pw.KindRequest, 0).Request
	v.send(on)
	offered(true)
	upWith(true)

	// If the peer later requires it, without renegotiating, we turn it on.
	on.Request = 0
	v.send(off)
	v.expectWithdraw(pw.WrongCBit)
	offered(false)
	v.send(on)
	v.expectWithdraw(0)
	ours = offered(true)
	upWith(true)

	v.send(regarding(ours, pw.KindRelease, 0x20000001))
	mentions(t, u.WaitDown("p7", report.Refused).Reason, "illegal C-bit")
}

func TestVendorWithoutTheStatusTLV(t *testing.T) {
	u, ce, v := vendorAtEdge(t, pw.Capabilities{})
	v.addPWid(u, 7)
	theirs := withoutStatus(ldptest.Mapping(7, 700))
	v.send(theirs)
	u.WaitUp("p7")

	v.l.Must(ce.SetUp(lab.CustomerInterface, false))
	v.expectWithdraw(0)
	u.WaitDown("p7", report.AttachmentDown)
	v.l.Must(ce.SetUp(lab.CustomerInterface, true))
	v.expect(pw.KindMapping, 0)
	u.WaitUp("p7")

	v.withdraw(theirs, 0)
	u.WaitDown("p7", report.RemoteFault)
	v.send(theirs)
	u.WaitUp("p7")
	equal(t, "the status TLV when it is turned off", v.addPWid(u, 8, "--status-tlv off").HasStatus, false)
	v.expectNothing()
}

func TestVendorWildcards(t *testing.T) {
	restart := pw.Restart{Capable: true, Reconnect: time.Minute}
	u, ce, v := vendorAtEdge(t, pw.Capabilities{TypedWildcard: true, EndOfLIB: true, Restart: restart})
	for _, form := range []pw.Form{pw.PWid, pw.Generalized} {
		equal(t, "End-of-LIB", v.expect(pw.KindNotification, pw.EndOfLIB).FEC, pw.FEC{Form: form, Scope: pw.ByType, Type: pw.AnyType})
	}
	names := []string{"p1", "p2", "p3", "p4", "p5"}
	theirs := []pw.Message{
		ldptest.Mapping(1, 101), ldptest.Mapping(2, 102), ldptest.Mapping(3, 103), namedMapping("far-4", "our-4", 104), namedMapping("far-5", "our-5", 105),
	}
	var group pw.GroupID
	for i := range theirs {
		theirs[i].FEC.Group = []pw.GroupID{8, 8, 9, 8, 9}[i]
		if id := i + 1; theirs[i].FEC.Form == pw.PWid {
			group = v.addPWid(u, pw.ID(id)).FEC.Group
		} else {
			u.Run("pw add", names[i], "--signaling aii --interface ce --vlan", id, "--remote", v.ID, fmt.Sprintf("--saii our-%d --taii far-%[1]d", id))
			v.expect(pw.KindMapping, 0)
		}
	}
	// only waits for the pseudowires marked "+" to be up, and the others down.
	only := func(marks string) {
		t.Helper()
		v.expectNothing()
		for i, name := range names {
			if marks[i] == '+' {
				u.WaitUp(name)
			} else {
				u.WaitDown(name, report.RemoteFault, report.Waiting)
			}
		}
	}
	byGroup := func(form pw.Form, group pw.GroupID) pw.FEC {
		return pw.FEC{Form: form, Scope: pw.ByGroup, Type: pw.Ethernet, Group: group}
	}
	byType := func(form pw.Form, typ pw.Type) pw.FEC { return pw.FEC{Form: form, Scope: pw.ByType, Type: typ} }

	for _, c := range []struct {
		fec   pw.FEC
		marks string
	}{
		{byGroup(pw.PWid, 8), "--+++"},
		{byGroup(pw.Generalized, 9), "++++-"},
		{byType(pw.PWid, pw.Ethernet), "---++"},
		{byType(pw.PWid, pw.IP), "+++++"},
		{byType(pw.Generalized, pw.AnyType), "+++--"},
		{pw.FEC{Form: pw.Wildcard}, "-----"},
	} {
		v.send(theirs...)
		only("+++++")
		v.send(statusFor(c.fec, pw.ACFault))
		only(c.marks)
		v.send(statusFor(c.fec, 0))
		only("+++++")
		v.withdraw(pw.Message{Mapping: pw.Mapping{FEC: c.fec}}, 0)
		only(c.marks)
	}

	v.send(theirs...)
	v.send(requestFor(byType(pw.PWid, pw.AnyType), 21))
	for range 3 {
		equal(t, "the Request that is answered", v.expect(pw.KindMapping, 0).Request, 21)
	}
	v.expect(pw.KindNotification, pw.EndOfLIB)
	only("+++++")

	for _, status := range []pw.Status{pw.ACFault, 0} {
		v.l.Must(ce.SetUp(lab.CustomerInterface, status == 0))
		equal(t, "the port's FEC 128 wildcard", v.expectStatus(status).FEC, byGroup(pw.PWid, group))
		equal(t, "the port's FEC 129 wildcard", v.expectStatus(status).FEC, byGroup(pw.Generalized, group))
		v.expectNothing()
	}
}

// A router may advertise only once, so its Mapping is kept until the pseudowire is provisioned.
func TestVendorUnknownTarget(t *testing.T) {
	u, _, v := vendorAtEdge(t, pw.Capabilities{})
	theirs := namedMapping("there", "here-1", 700)
	v.send(theirs)
	shows := func(command, text string) {
		t.Helper()
		u.Lab().Wait(command+" to say "+text, func() error {
			if out := strings.Join(strings.Fields(u.Run(command)), " "); !strings.Contains(out, text) {
				return errors.New(out)
			}
			return nil
		})
	}
	shows("peer show "+v.ID.String(), "saii=there taii=here-1 700 retained")

	u.Run("pw add p --signaling aii --interface ce --saii here-2 --taii there --remote", v.ID)
	v.expect(pw.KindMapping, 0)
	shows("pw show p", "needs saii here-1 here, not here-2")
	u.Run("pw set p --saii here-1")
	v.expect(pw.KindWithdraw, 0)
	ours := v.expect(pw.KindMapping, 0)
	equal(t, "our identifiers", ours.FEC.AI, theirs.FEC.AI.Swapped())
	equal(t, "the label that we send with", u.WaitUp("p").Remote.Label, 700)

	// Vendors differ on whether a Request carries the sender's or the receiver's view of the identifiers.
	for _, fec := range []pw.FEC{ours.FEC, theirs.FEC} {
		v.send(requestFor(fec, 31))
		equal(t, "the label in the answer", v.expect(pw.KindMapping, 0).Label, ours.Label)
	}
	v.expectNothing()
}

// A peer may release a Mapping that it has no use for yet, and never ask for it again.
func TestVendorReleasesWhatItDoesNotKnow(t *testing.T) {
	u, _, v := vendorAtEdge(t, pw.Capabilities{})
	v.send(regarding(v.addPWid(u, 7), pw.KindRelease, 0))
	u.WaitDown("p7", report.Refused)
	v.send(ldptest.Mapping(7, 700))
	ours := v.expect(pw.KindMapping, 0)
	equal(t, "our label", u.WaitUp("p7").Local.Label, ours.Label)
}

// A PE that has kept nothing must say so, or its peers go on sending with labels that it allocates again (RFC 3478 §3.1).
func TestRecoveryTime(t *testing.T) {
	u, _, v := vendorAtEdge(t, pw.Capabilities{})
	recovers := func() bool { return v.conn.Remote.Capabilities.Restart.Recovery > 0 }
	equal(t, "recovery on a new PE", recovers(), false)
	label := v.addPWid(u, 7).Label
	for what, interrupt := range map[string]func(){"a lost session": func() { v.conn.Close() }, "a restart": u.Restart} {
		interrupt()
		v.open(u)
		equal(t, "recovery after "+what, recovers(), true)
		equal(t, "the label after "+what, v.expect(pw.KindMapping, 0).Label, label)
	}
}

func TestOnlyChangesAreSignalled(t *testing.T) {
	u, ce, v := vendorAtEdge(t, pw.Capabilities{})
	v.addPWid(u, 7)
	bystander := v.addPWid(u, 8)
	v.send(ldptest.Mapping(7, 700), ldptest.Mapping(8, 800))
	for _, local := range []string{"--vlan 70", "--ignore-mtu", "--sequencing", "--mtu 1500", "--mtu=", "--control-word on"} {
		u.Run("pw set p7", local)
		v.expectNothing()
	}
	u.Run("peer set", v.ID, "--description far")
	u.Run("apply --prune -f", v.l.File("same.yaml", u.Run("export")))
	v.expectNothing()

	label := u.Pseudowire("p7").Local.Label
	u.Run("pw set p7 --description new")
	described := v.expect(pw.KindMapping, 0)
	equal(t, "the description", described.Params.Get(pw.ParamDescription), "new")
	equal(t, "the label", described.Label, label)

	u.Run("pw disable p7")
	equal(t, "what is withdrawn", v.expectWithdraw(0).FEC.ID, 7)
	equal(t, "state", u.Pseudowire("p7").State, report.Disabled)
	v.send(requestFor(ldptest.Mapping(7, 0).FEC, 41))
	equal(t, "the Request that is declined", v.expect(pw.KindNotification, pw.NoRoute).Request, 41)
	u.Run("pw enable p7")
	v.expect(pw.KindMapping, 0)
	u.WaitUp("p7")

	u.Run("pw set p8 --mtu 1500")
	ce.SetCircuitMTU(9000)
	equal(t, "what is withdrawn", v.expectWithdraw(0).FEC.ID, 7)
	equal(t, "the interface's new MTU", v.expect(pw.KindMapping, 0).Params.Uint16(pw.ParamMTU), 9000)
	v.expectNothing()
	equal(t, "the other pseudowire's label", u.WaitUp("p8").Local.Label, bystander.Label)
}
