package cluster

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"slices"

	"github.com/hashicorp/raft"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type entryKind uint8

const (
	entryBegin   entryKind = iota + 1 // starts a Term, which this entry's index names
	entryPart                         // changes that wait for the rest of their commit
	entryCommit                       // the last changes of a commit
	entryReplace                      // like entryCommit, but it first deletes every record
	entryRemove                       // removes a member for good
	entryFormats                      // raises the formats in use
)

// format returns the format that introduced the kind. The leader may write an
// entry only once every member reads that format.
func (k entryKind) format() Format {
	if k == entryFormats {
		return raisedFormat
	}
	return firstFormat
}

// entry is a command in the Raft log:
//
//	format:8, kind:8, term:64, sequence:64, body
type entry struct {
	kind     entryKind
	term     uint64
	sequence uint64
	body     []byte
}

const (
	entryHeader = 18

	// The log store encodes an entry in a buffer that grows by doubling, and bbolt writes
	// the last few entries again with each new one. So they are small, and just under a power of two.
	partSize = 64<<10 - 512
)

func (e entry) putHeader(b []byte) {
	b[0] = byte(e.kind.format())
	b[1] = byte(e.kind)
	binary.BigEndian.PutUint64(b[2:], e.term)
	binary.BigEndian.PutUint64(b[10:], e.sequence)
}

func (e entry) encode() []byte {
	b := append(make([]byte, entryHeader), e.body...)
	e.putHeader(b)
	return b
}

func decodeEntry(b []byte) (entry, error) {
	if len(b) < entryHeader {
		return entry{}, fmt.Errorf("an entry of %d bytes is too short", len(b))
	}
	if err := checkFormat(int(b[0]), latestFormat); err != nil {
		return entry{}, err
	}
	e := entry{
		kind:     entryKind(b[1]),
		term:     binary.BigEndian.Uint64(b[2:]),
		sequence: binary.BigEndian.Uint64(b[10:]),
		body:     b[entryHeader:],
	}
	switch e.kind {
	case entryBegin:
		return e, nil
	case entryPart, entryCommit, entryReplace:
		return e, checkChanges(e.body)
	case entryRemove:
		if len(e.body) != memberIDLength {
			return e, fmt.Errorf("a member ID of %d bytes", len(e.body))
		}
		return e, nil
	case entryFormats:
		_, err := decodeFormats(e.body)
		return e, err
	}
	return e, fmt.Errorf("unknown kind of entry %d", e.kind)
}

// formatsRaisedBy returns the formats that a log entry raises the cluster to. For other entries it returns zero.
func formatsRaisedBy(l *raft.Log) formats {
	if l.Type != raft.LogCommand || len(l.Data) < entryHeader || entryKind(l.Data[1]) != entryFormats {
		return formats{}
	}
	raised, _ := decodeFormats(l.Data[entryHeader:]) // zero if malformed, which decodeEntry reports
	return raised
}

// batch is changes that are committed together, encoded as log entries whose headers are still blank.
type batch struct {
	parts [][]byte
	size  int
	last  entryKind

	done chan struct{}
	err  error // set before done is closed
}

func newBatch(last entryKind) *batch {
	return &batch{parts: [][]byte{make([]byte, entryHeader, 4096)}, last: last, done: make(chan struct{})}
}

func (b *batch) add(key Key, value []byte) {
	const maxOverhead = 1 + 2*binary.MaxVarintLen64
	part := b.parts[len(b.parts)-1]
	if len(part) > entryHeader && len(part)+maxOverhead+len(value) > partSize {
		part = make([]byte, entryHeader, partSize)
		b.parts = append(b.parts, nil)
	}
	if len(part)+maxOverhead+len(value) > cap(part) {
		part = slices.Grow(part, partSize-len(part))
	}
	grown := appendChange(part, key, value)
	b.parts[len(b.parts)-1] = grown
	b.size += len(grown) - len(part)
}

func (b *batch) wait() error {
	<-b.done
	return b.err
}

func (b *batch) finish(err error) {
	b.parts = nil
	b.err = err
	close(b.done)
}
