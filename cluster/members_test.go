package cluster

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"
)

func TestASingleNodeGrows(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, defaultTimers)
	want := state{}
	for i := range uint64(3 * window) { // enough for joiners to need the snapshot
		want.apply(put(i, "old"))
		must(t, m.lead().Commit([]Change{put(i, "old")})())
	}
	must(t, m.raft.Snapshot().Error())
	m.cfg.Name, m.cfg.Address, m.cfg.Secret = "a", newAddress(), NewSecret()
	m = m.restart()
	b := start(t, m.joining("b"), defaultTimers)
	g := group{m, b, start(t, b.joining("c"), defaultTimers)}
	g.settle()
	g.hold(want)

	changes := []Change{put(1, "new"), {Key: Key{1, 2}}, put(1000, "")}
	g.commit(changes...)
	g.hold(want.apply(changes...))
	eventually(t, "the list of members", func() bool {
		var members []Member
		for _, o := range g {
			members = append(members, Member{o.cfg.Name, o.cfg.Address.String(), true, o.activeTerm() != nil, true})
		}
		return slices.Equal(b.Members(), members) && !m.Alone()
	})

	m.crash()
	_, err := Open(Config{Dir: m.cfg.Dir, RouterID: routerID})
	wantError(t, err, "cluster of several members")
	eventually(t, "the crash to be seen", func() bool { return !b.Members()[0].Alive })
}

func TestMismatchedMembersAreRefused(t *testing.T) {
	t.Parallel()
	m := form(t, 1, slowTimers)[0]
	separate := start(t, Config{}, slowTimers)
	separate.crash()
	dir := t.TempDir()
	for text, change := range map[string]func(*Config){
		"secret is not this member's":                           func(c *Config) { c.Secret = NewSecret() },
		"router ID is 192.0.2.1 and this member's is 192.0.2.2": func(c *Config) { c.RouterID = c.RouterID.Next() },
		"formed or recovered apart":                             func(c *Config) { c.Dir = separate.cfg.Dir },
	} {
		cfg := m.joining("mismatched")
		cfg.Dir, cfg.RouterID = dir, routerID
		change(&cfg)
		_, err := Open(cfg)
		wantError(t, err, text)
	}

	// A client that trusts the member must still prove itself.
	for _, certificates := range [][]tls.Certificate{nil, start(t, Config{Address: newAddress(), Secret: NewSecret()}, slowTimers).network.keys.all()[0].tls.Certificates} {
		client := m.network.keys.all()[0].tls.Clone()
		client.Certificates = certificates
		dialer := tls.Dialer{Config: client}
		conn, err := dialer.DialContext(t.Context(), "tcp", m.cfg.Address.String())
		must(t, err)
		if m.network.handshaker.initiate(conn, forCaller, "") == nil {
			t.Error("a client without the secret passed the handshake")
		}
		_ = conn.Close()
	}
	if !m.Alone() {
		t.Errorf("members: %v", m.Members())
	}

	cfg := m.joining("corrected")
	cfg.Dir = dir
	group{m, start(t, cfg, slowTimers)}.settle()
}

func TestAJoinerNeverLeadsAlone(t *testing.T) {
	t.Parallel()
	first := Config{Name: "first", Address: newAddress(), Secret: NewSecret()}
	joiner := start(t, Config{Name: "joiner", Address: newAddress(), Secret: first.Secret, Join: []netip.AddrPort{first.Address}}, defaultTimers)
	joiner.waitFault("connection refused")
	if _, err := joiner.DialLeader(t.Context()); !errors.Is(err, ErrNoLeader) || len(joiner.servers()) > 0 || joiner.Alone() {
		t.Fatalf("dial error %v, members %v", err, joiner.servers())
	}
	group{start(t, first, defaultTimers), joiner}.settle()
}

func TestANameIsNotTakenFromALiveMember(t *testing.T) {
	t.Parallel()
	g := form(t, 2, slowTimers)
	twin := start(t, g[0].joining("m1"), slowTimers)
	twin.waitFault("is also named m1")
	eventually(t, "the leader to see the twin", func() bool { return g[0].gossip.isAlive(twin.self) })
	g.onLeader(func(m *member, term *Term) error { return m.reconcileOnce(term, 0) })
	g.settle()
}

func TestForwardedConnections(t *testing.T) {
	t.Parallel()
	g := form(t, 2, slowTimers)
	leader, _ := g.leader()
	conn, err := g.without(leader)[0].DialLeader(t.Context())
	must(t, err)
	accepted, err := leader.Listener().Accept()
	must(t, err)
	_, err = io.WriteString(conn, "request")
	must(t, errors.Join(err, conn.Close()))
	if got, err := io.ReadAll(accepted); string(got) != "request" {
		t.Errorf("read %q, error %v", got, err)
	}
}

func TestAMemberReturns(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(*member){
		"moved after a crash": func(m *member) { m.cfg.Address = newAddress() },
		"moved after leaving": func(m *member) { must(m.t, m.Close()); m.cfg.Address = newAddress() },
		"rebuilt":             func(m *member) { m.cfg.Dir = "" },
		"rebuilt and moved":   func(m *member) { m.cfg.Dir, m.cfg.Address = "", newAddress() },
		"rebuilt and renamed": func(m *member) { m.cfg.Dir, m.cfg.Name = "", "other" },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g := form(t, 3, defaultTimers)
			g.commit(put(1, "before"))
			leave(g[2])
			g[2].crash()
			g.commit(put(2, "meanwhile"))
			g[2] = g[2].restart()
			g.settle()
			g.hold(state{}.apply(put(1, "before"), put(2, "meanwhile")))
		})
	}
}

// Raft reads a follower's address after every append, so the race detector watches this test.
func TestAnAddressChangesWhileEntriesAreAppended(t *testing.T) {
	t.Parallel()
	g := form(t, 2, slowTimers) // every commit needs the follower
	leader, term := g.leader()
	follower := g.without(leader)[0].self

	const changes = 30
	commits := make(chan func() error, 100)
	committing, stopCommitting := context.WithCancel(t.Context())
	go func() {
		defer close(commits)
		for sleep(committing, 100*time.Microsecond) {
			commits <- term.Commit([]Change{put(1, "meanwhile")})
		}
	}()
	var waiter sync.WaitGroup
	defer waiter.Wait()
	defer stopCommitting()
	waiter.Go(func() {
		for wait := range commits {
			if err := wait(); err != nil {
				t.Error(err)
			}
		}
	})

	// The leadership lock keeps reconcileMembers from undoing a change.
	must(t, leader.withTerm(t.Context(), func(*Term) error {
		for i := range changes {
			follower.name = fmt.Sprint("name", i)
			if err := leader.changeAddress(t.Context(), follower); err != nil {
				return err
			}
			if !slices.Contains(leader.voters(), follower.server()) {
				return fmt.Errorf("%v is not among the voters %v", follower, leader.voters())
			}
		}
		return nil
	}))
}

func TestEveryMemberMovesAtOnce(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	g.commit(put(1, "a"))
	for _, m := range g {
		m.crash()
		m.cfg.Address = newAddress()
	}
	for i, m := range g {
		if i > 0 {
			m.cfg.Join = []netip.AddrPort{g[0].cfg.Address}
		}
		g[i] = m.restart()
	}
	g.settle()
	g.hold(state{}.apply(put(1, "a")))
}

func TestRemove(t *testing.T) {
	t.Parallel()
	g := form(t, 3, slowTimers)
	leader, term := g.leader()
	dead, live := g.without(leader)[0], g.without(leader)[1]
	dead.crash()
	eventually(t, "the crash to be seen", func() bool { return !term.answering(dead.self.id) })
	wantError(t, leader.Remove(t.Context(), "nobody"), `no member "nobody"`)
	wantError(t, leader.Remove(t.Context(), live.cfg.Name), "would lose the quorum")
	wantError(t, live.Remove(t.Context(), dead.cfg.Name), "not the leader")

	must(t, leader.Remove(t.Context(), dead.cfg.Name))
	group{leader, live}.settle()
	dead.restart().waitFault("was removed")

	must(t, leader.Remove(t.Context(), leader.cfg.Name))
	leader.waitFault("was removed")
	must(t, live.reconcileOnce(live.lead(), 0))
	if !live.Alone() {
		t.Errorf("members: %v", live.Members())
	}
	wantError(t, live.Remove(t.Context(), live.cfg.Name), "only voter")
	wantError(t, live.StepDown(t.Context()), "no other voter")
}

func TestRecover(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	want := state{}.apply(put(1, "kept"))
	g.commit(put(1, "kept"))
	g.hold(want)
	wantError(t, Recover(g[1].cfg.Dir), "in use")
	wantError(t, Recover(t.TempDir()), "nothing to recover")
	for _, m := range g {
		m.crash()
	}
	must(t, Recover(g[1].cfg.Dir))
	survivor := g[1].restart()
	survivor.lead()
	survivor.holds(want)

	old := g[0].restart()
	old.waitFault("recovered apart")
	old.cfg.Dir, old.cfg.Join = "", []netip.AddrPort{survivor.cfg.Address}
	g = group{survivor, old.restart()}
	g.settle()
	g.hold(want)
}
