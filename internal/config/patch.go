package config

import (
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// Field is one key of an object.
type Field struct {
	Key   string
	Value reflect.Value // settable
}

// layout is a struct's keys, in the order of its fields.
type layout struct {
	keys  []string
	index map[string]int
}

var layouts sync.Map // of reflect.Type to *layout

func layoutOf(t reflect.Type) *layout {
	if l, ok := layouts.Load(t); ok {
		return l.(*layout)
	}
	l := &layout{index: map[string]int{}}
	for i := range t.NumField() {
		key, _, _ := strings.Cut(t.Field(i).Tag.Get("json"), ",")
		l.keys = append(l.keys, key)
		l.index[key] = i
	}
	layouts.Store(t, l)
	return l
}

// Fields returns the keys of the struct that v points to, in order. For an Object, the first is its name.
func Fields(v any) []Field {
	object := reflect.ValueOf(v).Elem()
	fields := make([]Field, object.NumField())
	for i, key := range layoutOf(object.Type()).keys {
		fields[i] = Field{key, object.Field(i)}
	}
	return fields
}

// Patch sets the given keys in every object, and validates the result. A null restores a key's default.
func (d *Document) Patch(set map[string]json.RawMessage) error {
	keys := slices.Sorted(maps.Keys(set))
	for o := range d.All() {
		var c checker
		object := reflect.ValueOf(o).Elem()
		for _, key := range keys {
			i, known := layoutOf(object.Type()).index[key]
			if !known || i == 0 {
				c.fail(key, "is not a key that can be changed")
				continue
			}
			object.Field(i).SetZero()
			if err := json.Unmarshal(set[key], object.Field(i).Addr().Interface()); err != nil {
				c.fail(key, "is wrong: %v", err)
			}
		}
		if peer, ok := o.(*Peer); ok {
			c.patchPasswords(peer, set)
		}
		if c.found != nil {
			return c.faultsOf(o.Key())
		}
	}
	return d.Validate()
}

// patchPasswords removes each password whose file was set without it.
func (c *checker) patchPasswords(peer *Peer, set map[string]json.RawMessage) {
	for _, password := range peer.Passwords() {
		if set[password.Key] == nil && set[password.FileKey()] != nil {
			*password.Text = ""
			c.failIf(*password.File != "", password.FileKey(), "must come with its password")
		}
	}
}
