package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func pwid(peer pw.RouterID, id pw.ID) string { return fmt.Sprintf("%v:%d", peer, id) }

func waitSwitch(s *lab.PE, name string, state report.State, cause report.Cause) (found report.Switch) {
	s.WaitSwitches(fmt.Sprint(name, " to be ", state, " ", cause), func(all []report.Switch) bool {
		return slices.ContainsFunc(all, func(x report.Switch) bool {
			found = x
			return x.Name == name && x.State == state && x.Cause == cause
		})
	})
	return found
}

// joined brings up the switch x between a's PW ID 1 and b's PW ID 2, and returns what a was sent.
func joined(s *lab.PE, a, b *vendor, fromA, fromB pw.Message) (toA pw.Message) {
	a.t.Helper()
	s.Run("switch add x", pwid(a.ID, 1), pwid(b.ID, 2))
	a.send(fromA)
	b.expect(pw.KindMapping, 0)
	b.send(fromB)
	toA = a.expect(pw.KindMapping, 0)
	waitSwitch(s, "x", report.Up, "")
	return toA
}

func TestSwitchRelaysMappings(t *testing.T) {
	s, a, b := vendorsAcross(t)
	s.Run("switch add x", pwid(a.ID, 1), b.ID.String()+"/saii=near-b/taii=far-b")
	b.expect(pw.KindRequest, 0) // its Mapping may have been released as unknown
	a.expectNothing()
	b.expectNothing()

	earlier := pw.SwitchPoints("").With(pw.SwitchPoint{ID: 9, Address: a.ID, Previous: lab.ID(77)})
	fromA := ldptest.Mapping(1, 100)
	fromA.FEC.Group, fromA.SwitchPoints = 5, earlier
	fromA.Params = pw.Params(ldptest.Hex("0104 05ea  7e05 010203  0c04 07ff"))
	a.send(fromA)
	fromB := namedMapping("far-b", "near-b", 200)
	atB := b.expect(pw.KindMapping, 0).Mapping
	equal(t, "a's Mapping at b", atB, pw.Mapping{
		FEC:   pw.FEC{Form: pw.Generalized, ControlWord: true, Type: pw.Ethernet, AI: fromB.FEC.AI.Swapped()},
		Label: s.Switches()[0].Segments[1].Local.Label, HasStatus: true,
		Params:       pw.Params(ldptest.Hex("0104 05ea  7e05 010203  0c04 0517")),
		SwitchPoints: earlier.With(pw.SwitchPoint{ID: 1, Address: s.ID}),
	})
	a.expectNothing()
	b.send(fromB)
	atA := a.expect(pw.KindMapping, 0).Mapping
	equal(t, "b's Mapping at a", atA, pw.Mapping{
		FEC: ldptest.Mapping(1, 0).FEC, Label: s.Switches()[0].Segments[0].Local.Label, HasStatus: true, Params: fromB.Params,
		SwitchPoints: pw.SwitchPoints("").With(pw.SwitchPoint{AI: fromB.FEC.AI, Address: s.ID, Previous: b.ID}),
	})
	waitSwitch(s, "x", report.Up, "")

	a.withdraw(fromA, 0)
	b.expectWithdraw(0)
	fromA.SwitchPoints = earlier.With(pw.SwitchPoint{Address: s.ID})
	a.send(fromA)
	a.expect(pw.KindRelease, pw.PWLoopDetected)
	mentions(t, waitSwitch(s, "x", report.Down, report.Refused).Reason, "loop")
	b.expectNothing()
}

func TestSwitchTakesEveryType(t *testing.T) {
	s, a, b := vendorsAcross(t)
	const lastType = 0x19
	needControlWord := []pw.Type{0x01, 0x02, 0x0C, 0x0D, 0x0E, 0x10, 0x11, 0x12, 0x13, 0x14, 0x15, 0x16, 0x17, 0x18, 0x19}
	file := "switches:\n"
	for id := pw.ID(1); id <= lastType; id++ {
		file += fmt.Sprintf("- {name: x%d, segments: [%q, %q]}\n", id, pwid(a.ID, id), pwid(b.ID, id))
	}
	s.Run("apply -f", a.l.File("types.yaml", file))
	for typ := pw.Type(1); typ <= lastType; typ++ {
		m := withoutControlWord(ldptest.Mapping(pw.ID(typ), 100+pw.Label(typ)))
		m.FEC.Type = typ
		if slices.Contains(needControlWord, typ) {
			a.send(m)
			a.expect(pw.KindRelease, pw.IllegalCBit)
			m.FEC.ControlWord = true
		}
		a.send(m)
		equal(t, "the FEC at b", b.expect(pw.KindMapping, 0).FEC, m.FEC)
		b.send(m)
		equal(t, "the FEC at a", a.expect(pw.KindMapping, 0).FEC, m.FEC)
	}
	s.WaitStatus("every type up", func(status report.Status) bool { return status.Switched.Up == lastType })

	tagged := withoutControlWord(ldptest.Mapping(5, 105))
	b.withdraw(tagged, 0)
	a.expectWithdraw(0)
	tagged.FEC.Type = pw.EthernetTagged
	b.send(tagged)
	equal(t, "a type that differs is relayed as it is", a.expect(pw.KindMapping, 0).FEC.Type, pw.EthernetTagged)
	mentions(t, waitSwitch(s, "x5", report.Down, report.TypeMismatch).Reason, "has ethernet,", "has ethernet-tagged")
}

func TestSwitchMergesStatus(t *testing.T) {
	s, a, b := vendorsAcross(t)
	fromA := ldptest.Mapping(1, 100)
	joined(s, a, b, fromA, ldptest.Mapping(2, 200))

	a.send(statusFor(fromA.FEC, pw.ACReceiveFault|pw.Standby))
	relayed := b.expectStatus(pw.ACReceiveFault | pw.Standby)
	equal(t, "its PW ID", relayed.FEC.ID, 2)
	equal(t, "the SP-PE TLV on the far end's status", relayed.SwitchPoints, "")

	s.Run("peer set", a.ID, "--via 192.0.2.254") // no route leads there
	a.expectStatus(pw.PSNTransmitFault)
	equal(t, "who reports the tunnel", b.expectStatus(pw.ACReceiveFault|pw.Standby|pw.PSNReceiveFault).SwitchPoints.Last().Address, s.ID)
	a.send(statusFor(fromA.FEC, 0))
	b.expectStatus(pw.PSNReceiveFault)
	a.send(statusFor(fromA.FEC, pw.ACTransmitFault))
	b.expectStatus(pw.PSNReceiveFault | pw.ACTransmitFault)
	s.Run("peer set", a.ID, "--via=")
	a.expectStatus(0)
	b.expectStatus(pw.ACTransmitFault)

	a.send(statusFor(pw.FEC{Form: pw.PWid, Scope: pw.ByGroup, Type: pw.Ethernet}, 0))
	equal(t, "a wildcard is relayed for each pseudowire", b.expectStatus(0).FEC.ID, 2)
	a.expectNothing()
	b.expectNothing()
}

func TestSwitchBridgesToTheWithdrawMethod(t *testing.T) {
	s, a, b := vendorsAcross(t)
	fromA, fromB := ldptest.Mapping(1, 100), withoutStatus(ldptest.Mapping(2, 200))
	joined(s, a, b, fromA, fromB)

	a.send(statusFor(fromA.FEC, pw.ACFault))
	b.expectWithdraw(0)
	b.expectNothing()
	a.expectNothing()
	a.send(statusFor(fromA.FEC, 0))
	b.expect(pw.KindMapping, 0)
	waitSwitch(s, "x", report.Up, "")

	b.withdraw(fromB, 0)
	a.expectWithdraw(0)
	waitSwitch(s, "x", report.Down, report.RemoteFault)
	b.send(fromB)
	a.expect(pw.KindMapping, 0)
	waitSwitch(s, "x", report.Up, "")
	b.expectNothing()
}

// The steps are those of RFC 6723 §4.1, sent at once so that their order has to be kept.
func TestSwitchPassesRenegotiationThrough(t *testing.T) {
	s, a, b := vendorsAcross(t)
	fromA, fromB := ldptest.Mapping(1, 100), ldptest.Mapping(2, 200)
	toA := joined(s, a, b, withoutControlWord(fromA), withoutControlWord(fromB))

	a.send(regarding(withoutControlWord(fromA), pw.KindWithdraw, 0), regarding(toA, pw.KindRelease, 0), requestFor(fromA.FEC, 51))
	a.expect(pw.KindRelease, 0)
	b.expectWithdraw(0)
	equal(t, "the label released at b", b.expect(pw.KindRelease, 0).Label, fromB.Label)
	fromB.Request = b.expect(pw.KindRequest, 0).Request
	b.send(fromB)
	answer := a.expect(pw.KindMapping, 0)
	equal(t, "the Request that is answered", answer.Request, 51)
	equal(t, "its C-bit", answer.FEC.ControlWord, true)
	a.send(fromA)
	equal(t, "the C-bit at b", b.expect(pw.KindMapping, 0).FEC.ControlWord, true)
	waitSwitch(s, "x", report.Up, "")

	// A Request that the other side leaves unanswered is declined.
	b.withdraw(fromB, pw.WrongCBit)
	a.expectWithdraw(pw.WrongCBit)
	a.send(requestFor(fromA.FEC, 52))
	b.expect(pw.KindRequest, 0)
	equal(t, "the Request that is declined", a.expect(pw.KindNotification, pw.NoRoute).Request, 52)
}

func TestSwitchSignalsOnlyChanges(t *testing.T) {
	s, a, b := vendorsAcross(t)
	joined(s, a, b, ldptest.Mapping(1, 100), ldptest.Mapping(2, 200))
	both := func(f func(*vendor)) {
		f(a)
		f(b)
	}
	s.Run("switch disable x")
	both(func(v *vendor) { v.expectWithdraw(0) })
	waitSwitch(s, "x", report.Disabled, report.AdminDown)
	equal(t, "entries while disabled", len(inspect.Bindings(s)), 0)
	s.Run("switch enable x")
	both(func(v *vendor) { v.expect(pw.KindMapping, 0) })
	before := waitSwitch(s, "x", report.Up, "")

	s.Run("apply --prune -f", a.l.File("same.yaml", s.Run("export")))
	both((*vendor).expectNothing)

	b.send(ldptest.Mapping(3, 300))
	b.expectNothing()
	s.Run("apply -f", a.l.File("moved.yaml", fmt.Sprintf("switches: [{name: x, segments: [%q, %q]}]", pwid(a.ID, 1), pwid(b.ID, 3))))
	equal(t, "what is withdrawn", b.expectWithdraw(0).FEC.ID, 2)
	equal(t, "what is advertised", b.expect(pw.KindMapping, 0).FEC.ID, 3)
	updated := a.expect(pw.KindMapping, 0)
	equal(t, "the label of the segment that stays", updated.Label, before.Segments[0].Local.Label)
	equal(t, "the PW ID in its SP-PE TLV", updated.SwitchPoints.Last().ID, 3)

	s.Run("switch delete x")
	both(func(v *vendor) { v.expectWithdraw(0) })
	both((*vendor).expectNothing)
}

func TestSwitchByAIIRoutes(t *testing.T) {
	s, a, b := vendorsAcross(t)
	c := newVendor(t, a.l, s, "c", lab.ID(4), pw.Capabilities{})
	s.Run("route add 65002:198.51.100.64/26 --via", b.ID)
	s.Run("route add 65001:198.51.100.128/26 --via", b.ID)
	between := func(source, target pw.AII) pw.Message {
		m := namedMapping("", "", 100)
		m.FEC.AI = pw.NewAI("", source.Identifier(), target.Identifier())
		return m
	}
	source, target := pw.AII{GlobalID: lab.West, Prefix: lab.ID(130), ACID: 1}, pw.AII{GlobalID: lab.East, Prefix: lab.ID(70), ACID: 1}
	local := pw.AII{GlobalID: s.AS, Prefix: s.ID}
	forward, reverse := between(source, target), between(target, source)
	refused := func(v *vendor, m pw.Message, code pw.Code) {
		t.Helper()
		v.send(m)
		v.expect(pw.KindRelease, code)
	}
	refused(a, between(source, pw.AII{GlobalID: 65003, Prefix: lab.ID(70)}), pw.AIIUnreachable)
	refused(a, between(local, target), pw.PWLoopDetected)
	refused(b, forward, pw.PWLoopDetected) // the route leads back to the sender
	a.send(between(source, local))
	a.expectNothing()
	equal(t, "Mappings retained for an unknown AC ID", s.Peer(a.ID).Retained, 1)

	a.send(forward)
	onward := b.expect(pw.KindMapping, 0)
	equal(t, "the FEC at b", onward.FEC, forward.FEC)
	equal(t, "the S-PE's address", onward.SwitchPoints.Last().L2, local)
	refused(c, forward, pw.PWLoopDetected)
	refused(c, reverse, pw.PWLoopDetected)
	b.send(reverse)
	equal(t, "the FEC at a, to which no route leads", a.expect(pw.KindMapping, 0).FEC, reverse.FEC)

	b.send(regarding(onward, pw.KindRelease, pw.NoBandwidth))
	a.expectWithdraw(pw.NoBandwidth)
	a.expect(pw.KindRelease, pw.NoBandwidth)
	b.expect(pw.KindRelease, pw.NoBandwidth)
	s.WaitStatus("no cross-connect", func(status report.Status) bool { return status.Switched.Total == 0 })
}

func TestSwitchRelaysMACAddressWithdraw(t *testing.T) {
	s, a, b := vendorsAcross(t)
	fromA := ldptest.Mapping(1, 100)
	joined(s, a, b, fromA, ldptest.Mapping(2, 200))
	macs := &pw.MACList{Addresses: string(ldptest.Hex("020000000001 020000000002"))}
	a.send(pw.Message{Kind: pw.KindMACWithdraw, Mapping: pw.Mapping{FEC: fromA.FEC}, MACs: macs})
	atB := b.expect(pw.KindMACWithdraw, 0)
	equal(t, "the PW ID at b", atB.FEC.ID, 2)
	equal(t, "the addresses at b", atB.MACs, macs)
}
