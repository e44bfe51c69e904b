package spe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

// These are the identifiers of the Mappings in each direction.
const there, back = "saii=1:.7:1 taii=1:.20:1", "saii=1:.20:1 taii=1:.7:1"

var (
	aiiRoute      = rig.AIIRoute(b)
	aiiArrives    = rig.Maps(a, rig.Generalized(low, high))
	routedOnwards = aiiRoute.Then(aiiArrives)
	routedUp      = routedOnwards.Then(rig.Maps(b, rig.Generalized(high, low)))
)

func TestRoutedSetUp(t *testing.T) {
	hintArrives := hint(b, pw.KindRequest, 0, rig.Generalized(low, high))
	run(t, []rig.Row{{
		Name:  "a Mapping goes to the next hop",
		Start: aiiRoute, Input: aiiArrives,
		End:  "forwarded, down waiting at .2, 16>101",
		Sent: "to .2 Mapping " + there + " label=16",
	}, {
		Name:  "the reverse Mapping confirms it",
		Start: routedOnwards, Input: rig.Maps(b, rig.Generalized(high, low)),
		End:  "confirmed, up, 17>201, 16>101",
		Sent: "to .1 Mapping " + back + " label=17",
	}, {
		Name:  "without a route of its own it waits for the kernel's",
		Input: aiiArrives,
		End:   "choosing, awaits the route to .20",
	}, {
		Name:  "it follows the kernel's route",
		Start: aiiArrives, Input: rig.KernelRoute(high, c),
		End:  "forwarded, down waiting at .3, 16>101",
		Sent: "to .3 Mapping " + there + " label=16",
	}, {
		Name:  "another S-PE's retry hint is passed on only once",
		Start: routedOnwards.Then(rig.Releases(b, pw.AIIUnreachable)), Input: hintArrives.Then(hintArrives),
		End:  "none",
		Sent: "to .1 Request " + there,
	}, {
		Name:  "a new route sends a retry hint for a refused Mapping",
		Start: rig.AIIRoute().Then(aiiArrives), Input: rerouted.Then(rig.Wait(time.Second)),
		End:  "none",
		Sent: "to .1 Request " + there,
	}})
}

func TestRoutedRefusals(t *testing.T) {
	refused := func(name string, start, input rig.Step, code pw.Code) rig.Row {
		sent := "to .1 Release " + there + " label=101 (" + code.String() + ") at .10"
		return rig.Row{Name: name, Start: start, Input: input, End: "none", Sent: sent}
	}
	asksFor := func(forward, reverse pw.Bandwidth) rig.Step {
		return rig.Maps(a, rig.Generalized(low, high), rig.Bandwidth(forward, reverse))
	}
	run(t, []rig.Row{
		refused("no transit", aiiRoute.Then(noTransit), aiiArrives, pw.UnknownTAI),
		refused("no AII routes and no kernel route", aiiArrives, rig.KernelRoute(high), pw.UnknownTAI),
		refused("no usable next hop", aiiRoute.Then(rig.SessionEnds(b)), aiiArrives, pw.AIIUnreachable),
		refused("the next hop is the sender", rig.AIIRoute(a), aiiArrives, pw.PWLoopDetected),
		refused("it has been here", aiiRoute, rig.Maps(a, rig.Generalized(low, high), crossed(self)), pw.PWLoopDetected),
		refused("no bandwidth onwards", aiiRoute.Then(rig.Limit(b, 5)), asksFor(6, 1), pw.NoBandwidth),
		refused("no bandwidth back", aiiRoute.Then(rig.Limit(a, 5)), asksFor(1, 6), pw.NoBandwidth),
		{
			Name:  "the SAII is ours",
			Start: aiiRoute, Input: rig.Maps(a, rig.Generalized(self, high)),
			End:  "none",
			Sent: "to .1 Release saii=1:.10:1 taii=1:.20:1 label=101 (pseudowire loop detected) at .10",
		}, {
			Name:  "the same FEC comes from another peer",
			Start: routedUp, Input: rig.Maps(c, rig.Generalized(low, high)),
			End:  "confirmed, up, 17>201, 16>101",
			Sent: "to .3 Release " + there + " label=301 (pseudowire loop detected) at .10",
		},
	})
}

func TestRoutedTearDown(t *testing.T) {
	const loop = " (pseudowire loop detected) at .10"
	withdrawn := routedUp.Then(rig.Withdraws(a, 0))
	run(t, []rig.Row{{
		Name:  "a Release ends it, and is relayed with its reason",
		Start: routedOnwards, Input: rig.Releases(b, pw.NoResources),
		End:  "none",
		Sent: "to .1 Release " + there + " label=101 (resources unavailable) at .2",
	}, {
		Name:  "a reverse Mapping that has been here ends it",
		Start: routedOnwards, Input: rig.Maps(b, rig.Generalized(high, low), crossed(self)),
		End:  "none",
		Sent: "to .1 Release " + there + " label=101" + loop + "; to .2 Withdraw " + there + " label=16" + loop + "; to .2 Release " + back + " label=201" + loop,
	}, {
		Name:  "the loss of the next hop ends it",
		Start: routedUp, Input: rig.SessionEnds(b),
		End:  "none",
		Sent: "to .1 Withdraw " + back + " label=17 (no route to the target) at .10; to .1 Release " + there + " label=101 (no route to the target) at .10",
	}, {
		Name:  "a tunnel fault only changes the statuses",
		Start: routedUp, Input: rig.TunnelFails(b),
		End:  "confirmed, down no-tunnel at .10, 17>201, 16>101",
		Sent: "to .1 Notification " + back + " (PSN receive fault) at .10; to .2 Notification " + there + " (PSN transmit fault) at .10",
	}, {
		Name:  "a Withdraw from upstream is relayed, and the cross-connect waits",
		Start: routedUp, Input: rig.Withdraws(a, 0),
		End:  "confirmed, down waiting at .1, 17>201",
		Sent: "to .1 Release " + there + " label=101; to .2 Withdraw " + there + " label=16",
	}, {
		Name:  "a new Mapping in time saves it",
		Start: withdrawn.Then(rig.Wait(readvertiseTime - 1)), Input: aiiArrives.Then(rig.Wait(time.Minute)),
		End:  "confirmed, up, 17>201, 18>102",
		Sent: "to .2 Mapping " + there + " label=18",
	}, {
		Name:  "it ends if no new Mapping comes",
		Start: withdrawn, Input: rig.Wait(readvertiseTime),
		End:  "none",
		Sent: "to .1 Withdraw " + back + " label=17; to .2 Release " + back + " label=201",
	}, {
		Name:  "it ends at once when both sides have withdrawn",
		Start: withdrawn, Input: rig.Withdraws(b, 0),
		End:  "none",
		Sent: "to .2 Release " + back + " label=201; to .1 Withdraw " + back + " label=17",
	}})
}
