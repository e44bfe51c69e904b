package cluster

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"testing"

	"github.com/hashicorp/raft"
)

// The releases of these tests. Only today's exists; e2e tests against the real first release.
var (
	today       = formats{Cluster: latestFormat, Records: 1}
	nextRecords = formats{Cluster: latestFormat, Records: 2}
	nextBoth    = formats{Cluster: latestFormat + 1, Records: 3}
)

// become restarts a member as a release that reads other formats.
func (m *member) become(release formats) *member {
	m.t.Helper()
	m.crash()
	m.cfg.RecordFormat = release.Records
	return startReading(m.t, m.cfg, m.timers, release.Cluster)
}

// waitStored waits until each member has on its disk what each of the others reads.
func (g group) waitStored() {
	g[0].t.Helper()
	for _, m := range g {
		for _, other := range g.without(m) {
			eventually(m.t, m.cfg.Name+" to store what "+other.cfg.Name+" reads", func() bool {
				stored, err := loadAnnouncements(m.dir.store)
				return err == nil && stored.reads[other.self.id] == other.reads
			})
		}
	}
}

// uses lets the leader raise the formats as far as it will, and checks where they end.
func (g group) uses(want formats) {
	t := g[0].t
	t.Helper()
	g.onLeader(func(m *member, _ *Term) error { return m.withTerm(t.Context(), m.raiseFormats) })
	leader, term := g.leader()
	if got := leader.fsm.formatsInUse(); got != want || term.RecordFormat() != want.Records {
		t.Fatalf("the cluster uses %v, and the term says %d; want %v", got, term.RecordFormat(), want)
	}
}

// waitRaised waits until every member has applied a raise that the leader made by itself.
func (g group) waitRaised(want formats) {
	g[0].t.Helper()
	for _, m := range g {
		eventually(m.t, m.cfg.Name+" to use "+want.String(), func() bool { return m.fsm.formatsInUse() == want })
	}
}

// upgrade restarts the members one at a time.
func (g group) upgrade(release formats) {
	g[0].t.Helper()
	for i := range g {
		g[i] = g[i].become(release)
		g.settle()
	}
}

func TestFormatsRiseOnlyWithTheLastMember(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	want := state{}
	var id uint64
	for _, step := range []struct {
		member  int
		release formats
		inUse   formats
	}{
		{0, nextBoth, firstRelease},
		{1, nextRecords, firstRelease},
		{1, today, firstRelease}, // a downgrade withdraws what the member announced
		{2, nextBoth, firstRelease},
		{1, nextRecords, nextRecords},
		{1, nextBoth, nextBoth},
	} {
		g[step.member] = g[step.member].become(step.release)
		g.settle()
		g.waitStored()
		g.uses(step.inUse)
		id++
		g.commit(put(id, "a"))
		g.hold(want.apply(put(id, "a")))
	}
	g.waitRaised(nextBoth)
}

func TestADeadMemberHoldsTheFormatsBackUntilItIsRemoved(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	g[2].crash()
	g = g[:2]
	for i := range g {
		g[i] = g[i].become(nextRecords)
	}
	g.waitStored()
	g.uses(firstRelease)
	leader, _ := g.leader()
	if got := leader.RecordFormats(); !maps.Equal(got, map[string]Format{"m0": 2, "m1": 2, "m2": 1}) {
		t.Errorf("the members read %v", got)
	}

	var term *Term
	g.onLeader(func(m *member, current *Term) error {
		term = current
		return m.Remove(t.Context(), "m2")
	})
	eventually(t, "the term to learn of the raise", func() bool {
		return len(term.RecordFormatRaised()) > 0 || term.Err() != nil // a loaded machine may have an election
	})
	g.waitRaised(nextRecords)
}

func TestAnAnnouncementOutlivesItsMemberAndEveryLeader(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	g[2] = g[2].become(nextRecords)
	g.waitStored()
	g[2].crash()
	g = g[:2]
	for i := range g {
		g[i] = g[i].become(nextRecords)
	}
	g.waitRaised(nextRecords)
}

func TestAnOldMemberCannotJoinOnceTheFormatsHaveRisen(t *testing.T) {
	t.Parallel()
	founder := start(t, Config{Name: "m0", Address: newAddress(), Secret: NewSecret(), RecordFormat: 2}, defaultTimers)
	if got := founder.lead().RecordFormat(); got != 2 {
		t.Fatalf("a lone member starts with format %d", got)
	}
	cfg := founder.joining("m1")
	cfg.Dir = t.TempDir()
	cfg.RouterID = routerID
	_, err := Open(cfg)
	wantError(t, err, "record format 2, and this member reads up to cluster format 2 and record format 1: upgrade this member")

	// It may also be in gossip, if it arrived just before the raise.
	founder.gossip.mu.Lock()
	late := endpoint{id: "0123456789abcdef", name: "late", address: newAddress()}
	founder.gossip.alive[late] = struct{}{}
	founder.gossip.mu.Unlock()
	must(t, founder.withTerm(t.Context(), func(term *Term) error { return founder.reconcileOnce(term, 0) }))
	if !founder.Alone() {
		t.Fatalf("members: %v", founder.Members())
	}

	// Upgraded, it joins with the same directory, and gets the formats with the snapshot.
	for i := range uint64(3 * window) {
		group{founder}.commit(put(i, "a"))
	}
	must(t, founder.raft.Snapshot().Error())
	cfg.RecordFormat = 2
	g := group{founder, start(t, cfg, defaultTimers)}
	g.settle()
	g.waitRaised(nextRecords)
}

func TestAMemberThatWasDowngradedWhileDeadIsSentNothing(t *testing.T) {
	t.Parallel()
	g := form(t, 3, defaultTimers)
	g.commit(put(1, "old"))
	g[2] = g[2].become(nextRecords)
	g.waitStored()
	g[2].crash()
	rest := g[:2]
	for i := range rest {
		rest[i] = rest[i].become(nextRecords)
	}
	rest.waitRaised(nextRecords)
	rest.commit(put(1, "new"))

	g[2] = g[2].become(today)
	stored := g[2].raft.LastIndex()
	g[2].waitFault("upgrade this member")
	rest.commit(put(2, "new"))
	if last := g[2].raft.LastIndex(); last != stored {
		t.Errorf("its log grew from %d to %d", stored, last)
	}

	g[2] = g[2].become(nextRecords)
	g.hold(state{}.apply(put(1, "new"), put(2, "new")))
}

// The leader may decide on a raise just before a downgraded member connects.
func TestAnOpenConnectionCarriesNothingThatItsMemberCannotRead(t *testing.T) {
	t.Parallel()
	g := form(t, 2, slowTimers)
	leader, term := g.leader()
	follower := g.without(leader)[0].self.server()
	g.commit(put(1, "a")) // so that Raft has open connections
	leader.dir.store.raiseFormats(nextRecords)

	header := raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax}
	heartbeat := &raft.AppendEntriesRequest{RPCHeader: header, Term: term.claim().RaftTerm}
	wantError(t, leader.transport.AppendEntries(follower.ID, follower.Address, heartbeat, &raft.AppendEntriesResponse{}), "upgrade it")
	install := &raft.InstallSnapshotRequest{RPCHeader: header}
	wantError(t, leader.transport.InstallSnapshot(follower.ID, follower.Address, install, &raft.InstallSnapshotResponse{}, &bytes.Buffer{}), "upgrade it")
}

func TestARaiseCountsOnceItIsStored(t *testing.T) {
	t.Parallel()
	g := form(t, 2, defaultTimers)
	for _, m := range g {
		m.crash()
	}
	s, err := openStore(g[0].dir.file(logFile), false)
	must(t, err)
	last, err := s.LastIndex()
	must(t, err)
	raise := entry{kind: entryFormats, body: nextRecords.encode()}
	must(t, s.StoreLog(&raft.Log{Index: last + 1, Term: 1, Data: raise.encode()}))
	if got := s.formatsInLog(); got != nextRecords {
		t.Errorf("the store reports %v", got)
	}
	must(t, s.Close())

	// Without a quorum, it cannot apply the entry.
	m := g[0].become(nextRecords)
	if got := m.requiredFormats(); got != nextRecords || m.fsm.formatsInUse() != firstRelease {
		t.Errorf("it requires %v and uses %v", got, m.fsm.formatsInUse())
	}
}

func TestADirectoryWithRaisedFormatsIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	for name, move := range map[string]func(*member){
		"in the log": func(*member) {},
		"in a snapshot, after recovery": func(m *member) {
			must(m.t, Recover(m.cfg.Dir))
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := start(t, Config{RecordFormat: 2}, slowTimers)
			must(t, m.lead().Commit([]Change{put(1, "a")})())
			m.crash()
			move(m)
			before := files(t, m.cfg.Dir)
			_, err := Open(Config{Dir: m.cfg.Dir, RouterID: routerID})
			wantError(t, err, "record format 2; this one reads up to cluster format 2 and record format 1): run the newer version")
			if !maps.EqualFunc(files(t, m.cfg.Dir), before, bytes.Equal) {
				t.Error("the directory was changed")
			}
			m.restart().holds(state{}.apply(put(1, "a")))
		})
	}
}

func TestABackupThatAMemberCannotReadIsRefusedByItsName(t *testing.T) {
	t.Parallel()
	source := start(t, Config{RecordFormat: 2}, slowTimers)
	must(t, source.lead().Commit([]Change{put(1, "new")})())
	var backup bytes.Buffer
	must(t, source.Backup(t.Context(), &backup))
	restore := func(m *member, _ *Term) error { return m.Restore(t.Context(), bytes.NewReader(backup.Bytes())) }

	g := form(t, 3, defaultTimers)
	g[1] = g[1].become(nextRecords)
	g.waitStored()
	eventually(t, "the refusal", func() bool {
		err := restore(g.leader())
		return err == nil || err.Error() == "cannot use the backup: it has record format 2: upgrade m0, m2 first"
	})
	g.hold(state{})

	g.upgrade(nextRecords)
	g.onLeader(restore)
	g.hold(state{}.apply(put(1, "new")))
}

// Until the formats rise, everything that today's release stores or sends must say format 1.
func TestTodaysReleaseWritesWhatTheFirstReads(t *testing.T) {
	t.Parallel()
	g := form(t, 2, slowTimers)
	g.waitStored()
	g.uses(firstRelease)
	g.commit(put(1, "a"))
	m, _ := g.leader()
	for index := uint64(1); index <= m.raft.LastIndex(); index++ {
		var l raft.Log
		must(t, m.dir.store.GetLog(index, &l))
		if l.Type == raft.LogCommand && (l.Data[0] != 1 || l.Data[1] > 5) {
			t.Errorf("entry %d has format %d and kind %d", index, l.Data[0], l.Data[1])
		}
	}
	var backup bytes.Buffer
	must(t, m.Backup(t.Context(), &backup))
	if !bytes.HasPrefix(backup.Bytes(), []byte("mspwback\x01")) || !bytes.HasPrefix(saved(t, m.fsm), []byte("mspwsnap\x01")) {
		t.Error("a backup or a snapshot is not of format 1")
	}
}

// exchange has a member respond to a handshake, given as JSON. It returns the member's own.
func exchange(m *member, text []byte) (reply map[string]any, err error) {
	request := append(binary.BigEndian.AppendUint16(nil, uint16(len(text))), text...)
	var response bytes.Buffer
	_, err = m.network.handshaker.respond(struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(request), &response})
	if response.Len() > 2 {
		err = errors.Join(err, json.Unmarshal(response.Bytes()[2:], &reply))
	}
	return reply, err
}

func firstReleaseHandshake(m *member) []byte {
	return []byte(`{"format":1,"router_id":"192.0.2.1","cluster":"` + m.network.handshaker.own().Cluster + `","member":"0123456789abcdef","purpose":"raft"}`)
}

// The first release refuses any format but 1, and reports that to its operator.
func TestTheHandshakeOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	m := start(t, Config{}, slowTimers)
	m.lead()
	reply, err := exchange(m, firstReleaseHandshake(m))
	if reads, current := m.announced.get("0123456789abcdef"); err != nil || reply["format"] != 1.0 || reads != firstRelease || !current {
		t.Errorf("reply %v, error %v, and it is taken to read %v", reply, err, reads)
	}

	m = m.become(nextRecords)
	m.lead()
	reply, err = exchange(m, firstReleaseHandshake(m))
	wantError(t, err, "it reads up to cluster format 1 and record format 1")
	if reply["format"] != 2.0 {
		t.Errorf("reply %v", reply)
	}
}

// FuzzHandshake checks that an accepted member reads the formats in use.
func FuzzHandshake(f *testing.F) {
	c, err := Open(Config{Dir: f.TempDir(), RouterID: routerID, RecordFormat: 2})
	must(f, err)
	f.Cleanup(func() { must(f, c.Close()) })
	<-c.Events()
	m := &member{Cluster: c}
	own, err := json.Marshal(c.network.handshaker.own())
	must(f, err)
	const anyCluster = "CLUSTER" // each fuzzing process has its own
	id := []byte(c.network.handshaker.own().Cluster)
	for _, seed := range [][]byte{own, firstReleaseHandshake(m)} {
		f.Add(bytes.ReplaceAll(seed, id, []byte(anyCluster)))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		text = bytes.ReplaceAll(text, []byte(anyCluster), id)
		if _, err := exchange(m, text); err != nil {
			return
		}
		var other handshake
		must(t, json.Unmarshal(text[:uint16(len(text))], &other))
		if other.Reads.Cluster < 2 || other.Reads.Records < 2 {
			t.Errorf("accepted %s", text)
		}
	})
}
