package cluster

import (
	"testing"
)

func TestRecordsSurviveARestart(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, defaultTimers)
	term := m.lead()
	if !m.Alone() || m.Role() != "leader" || m.network.tcp != nil {
		t.Errorf("alone %t, role %s, listener %v", m.Alone(), m.Role(), m.network.tcp)
	}
	must(t, term.Verify(t.Context()))
	term.Commit([]Change{put(1, "a"), put(2, "b"), put(3, "")})
	term.Commit([]Change{{Key: Key{1, 2}}, put(1, "c")})
	must(t, term.Commit(nil)())
	name := m.Members()[0].Name

	m = m.restart()
	m.lead()
	if want := (state{}).apply(put(1, "c"), put(3, "")); !m.told.equal(want) {
		t.Errorf("the new term has %v, want %v", m.told, want)
	}
	if got := m.Members(); len(got) != 1 || got[0] != (Member{name, "", true, true, true}) {
		t.Errorf("members %v, want only %s", got, name)
	}
}

func TestSmoke(t *testing.T) {
	g := form(t, 3, defaultTimers)
	g.commit(put(1, "a"))
	g.hold(state{}.apply(put(1, "a")))
	g.onLeader(func(m *member, _ *Term) error { return m.StepDown(t.Context()) })
	m, _ := g.leader()
	m.crash()
	g.without(m).commit(put(1, "b"))
}
