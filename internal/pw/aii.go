package pw

import (
	"cmp"
	"encoding/binary"
	"strings"
)

// Identifier is an AGI or an AII as on the wire: type, length, value (RFC 8077 §6.2.2).
// The empty string is "none".
type Identifier string

// NewIdentifier returns the identifier with the given type and value.
func NewIdentifier(typ uint8, value []byte) Identifier {
	return Identifier(append([]byte{typ, byte(len(value))}, value...))
}

// AII is an attachment individual identifier of type 2 (RFC 5003 §3.2).
type AII struct {
	GlobalID ASN
	Prefix   RouterID
	ACID     uint32
}

// Identifier returns the AII's wire form.
func (a AII) Identifier() Identifier {
	b := append(make([]byte, 0, 14), 2, 12)
	b = binary.BigEndian.AppendUint32(b, uint32(a.GlobalID))
	b = binary.BigEndian.AppendUint32(b, uint32(a.Prefix))
	return Identifier(binary.BigEndian.AppendUint32(b, a.ACID))
}

// Compare orders AIIs as the election does (RFC 7267 §4.2.2).
func (a AII) Compare(b AII) int {
	return cmp.Or(cmp.Compare(a.GlobalID, b.GlobalID), cmp.Compare(a.Prefix, b.Prefix), cmp.Compare(a.ACID, b.ACID))
}

// AII returns the identifier as an AII, if it is of type 2. One without an AC ID has AC ID zero.
func (id Identifier) AII() (a AII, ok bool) {
	if len(id) != 14 && len(id) != 10 || id[0] != 2 {
		return AII{}, false
	}
	a = AII{GlobalID: ASN(be32(string(id[2:]))), Prefix: RouterID(be32(string(id[6:])))}
	if len(id) == 14 {
		a.ACID = be32(string(id[10:]))
	}
	return a, true
}

// AI is a FEC 129 element's AGI, SAII and TAII as on the wire, except that an
// empty one always has type 1: vendors differ there, and it must still match.
type AI string

const noIdentifier = "\x01\x00"

// NewAI joins the three identifiers, any of which may be empty.
func NewAI(agi, saii, taii Identifier) AI {
	part := func(id Identifier) Identifier {
		if len(id) <= 2 {
			return noIdentifier
		}
		return id
	}
	return AI(part(agi) + part(saii) + part(taii))
}

// Split returns the three identifiers. Those that are empty or cut short come back as "".
func (ai AI) Split() (agi, saii, taii Identifier) {
	var parts [3]Identifier
	for i := range parts {
		if len(ai) < 2 || len(ai) < 2+int(ai[1]) {
			break
		}
		n := 2 + int(ai[1])
		if n > 2 {
			parts[i] = Identifier(ai[:n])
		}
		ai = ai[n:]
	}
	return parts[0], parts[1], parts[2]
}

// AIIs returns the SAII and the TAII, and whether both are of type 2. One that is not is the zero value.
func (ai AI) AIIs() (saii, taii AII, bothType2 bool) {
	_, source, target := ai.Split()
	saii, sourceIsType2 := source.AII()
	taii, targetIsType2 := target.AII()
	return saii, taii, sourceIsType2 && targetIsType2
}

// Swapped returns the identifiers as the other end writes them.
func (ai AI) Swapped() AI {
	if ai == "" {
		return ""
	}
	agi, saii, taii := ai.Split()
	return NewAI(agi, taii, saii)
}

// HasZeroAGI reports whether there is an AGI, and all its octets are zero. Some routers write "no AGI" that way.
func (ai AI) HasZeroAGI() bool {
	agi, _, _ := ai.Split()
	return agi != "" && strings.Trim(string(agi[2:]), "\x00") == ""
}

// Canonical returns the identifiers without an all-zero AGI. Two that name the same pseudowire are then equal.
func (ai AI) Canonical() AI {
	if !ai.HasZeroAGI() {
		return ai
	}
	_, saii, taii := ai.Split()
	return NewAI("", saii, taii)
}

// Prefix is a set of targets: IPv4 addresses, or AIIs of type 2 (RFC 7267 §4.1).
type Prefix struct {
	IsAII bool
	Base  AII   // an IPv4 prefix uses only Base.Prefix
	Bits  uint8 // up to 32 of the address, or up to 96 of the AII
}

// ContainsAddress reports whether p is an IPv4 prefix that covers id.
func (p Prefix) ContainsAddress(id RouterID) bool {
	return !p.IsAII && sameBits(uint32(p.Base.Prefix), uint32(id), int(p.Bits))
}

// ContainsAII reports whether p is an AII prefix that covers a.
func (p Prefix) ContainsAII(a AII) bool {
	n := int(p.Bits)
	return p.IsAII && sameBits(uint32(p.Base.GlobalID), uint32(a.GlobalID), n) &&
		sameBits(uint32(p.Base.Prefix), uint32(a.Prefix), n-32) && sameBits(p.Base.ACID, a.ACID, n-64)
}

func sameBits(a, b uint32, n int) bool { return uint64(a^b)>>(32-min(max(n, 0), 32)) == 0 }

func be32(s string) uint32 {
	return uint32(s[0])<<24 | uint32(s[1])<<16 | uint32(s[2])<<8 | uint32(s[3])
}
