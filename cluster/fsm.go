package cluster

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"
)

// position is how far the log has been applied. It is a snapshot's header.
type position struct {
	Index    uint64 // the last entry applied; Raft's own applied index runs ahead of it
	RaftTerm uint64 // the Raft term in which the latest Term began
	Term     uint64 // the index of the entry that began that Term
	Sequence uint64 // the sequence number of that Term's last entry
}

// fsm is Raft's state machine. It has no side effects, so replay is harmless.
type fsm struct {
	mu sync.Mutex
	position
	ended       []position // where the last few Terms ended, the latest last; not in a snapshot
	records     tables
	parts       [][]byte // of a commit whose last entry is yet to come
	loggedBytes int      // bytes of log since the last snapshot
	feed        feed

	// These are read without mu, because a huge commit holds mu for a long time.
	removed atomic.Pointer[[]raft.ServerID]
	formats atomic.Pointer[formats]
	target  atomic.Pointer[catchUpTarget]

	snapshotDue wakeup
}

const (
	// A snapshot is due when the log exceeds the records by logSlack.
	logSlack = 16 << 20
	// entryCost is added to each entry's size, to bound their number as well.
	entryCost = 1024
	// maxEndedTerms bounds how many failed tries a suspended Term can still resume after.
	maxEndedTerms = 16
)

var errFenced = errors.New("a later leader has taken over")

func newFSM() *fsm {
	f := &fsm{snapshotDue: newWakeup(), feed: feed{wake: newWakeup()}}
	f.removed.Store(new([]raft.ServerID))
	f.formats.Store(new(firstRelease))
	return f
}

// Apply returns nil, an error, or for entryBegin the new position.
func (f *fsm) Apply(log *raft.Log) any {
	e, err := decodeEntry(log.Data)

	f.mu.Lock()
	defer f.mu.Unlock()
	f.advance(log.Index, len(log.Data))
	switch {
	case err != nil:
		return err
	case e.kind == entryBegin:
		f.ended = append(f.ended[max(0, len(f.ended)+1-maxEndedTerms):], f.position)
		f.position = position{Index: log.Index, RaftTerm: log.Term, Term: log.Index}
		f.parts = nil
		return f.position
	case e.kind == entryRemove:
		removed := append(slices.Clone(*f.removed.Load()), raft.ServerID(e.body))
		f.removed.Store(&removed)
		return nil
	case e.kind == entryFormats:
		f.formats.Store(new(highest(f.formatsInUse(), formatsRaisedBy(log))))
		return nil
	case log.Term != f.RaftTerm || e.term != f.Term || e.sequence != f.Sequence+1:
		// Either its Term is over, or an entry before it was lost.
		return errFenced
	}
	f.Sequence++
	f.parts = append(f.parts, e.body)
	if e.kind == entryReplace {
		f.records = tables{}
		f.feed.reset()
	}
	if e.kind != entryPart {
		f.commit()
	}
	return nil
}

func (f *fsm) commit() {
	for _, part := range f.parts {
		for c := range changesIn(part) {
			c.Old = f.records.set(c)
			f.feed.add(c)
		}
	}
	f.parts = nil
}

// StoreConfiguration advances the index for a change of membership, which Raft does not pass to Apply.
func (f *fsm) StoreConfiguration(index uint64, _ raft.Configuration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.advance(index, 0)
}

func (f *fsm) advance(index uint64, size int) {
	f.Index = index
	f.loggedBytes += size + entryCost
	if f.loggedBytes > logSlack+f.records.bytes {
		f.snapshotDue.signal()
	}
	f.feed.wake.signal()
}

// endOfTermBefore returns where the Term before the latest ended. It passes over those that began in the given Raft terms.
func (f *fsm) endOfTermBefore(ignored []uint64) position {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, end := range slices.Backward(f.ended) {
		if !slices.Contains(ignored, end.RaftTerm) {
			return end
		}
	}
	return position{}
}

func (f *fsm) isRemoved(id raft.ServerID) bool {
	return slices.Contains(*f.removed.Load(), id)
}

func (f *fsm) formatsInUse() formats { return *f.formats.Load() }

func (f *fsm) view() iter.Seq2[Key, []byte] {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.records.view()
}

type snapshot struct {
	position
	records iter.Seq2[Key, []byte]
	parts   [][]byte
	removed []raft.ServerID
	formats formats
}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.loggedBytes = 0
	f.snapshotDue.clear()
	return &snapshot{f.position, f.records.view(), slices.Clone(f.parts), *f.removed.Load(), f.formatsInUse()}, nil
}

// Persist leaves closing or cancelling the sink to Raft.
func (s *snapshot) Persist(sink raft.SnapshotSink) error { return s.writeTo(sink) }

func (s *snapshot) Release() {}

func (s *snapshot) writeTo(w io.Writer) error {
	header, err := binary.Append(nil, binary.BigEndian, s.position)
	if err != nil {
		return err
	}
	stream := newStreamWriter(w, snapshotMagic, header, s.formats)
	stream.records(s.records)
	for _, part := range s.parts {
		stream.block(blockPart, part)
	}
	for _, id := range s.removed {
		stream.block(blockRemoved, []byte(id))
	}
	return stream.close()
}

// Restore replaces everything or, on an error, nothing.
func (f *fsm) Restore(r io.ReadCloser) error {
	var (
		at      position
		records tables
		parts   [][]byte
		removed []raft.ServerID
		inUse   = firstRelease
	)
	err := readStream(r, snapshotMagic, func(kind blockKind, body []byte) (err error) {
		switch kind {
		case blockHeader:
			_, err = binary.Decode(body, binary.BigEndian, &at)
		case blockFormats:
			inUse, err = decodeFormats(body)
		case blockRecords:
			for c := range changesIn(body) {
				records.set(c)
			}
		case blockPart:
			parts = append(parts, bytes.Clone(body))
		case blockRemoved:
			removed = append(removed, raft.ServerID(body))
		default:
			err = unexpectedBlock(kind)
		}
		return err
	})
	if err != nil {
		return err
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	f.position = at
	f.ended = nil
	f.records = records
	f.parts = parts
	f.loggedBytes = 0
	f.removed.Store(&removed)
	f.formats.Store(&inUse)
	f.target.Store(nil) // the leader is ahead of its snapshot, so take its commit index again
	f.feed.reset()
	return nil
}
