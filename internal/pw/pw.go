// Package pw is the vocabulary that the rest of mspw shares: identifiers,
// label messages, forwarding entries and the reasons for being down.
package pw

import (
	"encoding/binary"
	"fmt"
	"net/netip"
)

// RouterID is a PE's LSR ID, which is also its IPv4 address. Zero is "none".
type RouterID uint32

// RouterIDFrom returns the router ID for an address, or zero if addr is not IPv4.
func RouterIDFrom(addr netip.Addr) RouterID {
	addr = addr.Unmap()
	if !addr.Is4() {
		return 0
	}
	b := addr.As4()
	return RouterID(binary.BigEndian.Uint32(b[:]))
}

// ParseRouterID reads a dotted unicast IPv4 address.
func ParseRouterID(s string) (RouterID, error) {
	addr, err := netip.ParseAddr(s)
	if err != nil || !addr.Is4() {
		return 0, fmt.Errorf("%q is not an IPv4 address such as 198.51.100.2", s)
	}
	if !addr.IsGlobalUnicast() && !addr.IsLoopback() && !addr.IsLinkLocalUnicast() {
		return 0, fmt.Errorf("%s is not a unicast address", s)
	}
	return RouterIDFrom(addr), nil
}

// Addr returns the router ID as an address.
func (r RouterID) Addr() netip.Addr {
	return netip.AddrFrom4([4]byte{byte(r >> 24), byte(r >> 16), byte(r >> 8), byte(r)})
}

func (r RouterID) String() string { return r.Addr().String() }

// MarshalText writes the dotted form.
func (r RouterID) MarshalText() ([]byte, error) { return r.Addr().MarshalText() }

// UnmarshalText reads the dotted form; "0.0.0.0" is the zero value.
func (r *RouterID) UnmarshalText(text []byte) (err error) {
	if string(text) == "0.0.0.0" {
		*r = 0
		return nil
	}
	*r, err = ParseRouterID(string(text))
	return err
}

// Label is an MPLS label. No pseudowire label is below MinLabel, so in a
// pseudowire's message or entry zero means "none".
type Label uint32

// Labels with a meaning of their own (RFC 3032 §2.1).
const (
	ExplicitNull Label = 0
	ImplicitNull Label = 3
	MinLabel     Label = 16
	MaxLabel     Label = 1<<20 - 1
)

// LabelRange is the labels from Lo to Hi, both included.
type LabelRange struct{ Lo, Hi Label }

// Contains reports whether l is in the range.
func (r LabelRange) Contains(l Label) bool { return r.Lo <= l && l <= r.Hi }

// Size returns the number of labels in the range.
func (r LabelRange) Size() int { return int(r.Hi-r.Lo) + 1 }

func (r LabelRange) String() string { return fmt.Sprintf("%d-%d", r.Lo, r.Hi) }

type (
	// ID is a PW ID, an MS-PW ID or a Peer PW ID.
	ID uint32
	// GroupID names the pseudowires that fail together (RFC 8077 §6.1).
	GroupID uint32
	// ASN is an autonomous system number. Zero is "unknown".
	ASN uint32
	// VLAN is an 802.1Q VLAN ID. Zero is "the whole port".
	VLAN uint16
	// Bandwidth is a rate in bits per second.
	Bandwidth uint64
)

// Unlimited is the free bandwidth of a tunnel that has no limit.
const Unlimited = ^Bandwidth(0)

// Rates holds one bandwidth for each direction; forward is from source to target.
type Rates struct{ Forward, Reverse Bandwidth }
