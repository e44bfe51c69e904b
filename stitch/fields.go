package stitch

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

// maxFields is how many fields of one struct are read. Today's largest has under 100.
const maxFields = 4096

// field is the position of an integer or an array of bytes in a struct.
type field struct{ offset, size int }

// fields holds the fields of a C struct by their paths, such as "sent.packets" or "hops[1].labels[0]".
// It lets the daemon read tables whose structs differ from those that it was compiled with.
type fields map[string]field

func fieldsOf(s *btf.Struct) fields {
	f := make(fields)
	f.addMembers("", 0, s.Members)
	return f
}

func (f fields) addMembers(prefix string, offset int, members []btf.Member) {
	for _, member := range members {
		if member.BitfieldSize == 0 {
			f.add(prefix+member.Name, offset+int(member.Offset.Bytes()), member.Type)
		}
	}
}

func (f fields) add(path string, offset int, t btf.Type) {
	size, err := btf.Sizeof(t)
	if err != nil || len(f) == maxFields {
		return
	}
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		f.addMembers(path+".", offset, t.Members)
	case *btf.Array:
		count := int(t.Nelems)
		if size == count { // its elements are bytes
			f[path] = field{offset, size}
			return
		}
		for i := range min(count, maxFields) {
			f.add(fmt.Sprintf("%s[%d]", path, i), offset+i*size/count, t.Type)
		}
	default:
		f[path] = field{offset, size}
	}
}

// fieldsInKernel returns the fields of a struct as the daemon that created the map knew it. The kernel
// keeps the types of a map's key and value with the map (BTF). It returns nil if they have no such struct.
func fieldsInKernel(m *ebpf.Map, structName string) fields {
	handle, err := m.Handle()
	if err != nil {
		return nil
	}
	defer func() { _ = handle.Close() }()
	types, err := handle.Spec(nil)
	if err != nil {
		return nil
	}
	var s *btf.Struct
	if err := types.TypeByName(structName, &s); err != nil {
		return nil
	}
	return fieldsOf(s)
}

// has reports whether all these fields exist.
func (f fields) has(paths ...string) bool {
	for _, path := range paths {
		if _, ok := f[path]; !ok {
			return false
		}
	}
	return true
}

// rawEntry is a table entry that is read by the names of its fields. A field that it lacks reads as zero.
type rawEntry struct {
	fields
	data []byte
}

func (e rawEntry) bytes(path string) []byte {
	f := e.fields[path]
	if f.offset+f.size > len(e.data) {
		return nil
	}
	return e.data[f.offset : f.offset+f.size]
}

// word returns a field that can be read and written atomically, or nil. Running programs may be using it.
func (e rawEntry) word(path string) *uint64 {
	b := e.bytes(path)
	if len(b) != 8 || uintptr(unsafe.Pointer(&b[0]))%8 != 0 {
		return nil
	}
	return (*uint64)(unsafe.Pointer(&b[0]))
}

// get reads an integer of any width. The programs are built only for little-endian processors.
func (e rawEntry) get(path string) uint64 {
	if word := e.word(path); word != nil {
		return atomic.LoadUint64(word)
	}
	var wide [8]byte
	copy(wide[:], e.bytes(path))
	return native.Uint64(wide[:])
}

// set writes an integer of any width, if the entry has that field.
func (e rawEntry) set(path string, value uint64) {
	if word := e.word(path); word != nil {
		atomic.StoreUint64(word, value)
		return
	}
	copy(e.bytes(path), native.AppendUint64(nil, value))
}
