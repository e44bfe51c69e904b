package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"go.yaml.in/yaml/v4"
)

var (
	errNotScalar = errors.New("expected a single value")
	errEmptyItem = errors.New("the list has an empty item")
)

// FileFault is a fault and where it was written.
type FileFault struct {
	File    string `json:"file"`
	Line    int    `json:"line,omitzero"`
	Message string `json:"message"`
}

// FileFaults is all the faults of a file.
type FileFaults []FileFault //nolint:errname // callers use it mainly as a list

// Error has a line for each fault.
func (fs FileFaults) Error() string {
	lines := make([]string, len(fs))
	for i, f := range fs {
		if f.Line == 0 {
			lines[i] = f.File + ": " + f.Message
		} else {
			lines[i] = fmt.Sprintf("%s:%d: %s", f.File, f.Line, f.Message)
		}
	}
	return strings.Join(lines, "\n")
}

// Err returns the faults as an error, in the order of their lines, or nil if there are none.
func (fs FileFaults) Err() error {
	if len(fs) == 0 {
		return nil
	}
	slices.SortStableFunc(fs, func(a, b FileFault) int { return cmp.Compare(a.Line, b.Line) })
	return fs
}

// File is provisioning read from a file.
type File struct {
	Document      // the objects that have no fault
	Blank    bool // the file holds no document, not even {}
	Faults   FileFaults

	name       string
	faultyPeer bool
	places     map[objectKey]place
}

// place is where an object was written.
type place struct {
	line  int
	keys  *layout
	lines []int32 // of each key
}

func (p place) lineOf(key string) int {
	if p.keys != nil {
		if i, ok := p.keys.index[key]; ok && p.lines[i] != 0 {
			return int(p.lines[i])
		}
	}
	return p.line
}

// ReadFile reads provisioning in YAML or JSON, and finds all its faults. They call the file by name.
func ReadFile(name string, in io.Reader) *File {
	f, r := newFile(name)
	data := r.read(in, maxFile)
	wasSplit := r.yamlPieces(data, pieceSize, f.visitor(r))
	if !wasSplit {
		f, r = newFile(name)
		r.documents(data, f.visitor(r))
	}
	f.Faults = r.faults
	return f
}

func newFile(name string) (*File, *reader) {
	return &File{Blank: true, name: name, places: map[objectKey]place{}}, &reader{file: name}
}

// visitor returns a function that adds a document's objects.
func (f *File) visitor(r *reader) func(*yaml.Node) {
	sections := reflect.ValueOf(&f.Document).Elem()
	known := layoutOf(sections.Type())
	return func(root *yaml.Node) {
		f.Blank = false
		r.mapping(root, known, func(i int, list *yaml.Node) {
			if list.Kind != yaml.SequenceNode && !isNull(list) {
				r.fail(list.Line, `%s is a list: start each item with "- "`, known.keys[i])
				return
			}
			for _, item := range list.Content {
				if !r.stopped {
					f.add(r, item, sections.Field(i))
				}
			}
		})
	}
}

// add reads one object, and leaves it in section if it has no fault.
func (f *File) add(r *reader, item *yaml.Node, section reflect.Value) {
	faultsBefore := len(r.faults)
	n := section.Len()
	if n == section.Cap() {
		section.Grow(n + 1) // Doubling copies a long list less often than append would.
	}
	section.SetLen(n + 1)
	v := section.Index(n)
	at := place{line: item.Line, keys: layoutOf(v.Type())}
	var unread []string
	at.lines, unread = r.object(item, v)
	if item.Kind == yaml.MappingNode || len(r.faults) == faultsBefore {
		f.check(r, v.Addr().Interface().(Object), at, unread)
	}
	if len(r.faults) > faultsBefore || r.stopped {
		f.faultyPeer = f.faultyPeer || v.Type() == reflect.TypeFor[Peer]()
		v.SetZero()
		section.SetLen(n)
	}
}

// check validates an object that was read. The keys in unread had values that could not be parsed.
func (f *File) check(r *reader, o Object, at place, unread []string) {
	section, name := o.Key()
	if at.lines[0] == 0 {
		r.fail(at.line, "a %s needs the key %q", nouns[section], at.keys.keys[0])
		return
	}
	// A value that could not be parsed has its fault already, so we report nothing that depends on it.
	if slices.Contains(unread, at.keys.keys[0]) {
		return
	}
	for _, fault := range o.faults() {
		if !slices.Contains(unread, fault.Key) && !slices.Contains(unread, "signaling") {
			r.fail(at.lineOf(fault.Key), "%s", clip(fault.String()))
		}
	}
	if first, twice := f.places[objectKey{section, name}]; twice && name != "" {
		r.fail(at.line, "%s %s is given twice, first on line %d", nouns[section], clip(name), first.line)
		return
	}
	f.places[objectKey{section, name}] = at
}

// PeersAreValid reports whether no peer has a fault.
func (f *File) PeersAreValid() bool { return !f.faultyPeer }

// AddFaults adds faults that were found later, each at the line of its object.
func (f *File) AddFaults(faults Faults) {
	for _, fault := range faults {
		f.faultyPeer = f.faultyPeer || fault.Section == PeersSection
		line := f.places[objectKey{fault.Section, fault.Name}].lineOf(fault.Key)
		f.Faults = append(f.Faults, FileFault{f.name, line, fault.String()})
	}
}

// ReadSettings fills the struct that v points to from a file of keys and values.
// The keys that the file leaves out keep their values.
func ReadSettings(name string, in io.Reader, v any) error {
	r := &reader{file: name}
	// All documents go into one mapping, so that we notice a key that two of them set.
	all := &yaml.Node{Kind: yaml.MappingNode}
	r.documents(r.read(in, maxSettings), func(root *yaml.Node) {
		if root.Kind != yaml.MappingNode {
			r.fail(root.Line, `expected keys and values, such as "router-id: 198.51.100.1"`)
			return
		}
		all.Content = append(all.Content, root.Content...)
	})
	r.object(all, reflect.ValueOf(v).Elem())
	return r.faults.Err()
}
