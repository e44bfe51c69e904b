package upe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

const everyVCCV = pw.CCControlWord | pw.CCTTLExpiry | pw.CVLSPPing | pw.CVBFDOverUDP | pw.CVBFDRaw

func offersVCCV(bits uint16) rig.Change {
	return func(m *pw.Mapping) { m.Params = m.Params.Without(pw.ParamVCCV).WithUint16(pw.ParamVCCV, bits) }
}

func bfdFinds(in, out pw.Label, verdict pw.Verdict) rig.Step {
	return do(func(u *tested) {
		u.SetVCCVVerdict(pw.VCCVVerdict{ID: pw.VCCVSessionID{In: in, Out: out}, Verdict: verdict})
	})
}

func TestVCCVBFD(t *testing.T) {
	const interval = config.Duration(100 * time.Millisecond)
	added := put(config.Pseudowire{Signaling: config.PWid, Remote: a, ID: 1, VCCVBFD: interval})
	agreed := added.Then(rig.Maps(a, rig.PWid(1), offersVCCV(everyVCCV)))
	failed := agreed.Then(bfdFinds(16, 101, pw.Failed))
	behindTwoSPEs := func(m *pw.Mapping) {
		m.SwitchPoints = m.SwitchPoints.With(pw.SwitchPoint{Address: low}).With(pw.SwitchPoint{Address: a})
	}
	redundant := put(config.Pseudowire{Signaling: config.PWid, Remote: a, BackupRemote: b, ID: 1, VCCVBFD: interval}).Then(
		rig.Maps(a, rig.PWid(1), offersVCCV(everyVCCV)), rig.Maps(b, rig.PWid(1), offersVCCV(everyVCCV)))
	static := config.Pseudowire{Signaling: config.Static, Remote: a, LocalLabel: 200, RemoteLabel: 300, VCCVBFD: interval}
	staticAndFar := static
	staticAndFar.ControlWord = config.Off
	staticAndFar.TTL = 3

	run(t, []rig.Row{{
		Name:  "BFD without IP headers is preferred, and the path is unconfirmed until it is up",
		Start: added, Input: rig.Maps(a, rig.PWid(1), offersVCCV(everyVCCV)),
		End: "provisioned, up unconfirmed at .1, sends on 101, BFD 0x10 on 101 with TTL 255",
	}, {
		Name:  "a session that is up confirms the path",
		Start: agreed, Input: bfdFinds(16, 101, pw.Working),
		End: "provisioned, up, sends on 101, BFD 0x10 on 101 with TTL 255",
	}, {
		Name:  "a far end that has only BFD over UDP gets that",
		Start: added, Input: rig.Maps(a, rig.PWid(1), offersVCCV(everyVCCV&^pw.CVBFDRaw)),
		End: "provisioned, up unconfirmed at .1, sends on 101, BFD 0x4 on 101 with TTL 255",
	}, {
		Name:  "a far end that offers no BFD gets none",
		Start: added, Input: rig.Maps(a, rig.PWid(1), offersVCCV(pw.CCControlWord|pw.CVLSPPing)),
		End: "provisioned, up, sends on 101",
	}, {
		Name:  "without the control word the TTL expires at the far end",
		Start: added, Input: rig.Maps(a, rig.PWid(1), offersVCCV(everyVCCV), rig.NoControlWord, behindTwoSPEs),
		End:  "provisioned, up unconfirmed at .1, sends on 101, no control word, BFD 0x4 on 101 with TTL 3",
		Sent: "to .1 Withdraw id 1 label=16 (wrong C-bit); to .1 Mapping id 1 label=17 C=0",
	}, {
		Name:  "a failure is a PSN receive fault, and BFD goes on",
		Start: agreed, Input: bfdFinds(16, 101, pw.Failed),
		End:  "provisioned, down vccv-bfd-down, sends on 101, BFD 0x10 on 101 with TTL 255",
		Sent: "to .1 Notification id 1 (PSN receive fault)",
	}, {
		Name:  "a failure withdraws no label, which BFD needs to recover",
		Start: added.Then(rig.Maps(a, rig.PWid(1), offersVCCV(everyVCCV), rig.NoStatusTLV)), Input: bfdFinds(16, 101, pw.Failed),
		End: "provisioned, down vccv-bfd-down, sends on 101, BFD 0x10 on 101 with TTL 255",
	}, {
		Name:  "a new session that is undecided does not end a failure",
		Start: failed, Input: bfdFinds(16, 101, pw.Undecided),
		End: "provisioned, down vccv-bfd-down, sends on 101, BFD 0x10 on 101 with TTL 255",
	}, {
		Name:  "a far end that stops offering BFD ends a failure",
		Start: failed, Input: rig.Maps(a, rig.PWid(1)),
		End:  "provisioned, up, sends on 102",
		Sent: "to .1 Release id 1 label=101; to .1 Notification id 1 (forwarding)",
	}, {
		Name:  "a failure moves the traffic to the secondary",
		Start: redundant.Then(bfdFinds(17, 201, pw.Working)), Input: bfdFinds(16, 101, pw.Failed),
		End:  "provisioned, up, sends on 201, BFD 0x10 on 101 with TTL 255, BFD 0x10 on 201 with TTL 255",
		Sent: "to .1 Notification id 1 (PSN receive fault, standby); to .2 Notification id 1 (forwarding)",
	}, {
		Name:  "a static pseudowire needs no offer",
		Input: put(static),
		End:   "provisioned, up unconfirmed at .1, sends on 300, BFD 0x10 on 300 with TTL 255",
		Sent:  "to .1 Notification static ethernet label=300 (forwarding)",
	}, {
		Name:  "the operator gives the distance that a static segment hides",
		Input: put(staticAndFar),
		End:   "provisioned, up unconfirmed at .1, sends on 300, no control word, BFD 0x4 on 300 with TTL 3",
		Sent:  "to .1 Notification static ethernet label=300 (forwarding)",
	}})
}

func TestEveryFarEndOnStandby(t *testing.T) {
	bothStandby := put(config.Pseudowire{Signaling: config.PWid, Remote: a, BackupRemote: b, ID: 1}).Then(
		rig.Maps(a, rig.PWid(1)), rig.Maps(b, rig.PWid(1)), rig.Notifies(b, pw.Standby), rig.Notifies(a, pw.Standby))
	run(t, []rig.Row{{
		Name:  "we go on sending while the far ends may be changing over",
		Start: bothStandby, Input: rig.Wait(settleTime - 1),
		End: "provisioned, up, sends on 101",
	}, {
		Name:  "then no pseudowire is active",
		Start: bothStandby, Input: rig.Wait(settleTime),
		End: "provisioned, standby all-standby at .1",
	}, {
		Name:  "after a failure we ask for the other, and go on sending, since the far end may be unable to answer",
		Start: bothStandby.Then(rig.Notifies(a, pw.PSNFault)), Input: rig.Wait(settleTime),
		End:  "provisioned, standby all-standby at .2, sends on 201",
		Sent: "to .2 Notification id 1 (switchover requested)",
	}, {
		Name:  "the first far end to become active is used at once",
		Start: bothStandby.Then(rig.Wait(time.Minute)), Input: rig.Notifies(b, 0),
		End:  "provisioned, up, sends on 201",
		Sent: "to .1 Notification id 1 (standby); to .2 Notification id 1 (forwarding)",
	}})
}

func TestAFirstReleaseOfferKeepsItsLabel(t *testing.T) {
	withVCCV := func(bits uint16) pw.Params {
		return pw.Params("").WithUint16(pw.ParamMTU, 1500).WithUint16(pw.ParamVCCV, bits)
	}
	stored := withVCCV(pw.CCTTLExpiry | pw.CVLSPPing)
	if got := keepVCCVOffer(stored, withVCCV(pw.CCTTLExpiry|pw.CVLSPPing|pw.CVICMPPing)); got != stored {
		t.Errorf("ICMP ping alone changes the offer to %x", got)
	}
	withBFD := withVCCV(pw.CCTTLExpiry | pw.CVLSPPing | pw.CVICMPPing | pw.CVBFDOverUDP)
	if got := keepVCCVOffer(stored, withBFD); got != withBFD {
		t.Errorf("the offer with BFD is %x", got)
	}
}
