package cluster

import "testing"

func TestTheFittestMemberTakesOver(t *testing.T) {
	t.Parallel()
	g := form(t, 3, slowTimers)
	for _, unfit := range []int{1, 2} {
		for i, m := range g {
			m.SetFaults(map[bool]int{true: 1}[i == unfit])
		}
		for range 2 {
			old, _ := g.leader()
			eventually(t, "the faults to be known", func() bool {
				return old.faultsOf(g[unfit].self.id) == 1 && old.faultsOf(g[3-unfit].self.id) == 0
			})
			must(t, old.StepDown(t.Context()))
			if next, _ := g.without(old).leader(); next == g[unfit] {
				t.Fatalf("%s has taken over", next.cfg.Name)
			}
		}
	}
	old, _ := g.leader()
	must(t, old.StepDownTo(t.Context(), "m2"))
	g[2].lead()
}

func TestOneOfTwoVotersStopsWithoutTakingTheQuorum(t *testing.T) {
	t.Parallel()
	g, want := form(t, 2, defaultTimers), state{}
	for round := range uint64(4) {
		g.waitHellos()
		leader, _ := g.leader()
		stopped := []*member{leader, g.without(leader)[0]}[round%2]
		must(t, stopped.Close())
		g = g.without(stopped)
		g.commit(put(round, "meanwhile"))
		g = append(g, stopped.restart())
		g.settle()
		g.hold(want.apply(put(round, "meanwhile")))
	}
}

// addWitness starts a witness in m's cluster.
func (m *member) addWitness() *member {
	m.t.Helper()
	cfg := m.joining("witness")
	cfg.Witness = true
	return start(m.t, cfg, m.timers)
}

func TestAWitnessPassesOnWhatOnlyItHas(t *testing.T) {
	t.Parallel()
	g := form(t, 2, defaultTimers)
	witness := g[0].addWitness()
	g = append(g, witness)
	g.settle()
	g.waitHellos()

	leader, _ := g.leader()
	behind := g.without(leader).without(witness)[0]
	behind.crash()
	group{leader}.commit(put(1, "only two have this"))
	wantError(t, leader.StepDownTo(t.Context(), "witness"), "a witness cannot")
	leader.crash()
	behind = behind.restart()
	behind.lead()
	behind.holds(state{}.apply(put(1, "only two have this")))
	if witness.term.Load() != nil {
		t.Error("the witness has begun a term")
	}

	must(t, behind.Remove(t.Context(), leader.cfg.Name))
	eventually(t, "the witness's Hello", func() bool { return behind.isWitness(witness.self.id) })
	wantError(t, behind.Remove(t.Context(), behind.cfg.Name), "only voter that is no witness")
}

func TestADeadWitnessDoesNotMakeAStopWorse(t *testing.T) {
	t.Parallel()
	g := form(t, 2, defaultTimers)
	witness := g[0].addWitness()
	all := group{g[0], g[1], witness}
	all.settle()
	all.waitHellos()
	witness.crash()
	leader, _ := g.leader()
	rest := g.without(leader)
	eventually(t, "the crash to be seen", func() bool { return !leader.Reports()["witness"].Heard && !rest[0].Reports()["witness"].Heard })
	must(t, leader.Close())
	rest.commit(put(1, "alone"))
	group{rest[0], leader.restart(), witness.restart()}.settle()
}
