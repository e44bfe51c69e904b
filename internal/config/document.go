package config

import (
	"iter"
	"slices"
)

// All yields a pointer to each object, section by section.
func (d *Document) All() iter.Seq[Object] {
	return func(yield func(Object) bool) {
		_ = each(d.Peers, yield) && each(d.Routes, yield) && each(d.Pseudowires, yield) && each(d.Switches, yield)
	}
}

func each[T any, P interface {
	*T
	Object
}](list []T, yield func(Object) bool) bool {
	for i := range list {
		if !yield(P(&list[i])) {
			return false
		}
	}
	return true
}

// Len returns the number of objects.
func (d *Document) Len() int {
	return len(d.Peers) + len(d.Routes) + len(d.Pseudowires) + len(d.Switches)
}

// Redact takes the passwords out, and leaves alone any document that shares the peers.
func (d *Document) Redact() {
	d.Peers = slices.Clone(d.Peers)
	for i := range d.Peers {
		d.Peers[i].Password = ""
	}
}

// Title names the object for people, as in "peer 198.51.100.2".
func Title(o Object) string {
	section, name := o.Key()
	return nouns[section] + " " + name
}

// Count returns how many objects are added, changed and deleted.
func (d *Diff) Count() (s Summary) {
	if d.Summary != nil {
		return *d.Summary
	}
	old := make(map[objectKey]bool, d.Old.Len())
	for o := range d.Old.All() {
		section, name := o.Key()
		old[objectKey{section, name}] = true
	}
	for o := range d.New.All() {
		if section, name := o.Key(); old[objectKey{section, name}] {
			s.Changed++
		}
	}
	s.Added, s.Deleted = d.New.Len()-s.Changed, d.Old.Len()-s.Changed
	return s
}
