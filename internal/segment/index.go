package segment

import "cmp"

// index finds one peer's segments by their keys. IDs mostly come in runs, so
// neighbouring IDs share a row. That saves cache misses and work for the collector.
type index struct {
	rows map[uint64]*row
	byAI map[Key]*Segment // These have attachment identifiers in place of an ID.
	// withZeroAGI has those of byAI whose AGI is all zeros, by their keys without it.
	withZeroAGI map[Key]*Segment
}

const rowSize = 8

type row [rowSize]*Segment

func newIndex() index {
	return index{rows: map[uint64]*row{}, byAI: map[Key]*Segment{}, withZeroAGI: map[Key]*Segment{}}
}

func (k *Key) row() uint64 {
	return uint64(k.ID/rowSize)<<32 | uint64(k.Path)<<16 | uint64(k.Form)<<8 | uint64(k.Side)
}

func (x index) get(key Key) *Segment {
	if key.AI != "" {
		return x.getByAI(key)
	}
	if r := x.rows[key.row()]; r != nil {
		return r[key.ID%rowSize]
	}
	return nil
}

// getByAI takes an all-zero AGI and no AGI for the same.
func (x index) getByAI(key Key) *Segment {
	if s := x.byAI[key]; s != nil {
		return s
	}
	key = key.Canonical()
	return cmp.Or(x.byAI[key], x.withZeroAGI[key])
}

// rename gives a segment a key that differs from its own at most in how it writes "no AGI".
func (x index) rename(s *Segment, key Key) {
	if s.Key != key {
		x.delete(s)
		s.Key = key
		x.put(s)
	}
}

func (x index) put(s *Segment) {
	if s.AI != "" {
		x.byAI[s.Key] = s
		if s.AI.HasZeroAGI() {
			x.withZeroAGI[s.Canonical()] = s
		}
		return
	}
	r := x.rows[s.row()]
	if r == nil {
		r = new(row)
		x.rows[s.row()] = r
	}
	r[s.ID%rowSize] = s
}

func (x index) delete(s *Segment) {
	if s.AI != "" {
		delete(x.byAI, s.Key)
		if s.AI.HasZeroAGI() {
			delete(x.withZeroAGI, s.Canonical())
		}
		return
	}
	r := x.rows[s.row()]
	r[s.ID%rowSize] = nil
	if *r == (row{}) {
		delete(x.rows, s.row())
	}
}
