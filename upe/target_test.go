package upe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

// arrives has a peer send a forward Mapping from high.
func arrives(peer pw.RouterID, changes ...rig.Change) rig.Step {
	return rig.Maps(peer, rig.Forward(high, self, peer), changes...)
}

var (
	targetAdded    = put(config.Pseudowire{Remote: high, ID: 1})
	gathered       = rig.Wait(gatherTime)
	targetAnswered = targetAdded.Then(arrives(a), gathered)
	targetUp       = targetAnswered.Then(rig.Notifies(a, 0))
)

func TestTargetChoice(t *testing.T) {
	const answer = "to .1 Mapping path label=16 via=.20,.1,.10 priority=2"
	const unconfirmed = "target, down installing at .20, sends on 101"
	longer := rig.Maps(b, rig.Forward(high, self, low, b))
	withRunnerUp := targetAdded.Then(longer, arrives(a), gathered)
	run(t, []rig.Row{{
		Name:  "it gathers forward Mappings before it answers",
		Start: targetAdded, Input: arrives(a).Then(rig.Wait(gatherTime - 1)),
		End: "target, down installing at .20",
	}, {
		Name:  "it answers the one with the fewest hops",
		Start: targetAdded.Then(longer, arrives(a)), Input: gathered,
		End:  unconfirmed,
		Sent: answer,
	}, {
		Name:  "it answers a source that is its peer at once",
		Start: put(config.Pseudowire{Remote: a, ID: 1, Role: config.Passive}), Input: rig.Maps(a, rig.Forward(a, self)),
		End:  "target, down installing at .1, sends on 101",
		Sent: "to .1 Mapping path label=16 via=.1,.10 priority=2",
	}, {
		Name:  "a forward Mapping is retained until its pseudowire is added",
		Start: arrives(a), Input: targetAdded.Then(do(func(u *tested) { u.table.OfferRetained() }), gathered),
		End:  unconfirmed,
		Sent: answer,
	}, {
		Name:  "the source's confirmation brings it up, and releases the runner-up",
		Start: withRunnerUp, Input: rig.Notifies(a, 0),
		End:  "target, up, sends on 101",
		Sent: "to .2 Release instance label=201 (not selected) at .10",
	}, {
		Name:  "it waits for the confirmation only for a time",
		Start: withRunnerUp, Input: rig.Wait(confirmTime),
		End:  "target, up, sends on 101",
		Sent: "to .2 Release instance label=201 (not selected) at .10",
	}, {
		Name:  "the runner-up is answered if the first choice is released",
		Start: withRunnerUp, Input: rig.Releases(a, pw.NoBandwidth),
		End:  "target, down installing at .20, sends on 201",
		Sent: "to .1 Release instance label=101 (not enough bandwidth) at .1; to .2 Mapping path label=17 via=.20,.7,.2,.10 priority=2",
	}, {
		Name:  "a new attempt keeps to the old way, and the traffic waits for its confirmation",
		Start: targetUp.Then(arrives(b, rig.Attempt(2)), rig.Wait(lateMappingTime-1)), Input: arrives(a, rig.Attempt(2)),
		End:  "target, up, sends on 101",
		Sent: "to .1 Mapping path label=17 via=.20,.1,.10 priority=3 (standby)",
	}, {
		Name:  "a later attempt supersedes a Mapping that is not answered yet",
		Start: targetAdded.Then(arrives(b), arrives(a, rig.Attempt(2))), Input: gathered,
		End:  unconfirmed,
		Sent: answer + "; to .2 Release instance label=201 (not selected) at .10",
	}, {
		Name:  "a new MTU changes the reverse Mapping in place",
		Start: targetUp, Input: put(config.Pseudowire{Remote: high, ID: 1, MTU: 9000, IgnoreMTU: true}),
		End:  "target, up, sends on 101",
		Sent: answer,
	}, {
		Name:  "a disabled pseudowire does not answer",
		Start: put(config.Pseudowire{Remote: high, ID: 1, Disabled: true}), Input: arrives(a).Then(gathered),
		End: "target, disabled",
	}, {
		Name:  "the path that it replaces is released once it has drained",
		Start: targetUp.Then(arrives(a, rig.Attempt(2)), gathered, rig.Notifies(a, 0), rig.Wait(drainTime-1)), Input: rig.Wait(1),
		End:  "target, up, sends on 102",
		Sent: "to .1 Release instance label=101 (not selected) at .10",
	}})
}

func TestTargetRefusals(t *testing.T) {
	refused := func(name string, start, input rig.Step, code pw.Code, end string) rig.Row {
		sent := "to .1 Release instance label=101 (" + code.String() + ") at .10"
		return rig.Row{Name: name, Start: start, Input: input, End: "target, down " + end, Sent: sent}
	}
	run(t, []rig.Row{
		refused("we are in the Path Vector", targetAdded, rig.Maps(a, rig.Forward(high, self, self, a)), pw.PWLoopDetected, "waiting at .20"),
		refused("no tunnel back", targetAdded.Then(rig.TunnelFails(a)), arrives(a), pw.NoResources, "no-tunnel at .10"),
		refused("no bandwidth back", targetAdded.Then(rig.Limit(a, 5)), arrives(a, rig.Bandwidth(1, 6)), pw.NoBandwidth, "waiting at .20"),
	})
}

func TestTargetControlWord(t *testing.T) {
	const declined = "to .1 Mapping path label=16 C=0 via=.20,.1,.10 priority=2"
	off := put(config.Pseudowire{Remote: high, ID: 1, ControlWord: config.Off})
	run(t, []rig.Row{{
		Name:  "we may decline it",
		Start: off.Then(arrives(a)), Input: gathered.Then(rig.Notifies(a, 0)),
		End:  "target, up, sends on 101, no control word",
		Sent: declined,
	}, {
		Name:  "we do not demand it",
		Start: targetAdded.Then(arrives(a, rig.NoControlWord)), Input: gathered.Then(rig.Notifies(a, 0)),
		End:  "target, up, sends on 101, no control word",
		Sent: declined,
	}, {
		Name:  "to change it we ask for a new attempt, and keep asking",
		Start: targetUp, Input: off.Then(rig.Wait(signalAgainInterval)),
		End:  "target, up, sends on 101",
		Sent: "to .1 Notification path (signal again); to .1 Notification path (signal again)",
	}})
}

func TestTargetBackup(t *testing.T) {
	const toBackup = "to .2 Notification path priority=3 (forwarding); to .1 Notification path priority=2 (standby)"
	added := put(config.Pseudowire{Remote: high, ID: 1, Backup: config.DisjointBackup, Revert: config.Duration(time.Minute)})
	via := func(switches ...pw.RouterID) rig.Step {
		return rig.Maps(switches[len(switches)-1], rig.Forward(high, self, switches...))
	}
	protected := added.Then(arrives(a), arrives(b), gathered, rig.Notifies(a, 0), rig.Notifies(b, pw.Standby))
	repaired := protected.Then(rig.Notifies(a, pw.PSNReceiveFault), rig.Notifies(b, 0), rig.Notifies(a, pw.Standby))
	run(t, []rig.Row{{
		Name:  "it answers a disjoint pair, although that leaves out the shortest way",
		Start: added.Then(via(low, c), via(low, self+1, a), via(c, self+2, b)), Input: gathered,
		End:  "target, down installing at .20, sends on 101",
		Sent: "to .1 Mapping path label=16 via=.20,.7,.11,.1,.10 priority=2; to .2 Mapping path label=17 via=.20,.3,.12,.2,.10 priority=1 (standby)",
	}, {
		Name:  "it releases a way that shares an S-PE with the primary",
		Start: added.Then(via(low, a), via(low, b), gathered, rig.Notifies(a, 0)), Input: rig.Wait(lateMappingTime),
		End:  "target, up, sends on 101",
		Sent: "to .2 Release instance label=201 (not disjoint) at .10",
	}, {
		Name:  "a fault moves us, and the priority follows",
		Start: protected, Input: rig.Notifies(a, pw.PSNReceiveFault),
		End:  "target, up, sends on 201",
		Sent: toBackup,
	}, {
		Name:  "a repair does not move us back before the revert time",
		Start: repaired, Input: rig.Wait(time.Minute - 1),
		End: "target, up, sends on 201",
	}, {
		Name:  "we revert after that time",
		Start: repaired, Input: rig.Wait(time.Minute),
		End:  "target, up, sends on 101",
		Sent: "to .1 Notification path priority=4 (forwarding); to .2 Notification path priority=3 (standby)",
	}, {
		Name:  "we grant the source's switchover, and do not revert it",
		Start: protected, Input: rig.Notifies(b, pw.Standby|pw.RequestSwitchover).Then(rig.Wait(time.Hour)),
		End:  "target, up, sends on 201",
		Sent: toBackup,
	}, {
		Name:  "our own switchover needs no grant",
		Start: protected, Input: switchover,
		End:  "target, up, sends on 201",
		Sent: toBackup,
	}})
}
