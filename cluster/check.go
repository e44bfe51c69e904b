package cluster

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strings"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

const currentTermKey = "CurrentTerm"

// raftKeys is what Raft keeps in the stable store. It does not export the names.
var raftKeys = []string{currentTermKey, "LastVoteTerm", "LastVoteCand"}

// logSpan is the unbroken run of entries at the end of a log.
type logSpan struct {
	first, last uint64  // zero if there are none
	used        bool    // Raft has begun a term
	formats     formats // the highest that an entry raises the cluster to, or zero
}

// checkLog reads all that Raft will read, and writes nothing. Raft and bbolt
// both panic on a corrupt file, so the corruption must be found before they start.
func checkLog(path string) (span logSpan, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%v", r)
		}
	}()
	if err := checkPages(path); err != nil {
		return span, err
	}
	return checkEntries(path)
}

func checkEntries(path string) (span logSpan, err error) {
	s, err := openStore(path, true)
	if err != nil {
		return span, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()

	for _, key := range raftKeys {
		if _, err := s.Get([]byte(key)); err != nil && !errors.Is(err, raftboltdb.ErrKeyNotFound) {
			return span, fmt.Errorf("%s: %w", key, err)
		}
	}
	if _, err := loadAnnouncements(s); err != nil {
		return span, fmt.Errorf("%s: %w", announcementsKey, err)
	}
	term, _ := s.GetUint64([]byte(currentTermKey))
	span.used = term > 0
	if span.last, err = s.LastIndex(); err != nil {
		return span, err
	}
	for index := span.last; index > 0; index-- {
		var l raft.Log
		err := s.GetLog(index, &l)
		if errors.Is(err, raft.ErrLogNotFound) && index < span.last {
			break
		}
		if err == nil && l.Term > term {
			err = fmt.Errorf("its term %d is after the current term %d", l.Term, term)
		}
		if err == nil && l.Type == raft.LogCommand {
			_, err = decodeEntry(l.Data)
		}
		if err != nil {
			return span, fmt.Errorf("entry %d: %w", index, err)
		}
		span.first = index
		span.formats = highest(span.formats, formatsRaisedBy(&l))
	}
	return span, nil
}

// restoreSnapshot loads the snapshot, if any, and checks that the log continues from it without a gap.
func restoreSnapshot(snapshots raft.SnapshotStore, f *fsm, span logSpan) error {
	list, err := snapshots.List()
	if err != nil {
		return err
	}
	if len(list) > 0 {
		meta, r, err := snapshots.Open(list[0].ID)
		if err != nil {
			return err
		}
		if err := errors.Join(f.Restore(r), r.Close()); err != nil {
			return err
		}
		// Raft's meta.json has no checksum. The snapshot's name repeats its term and index, so compare those.
		named := strings.HasPrefix(meta.ID, fmt.Sprintf("%d-%d-", meta.Term, meta.Index))
		if !named || meta.Index < f.Index || len(meta.Configuration.Servers) == 0 {
			return errors.New("meta.json does not match the snapshot")
		}
		f.Index = meta.Index
	}
	if span.first > f.Index+1 {
		return fmt.Errorf("the log starts at entry %d, and no snapshot reaches that far", span.first)
	}
	return nil
}
