package upe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

var (
	pwidAdded = put(config.Pseudowire{Signaling: config.PWid, Remote: a, ID: 1})
	pwidUp    = pwidAdded.Then(rig.Maps(a, rig.PWid(1)))
)

func TestProvisioned(t *testing.T) {
	jumbo := func(m *pw.Mapping) { m.Params = pw.Params("").WithUint16(pw.ParamMTU, 9000) }
	run(t, []rig.Row{{
		Name:  "a new pseudowire advertises",
		Input: pwidAdded,
		End:   "provisioned, down waiting at .1",
		Sent:  "to .1 Mapping id 1 label=16",
	}, {
		Name:  "the peer's Mapping brings it up",
		Start: pwidAdded, Input: rig.Maps(a, rig.PWid(1)),
		End: "provisioned, up, sends on 101",
	}, {
		Name:  "another MTU keeps it down",
		Start: pwidAdded, Input: rig.Maps(a, rig.PWid(1), jumbo),
		End:  "provisioned, down mtu-mismatch at .1",
		Sent: "to .1 Notification id 1 (not forwarding)",
	}, {
		Name:  "another type keeps it down",
		Start: pwidAdded, Input: rig.Maps(a, rig.PWid(1), func(m *pw.Mapping) { m.FEC.Type = pw.IP }),
		End:  "provisioned, down type-mismatch at .1",
		Sent: "to .1 Notification id 1 (not forwarding)",
	}, {
		Name:  "a fault of the port is told in a status",
		Start: pwidUp, Input: portFails,
		End:  "provisioned, down attachment-down at .10, sends on 101",
		Sent: "to .1 Notification id 1 (attachment circuit receive fault, attachment circuit transmit fault)",
	}, {
		Name:  "a fault of the port withdraws the label from a peer without the status TLV",
		Start: pwidAdded.Then(rig.Maps(a, rig.PWid(1), rig.NoStatusTLV)), Input: portFails,
		End:  "provisioned, down attachment-down at .10",
		Sent: "to .1 Withdraw id 1 label=16",
	}, {
		Name:  "it stands by when the far end does",
		Start: pwidUp, Input: rig.Notifies(a, pw.Standby),
		End: "provisioned, standby at .1",
	}, {
		Name:  "it advertises again some time after a Release",
		Start: pwidUp.Then(rig.Releases(a, 0)), Input: rig.Wait(time.Second),
		End:  "provisioned, up, sends on 101",
		Sent: "to .1 Mapping id 1 label=17",
	}, {
		Name:  "disabling withdraws our label",
		Start: pwidUp, Input: put(config.Pseudowire{Signaling: config.PWid, Remote: a, ID: 1, Disabled: true}),
		End:  "provisioned, disabled",
		Sent: "to .1 Withdraw id 1 label=16",
	}, {
		Name:  "a static pseudowire needs no Mapping",
		Input: put(config.Pseudowire{Signaling: config.Static, Remote: a, LocalLabel: 500, RemoteLabel: 600}),
		End:   "provisioned, up, sends on 600",
		Sent:  "to .1 Notification static ethernet label=600 (forwarding)",
	}, {
		Name:  "the peer's Mapping outlasts a deletion",
		Start: pwidUp, Input: deleted.Then(pwidAdded),
		End:  "provisioned, up, sends on 101",
		Sent: "to .1 Withdraw id 1 label=16; to .1 Mapping id 1 label=17",
	}})
}

func TestProvisionedByAII(t *testing.T) {
	const toHigh, fromHigh = "saii=1:.10:1 taii=1:.20:1", "saii=1:.20:1 taii=1:.10:1"
	to := func(farEnd pw.RouterID) rig.Step {
		return rig.AIIRoute(a, b).Then(put(config.Pseudowire{Signaling: config.AII, SAII: rig.AII(self), TAII: rig.AII(farEnd)}))
	}
	passiveUp := to(high).Then(rig.Maps(b, rig.Generalized(high, self)))
	run(t, []rig.Row{{
		Name:  "the end with the higher AII signals first",
		Input: to(low),
		End:   "provisioned, down waiting at .7",
		Sent:  "to .1 Mapping " + toLow + " label=16",
	}, {
		Name:  "a Release leaves its reason in the condition",
		Start: to(low), Input: rig.Releases(a, pw.AIIUnreachable),
		End: "provisioned, down no-route at .1",
	}, {
		Name:  "after a Release it tries the other next hop",
		Start: to(low).Then(rig.Releases(a, pw.AIIUnreachable)), Input: rig.Wait(firstRetry),
		End:  "provisioned, down waiting at .7",
		Sent: "to .2 Mapping " + toLow + " label=17",
	}, {
		Name:  "the active end refuses a Mapping from any other peer",
		Start: to(low), Input: rig.Maps(b, rig.Generalized(low, self)),
		End:  "provisioned, down waiting at .7",
		Sent: "to .2 Release " + fromLow + " label=201 (pseudowire loop detected) at .10",
	}, {
		Name:  "the passive end only answers",
		Input: passiveUp,
		End:   "provisioned, up, sends on 201",
		Sent:  "to .2 Mapping " + toHigh + " label=16",
	}, {
		Name:  "a Withdraw makes the passive end wait again",
		Start: passiveUp, Input: rig.Withdraws(b, 0),
		End:  "provisioned, down waiting at .20",
		Sent: "to .2 Release " + fromHigh + " label=201; to .2 Withdraw " + toHigh + " label=16",
	}})
}

func TestControlWord(t *testing.T) {
	declines := rig.Maps(a, rig.PWid(1), rig.NoControlWord)
	offers := rig.Maps(a, rig.PWid(1))
	off := put(config.Pseudowire{Signaling: config.PWid, Remote: a, ID: 1, ControlWord: config.Off})
	withdrawn := off.Then(declines, pwidAdded)
	requested := withdrawn.Then(rig.Releases(a, 0))
	run(t, []rig.Row{{
		Name:  "we give way to a peer that declines",
		Start: pwidAdded, Input: declines,
		End:  "provisioned, up, sends on 101, no control word",
		Sent: "to .1 Withdraw id 1 label=16 (wrong C-bit); to .1 Mapping id 1 label=17 C=0",
	}, {
		Name:  "if we decline, we wait for the peer to give way",
		Start: off, Input: offers,
		End: "provisioned, down control-word-mismatch at .1",
	}, {
		Name:  "we take it up again only if the peer insists for a time",
		Start: pwidAdded.Then(declines, offers, rig.Wait(renegotiateTime-1)), Input: rig.Wait(1),
		End:  "provisioned, up, sends on 102",
		Sent: "to .1 Withdraw id 1 label=17; to .1 Mapping id 1 label=18",
	}, {
		Name:  "turning it on starts with a Withdraw",
		Start: off.Then(declines), Input: pwidAdded,
		End:  "provisioned awaits a Release, down waiting at .1",
		Sent: "to .1 Withdraw id 1 label=16",
	}, {
		Name:  "the peer's Release is followed by our Release and Request",
		Start: withdrawn, Input: rig.Releases(a, 0),
		End:  "provisioned awaits a Mapping, down waiting at .1",
		Sent: "to .1 Release id 1 label=101; to .1 Request id 1",
	}, {
		Name:  "the peer's new Mapping settles it",
		Start: requested, Input: offers,
		End:  "provisioned, up, sends on 102",
		Sent: "to .1 Mapping id 1 label=17",
	}, {
		Name:  "the peer may decline again",
		Start: requested, Input: declines,
		End:  "provisioned, up, sends on 102, no control word",
		Sent: "to .1 Mapping id 1 label=17 C=0",
	}, {
		Name:  "each step goes ahead if the peer is silent",
		Start: withdrawn, Input: rig.Wait(2 * renegotiateTime),
		End:  "provisioned, down waiting at .1",
		Sent: "to .1 Release id 1 label=101; to .1 Request id 1; to .1 Mapping id 1 label=17",
	}})
}

func TestPrimaryAndSecondary(t *testing.T) {
	const onPrimary, onSecondary = "provisioned, up, sends on 101", "provisioned, up, sends on 201"
	const toPrimary = "to .1 Notification id 1 (forwarding); to .2 Notification id 1 (standby)"
	const toSecondary = "to .1 Notification id 1 (standby); to .2 Notification id 1 (forwarding)"
	added := func(revert time.Duration) rig.Step {
		return put(config.Pseudowire{Signaling: config.PWid, Remote: a, BackupRemote: b, ID: 1, Revert: config.Duration(revert)})
	}
	primary, secondary := rig.Maps(a, rig.PWid(1)), rig.Maps(b, rig.PWid(1))
	up := func(revert time.Duration) rig.Step {
		return added(revert).Then(primary, secondary, rig.Notifies(b, pw.Standby))
	}
	fails := rig.Notifies(a, pw.ACFault)
	farEndOnSecondary := rig.Notifies(b, 0).Then(rig.Notifies(a, pw.Standby))
	farEndOnPrimary := rig.Notifies(a, 0).Then(rig.Notifies(b, pw.Standby))
	run(t, []rig.Row{{
		Name:  "the secondary is advertised as standby",
		Input: added(0),
		End:   "provisioned, down waiting at .1",
		Sent:  "to .1 Mapping id 1 label=16; to .2 Mapping id 1 label=17 (standby)",
	}, {
		Name:  "the secondary serves while the primary has no label",
		Start: added(0), Input: secondary,
		End:  onSecondary,
		Sent: toSecondary,
	}, {
		Name:  "we move to the primary when it first comes up",
		Start: added(0).Then(secondary), Input: primary,
		End:  onPrimary,
		Sent: "to .2 Notification id 1 (standby); to .1 Notification id 1 (forwarding)",
	}, {
		Name:  "a fault of the far attachment circuit moves us",
		Start: up(0), Input: fails,
		End:  onSecondary,
		Sent: toSecondary,
	}, {
		Name:  "a repair does not move us back",
		Start: up(0).Then(fails), Input: farEndOnSecondary.Then(rig.Wait(time.Hour)),
		End: onSecondary,
	}, {
		Name:  "we follow the far end to the secondary only after a time",
		Start: up(0).Then(farEndOnSecondary, rig.Wait(settleTime-1)), Input: rig.Wait(1),
		End:  onSecondary,
		Sent: toSecondary,
	}, {
		Name:  "we follow the far end to the primary at once",
		Start: up(0).Then(fails, farEndOnSecondary), Input: farEndOnPrimary,
		End:  onPrimary,
		Sent: toPrimary,
	}, {
		Name:  "we ask to revert when the primary has been healthy long enough",
		Start: up(time.Minute).Then(fails, farEndOnSecondary, rig.Wait(time.Minute-1)), Input: rig.Wait(1),
		End:  onSecondary,
		Sent: "to .1 Notification id 1 (standby, switchover requested)",
	}, {
		Name:  "a switchover first asks the far end",
		Start: up(0), Input: switchover,
		End:  onPrimary,
		Sent: "to .2 Notification id 1 (standby, switchover requested)",
	}, {
		Name:  "a switchover that is granted moves us at once",
		Start: up(0).Then(switchover), Input: rig.Notifies(b, 0),
		End:  onSecondary,
		Sent: toSecondary,
	}, {
		Name:  "a switchover is not reverted",
		Start: up(time.Minute).Then(switchover), Input: farEndOnSecondary.Then(rig.Wait(time.Hour)),
		End:  onSecondary,
		Sent: toSecondary,
	}, {
		Name:  "a switchover that is not granted expires",
		Start: up(0).Then(switchover), Input: rig.Wait(SwitchoverTime),
		End:  onPrimary,
		Sent: "to .2 Notification id 1 (standby)",
	}, {
		Name:  "we grant the far end's switchover",
		Start: up(0), Input: rig.Notifies(b, pw.Standby|pw.RequestSwitchover),
		End:  onSecondary,
		Sent: toSecondary,
	}, {
		Name:  "there is no switchover to a pseudowire that is down",
		Start: up(0).Then(rig.Notifies(b, pw.NotForwarding)), Input: switchover,
		End: onPrimary + ", pseudowire x: cannot switch over: its other path is down: .2 reports: not forwarding",
	}})
}
