package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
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
	c.Key, b = Key{Table(b[0]), id}, b[1+n:]
	size, n := binary.Uvarint(b)
	if n <= 0 || size > uint64(len(b)-n)+1 {
		return c, nil, errShortRecord
	}
	if b = b[n:]; size > 0 {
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

// tables holds every record.
type tables struct {
	byID  [maxTable + 1]map[uint64][]byte
	count int
	bytes int
}

// set applies a change and returns the value before it.
func (t *tables) set(c Change) (old []byte) {
	m := t.byID[c.Key.Table]
	if m == nil {
		m = make(map[uint64][]byte)
		t.byID[c.Key.Table] = m
	}
	old = m[c.Key.ID]
	before := len(m)
	if c.Value == nil {
		delete(m, c.Key.ID)
	} else {
		m[c.Key.ID] = c.Value
	}
	if len(m) == 0 {
		t.byID[c.Key.Table] = nil // a map never shrinks
	}
	t.count += len(m) - before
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
	for table, m := range &t.byID {
		for id, value := range m {
			records = append(records, record{Key{Table(table), id}, value})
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
