package cluster

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"testing"

	"github.com/hashicorp/raft"
)

// script feeds entries to a state machine.
type script struct {
	*fsm
	raftTerm uint64
}

func (s *script) add(kind entryKind, term, sequence uint64, changes ...Change) error {
	e := entry{kind: kind, term: term, sequence: sequence}
	for _, c := range changes {
		e.body = appendChange(e.body, c.Key, c.Value)
	}
	err, _ := s.Apply(&raft.Log{Index: s.Index + 1, Term: s.raftTerm, Data: e.encode()}).(error)
	return err
}

func (s *script) begin(t testing.TB) uint64 {
	t.Helper()
	must(t, s.add(entryBegin, 0, 0))
	return s.Term
}

func (s *script) want(t *testing.T, changes ...Change) {
	t.Helper()
	if got, want := collect(s.view()), (state{}).apply(changes...); !got.equal(want) {
		t.Fatalf("records %v, want %v", got, want)
	}
}

func saved(t testing.TB, f *fsm) []byte {
	t.Helper()
	s, err := f.Snapshot()
	must(t, err)
	var b bytes.Buffer
	must(t, s.(*snapshot).writeTo(&b))
	return b.Bytes()
}

func restored(b []byte) (*fsm, error) {
	f := newFSM()
	return f, f.Restore(io.NopCloser(bytes.NewReader(b)))
}

func TestFencing(t *testing.T) {
	s := script{newFSM(), 1}
	fenced := func(why string, err error) {
		t.Helper()
		if !errors.Is(err, errFenced) {
			t.Errorf("%s: got %v", why, err)
		}
	}
	first := s.begin(t)
	must(t, s.add(entryCommit, first, 1, put(1, "a")))
	fenced("a repeat", s.add(entryCommit, first, 1, put(2, "b")))
	fenced("after a lost entry", s.add(entryCommit, first, 3, put(2, "b")))
	must(t, s.add(entryPart, first, 2, put(3, "half a commit")))

	second := s.begin(t)
	fenced("an earlier Term", s.add(entryCommit, first, 1, put(2, "b")))
	must(t, s.add(entryCommit, second, 1, put(4, "d")))
	s.raftTerm++
	fenced("re-elected in between", s.add(entryCommit, second, 2, put(2, "b")))
	s.want(t, put(1, "a"), put(4, "d"))
}

func TestSnapshotInsideACommit(t *testing.T) {
	s := script{newFSM(), 1}
	term := s.begin(t)
	must(t, s.add(entryCommit, term, 1, put(1, "a")))
	must(t, s.add(entryPart, term, 2, put(2, "b"), Change{Key: Key{1, 1}}))
	s.Apply(&raft.Log{Index: s.Index + 1, Data: entry{kind: entryRemove, body: []byte("0123456789abcdef")}.encode()})

	var err error
	s.fsm, err = restored(saved(t, s.fsm))
	must(t, err)
	s.want(t, put(1, "a"))
	must(t, s.add(entryCommit, term, 3, put(3, "c")))
	s.want(t, put(2, "b"), put(3, "c"))
	if !s.isRemoved("0123456789abcdef") {
		t.Error("the removed member is forgotten")
	}
}

func TestNoEventUntilCaughtUp(t *testing.T) {
	s := script{newFSM(), 1}
	silent := func(when string) {
		t.Helper()
		if e, ok := s.nextEvent(); ok {
			t.Fatalf("%s: event %v", when, e)
		}
	}
	must(t, s.add(entryCommit, s.begin(t), 1, put(1, "old")))
	silent("with no leader")
	s.setCatchUpTarget(2, 1)
	silent("with a new leader's stale commit index")
	s.raftTerm = 3
	s.setCatchUpTarget(3, 4)
	term := s.begin(t)
	silent("short of the commit index")
	must(t, s.add(entryCommit, term, 1, put(1, "new")))
	if e, _ := s.nextEvent(); e.Records == nil || !collect(e.Records).equal(state{}.apply(put(1, "new"))) {
		t.Fatalf("event %v, want the new record", e)
	}
	must(t, s.Restore(io.NopCloser(bytes.NewReader(saved(t, s.fsm)))))
	silent("with only a snapshot")
}

func TestASlowReaderGetsRecords(t *testing.T) {
	s := script{newFSM(), 1}
	term := s.begin(t)
	s.setCatchUpTarget(1, 1)
	s.nextEvent()
	for i := range maxBacklog/maxValue/2 + 1 {
		must(t, s.add(entryCommit, term, uint64(i+1), bulk(1, maxValue, i)...))
	}
	if n := len(s.feed.changes); n > 0 {
		t.Errorf("%d changes are kept", n)
	}
	if e, _ := s.nextEvent(); e.Records == nil || !collect(e.Records).equal(collect(s.view())) {
		t.Error("the event does not hold the records")
	}
}

// FuzzEntry checks that whatever is applied also survives a snapshot.
func FuzzEntry(f *testing.F) {
	body := appendChange(appendChange(nil, Key{1, 300}, []byte("value")), Key{2, 1}, nil)
	for kind := entryBegin; kind <= entryRemove; kind++ {
		f.Add(entry{kind, 1, 1, body}.encode())
	}
	f.Add(entry{kind: entryFormats, body: formats{3, 4}.encode()}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		s := script{newFSM(), 1}
		s.begin(t)
		if _, bad := s.Apply(&raft.Log{Index: 2, Term: 1, Data: data}).(error); bad {
			s.want(t)
		}
		again, err := restored(saved(t, s.fsm))
		must(t, err)
		if again.position != s.position || again.formatsInUse() != s.formatsInUse() || !collect(again.view()).equal(collect(s.view())) {
			t.Error("the snapshot differs")
		}
	})
}

// streams returns raw input as it is, and also inside valid checksums.
func streams(m magic, header []byte, kind byte, raw []byte) [][]byte {
	var b bytes.Buffer
	w := newStreamWriter(&b, m, header, firstRelease)
	w.block(blockKind(kind), raw)
	_ = w.close()
	return [][]byte{raw, b.Bytes()}
}

func FuzzSnapshot(f *testing.F) {
	s := script{newFSM(), 1}
	must(f, s.add(entryCommit, s.begin(f), 1, put(1, "a")))
	f.Add(byte(blockRemoved), saved(f, s.fsm))
	f.Add(byte(blockRecords), appendChange(nil, Key{1, 1}, []byte("a")))
	f.Add(byte(blockFormats), formats{3, 4}.encode())
	f.Add(byte(blockPart), appendChange(nil, Key{1, 1}, nil))
	f.Fuzz(func(t *testing.T, kind byte, raw []byte) {
		for _, b := range streams(snapshotMagic, make([]byte, 32), kind, raw) {
			first, err := restored(b)
			if err != nil && first.records.count > 0 {
				t.Fatal("a bad snapshot left records")
			}
			second, err := restored(saved(t, first))
			must(t, err)
			if !collect(first.view()).equal(collect(second.view())) {
				t.Error("the second snapshot differs")
			}
		}
	})
}

// FuzzBackup checks that an accepted backup makes only valid entries.
func FuzzBackup(f *testing.F) {
	body := appendChange(nil, Key{1, 1}, []byte("a"))
	for _, b := range streams(backupMagic, routerID.AsSlice(), byte(blockRecords), body) {
		f.Add(byte(blockRecords), b)
	}
	f.Fuzz(func(t *testing.T, kind byte, raw []byte) {
		for _, b := range streams(backupMagic, routerID.AsSlice(), kind, raw) {
			if batch, _, err := readBackup(bytes.NewReader(b), routerID); err == nil {
				for _, part := range batch.parts {
					must(t, checkChanges(part[entryHeader:]))
				}
				if _, _, err := readBackup(bytes.NewReader(b), netip.MustParseAddr("192.0.2.2")); err == nil {
					t.Error("it is accepted for two router IDs")
				}
			}
		}
	})
}
