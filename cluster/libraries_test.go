package cluster

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
	"go.etcd.io/bbolt"
)

// These tests guard the assumptions in docs/storage.md that no test of behaviour would show to be broken.

func TestTheAssumptionsNameTheLibrariesInUse(t *testing.T) {
	t.Parallel()
	modules, err := os.ReadFile("../go.mod")
	must(t, err)
	page, err := os.ReadFile("../docs/storage.md")
	must(t, err)
	used := regexp.MustCompile(`(hashicorp/raft|raft-boltdb/v2|bbolt) v\S+`).FindAllString(string(modules), -1)
	if len(used) != 3 {
		t.Fatalf("go.mod has %q", used)
	}
	for _, library := range used {
		if !strings.Contains(string(page), library) {
			t.Errorf("go.mod has %s: check the assumptions in docs/storage.md against it, and name it there", library)
		}
	}
}

func TestLoweringTheTimeoutTriggersAHeartbeat(t *testing.T) {
	t.Parallel()
	// Raft's own heartbeats are a tenth of the timeout apart, which is longer than the test waits.
	never := timers{election: 20 * patience, stall: patience}
	leader := start(t, Config{Name: "m0", Address: newAddress(), Secret: NewSecret()}, never)
	leader.lead() // only a lone member that checks its timeout at once is elected by now
	follower := start(t, leader.joining("m1"), never)
	group{leader, follower}.settle()

	heartbeats := newWakeup()
	follower.transport.SetHeartbeatHandler(func(rpc raft.RPC) {
		heartbeats.signal()
		rpc.Respond(nil, errors.New("only counted"))
	})
	// One round would prove nothing: the last change of membership may still cause a heartbeat.
	for round := range 5 {
		heartbeats.clear()
		leader.triggerHeartbeat()
		select {
		case <-heartbeats:
		case <-time.After(patience):
			t.Fatalf("no heartbeat in round %d", round)
		}
	}
}

// A pipeline would send appends past transport.AppendEntries, without a claim and unchecked.
func TestRaftHasNoPipeline(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	_, err := m.transport.AppendEntriesPipeline(m.self.id, m.self.server().Address)
	if !errors.Is(err, raft.ErrPipelineReplicationNotSupported) {
		t.Errorf("got %v", err)
	}
}

func TestRaftStoresTheKeysThatAreChecked(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	m.lead()
	for _, key := range raftKeys {
		if _, err := m.dir.store.Get([]byte(key)); err != nil {
			t.Errorf("%s: %v", key, err)
		}
	}
}

func TestRaftKeepsTheTextOfADiskError(t *testing.T) {
	t.Parallel()
	s, err := openStore(filepath.Join(t.TempDir(), logFile), false)
	must(t, err)
	must(t, s.Close()) // so that every write fails
	logs, err := raft.NewLogCache(1, s)
	must(t, err)
	c := &Cluster{dir: &dataDir{store: s}, timers: slowTimers}
	got := c.explain(logs.StoreLog(&raft.Log{Index: 1}))
	if want := s.recentFailure(patience); want == nil || !errors.Is(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestRaftMarksAnUnfinishedSnapshot(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	sink, err := m.dir.snapshots.Create(raft.SnapshotVersionMax, 1, 1, raft.Configuration{}, 1, m.transport)
	must(t, err)
	entries, err := os.ReadDir(m.dir.file(snapshotDir))
	must(t, err)
	if len(entries) != 1 || !strings.HasSuffix(entries[0].Name(), ".tmp") {
		t.Errorf("%s holds %v", snapshotDir, entries)
	}
	must(t, sink.Cancel())
}

// If it were the other meta page, checkPages would check the tree as it was before the last write.
func TestTheTransactionIDSelectsTheMetaPage(t *testing.T) {
	t.Parallel()
	const metaTransaction = 64
	path := filepath.Join(t.TempDir(), logFile)
	db, err := bbolt.Open(path, 0o600, nil)
	must(t, err)
	defer func() { must(t, db.Close()) }()
	for range 2 {
		tx, err := db.Begin(true)
		must(t, err)
		id := tx.ID()
		must(t, tx.Commit())
		file, err := os.ReadFile(path)
		must(t, err)
		meta := file[id%2*db.Info().PageSize:]
		if got := load64(meta[metaTransaction:]); got != uint64(id) {
			t.Errorf("after transaction %d, meta page %d has transaction %d", id, id%2, got)
		}
	}
}
