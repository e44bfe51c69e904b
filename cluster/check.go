package cluster

import (
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

// logSpan is the unbroken run of entries at the end of a log.
type logSpan struct {
	first, last uint64 // zero if there are none
	used        bool   // Raft has begun a term
}

// checkLog reads all that Raft will read, without writing. Raft and bolt both
// panic at damage, so it has to be found first.
func checkLog(path string) (span logSpan, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("%v", r)
		}
	}()
	info, err := os.Stat(path)
	if err != nil {
		return span, err
	}
	if info.Size() == 0 {
		return span, errors.New("it is empty")
	}
	if span, err = checkEntries(path); err != nil {
		return span, err
	}
	return span, checkPages(path, info.Size())
}

func checkEntries(path string) (span logSpan, err error) {
	s, err := openStore(path, true)
	if err != nil {
		return span, err
	}
	defer func() { err = errors.Join(err, s.Close()) }()

	for _, key := range []string{"CurrentTerm", "LastVoteTerm", "LastVoteCand"} {
		if _, err := s.Get([]byte(key)); err != nil && !errors.Is(err, raftboltdb.ErrKeyNotFound) {
			return span, fmt.Errorf("%s: %w", key, err)
		}
	}
	term, _ := s.GetUint64([]byte("CurrentTerm"))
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
	}
	return span, nil
}

// checkPages finds damage to bolt's tree and free list, which a write would spread.
func checkPages(path string, size int64) (err error) {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, PreLoadFreelist: true, Timeout: time.Second})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	return db.View(func(tx *bbolt.Tx) (first error) {
		if tx.Size() > size {
			return fmt.Errorf("it has %d bytes of %d", size, tx.Size())
		}
		for err := range tx.Check() {
			if first == nil {
				first = err
			}
		}
		return first
	})
}

// restoreSnapshot loads the snapshot, if any, and checks that the log carries on from it.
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
		if meta.Index < f.Index || len(meta.Configuration.Servers) == 0 {
			return errors.New("its description does not match it")
		}
		f.Index = meta.Index
	}
	if span.first > f.Index+1 {
		return fmt.Errorf("the log starts at entry %d, and no snapshot reaches that far", span.first)
	}
	return nil
}
