package pw

import (
	"encoding/hex"
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

func (a AII) String() string {
	return decimal(uint32(a.GlobalID)) + ":" + a.Prefix.String() + ":" + decimal(a.ACID)
}

var identifierName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_.-]*$`)

// ParseIdentifier reads an AGI or an AII:
//
//	65001:198.51.100.1:7         type 2 (RFC 5003 §3.2)
//	100, 198.51.100.1            type 1, four octets (RFC 4446 §3.4.1)
//	65001:10, 198.51.100.1:10    type 1, a route distinguisher (RFC 4446 §3.4.2)
//	acme-east                    type 1, those characters
//	3:0x0a0b                     any type and value
func ParseIdentifier(s string) (Identifier, error) {
	if s == "" {
		return "", nil
	}
	if typ, value, ok := identifierValue(s); ok && value != "" && len(value) <= math.MaxUint8 {
		return NewIdentifier(typ, []byte(value)), nil
	}
	return "", fmt.Errorf("%q is not an identifier such as 65001:198.51.100.1:7, 65001:10, 100, acme-east or 3:0x0a0b", s)
}

func identifierValue(s string) (typ uint8, value string, ok bool) {
	parts := strings.Split(s, ":")
	head, isAddress := parseDotted(parts[0])
	if !isAddress {
		var err error
		head, err = parse32(parts[0])
		if err != nil {
			return 1, s, identifierName.MatchString(s)
		}
	}
	switch len(parts) {
	case 1:
		return 1, word(head), true
	case 2:
		if digits, isHex := strings.CutPrefix(strings.ToLower(parts[1]), "0x"); isHex {
			raw, err := hex.DecodeString(digits)
			return uint8(head), string(raw), err == nil && !isAddress && head <= math.MaxUint8
		}
		n, err := parse32(parts[1])
		switch { // RFC 4364 §4.2
		case isAddress:
			return 1, "\x00\x01" + word(head) + word(n)[2:], err == nil && n <= math.MaxUint16
		case head > math.MaxUint16:
			return 1, "\x00\x02" + word(head) + word(n)[2:], err == nil && n <= math.MaxUint16
		default:
			return 1, word(head) + word(n), err == nil
		}
	case 3:
		prefix, ok := parseDotted(parts[1])
		n, err := parse32(parts[2])
		return 2, word(head) + word(prefix) + word(n), ok && err == nil && !isAddress
	}
	return 0, "", false
}

// String writes a form that ParseIdentifier reads back exactly. It is always printable.
func (id Identifier) String() string {
	if len(id) <= 2 {
		return ""
	}
	typ, value := id[0], string(id[2:])
	if a, ok := id.AII(); ok && len(value) == 12 {
		return a.String()
	}
	switch {
	case typ != 1:
	case identifierName.MatchString(value):
		return value
	case len(value) == 4 && value[0] == 0:
		return decimal(be32(value))
	case len(value) == 4:
		return RouterID(be32(value)).String()
	case len(value) == 8 && value[:2] == "\x00\x00":
		return decimal(be32(value)) + ":" + decimal(be32(value[4:]))
	case len(value) == 8 && value[:2] == "\x00\x01":
		return RouterID(be32(value[2:])).String() + ":" + decimal(be32(value[4:])&math.MaxUint16)
	case len(value) == 8 && value[:2] == "\x00\x02" && be32(value[2:]) > math.MaxUint16:
		return decimal(be32(value[2:])) + ":" + decimal(be32(value[4:])&math.MaxUint16)
	}
	return fmt.Sprintf("%d:0x%x", typ, value)
}

// MarshalText writes what String does.
func (id Identifier) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what ParseIdentifier does.
func (id *Identifier) UnmarshalText(text []byte) (err error) {
	*id, err = ParseIdentifier(string(text))
	return err
}

// String writes the identifiers that are present, as in "saii=100 taii=200".
func (ai AI) String() string {
	agi, saii, taii := ai.Split()
	var parts []string
	for i, id := range [...]Identifier{agi, saii, taii} {
		if id != "" {
			parts = append(parts, [...]string{"agi=", "saii=", "taii="}[i]+id.String())
		}
	}
	return strings.Join(parts, " ")
}

// ParsePrefix reads a set of targets. Without a length it is all that is written:
//
//	198.51.100.0/24              IPv4 addresses
//	65002:198.51.100.0/24        AIIs; the length counts the address's bits
//	65002:198.51.100.4:256/88    AIIs; the length counts all 96 bits
func ParsePrefix(s string) (Prefix, error) {
	base, length, hasLength := strings.Cut(s, "/")
	parts := strings.Split(base, ":")
	var (
		global, acID, bits          uint32
		errGlobal, errACID, errBits error
		address                     = parts[0]
		skipped, longest            = uint32(0), uint32(32)
	)
	if len(parts) > 1 {
		global, errGlobal = parse32(parts[0])
		address, skipped = parts[1], 32
	}
	if len(parts) > 2 {
		acID, errACID = parse32(parts[2])
		skipped, longest = 0, 96
	}
	bits = longest
	if hasLength {
		bits, errBits = parse32(length)
	}
	prefix, ok := parseDotted(address)
	if !ok || len(parts) > 3 || errGlobal != nil || errACID != nil || errBits != nil || bits > longest {
		return Prefix{}, fmt.Errorf("%q is not a prefix such as 198.51.100.0/24 or 65002:198.51.100.0/24", s)
	}
	p := Prefix{IsAII: len(parts) > 1, Base: AII{ASN(global), RouterID(prefix), acID}, Bits: uint8(skipped + bits)}
	if masked := p.masked(); masked != p {
		return Prefix{}, fmt.Errorf("%s has bits set beyond its length: write %s", s, masked)
	}
	return p, nil
}

func (p Prefix) masked() Prefix {
	n := int(p.Bits)
	if !p.IsAII {
		n += 32
	}
	mask := func(bits int) uint32 { return ^(uint32(math.MaxUint32) >> max(bits, 0)) }
	p.Base = AII{p.Base.GlobalID & ASN(mask(n)), p.Base.Prefix & RouterID(mask(n-32)), p.Base.ACID & mask(n-64)}
	return p
}

func (p Prefix) String() string {
	switch {
	case !p.IsAII:
		return fmt.Sprintf("%s/%d", p.Base.Prefix, p.Bits)
	case p.Bits == 96:
		return p.Base.String()
	case p.Bits >= 32 && p.Bits <= 64:
		return fmt.Sprintf("%d:%s/%d", p.Base.GlobalID, p.Base.Prefix, p.Bits-32)
	default:
		return fmt.Sprintf("%s/%d", p.Base, p.Bits)
	}
}

// MarshalText writes what String does.
func (p Prefix) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads what ParsePrefix does.
func (p *Prefix) UnmarshalText(text []byte) (err error) {
	*p, err = ParsePrefix(string(text))
	return err
}

// String writes the prefix, after "loose:" if the hop is loose.
func (h Hop) String() string {
	s := h.Prefix.String()
	if h.Prefix.Bits == 32 && !h.Prefix.IsAII || h.Prefix.Bits == 64 {
		s = strings.TrimSuffix(s, "/32")
	}
	if h.Loose {
		return "loose:" + s
	}
	return s
}

// MarshalText writes what String does.
func (h Hop) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText reads a prefix, which "loose:" or "strict:" may precede.
func (h *Hop) UnmarshalText(text []byte) (err error) {
	s, loose := strings.CutPrefix(strings.ToLower(string(text)), "loose:")
	if !loose {
		s = strings.TrimPrefix(s, "strict:")
	}
	h.Loose = loose
	h.Prefix, err = ParsePrefix(s)
	return err
}

// parseDotted reads any 32 bits written as an IPv4 address.
func parseDotted(s string) (uint32, bool) {
	addr, err := netip.ParseAddr(s)
	return uint32(RouterIDFrom(addr)), err == nil && addr.Is4()
}

func decimal(n uint32) string { return strconv.FormatUint(uint64(n), 10) }
