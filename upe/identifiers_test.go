package upe

import (
	"testing"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
)

// byAII has the peer a send a forward Mapping on FEC 129, whose TAII is ours.
func byAII(source, target pw.RouterID) rig.Step {
	return rig.Maps(a, rig.Forward(source, target, a), func(m *pw.Mapping) {
		m.FEC.Form = pw.Generalized
		m.FEC.AI = pw.NewAI("", rig.AII(source), rig.AII(self))
	})
}

func TestSingleSidedTarget(t *testing.T) {
	added := put(config.Pseudowire{SAII: rig.AII(self)})
	run(t, []rig.Row{{
		Name:  "it answers any source",
		Start: added, Input: byAII(high, self).Then(gathered),
		End:  "target, down installing at .20, sends on 101",
		Sent: "to .1 Mapping path label=16 via=.20,.1,.10 priority=2",
	}, {
		Name:  "it serves one source at a time",
		Start: added.Then(byAII(high, self), gathered), Input: byAII(low, self),
		End:  "target, down installing at .20, sends on 101",
		Sent: "to .1 Release instance label=102 (not allowed by policy) at .10",
	}, {
		Name:  "a Mapping for another target cannot reach it by its TAII",
		Start: added, Input: byAII(high, low).Then(gathered),
		End:  "target, down waiting",
		Sent: "to .1 Release instance label=101 (not allowed by policy) at .10",
	}})
}
