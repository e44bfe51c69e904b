package spe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

// arrives has a peer send a forward Mapping for high.
func arrives(peer pw.RouterID, changes ...rig.Change) rig.Step {
	return rig.Maps(peer, rig.Forward(low, high, peer), changes...)
}

var (
	floodedOnwards  = rig.Route(b).Then(arrives(a))
	floodedTwice    = rig.Route(b, c).Then(arrives(a))
	floodedAnswered = floodedOnwards.Then(rig.Answers(b, 1, 2))
	floodedUp       = floodedAnswered.Then(rig.Notifies(a, 0))
)

func TestFloodedSetUp(t *testing.T) {
	run(t, []rig.Row{{
		Name:  "a forward Mapping goes to every next hop",
		Start: rig.Route(b, c), Input: arrives(a),
		End:  "forwarded, down waiting, 16>101, 17>101",
		Sent: "to .2 Mapping instance label=16 hops=2 ttl=8 via=.7,.1,.10; to .3 Mapping instance label=17 hops=2 ttl=8 via=.7,.1,.10",
	}, {
		Name:  "without a route of its own it waits for the kernel's",
		Input: arrives(a),
		End:   "choosing, down waiting at .10, awaits the route to .20",
	}, {
		Name:  "it follows the kernel's route",
		Start: arrives(a), Input: rig.KernelRoute(high, c),
		End:  "forwarded, down waiting, 16>101",
		Sent: "to .3 Mapping instance label=16 hops=2 ttl=8 via=.7,.1,.10",
	}, {
		Name:  "a reverse Mapping is relayed, and no status is made up for the target",
		Start: floodedOnwards, Input: rig.Answers(b, 1, 2),
		End:  "forwarded, up, 16>101, 17>201",
		Sent: "to .1 Mapping path label=17 via=.7,.1,.10,.2,.20 priority=2",
	}, {
		Name:  "the source's first status confirms it",
		Start: floodedAnswered, Input: rig.Notifies(a, 0),
		End:  "confirmed, up, 16>101, 17>201",
		Sent: "to .2 Notification path (forwarding)",
	}, {
		Name:  "a new priority is relayed",
		Start: floodedUp, Input: rig.Notifies(b, 0, rig.Priority(5)),
		End:  "confirmed, up, 16>101, 17>201",
		Sent: "to .1 Notification path priority=5 (forwarding)",
	}, {
		Name:  "signal again is relayed",
		Start: floodedUp, Input: rig.SignalsAgain(b),
		End:  "confirmed, up, 16>101, 17>201",
		Sent: "to .1 Notification path (signal again)",
	}, {
		Name:  "another S-PE's retry hint goes back along its Path Vector",
		Input: hint(b, pw.KindNotification, pw.SignalAgain, rig.Forward(low, high, a, self)),
		End:   "none",
		Sent:  "to .1 Notification instance via=.7,.1 (signal again)",
	}, {
		Name:  "no retry hint is sent while nothing changes",
		Start: rig.Route().Then(arrives(a)), Input: rig.Wait(time.Hour),
		End: "none",
	}, {
		Name:  "a new route sends a retry hint for a refused Mapping",
		Start: rig.Route().Then(arrives(a)), Input: rerouted.Then(rig.Wait(time.Second)),
		End:  "none",
		Sent: "to .1 Notification instance via=.7,.1 (signal again)",
	}})
}

func TestFloodedRefusals(t *testing.T) {
	refused := func(name string, start, input rig.Step, code pw.Code) rig.Row {
		sent := "to .1 Release instance label=101 (" + code.String() + ") at .10"
		return rig.Row{Name: name, Start: start, Input: input, End: "none", Sent: sent}
	}
	route := rig.Route(b)
	lastHop := func(m *pw.Mapping) { m.MS().TTL = 1 }
	excludesUs := func(m *pw.Mapping) { m.Placement.Exclude = pw.Hops("").With(self) }
	run(t, []rig.Row{
		refused("no transit", route.Then(noTransit), arrives(a), pw.Policy),
		refused("we are in the Path Vector", route, rig.Maps(a, rig.Forward(low, high, self, a)), pw.PWLoopDetected),
		refused("we are in an SP-PE TLV", route, arrives(a, crossed(self)), pw.PWLoopDetected),
		refused("we are excluded", route, arrives(a, excludesUs), pw.NotDisjoint),
		refused("the TTL runs out", route, arrives(a, lastHop), pw.TTLExpired),
		refused("no tunnel back", route.Then(rig.TunnelFails(a)), arrives(a), pw.NoResources),
		refused("no bandwidth back", route.Then(rig.Limit(a, 5)), arrives(a, rig.Bandwidth(1, 6)), pw.NoBandwidth),
		refused("no bandwidth onwards", route.Then(rig.Limit(b, 5)), arrives(a, rig.Bandwidth(6, 1)), pw.NoBandwidth),
		refused("the kernel has no route", arrives(a), rig.KernelRoute(high), pw.AIIUnreachable),
		{
			Name:  "a disjoint backup may not cross the primary's S-PE",
			Start: floodedTwice.Then(rig.Answers(b, 1, 2)), Input: rig.Answers(c, 2, 1, rig.Flags(pw.DisjointWanted)),
			End:  "forwarded, up, 16>101, 18>201",
			Sent: "to .3 Withdraw instance label=17 (not disjoint) at .10",
		},
	})
}

func TestFloodedTearDown(t *testing.T) {
	run(t, []rig.Row{{
		Name:  "a Release from one of two next hops is not relayed",
		Start: floodedTwice, Input: rig.Releases(b, pw.NoBandwidth),
		End: "forwarded, down waiting, 17>101",
	}, {
		Name:  "the last Release is relayed, with the most telling reason",
		Start: floodedTwice.Then(rig.Releases(b, pw.NoBandwidth)), Input: rig.Releases(c, pw.Duplicate),
		End:  "none",
		Sent: "to .1 Release instance label=101 (not enough bandwidth) at .2",
	}, {
		Name:  "a Withdraw of the forward Mapping ends it",
		Start: floodedUp, Input: rig.Withdraws(a, 0),
		End:  "none",
		Sent: "to .1 Release instance label=101; to .2 Withdraw instance label=16",
	}, {
		Name:  "a Withdraw of the reverse Mapping ends only the path",
		Start: floodedUp, Input: rig.Withdraws(b, 0),
		End:  "confirmed, down waiting, 16>101",
		Sent: "to .2 Release path label=201 priority=2; to .1 Withdraw path label=17",
	}, {
		Name:  "a Release of the reverse Mapping ends only the path",
		Start: floodedUp, Input: rig.Releases(a, pw.NoBandwidth),
		End:  "confirmed, down waiting, 16>101",
		Sent: "to .2 Release path label=201 (not enough bandwidth) at .1",
	}, {
		Name:  "a tunnel fault upstream before the answer ends it",
		Start: floodedOnwards, Input: rig.TunnelFails(a),
		End:  "none",
		Sent: "to .1 Release instance label=101 (resources unavailable) at .10; to .2 Withdraw instance label=16 (resources unavailable) at .10",
	}, {
		Name:  "a tunnel fault downstream before the answer ends it",
		Start: floodedOnwards, Input: rig.TunnelFails(b),
		End:  "none",
		Sent: "to .2 Withdraw instance label=16 (no route to the target) at .10; to .1 Release instance label=101 (no route to the target) at .10",
	}, {
		Name:  "a tunnel fault after the answer only changes the statuses",
		Start: floodedUp, Input: rig.TunnelFails(b),
		End:  "confirmed, down no-tunnel at .10, 16>101, 17>201",
		Sent: "to .1 Notification path priority=2 (PSN receive fault) at .10; to .2 Notification path (PSN transmit fault) at .10",
	}})
}

func TestFloodedDuplicates(t *testing.T) {
	const first, duplicate = "forwarded, down waiting, 16>101", "to .3 Release instance label=301 (duplicate) at .10"
	heldBack := floodedOnwards.Then(arrives(c))
	forTheTarget := func(peer pw.RouterID) rig.Step { return rig.Maps(peer, rig.Forward(low, b, peer)) }
	run(t, []rig.Row{{
		Name:  "a duplicate is held back",
		Start: floodedOnwards, Input: arrives(c).Then(rig.Wait(maxHoldTime - 1)),
		End: first + "; choosing, down waiting at .10",
	}, {
		Name:  "it is released after a time",
		Start: heldBack, Input: rig.Wait(maxHoldTime),
		End:  first,
		Sent: duplicate,
	}, {
		Name:  "it is released when the first is answered",
		Start: heldBack, Input: rig.Answers(b, 1, 2),
		End:  "forwarded, up, 16>101, 17>201",
		Sent: "to .1 Mapping path label=17 via=.7,.1,.10,.2,.20 priority=2; " + duplicate,
	}, {
		Name:  "it takes the place of a first that fails",
		Start: heldBack, Input: rig.Releases(b, pw.TTLExpired),
		End:  "forwarded, down waiting, 17>301",
		Sent: "to .1 Release instance label=101 (TTL expired) at .2; to .2 Mapping instance label=17 hops=2 ttl=8 via=.7,.3,.10",
	}, {
		Name:  "it takes the place of a first that is withdrawn",
		Start: heldBack, Input: rig.Withdraws(a, 0),
		End:  "forwarded, down waiting, 17>301",
		Sent: "to .1 Release instance label=101; to .2 Withdraw instance label=16; to .2 Mapping instance label=17 hops=2 ttl=8 via=.7,.3,.10",
	}, {
		Name:  "it is released if it would fail as the first did",
		Start: heldBack, Input: rig.Releases(b, pw.AIIUnreachable),
		End:  "none",
		Sent: "to .1 Release instance label=101 (no route to the target) at .2; " + duplicate,
	}, {
		Name:  "a Mapping of another attempt is no duplicate",
		Start: floodedOnwards, Input: arrives(c, rig.Attempt(2)),
		End:  first + "; forwarded, down waiting, 17>301",
		Sent: "to .2 Mapping instance label=17 hops=2 ttl=8 via=.7,.3,.10",
	}, {
		Name:  "the target itself gets every duplicate",
		Start: forTheTarget(a), Input: forTheTarget(c),
		End:  first + "; forwarded, down waiting, 17>301",
		Sent: "to .2 Mapping instance label=17 hops=2 ttl=8 via=.7,.3,.10",
	}})
}
