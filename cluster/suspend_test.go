package cluster

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

// formHolding returns three members whose Terms are suspended for so long.
func formHolding(t *testing.T, hold time.Duration) group {
	t.Helper()
	g := group{start(t, Config{Name: "m0", Address: newAddress(), Secret: NewSecret(), Hold: hold}, defaultTimers)}
	for _, name := range []string{"m1", "m2"} {
		cfg := g[0].joining(name)
		cfg.Hold = hold
		g = append(g, start(t, cfg, defaultTimers))
	}
	g.settle()
	return g
}

// silence stops the member's Hellos, both ways, and its new connections.
func (m *member) silence() (heal func()) {
	m.network.keys.mu.Lock()
	heal = sync.OnceFunc(m.network.keys.mu.Unlock)
	m.t.Cleanup(heal)
	return heal
}

func (g group) waitHellos() {
	g[0].t.Helper()
	eventually(g[0].t, "every member's Hellos", func() bool {
		for _, m := range g {
			if len(m.Reports()) != len(g) {
				return false
			}
		}
		return true
	})
}

func TestASuspendedTermResumesWithEachCommitOnce(t *testing.T) {
	t.Parallel()
	g := formHolding(t, Forever)
	leader, term := g.leader()
	want := state{}
	// When the quorum is lost, Raft has nothing of the first round's commits, a whole one of the second's, and the start of one of the third's.
	for round, records := range []int{0, 1000, 50_000} {
		for _, m := range g.without(leader) {
			m.crash()
		}
		changes := [][]Change{bulk(records, 100, round), {put(1, "first")}, {put(1, "last"), put(uint64(10+round), "kept")}}
		waits := []func() error{term.Commit(changes[0])}
		eventually(t, "the term to be suspended", term.Suspended)
		waits = append(waits, term.Commit(changes[1]), term.Commit(changes[2]))

		// One follower is a quorum, and lets the leader stand first.
		for i, m := range g {
			if m != leader {
				g[i] = m.restart()
				must(t, waits[2]())
			}
		}
		for i, wait := range waits {
			must(t, wait())
			want.apply(changes[i]...)
		}
		g.hold(want)
	}
	must(t, term.Err())
}

func TestASuspendedTermEndsAfterItsHold(t *testing.T) {
	t.Parallel()
	g := formHolding(t, time.Second)
	leader, term := g.leader()
	for _, m := range g.without(leader) {
		m.crash()
	}
	eventually(t, "the term to be suspended", term.Suspended)
	wantError(t, term.Commit([]Change{put(1, "a")})(), "no quorum")
}

func TestASuspendedTermDoesNotResumeAfterAnother(t *testing.T) {
	t.Parallel()
	g := formHolding(t, Forever)
	old, term := g.leader()
	hear, connect := old.silence(), old.cut()
	wait := term.Commit([]Change{put(1, "too late")})
	g.without(old).commit(put(1, "the successor's"))
	hear()
	connect()
	if err := wait(); !errors.Is(err, errReplaced) {
		t.Errorf("the old leader's commit gave %v", err)
	}
	g.hold(state{}.apply(put(1, "the successor's")))
}

func TestHellosRenewTheLeaseUntilAnotherIsElected(t *testing.T) {
	t.Parallel()
	g := formHolding(t, Forever)
	g.waitHellos()
	old, term := g.leader()
	old.keepsLease.Store(true)
	old.cut()
	eventually(t, "the term to be suspended", term.Suspended)
	suspended := time.Now()
	var renewer sync.WaitGroup
	renewer.Go(func() {
		for sleep(term.ctx, time.Millisecond) {
			term.Lease()
		}
	})
	next, _ := g.without(old).leader()
	renewer.Wait()
	if term.Lease().Before(suspended.Add(old.leases.length)) {
		t.Error("no Hello has renewed the lease")
	}
	if early := term.Lease().Sub(next.began); early > 0 {
		t.Errorf("the next term began %v before the lease ended", early)
	}
}

func TestMembersShareDataAndFindASecondPath(t *testing.T) {
	t.Parallel()
	g := form(t, 2, slowTimers)
	for _, m := range g {
		must(t, m.SetSecondAddresses([]netip.Addr{newAddress().Addr()}))
	}
	for _, text := range []string{"first", "second"} {
		must(t, g[0].Share(1, []byte(text)))
		eventually(t, "the data", func() bool { return string(g[1].Reports()["m0"].Shared[1]) == text })
	}
	eventually(t, "the second path", func() bool { return g[1].Reports()["m0"].SecondPath })
	wantError(t, g[0].Share(MaxTopics, nil), "over the limits")
	wantError(t, g[0].Share(0, make([]byte, MaxShared+1)), "over the limits")

	g[0].crash()
	eventually(t, "the crash to be seen", func() bool { return !g[1].Reports()["m0"].Heard })
	if kept := g[1].Reports()["m0"].Shared[1]; string(kept) != "second" {
		t.Errorf("a dead member's data is %q", kept)
	}
}

func TestAStalledLeaderServesUntilAnotherIsElected(t *testing.T) {
	t.Parallel()
	g := formHolding(t, Forever)
	g.waitHellos()
	old, term := g.leader()
	old.stall()
	if err := term.Commit([]Change{put(1, "stuck")})(); !errors.Is(err, errReplaced) {
		t.Errorf("the commit gave %v", err)
	}
	g.without(old).commit(put(2, "b"))
}

func TestTwoVotersOutlastAHungDisk(t *testing.T) {
	t.Parallel()
	for i, name := range []string{"the leader's", "the follower's"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			quick := defaultTimers
			quick.stall = time.Second
			const hold = time.Second
			first := start(t, Config{Name: "m0", Address: newAddress(), Secret: NewSecret(), Hold: hold}, quick)
			g := group{first, start(t, first.joining("m1"), quick)}
			g.settle()
			g.waitHellos()
			leader, term := g.leader()
			resume := group{leader, g.without(leader)[0]}[i].stall()
			wait := term.Commit([]Change{put(1, "a")})
			eventually(t, "the term to be suspended", term.Suspended)
			sleep(term.ctx, 2*hold)
			must(t, term.Err())
			resume()
			g.commit(put(2, "b"))
			if wait() == nil {
				g.hold(state{}.apply(put(1, "a"), put(2, "b")))
			}
		})
	}
}

func TestARestoreDoesNotWaitForASuspendedTerm(t *testing.T) {
	t.Parallel()
	g := formHolding(t, Forever)
	leader, _ := g.leader()
	var backup bytes.Buffer
	must(t, leader.Backup(t.Context(), &backup))
	for _, m := range g.without(leader) {
		m.crash()
	}
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if err := leader.Restore(ctx, &backup); err == nil || ctx.Err() != nil {
		t.Errorf("the restore gave %v", err)
	}
}

func TestAFailedTryToResumeIsPassedOver(t *testing.T) {
	f := newFSM()
	for raftTerm := range uint64(3) {
		f.Apply(&raft.Log{Index: 10 + raftTerm, Term: 1 + raftTerm, Data: entry{kind: entryBegin}.encode()})
	}
	if ghost, own := f.endOfTermBefore(nil), f.endOfTermBefore([]uint64{2}); ghost.Term != 11 || own.Term != 10 {
		t.Errorf("got %+v and %+v", ghost, own)
	}
}
