package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
)

// Table names a set of records. Callers use 1 to 127; the rest are reserved.
type Table uint8

const maxTable Table = 127

// Key identifies a record.
type Key struct {
	Table Table
	ID    uint64
}

// Change sets or deletes one record. Its bytes must never be modified.
type Change struct {
	Key   Key
	Value []byte // nil deletes the record
	Old   []byte // in an Event only: the value before, or nil if there was none
}

const maxValue = 1 << 20

func (c Change) check() error {
	if c.Key.Table == 0 || c.Key.Table > maxTable {
		return fmt.Errorf("table %d is outside 1-%d", c.Key.Table, maxTable)
	}
	if len(c.Value) > maxValue {
		return fmt.Errorf("a record of %d bytes is over the limit of %d", len(c.Value), maxValue)
	}
	return nil
}

// appendChange writes table:8, ID:uvarint, length+1:uvarint (0 deletes), value.
func appendChange(b []byte, key Key, value []byte) []byte {
	b = binary.AppendUvarint(append(b, byte(key.Table)), key.ID)
	if value == nil {
		return append(b, 0)
	}
	return append(binary.AppendUvarint(b, uint64(len(value))+1), value...)
}

var errShortRecord = errors.New("a record is cut short")

// cutChange decodes the first change of b, which is not empty. The value aliases b.
func cutChange(b []byte) (c Change, rest []byte, err error) {
	id, n := binary.Uvarint(b[1:])
	if n <= 0 {
		return c, nil, errShortRecord
	}
	c.Key = Key{Table(b[0]), id}
	b = b[1+n:]
	size, n := binary.Uvarint(b)
	if n <= 0 || size > uint64(len(b)-n)+1 {
		return c, nil, errShortRecord
	}
	b = b[n:]
	if size > 0 {
		c.Value, b = b[:size-1], b[size-1:]
	}
	return c, b, c.check()
}

func checkChanges(b []byte) (err error) {
	for len(b) > 0 && err == nil {
		_, b, err = cutChange(b)
	}
	return err
}

// changesIn decodes what checkChanges accepted. Each value is a copy, so that
// one surviving record does not keep a whole log entry in memory.
func changesIn(b []byte) iter.Seq[Change] {
	return func(yield func(Change) bool) {
		for len(b) > 0 {
			c, rest, err := cutChange(b)
			if c.Value != nil {
				c.Value = append(make([]byte, 0, len(c.Value)), c.Value...)
			}
			if err != nil || !yield(c) {
				return
			}
			b = rest
		}
	}
}

// tables holds every record. IDs are mostly consecutive, so eight share a
// row, which means fewer cache misses and less work for the garbage collector.
type tables struct {
	rows  [maxTable + 1]map[uint64]*row
	count int
	bytes int
}

const rowSize = 8

type row [rowSize][]byte

// set applies a change and returns the value before it.
func (t *tables) set(c Change) (old []byte) {
	rows := &t.rows[c.Key.Table]
	if *rows == nil {
		*rows = map[uint64]*row{}
	}
	r := (*rows)[c.Key.ID/rowSize]
	if r == nil {
		r = new(row)
		(*rows)[c.Key.ID/rowSize] = r
	}
	old = r[c.Key.ID%rowSize]
	r[c.Key.ID%rowSize] = c.Value
	if old != nil {
		t.count--
	}
	if c.Value != nil {
		t.count++
	} else if !slices.ContainsFunc(r[:], func(value []byte) bool { return value != nil }) {
		delete(*rows, c.Key.ID/rowSize)
	}
	if len(*rows) == 0 {
		*rows = nil // Go does not shrink an emptied map
	}
	t.bytes += len(c.Value) - len(old)
	return old
}

// view returns the records as they are now, table by table. It shares the values.
func (t *tables) view() iter.Seq2[Key, []byte] {
	type record struct {
		key   Key
		value []byte
	}
	records := make([]record, 0, t.count)
	for table, rows := range &t.rows {
		for n, r := range rows {
			for i, value := range r {
				if value != nil {
					records = append(records, record{Key{Table(table), n*rowSize + uint64(i)}, value})
				}
			}
		}
	}
	return func(yield func(Key, []byte) bool) {
		for _, r := range records {
			if !yield(r.key, r.value) {
				return
			}
		}
	}
}
