package cluster

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"iter"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const patience = 60 * time.Second

var (
	routerID = netip.MustParseAddr("192.0.2.1")
	// slowTimers let a test keep its leader on a loaded machine.
	slowTimers = timers{election: 2 * time.Second, stall: 15 * time.Second}

	addresses atomic.Uint32
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(victimDir); dir != "" {
		commitUntilKilled(dir)
	}
	// The tests mostly wait for timers, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	m.Run()
}

// newAddress returns a loopback address that no other test or test process uses.
func newAddress() netip.AddrPort {
	n, pid := addresses.Add(1), os.Getpid()
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, byte(1 + pid>>8%200), byte(pid), byte(1 + n%250)}), uint16(20000+n/250))
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one with %q", err, text)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	if !poll(context.Background(), patience, done) {
		t.Fatalf("timed out waiting for %s", what)
	}
}

type state map[Key][]byte

func collect(records iter.Seq2[Key, []byte]) state { return maps.Collect(records) }

func (s state) equal(o state) bool { return maps.EqualFunc(s, o, bytes.Equal) }

func (s state) apply(changes ...Change) state {
	for _, c := range changes {
		s[c.Key] = c.Value
		if c.Value == nil {
			delete(s, c.Key)
		}
	}
	return s
}

func put(id uint64, value string) Change { return Change{Key: Key{1, id}, Value: []byte(value)} }

// bulk returns n records of the given size, which differ with each round.
func bulk(n, size, round int) []Change {
	changes := make([]Change, n)
	for i := range changes {
		value := make([]byte, size)
		copy(value, fmt.Sprint(round, i))
		changes[i] = Change{Key: Key{2, uint64(i)}, Value: value}
	}
	return changes
}

// member is a Cluster with a reader that does what the daemon does.
type member struct {
	*Cluster
	t   testing.TB
	cfg Config

	reader     sync.WaitGroup
	keepsLease atomic.Bool // never calls Release
	paused     sync.Mutex  // held to stop the reader

	mu       sync.Mutex
	began    time.Time // of latest
	received state     // nil before the first Records
	latest   *Term
	deltas   int // events with Changes
}

func testLog(t testing.TB, name string) *slog.Logger {
	if _, ok := t.(*testing.B); ok {
		return nil
	}
	return slog.New(slog.NewTextHandler(t.Output(), nil)).With("at", name)
}

func start(t testing.TB, cfg Config, tm timers) *member {
	t.Helper()
	return startReading(t, cfg, tm, latestFormat)
}

// startReading starts a member that announces the given cluster format.
func startReading(t testing.TB, cfg Config, tm timers, clusterFormat Format) *member {
	t.Helper()
	if cfg.Dir == "" {
		cfg.Dir = t.TempDir()
	}
	cfg.RouterID, cfg.Log = routerID, testLog(t, cfg.Name)
	c, err := open(cfg, tm, clusterFormat)
	must(t, err)
	m := &member{Cluster: c, t: t, cfg: cfg}
	m.reader.Go(m.read)
	t.Cleanup(m.crash)
	return m
}

func (m *member) read() {
	var over <-chan struct{}
	for {
		select {
		case e := <-m.Events():
			m.handle(e)
			if e.Term != nil {
				over = e.Term.Done()
			}
		case <-over:
			if !m.keepsLease.Load() {
				m.latest.Release()
			}
			over = nil
		case <-m.ctx.Done():
			return
		}
	}
}

func (m *member) handle(e Event) {
	m.paused.Lock()
	defer m.paused.Unlock()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.latest != nil {
		if m.latest.Err() == nil {
			m.t.Errorf("%s: an event during a term", m.cfg.Name)
		}
		if !m.keepsLease.Load() {
			m.latest.Release()
		}
	}
	if e.Term != nil {
		m.latest = e.Term
		m.deltas = -1
		m.began = time.Now()
	}
	if e.Records != nil {
		m.received = collect(e.Records)
		if e.Term == nil {
			m.deltas = 0
		}
		return
	}
	if m.received == nil || m.deltas < 0 {
		m.t.Errorf("%s: Changes where Records was due", m.cfg.Name)
		return
	}
	m.deltas++
	for _, c := range e.Changes {
		if !bytes.Equal(c.Old, m.received[c.Key]) {
			m.t.Errorf("%s: %v has Old %q, but was %q", m.cfg.Name, c.Key, c.Old, m.received[c.Key])
		}
		m.received.apply(c)
	}
}

// crash stops the member without handing over or leaving gossip.
func (m *member) crash() {
	if err := m.stop(); err != nil {
		m.t.Error(err)
	}
	m.reader.Wait()
}

// cut drops the member's connections and blocks new ones.
func (m *member) cut() (heal func()) {
	m.network.mu.Lock()
	for c := range m.network.conns {
		_ = c.Conn.Close()
	}
	heal = sync.OnceFunc(m.network.mu.Unlock)
	m.t.Cleanup(heal)
	return heal
}

// stall occupies the member's disk with a write that does not finish.
func (m *member) stall() (resume func()) {
	stalled, resumed := make(chan struct{}), make(chan struct{})
	go func() {
		_ = m.dir.store.write(func() error {
			close(stalled)
			<-resumed
			return nil
		})
	}()
	<-stalled
	resume = sync.OnceFunc(func() { close(resumed) })
	m.t.Cleanup(resume)
	return resume
}

func (m *member) waitFault(text string) {
	m.t.Helper()
	eventually(m.t, "the fault "+text, func() bool { return strings.Contains(fmt.Sprint(m.Fault()), text) })
}

func (m *member) restart() *member {
	m.t.Helper()
	m.crash()
	return startReading(m.t, m.cfg, m.timers, m.reads.Cluster)
}

func (m *member) activeTerm() *Term {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.latest == nil || m.latest.Err() != nil {
		return nil
	}
	return m.latest
}

// holds waits until the member has the records, and a follower's reader too.
func (m *member) holds(want state) {
	m.t.Helper()
	eventually(m.t, m.cfg.Name+" to hold the records", func() bool {
		time.Sleep(5 * time.Millisecond)
		if m.activeTerm() != nil {
			return collect(m.Records()).equal(want)
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.received != nil && m.received.equal(want)
	})
}

type group []*member

func (g group) leader() (m *member, term *Term) {
	g[0].t.Helper()
	eventually(g[0].t, "a leader", func() bool {
		for _, m = range g {
			term = m.activeTerm()
			if term != nil {
				return true
			}
		}
		return false
	})
	return m, term
}

func (m *member) lead() *Term {
	m.t.Helper()
	_, term := group{m}.leader()
	return term
}

// onLeader tries again if an election gets in the way.
func (g group) onLeader(do func(*member, *Term) error) {
	g[0].t.Helper()
	eventually(g[0].t, "the leader to succeed", func() bool {
		err := do(g.leader())
		if err != nil {
			g[0].t.Log("trying again:", err)
			time.Sleep(50 * time.Millisecond)
		}
		return err == nil
	})
}

func (g group) commit(changes ...Change) {
	g[0].t.Helper()
	g.onLeader(func(_ *member, term *Term) error { return term.Commit(changes)() })
}

func (g group) hold(want state) {
	g[0].t.Helper()
	for _, m := range g {
		m.holds(want)
	}
}

func (g group) without(m *member) group {
	return slices.DeleteFunc(slices.Clone(g), func(o *member) bool { return o == m })
}

// settle waits until every member sees exactly these members, alive and voting.
func (g group) settle() {
	g[0].t.Helper()
	eventually(g[0].t, "the members to agree", func() bool {
		for _, m := range g {
			voters := m.voters()
			if len(voters) != len(g) || len(m.servers()) != len(g) {
				return false
			}
			for _, o := range g {
				if !slices.Contains(voters, o.self.server()) || !m.gossip.isAlive(o.self) {
					return false
				}
			}
		}
		return true
	})
}

// joining returns the settings of a new member of m's cluster.
func (m *member) joining(name string) Config {
	return Config{Name: name, Address: newAddress(), Secret: m.cfg.Secret, Join: []netip.AddrPort{m.cfg.Address}}
}

func form(t testing.TB, n int, tm timers) group {
	t.Helper()
	g := group{start(t, Config{Name: "m0", Address: newAddress(), Secret: NewSecret()}, tm)}
	for i := 1; i < n; i++ {
		g = append(g, start(t, g[0].joining(fmt.Sprint("m", i)), tm))
	}
	g.settle()
	return g
}
