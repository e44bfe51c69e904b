package config

import (
	"iter"
	"slices"
)

// All yields a pointer to each object, section by section.
func (d *Document) All() iter.Seq[Object] {
	return func(yield func(Object) bool) {
		more := each(d.Peers, yield)
		if more {
			more = each(d.Routes, yield)
		}
		if more {
			more = each(d.Pseudowires, yield)
		}
		if more {
			each(d.Switches, yield)
		}
	}
}

// each yields a pointer to each item, and reports whether yield wants more.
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

// Redact removes the passwords. It copies the peers first, because another document may share them.
func (d *Document) Redact() {
	d.Peers = slices.Clone(d.Peers)
	for i := range d.Peers {
		d.Peers[i].Redact()
	}
}

// objectKey tells an object from all others.
type objectKey struct{ section, name string }

func keyOf(o Object) objectKey {
	section, name := o.Key()
	return objectKey{section, name}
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
		old[keyOf(o)] = true
	}
	for o := range d.New.All() {
		if old[keyOf(o)] {
			s.Changed++
		}
	}
	s.Added = d.New.Len() - s.Changed
	s.Deleted = d.Old.Len() - s.Changed
	return s
}
