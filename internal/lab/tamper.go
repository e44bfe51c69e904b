package lab

import (
	"github.com/mspw/mspw/internal/pw"
)

// binding is an entry of the eBPF label table, as stitch/bpf/tables.h lays it out.
type binding struct {
	Value    uint32
	From, To uint16
}

// RemoveEntry takes a label's entry out of the kernel behind the daemon's back, until undo is called.
func (pe *PE) RemoveEntry(in pw.Label) (undo func()) {
	pe.lab.t.Helper()
	return pe.tamper(in, func(b *binding) { *b = binding{} })
}

// MisdirectEntry likewise makes eBPF swap a label for another than it should.
func (pe *PE) MisdirectEntry(in, out pw.Label) (undo func()) {
	pe.lab.t.Helper()
	return pe.tamper(in, func(b *binding) { b.Value = uint32(out)<<12 | b.Value&0xFFF })
}

func (pe *PE) tamper(in pw.Label, change func(*binding)) (undo func()) {
	pe.lab.t.Helper()
	table := pe.labelTable()
	var old binding
	pe.lab.Must(table.Lookup(uint32(in), &old))
	changed := old
	change(&changed)
	pe.lab.Must(table.Put(uint32(in), changed))
	return func() {
		defer table.Close()
		pe.lab.Must(table.Put(uint32(in), old))
	}
}
