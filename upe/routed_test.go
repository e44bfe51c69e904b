package upe

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

const toLow, fromLow = "saii=1:.10:1 taii=1:.7:1", "saii=1:.7:1 taii=1:.10:1"

// towardsLow provisions a routed pseudowire whose active end we are.
func towardsLow(bandwidth pw.Bandwidth) rig.Step {
	return put(config.Pseudowire{Signaling: config.AII, SAII: rig.AII(self), TAII: rig.AII(low), Bandwidth: bandwidth})
}

func TestTheActiveEnd(t *testing.T) {
	answers := rig.Maps(a, rig.Generalized(low, self))
	refuses := rig.Releases(a, pw.AIIUnreachable)
	oneWay := rig.AIIRoute(a).Then(towardsLow(0))
	twoWays := rig.AIIRoute(a, b).Then(towardsLow(0))
	// The waits are 100, 200, 400 and 800 ms, each less up to a quarter.
	refusedFourTimes := oneWay.Then(refuses, rig.Wait(firstRetry), refuses, rig.Wait(2*firstRetry), refuses, rig.Wait(4*firstRetry), refuses)
	run(t, []rig.Row{{
		Name:  "its back-off grows",
		Start: refusedFourTimes, Input: rig.Wait(4 * firstRetry),
		End: "provisioned, down no-route at .1",
	}, {
		Name:  "and ends",
		Start: refusedFourTimes, Input: rig.Wait(8 * firstRetry),
		End:  "provisioned, down waiting at .7",
		Sent: "to .1 Mapping " + toLow + " label=20",
	}, {
		Name:  "it answers a Mapping if its own is not out",
		Start: rig.AIIRoute().Then(towardsLow(0)), Input: answers,
		End:  "provisioned, up, sends on 101",
		Sent: "to .1 Mapping " + toLow + " label=16",
	}, {
		Name:  "but not the late answer to one that it has withdrawn",
		Start: oneWay.Then(rig.AIIRoute(), towardsLow(0)), Input: answers,
		End:  "provisioned, down no-route at .10",
		Sent: "to .1 Release " + fromLow + " label=101 (pseudowire loop detected) at .10",
	}, {
		Name:  "a next hop that stays silent is left for another",
		Start: twoWays, Input: rig.Wait(answerTime),
		End:  "provisioned, down waiting at .7",
		Sent: "to .1 Withdraw " + toLow + " label=16; to .2 Mapping " + toLow + " label=17",
	}, {
		Name:  "the only one is not",
		Start: oneWay, Input: rig.Wait(time.Hour),
		End: "provisioned, down waiting at .7",
	}, {
		Name:  "if a router releases it over a new rate, it signals the old one again",
		Start: rig.AIIRoute(a).Then(towardsLow(50), answers, towardsLow(200)), Input: rig.Releases(a, pw.NoBandwidth).Then(answers, rig.Wait(time.Hour)),
		End:  "provisioned, up, sends on 102",
		Sent: "to .1 Withdraw " + toLow + " label=16; to .1 Release " + fromLow + " label=101; to .1 Mapping " + toLow + " label=17 bandwidth=50",
	}})
}

func TestAnExplicitRouteMustLeadToItsTarget(t *testing.T) {
	elsewhere := pw.NewExplicitRoute([]pw.Hop{{Prefix: pw.Prefix{Base: pw.AII{Prefix: c}, Bits: 32}}})
	strays := func(m *pw.Mapping) {
		if m.Placement == nil {
			m.Placement = new(pw.Placement)
		}
		m.Placement.ExplicitRoute = elsewhere
	}
	run(t, []rig.Row{{
		Name:  "on aii",
		Start: put(config.Pseudowire{Signaling: config.AII, SAII: rig.AII(self), TAII: rig.AII(high)}), Input: rig.Maps(a, rig.Generalized(high, self), strays),
		End:  "provisioned, down waiting at .20",
		Sent: "to .1 Release saii=1:.20:1 taii=1:.10:1 label=101 (bad initial explicit hop) at .10",
	}, {
		Name:  "on ms-pw",
		Start: put(config.Pseudowire{Remote: high, ID: 1}), Input: rig.Maps(a, rig.Forward(high, self, a), strays),
		End:  "target, down waiting at .20",
		Sent: "to .1 Release instance label=101 (bad initial explicit hop) at .10",
	}})
}

// A peer that comes to prefer the control word may see our C=0 first, and give way to it.
func TestAPeerThatHasOfferedTheControlWordIsAskedAgain(t *testing.T) {
	declines := rig.Maps(a, rig.PWid(1), rig.NoControlWord)
	offered := pwidAdded.Then(declines, rig.Maps(a, rig.PWid(1)), rig.Withdraws(a, pw.WrongCBit))
	run(t, []rig.Row{{
		Name:  "once it has given way",
		Start: offered, Input: declines,
		End:  "provisioned awaits a Release, down waiting at .1",
		Sent: "to .1 Withdraw id 1 label=17",
	}, {
		Name:  "and only once",
		Start: offered.Then(declines, rig.Releases(a, 0)), Input: declines.Then(rig.Wait(time.Hour)),
		End:  "provisioned, up, sends on 104, no control word",
		Sent: "to .1 Mapping id 1 label=18 C=0",
	}})
}

func TestAMappingThatWasRefusedIsAskedFor(t *testing.T) {
	named := rig.PWid(0)
	named.FEC.Form = pw.Generalized
	named.FEC.AI = pw.NewAI("", rig.AII(a), rig.AII(self))
	run(t, []rig.Row{{
		Name:  "when its pseudowire is added",
		Start: rig.Maps(a, named), Input: put(config.Pseudowire{Signaling: config.AII, SAII: rig.AII(self), TAII: rig.AII(a)}),
		End:  "provisioned, down waiting at .1",
		Sent: "to .1 Request saii=1:.1:1 taii=1:.10:1; to .1 Mapping saii=1:.10:1 taii=1:.1:1 label=16",
	}})
}

func TestWhatARouterThatAdvertisesOnceKeeps(t *testing.T) {
	passive := config.Pseudowire{Signaling: config.AII, SAII: rig.AII(self), TAII: rig.AII(high)}
	disabled := passive
	disabled.Disabled = true
	offersRetained := func(r *rig.Rig) { r.Table.OfferRetained() }
	off := put(config.Pseudowire{Signaling: config.PWid, Remote: a, ID: 1, ControlWord: config.Off})
	run(t, []rig.Row{{
		Name:  "its label, while a routed pseudowire is disabled",
		Start: put(passive).Then(rig.Maps(a, rig.Generalized(high, self)), put(disabled)), Input: put(passive).Then(offersRetained),
		End:  "provisioned, up, sends on 101",
		Sent: "to .1 Mapping saii=1:.10:1 taii=1:.20:1 label=17",
	}, {
		Name:  "its label, if it declined the control word before we did",
		Start: rig.Maps(a, rig.PWid(1), rig.NoControlWord).Then(off), Input: pwidAdded,
		End: "provisioned, up, sends on 101, no control word",
	}})
}
