package segment

// index finds one peer's segments by their keys. IDs mostly come in runs, so
// neighbours share a row, which spares the cache and the collector.
type index struct {
	rows  map[uint64]*row
	named map[Key]*Segment // those with attachment identifiers
}

const rowSize = 8

type row [rowSize]*Segment

func newIndex() index { return index{map[uint64]*row{}, map[Key]*Segment{}} }

func (k *Key) row() uint64 {
	return uint64(k.ID/rowSize)<<32 | uint64(k.Path)<<16 | uint64(k.Form)<<8 | uint64(k.Side)
}

func (x index) get(key Key) *Segment {
	if key.AI != "" {
		return x.named[key]
	}
	if r := x.rows[key.row()]; r != nil {
		return r[key.ID%rowSize]
	}
	return nil
}

func (x index) put(s *Segment) {
	if s.AI != "" {
		x.named[s.Key] = s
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
		delete(x.named, s.Key)
		return
	}
	r := x.rows[s.row()]
	if r[s.ID%rowSize] = nil; *r == (row{}) {
		delete(x.rows, s.row())
	}
}
