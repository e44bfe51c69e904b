// Package record is the stored form of a PE's state. One function describes a
// structure for both writing and reading, so the two cannot drift apart.
package record

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Table is a kind of record.
type Table uint8

// The tables. Provisioning, addresses and settings are JSON; the others use a Codec.
// Each also has a line in tableFormats.
const (
	Peers Table = iota + 1
	Routes
	Pseudowires
	Switches
	PseudowireStates
	CrossConnects
	PeerAddresses
	Counters
	PeerStates
	Settings
)

// ID numbers a record. An object's provisioning and state share one.
type ID uint64

// Change writes one record, or deletes it if Value is nil.
type Change struct {
	Table Table
	ID    ID
	Value []byte
}

// ErrCorrupt says that a record cannot be what mspw wrote.
var ErrCorrupt = errors.New("the record is cut short or corrupt")

// Codec writes or reads one record, which starts with its format. After an error, reads yield zero.
type Codec struct {
	buf     []byte
	format  Format
	reading bool
	err     error
}

// SetFormat chooses the format that Write uses from now on. It is FirstFormat until then.
func (c *Codec) SetFormat(f Format) { c.format = f }

// Write starts a new record, reusing the Codec's buffer.
func (c *Codec) Write() {
	*c = Codec{buf: c.buf[:0], format: max(c.format, FirstFormat)}
	Uint(c, &c.format)
}

// Read returns a Codec that reads value.
func Read(value []byte) *Codec {
	c := new(Codec)
	c.read(value, LatestFormat)
	return c
}

func (c *Codec) read(value []byte, latest Format) {
	*c = Codec{buf: value, reading: true}
	Uint(c, &c.format)
	c.Check(c.format >= FirstFormat)
	if c.format > latest {
		c.fail(fmt.Errorf("the record has format %d and this mspw reads up to format %d: upgrade it", c.format, latest))
	}
}

func (c *Codec) fail(err error) {
	c.buf = nil
	c.err = err
}

// Has reports whether the record has the fields that a format introduced. Such a
// field is coded only if it does, so an older record leaves it as it was:
//
//	if c.Has(record.SecondFormat) {
//		record.Uint(c, &s.added)
//	}
func (c *Codec) Has(f Format) bool { return c.format >= f }

// Reading reports whether the Codec reads.
func (c *Codec) Reading() bool { return c.reading }

// Bytes returns what has been written. It is valid until the next Write.
func (c *Codec) Bytes() []byte { return c.buf }

// Err returns the first fault in what was read.
func (c *Codec) Err() error { return c.err }

// Check marks the record as corrupt unless ok.
func (c *Codec) Check(ok bool) {
	if !ok && c.err == nil {
		c.fail(ErrCorrupt)
	}
}

// Uint codes an unsigned number.
func Uint[T ~uint8 | ~uint16 | ~uint32 | ~uint64](c *Codec, v *T) {
	if !c.reading {
		c.writeUvarint(uint64(*v))
		return
	}
	x, n := binary.Uvarint(c.buf)
	*v = T(x)
	if n <= 0 || uint64(*v) != x {
		*v = 0
		c.Check(false)
		return
	}
	c.buf = c.buf[n:]
}

// writeUvarint is binary.AppendUvarint in place. That would store the buffer's
// pointer for each number, which is slow while the garbage collector runs.
func (c *Codec) writeUvarint(v uint64) {
	for ; v >= 0x80; v >>= 7 {
		c.buf = append(c.buf, byte(v)|0x80)
	}
	c.buf = append(c.buf, byte(v))
}

// Len codes the length of something whose items take at least a byte each.
func Len(c *Codec, n int) int {
	v := uint32(n)
	Uint(c, &v)
	if c.reading && int(v) > len(c.buf) {
		c.Check(false)
		return 0
	}
	return int(v)
}

// String codes a string.
func String[T ~string](c *Codec, v *T) {
	n := Len(c, len(*v))
	if c.reading {
		*v = T(c.buf[:n])
		c.buf = c.buf[n:]
	} else {
		c.buf = append(c.buf, *v...)
	}
}

// Bools codes up to 32 flags as one number. A new flag goes last, and needs a new
// format like any other field: an older program would silently drop it.
func Bools(c *Codec, flags ...*bool) {
	var bits uint32
	for i, f := range flags {
		if *f {
			bits |= 1 << i
		}
	}
	Uint(c, &bits)
	if c.reading {
		for i, f := range flags {
			*f = bits&(1<<i) != 0
		}
	}
}

// Slice codes a list. Reading appends to it.
func Slice[T any](c *Codec, list *[]T, item func(*Codec, *T)) {
	for i := range Len(c, len(*list)) {
		if c.reading {
			i = len(*list)
			*list = append(*list, *new(T))
		}
		item(c, &(*list)[i])
	}
}
