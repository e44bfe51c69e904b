package cluster

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

// store is Raft's log and stable store. It adds checksums, which bbolt has only
// on its meta pages, and watches the disk's health.
type store struct {
	*raftboltdb.BoltStore
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.Mutex                // one write at a time, as in bbolt
	writing atomic.Pointer[time.Time] // when the write in progress began, or nil
	failure atomic.Pointer[diskFailure]

	formatsMu sync.Mutex // apart from mu, which a stalled write holds
	formats   formats    // the highest that a stored entry raises the cluster to, committed or not
}

type diskFailure struct {
	err error
	at  time.Time
}

func openStore(path string, readOnly bool) (*store, error) {
	db, err := raftboltdb.New(raftboltdb.Options{
		Path:                    path,
		MsgpackUseNewTimeFormat: true,
		BoltOptions: &bbolt.Options{
			Timeout:      time.Second,
			ReadOnly:     readOnly,
			FreelistType: bbolt.FreelistArrayType,
			// Remapping copies the whole transaction and blocks readers.
			InitialMmapSize: 128 << 20,
		},
	})
	if err != nil {
		return nil, err
	}
	s := &store{BoltStore: db}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s, nil
}

func (s *store) Close() error {
	s.cancel()
	return s.BoltStore.Close()
}

func (s *store) write(do func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.writing.Store(new(time.Now()))
	defer s.writing.Store(nil)
	return s.recordFailure(do())
}

// recordFailure remembers a write's error, if any, for recentFailure.
func (s *store) recordFailure(err error) error {
	if err != nil {
		err = fmt.Errorf("writing to the data directory: %w", err)
		s.failure.Store(&diskFailure{err, time.Now()})
	}
	return err
}

// stalled reports whether the write in progress has taken longer than limit.
func (s *store) stalled(limit time.Duration) bool {
	since := s.writing.Load()
	return since != nil && time.Since(*since) > limit
}

// recentFailure returns the error of a write that failed within the last d.
func (s *store) recentFailure(d time.Duration) error {
	if f := s.failure.Load(); f != nil && time.Since(f.at) < d {
		return f.err
	}
	return nil
}

func logChecksum(l *raft.Log) []byte {
	head := binary.BigEndian.AppendUint64(nil, l.Index)
	head = binary.BigEndian.AppendUint64(head, l.Term)
	head = append(head, byte(l.Type))
	sum := crc32.Checksum(head, castagnoli)
	sum = crc32.Update(sum, castagnoli, l.Data)
	return binary.BigEndian.AppendUint32(nil, sum)
}

func (s *store) StoreLog(l *raft.Log) error { return s.StoreLogs([]*raft.Log{l}) }

func (s *store) StoreLogs(logs []*raft.Log) error {
	summed := make([]*raft.Log, len(logs))
	for i, l := range logs {
		summed[i] = new(*l)
		summed[i].Extensions = logChecksum(l)
	}
	if err := s.write(func() error { return s.BoltStore.StoreLogs(summed) }); err != nil {
		return err
	}
	for _, l := range logs {
		s.raiseFormats(formatsRaisedBy(l))
	}
	return nil
}

func (s *store) raiseFormats(f formats) {
	s.formatsMu.Lock()
	defer s.formatsMu.Unlock()
	s.formats = highest(s.formats, f)
}

func (s *store) formatsInLog() formats {
	s.formatsMu.Lock()
	defer s.formatsMu.Unlock()
	return s.formats
}

func (s *store) GetLog(index uint64, l *raft.Log) error {
	if err := s.BoltStore.GetLog(index, l); err != nil {
		return err
	}
	if l.Index != index || !bytes.Equal(l.Extensions, logChecksum(l)) {
		return errChecksum
	}
	l.Extensions = nil
	return nil
}

func (s *store) DeleteRange(first, last uint64) error {
	return s.write(func() error { return s.BoltStore.DeleteRange(first, last) })
}

// set stores a value with its checksum.
func (s *store) set(key, value []byte) error {
	return s.BoltStore.Set(key, binary.BigEndian.AppendUint32(bytes.Clone(value), crc32.Checksum(value, castagnoli)))
}

// Set waits for a full disk to get room, because Raft panics when it cannot
// save its term. It gives up once cancelled, which must come after the network
// is closed: then nobody can learn of a vote that was not saved.
func (s *store) Set(key, value []byte) error {
	if old, err := s.Get(key); err == nil && bytes.Equal(old, value) {
		return nil
	}
	return s.write(func() error {
		for {
			if err := s.recordFailure(s.set(key, value)); err == nil {
				return nil
			}
			if !sleep(s.ctx, 100*time.Millisecond) {
				return nil
			}
		}
	})
}

func (s *store) Get(key []byte) ([]byte, error) {
	b, err := s.BoltStore.Get(key)
	if err != nil {
		return nil, err // not wrapped, because Raft compares its text with "not found"
	}
	n := len(b) - crc32.Size
	if n < 0 || binary.BigEndian.Uint32(b[n:]) != crc32.Checksum(b[:n], castagnoli) {
		return nil, errChecksum
	}
	return b[:n], nil
}

func (s *store) SetUint64(key []byte, value uint64) error {
	return s.Set(key, binary.BigEndian.AppendUint64(nil, value))
}

func (s *store) GetUint64(key []byte) (value uint64, err error) {
	b, err := s.Get(key)
	if err == nil {
		_, err = binary.Decode(b, binary.BigEndian, &value)
	}
	return value, err
}
