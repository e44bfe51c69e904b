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

// The tables. Provisioning is JSON; the others use a Codec.
const (
	Peers Table = iota + 1
	Routes
	Pseudowires
	Switches
	PseudowireStates
	CrossConnects
	PeerAddresses
	Counters
)

// ID numbers a record. An object's provisioning and state share one.
type ID uint64

// Change writes one record, or deletes it if Value is nil.
type Change struct {
	Table Table
	ID    ID
	Value []byte
}

// version starts every record that a Codec writes.
const version = 1

var errCorrupt = errors.New("the record is cut short or corrupt")

// Codec writes or reads one record. After an error, reads yield zero.
type Codec struct {
	buf     []byte
	reading bool
	err     error
}

// Write starts a new record, reusing the Codec's buffer.
func (c *Codec) Write() { *c = Codec{buf: append(c.buf[:0], version)} }

// Read returns a Codec that reads value.
func Read(value []byte) *Codec {
	c := new(Codec)
	c.read(value)
	return c
}

func (c *Codec) read(value []byte) {
	*c = Codec{buf: value, reading: true}
	var v uint8
	if Uint(c, &v); c.err == nil && v != version {
		c.buf, c.err = nil, fmt.Errorf("the record has format %d and this mspw reads format %d: upgrade it", v, version)
	}
}

// Reading reports whether the Codec reads.
func (c *Codec) Reading() bool { return c.reading }

// Bytes returns what has been written. It is valid until the next Write.
func (c *Codec) Bytes() []byte { return c.buf }

// Err returns the first fault in what was read.
func (c *Codec) Err() error { return c.err }

// Check marks the record as corrupt unless ok.
func (c *Codec) Check(ok bool) {
	if !ok && c.err == nil {
		c.buf, c.err = nil, errCorrupt
	}
}

// Uint codes an unsigned number.
func Uint[T ~uint8 | ~uint16 | ~uint32 | ~uint64](c *Codec, v *T) {
	if !c.reading {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	x, n := binary.Uvarint(c.buf)
	if *v = T(x); n <= 0 || uint64(*v) != x {
		*v = 0
		c.Check(false)
		return
	}
	c.buf = c.buf[n:]
}

// Len codes the length of something whose items take at least a byte each.
func Len(c *Codec, n int) int {
	v := uint32(n)
	if Uint(c, &v); c.reading && int(v) > len(c.buf) {
		c.Check(false)
		return 0
	}
	return int(v)
}

// String codes a string.
func String[T ~string](c *Codec, v *T) {
	n := Len(c, len(*v))
	if c.reading {
		*v, c.buf = T(c.buf[:n]), c.buf[n:]
	} else {
		c.buf = append(c.buf, *v...)
	}
}

// Bools codes up to 32 flags as one number. A new flag goes last.
func Bools(c *Codec, flags ...*bool) {
	var bits uint32
	for i, f := range flags {
		if *f {
			bits |= 1 << i
		}
	}
	if Uint(c, &bits); c.reading {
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
