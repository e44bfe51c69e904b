package pw

import (
	"encoding/binary"
	"iter"
	"slices"
	"strings"
)

// Hops is a list of LSR IDs as on the wire. As a string it is comparable and shared freely.
type Hops string

// With returns h with id at its end.
func (h Hops) With(id RouterID) Hops { return h + Hops(word(uint32(id))) }

// Len returns the number of hops.
func (h Hops) Len() int { return len(h) / 4 }

// At returns the i-th hop.
func (h Hops) At(i int) RouterID { return RouterID(be32(string(h[4*i:]))) }

// Slice returns the hops from i up to j.
func (h Hops) Slice(i, j int) Hops { return h[4*i : 4*j] }

// Index returns id's place, or -1.
func (h Hops) Index(id RouterID) int {
	for i := range h.Len() {
		if h.At(i) == id {
			return i
		}
	}
	return -1
}

// Contains reports whether id is a hop.
func (h Hops) Contains(id RouterID) bool { return h.Index(id) >= 0 }

// Shared counts the hops that are also in o.
func (h Hops) Shared(o Hops) (n int) {
	for i := range h.Len() {
		if o.Contains(h.At(i)) {
			n++
		}
	}
	return n
}

// List returns the hops in a new slice, never nil.
func (h Hops) List() []RouterID {
	list := make([]RouterID, h.Len())
	for i := range list {
		list[i] = h.At(i)
	}
	return list
}

func (h Hops) String() string {
	names := make([]string, h.Len())
	for i := range names {
		names[i] = h.At(i).String()
	}
	return strings.Join(names, ",")
}

// ASPath is the autonomous systems that a Mapping has entered, in order, as on the wire.
type ASPath string

// With returns the path after entering as. Staying in an AS, or an unknown one, adds nothing.
func (p ASPath) With(as ASN) ASPath {
	if as == 0 || len(p) >= 4 && ASN(be32(string(p[len(p)-4:]))) == as {
		return p
	}
	return p + ASPath(word(uint32(as)))
}

// HasLeft reports whether the path was in as and has moved on.
func (p ASPath) HasLeft(as ASN) bool {
	for ; len(p) >= 8; p = p[4:] {
		if ASN(be32(string(p))) == as {
			return true
		}
	}
	return false
}

// Hop is one hop of an explicit route (RFC 7392 §3).
type Hop struct {
	Prefix Prefix
	Loose  bool
}

// ExplicitRoute is a list of hops, packed so that it is comparable. It is not the wire format.
type ExplicitRoute string

const hopSize = 14

// NewExplicitRoute packs hops.
func NewExplicitRoute(hops []Hop) ExplicitRoute {
	var b []byte
	for _, h := range hops {
		var flags byte
		if h.Loose {
			flags |= 1
		}
		if h.Prefix.IsAII {
			flags |= 2
		}
		b = append(append(b, flags, h.Prefix.Bits), h.Prefix.Base.Identifier()[2:]...)
	}
	return ExplicitRoute(b)
}

// Hops unpacks the route.
func (r ExplicitRoute) Hops() []Hop {
	var hops []Hop
	for ; len(r) >= hopSize; r = r[hopSize:] {
		base, _ := Identifier("\x02\x0c" + r[2:hopSize]).AII()
		hops = append(hops, Hop{Prefix{IsAII: r[0]&2 != 0, Base: base, Bits: r[1]}, r[0]&1 != 0})
	}
	return hops
}

// EmptyExplicitRoute stands for an Explicit Route TLV that holds no usable hop (RFC 7392 §4.1).
const EmptyExplicitRoute ExplicitRoute = "\x00"

// SwitchPoints is a message's SP-PE TLVs in order (RFC 6073 §7.4), each as its
// two-octet length and its value.
type SwitchPoints string

// SwitchPoint is the sub-TLVs of one SP-PE TLV that mspw reads and writes. Zero ones are left out.
type SwitchPoint struct {
	ID       ID       // the PW ID of the segment that the Mapping arrived on
	Address  RouterID // the S-PE
	Previous RouterID
	AI       AI  // the FEC 129 segment that the Mapping arrived on
	L2       AII // the S-PE's address for dynamic placement (RFC 7267 §6)
}

// The sub-TLVs of the SP-PE TLV (RFC 6073 §7.4.1).
const (
	subPWID          = 1
	subLocalAddress  = 3
	subRemoteAddress = 4
	subFEC           = 5
	subL2Address     = 6
)

// With returns s with one more SP-PE TLV.
func (s SwitchPoints) With(p SwitchPoint) SwitchPoints {
	b := append(make([]byte, 0, 128), s...)
	b = append(b, 0, 0) // The length is filled in last.
	for typ, value := range [...]uint32{subPWID: uint32(p.ID), subLocalAddress: uint32(p.Address), subRemoteAddress: uint32(p.Previous)} {
		if value != 0 {
			b = append(b, byte(typ), 4)
			b = binary.BigEndian.AppendUint32(b, value)
		}
	}
	if p.AI != "" {
		b = append(b, subFEC, byte(len(p.AI)))
		b = append(b, p.AI...)
	}
	if p.L2 != (AII{}) {
		address := p.L2.Identifier()
		b = append(b, subL2Address, byte(len(address)))
		b = append(b, address...)
	}
	binary.BigEndian.PutUint16(b[len(s):], uint16(len(b)-len(s)-2))
	return SwitchPoints(b)
}

// Values yields each TLV's value.
func (s SwitchPoints) Values() iter.Seq[string] {
	return func(yield func(string) bool) {
		for rest := s; len(rest) >= 2; {
			n := 2 + int(rest[0])<<8 + int(rest[1])
			if n > len(rest) || !yield(string(rest[2:n])) {
				return
			}
			rest = rest[n:]
		}
	}
}

// All yields each TLV, decoded.
func (s SwitchPoints) All() iter.Seq[SwitchPoint] {
	return func(yield func(SwitchPoint) bool) {
		for value := range s.Values() {
			if !yield(parseSwitchPoint(value)) {
				return
			}
		}
	}
}

// Last returns the nearest S-PE's TLV, or the zero value.
func (s SwitchPoints) Last() (last SwitchPoint) {
	for last = range s.All() { //nolint:revive // the loop only keeps the last
	}
	return last
}

// Nearest returns the S-PEs' addresses, the nearest first.
func (s SwitchPoints) Nearest() []RouterID {
	hops := []RouterID{}
	for p := range s.All() {
		hops = append(hops, p.Name())
	}
	slices.Reverse(hops)
	return hops
}

// Name returns the S-PE's address, in whichever sub-TLV it gave it.
func (p SwitchPoint) Name() RouterID {
	if p.Address != 0 {
		return p.Address
	}
	return p.L2.Prefix
}

func parseSwitchPoint(s string) (p SwitchPoint) {
	for len(s) >= 2 && len(s) >= 2+int(s[1]) {
		typ, value := s[0], s[2:2+int(s[1])]
		s = s[2+len(value):]
		switch {
		case typ == subPWID && len(value) == 4:
			p.ID = ID(be32(value))
		case typ == subLocalAddress && len(value) == 4:
			p.Address = RouterID(be32(value))
		case typ == subRemoteAddress && len(value) == 4:
			p.Previous = RouterID(be32(value))
		case typ == subFEC:
			p.AI = AI(value)
		case typ == subL2Address && len(value) == 12: // RFC 6073's length, which RFC 7267 §6 corrects
			p.L2, _ = Identifier("\x02\x0c" + value).AII()
		case typ == subL2Address:
			p.L2, _ = Identifier(value).AII()
		}
	}
	return p
}

func word(v uint32) string {
	return string([]byte{byte(v >> 24), byte(v >> 16), byte(v >> 8), byte(v)})
}
