package cluster

import (
	"context"
	"encoding/binary"
	"sync"
	"testing"
	"time"
)

func TestTermsDoNotOverlap(t *testing.T) {
	t.Parallel()
	for name, depose := range map[string]func(*member){
		"partition": func(m *member) { m.cut() },
		"step-down": func(m *member) { _ = m.StepDown(context.Background()) },
		// Raft elects at once, and only the voters' promises keep the lease.
		"transfer behind the term's back": func(m *member) { m.raft.LeadershipTransfer() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := form(t, 3, slowTimers)
			old, term := g.leader()
			old.keepsLease.Store(true)
			must(t, term.Verify(t.Context()))
			if !term.Lease().After(time.Now()) {
				t.Fatal("a confirmed leader has no lease")
			}
			var renewer sync.WaitGroup
			renewer.Go(func() {
				for sleep(term.ctx, time.Millisecond) {
					term.Lease()
				}
			})
			depose(old)
			next, _ := g.without(old).leader()
			renewer.Wait()
			if early := term.Lease().Sub(next.began); early > 0 {
				t.Errorf("the next term began %v before the lease ended", early)
			}
		})
	}
}

func TestFiveMembersOutliveTwoLeaders(t *testing.T) {
	t.Parallel()
	g, want := form(t, 5, defaultTimers), state{}
	for i := range uint64(2) {
		g.commit(put(i, "a"))
		want.apply(put(i, "a"))
		m, _ := g.leader()
		m.crash()
		g = g.without(m)
	}
	g.commit(put(2, "a"))
	g.hold(want.apply(put(2, "a")))
}

func TestWithoutAQuorum(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	g.commit(put(1, "a"))
	old, term := g.leader()
	heal := old.cut()
	wait := term.Commit(bulk(5000, 150, 0))
	wantError(t, term.Verify(t.Context()), "no quorum")
	wantError(t, wait(), "no quorum")

	g.without(old).commit(put(2, "b"))
	heal()
	g.hold(state{}.apply(put(1, "a"), put(2, "b")))
}

// Each leader counts on from the records that its Term began with, without
// waiting for its commits, while leaders come and go.
func TestNoNumberIsGivenTwice(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	counter := Key{3, 0}
	var acknowledged uint64
	for round := range 56 {
		m, term := g.leader()
		m.mu.Lock()
		var next uint64
		if b := m.received[counter]; b != nil {
			next = binary.BigEndian.Uint64(b)
		}
		if next < acknowledged || next > 0 && uint64(len(m.received)) != next+1 {
			t.Fatalf("round %d begins at %d with %d records, after %d was acknowledged", round, next, len(m.received), acknowledged)
		}
		m.mu.Unlock()

		waits := make(map[uint64]func() error)
		for range 20 {
			next++
			waits[next] = term.Commit([]Change{put(next, "given"), {Key: counter, Value: binary.BigEndian.AppendUint64(nil, next)}})
			time.Sleep(100 * time.Microsecond)
		}
		if round%10 == 5 {
			for i := range g {
				if g[i] == m {
					g[i] = m.restart()
				}
			}
		} else if err := m.StepDown(t.Context()); err != nil {
			t.Log(err)
			term.Release()
		} else if m.activeTerm() == term {
			t.Fatal("the term outlasts its step-down")
		}
		for n, wait := range waits {
			if wait() == nil {
				acknowledged = max(acknowledged, n)
			}
		}
	}
	if acknowledged == 0 {
		t.Error("nothing was acknowledged")
	}
	eventually(t, "exactly one leader", func() bool {
		m, _ := g.leader()
		rest := g.without(m)
		return rest[0].activeTerm() == nil && rest[1].activeTerm() == nil
	})
}

func TestATermWaitsForASlowApply(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	old, term := g.leader()
	rest := g.without(old)
	rest.hold(state{})
	for _, m := range rest {
		m.fsm.mu.Lock()
	}
	err := term.Commit([]Change{put(1, "given")})()
	old.crash()
	elected := poll(t.Context(), patience, func() bool { return rest[0].Role() == "leader" || rest[1].Role() == "leader" })
	for _, m := range rest {
		m.fsm.mu.Unlock()
	}
	next, _ := rest.leader()
	next.mu.Lock()
	defer next.mu.Unlock()
	if !elected || err == nil && !next.received.equal(state{}.apply(put(1, "given"))) {
		t.Errorf("elected %t, with records %v", elected, next.received)
	}
}

func TestAHugeCommitArrivesWhole(t *testing.T) {
	t.Parallel()
	g := form(t, 3, slowTimers)
	leader, term := g.leader()
	reading, paused := g.without(leader)[0], g.without(leader)[1]
	g.hold(state{})
	paused.paused.Lock()
	changes := bulk(30_000, 100, 0)
	err := term.Commit(changes)()
	paused.paused.Unlock()
	must(t, err)
	g.hold(state{}.apply(changes...))
	if reading.deltas != 1 {
		t.Errorf("it came in %d events", reading.deltas)
	}
}

func TestARestartReplaysNoOldState(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	g.commit(put(1, "deleted later"))
	g.hold(state{}.apply(put(1, "deleted later")))
	must(t, g[2].raft.Snapshot().Error())
	g[2].crash()
	want := state{}
	for i := range uint64(3 * window) {
		changes := []Change{put(i+2, "churn"), {Key: Key{1, i + 1}}}
		g.commit(changes...)
		want.apply(changes...)
	}
	c, err := Open(g[2].cfg)
	must(t, err)
	defer func() { must(t, c.Close()) }()
	select {
	case e := <-c.Events():
		if got := collect(e.Records); !got.equal(want) {
			t.Errorf("the first event holds %v, want %v", got, want)
		}
	case <-time.After(patience):
		t.Fatal("no event")
	}
}

func TestAStalledLeaderIsReplaced(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	old, term := g.leader()
	resume := old.stall()
	if term.Commit([]Change{put(1, "stuck")})() == nil {
		t.Fatal("a commit succeeded without the disk")
	}
	old.waitFault("disk has stalled")
	g.without(old).commit(put(2, "b"))
	if old.Role() == "leader" {
		t.Error("there are two leaders")
	}
	resume()
	g.hold(state{}.apply(put(2, "b")))
}

func TestStalledFollowersAreNoQuorum(t *testing.T) {
	t.Parallel()
	g := form(t, 2, defaultTimers)
	leader, term := g.leader()
	resume := g.without(leader)[0].stall()
	wantError(t, term.Commit([]Change{put(1, "a")})(), "no quorum")
	resume()
	g.commit(put(1, "b"))
	g.hold(state{}.apply(put(1, "b")))
}

func TestALoneMemberWaitsForItsDisk(t *testing.T) {
	t.Parallel()
	m := form(t, 1, timers{election: defaultTimers.election, stall: time.Second})[0]
	term := m.lead()
	resume := m.stall()
	wait := term.Commit([]Change{put(1, "a")})
	eventually(t, "a long stall", func() bool { return term.stuck(3 * m.timers.stall) })
	wantError(t, m.Fault(), "disk has stalled")
	must(t, term.Verify(t.Context()))
	resume()
	must(t, wait())
}
