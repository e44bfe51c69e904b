package ldp

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// Initialization is an Initialization message (RFC 5036 §3.5.3). The advertisement mode and loop
// detection are left out: pseudowire labels are always downstream unsolicited (RFC 8077 §4).
type Initialization struct {
	KeepAlive    time.Duration // whole seconds
	MaxPDU       int
	Receiver     Identifier
	Capabilities pw.Capabilities
}

const (
	sessionSize   = 14
	ftSessionSize = 12
	ftLearn       = 0x0001 // the L flag: graceful restart (RFC 3478 §2)
	announce      = 0x80   // a capability's S bit

	// The ms-pw capability has a bit for each later addition. The first release ignores them.
	echoBit        = 0x40
	pathSummaryBit = 0x20
)

// Initialization writes an Initialization.
func (w *Writer) Initialization(in Initialization) {
	b := w.begin(TypeInitialization)
	b = appendHeader(b, tlvSession, sessionSize)
	b = be.AppendUint16(b, version)
	b = be.AppendUint16(b, uint16(in.KeepAlive/time.Second))
	b = be.AppendUint16(b, 0) // the A and D bits, and the path vector limit
	b = be.AppendUint16(b, uint16(in.MaxPDU))
	b = in.Receiver.appendTo(b)
	c := in.Capabilities
	if c.Restart.Capable {
		b = appendHeader(b, tlvFTSession|unknownBit, ftSessionSize)
		b = be.AppendUint32(b, ftLearn<<16)
		for _, d := range []time.Duration{c.Restart.Reconnect, c.Restart.Recovery} {
			b = be.AppendUint32(b, uint32(min(d.Milliseconds(), math.MaxUint32)))
		}
	}
	if c.TypedWildcard {
		b = append(appendHeader(b, tlvTypedWildcard|unknownBit, 1), announce)
	}
	if c.EndOfLIB {
		b = append(appendHeader(b, tlvUnrecognized|unknownBit, 1), announce)
	}
	if c.MultiSegment {
		b = append(appendExperimental(b, tlvMultiSegment, 1), multiSegmentBits(c))
	}
	w.end(b)
}

func multiSegmentBits(c pw.Capabilities) byte {
	bits := byte(announce)
	if c.Echo {
		bits |= echoBit
	}
	if c.PathSummary {
		bits |= pathSummaryBit
	}
	return bits
}

func (in *Initialization) decode(tlvs []byte) *Error {
	c := &in.Capabilities
	err := eachTLV(tlvs, func(t tlv) *Error {
		switch v := t.value(); t.typ() {
		case tlvSession:
			return in.decodeParameters(v)
		case tlvATMSession, tlvFrameRelay:
			// Pseudowires use generic labels only.
		case tlvFTSession:
			if be.Uint16(v)&ftLearn != 0 {
				c.Restart = pw.Restart{Capable: true, Reconnect: milliseconds(v[4:]), Recovery: milliseconds(v[8:])}
			}
		case tlvTypedWildcard:
			return t.capability(&c.TypedWildcard)
		case tlvUnrecognized:
			return t.capability(&c.EndOfLIB)
		default:
			if bits, ours := t.experimental(); ours && t.typ() == tlvMultiSegment {
				c.Echo = len(bits) > 0 && bits[0]&echoBit != 0
				c.PathSummary = len(bits) > 0 && bits[0]&pathSummaryBit != 0
				return t.capability(&c.MultiSegment)
			}
			return t.unknown(UnsupportedCapability)
		}
		return nil
	})
	if err == nil && in.KeepAlive == 0 {
		return Errorf(MissingParameters, "no Common Session Parameters")
	}
	return err
}

func (in *Initialization) decodeParameters(v []byte) *Error {
	if got := be.Uint16(v); got != version {
		return Errorf(BadVersion, "version %d, not %d", got, version)
	}
	in.KeepAlive = time.Duration(be.Uint16(v[2:])) * time.Second
	if in.KeepAlive == 0 {
		return Errorf(BadKeepAlive, "a KeepAlive time of 0")
	}
	in.MaxPDU = int(be.Uint16(v[6:]))
	if in.MaxPDU <= 255 { // such a value selects the default (RFC 5036 §3.5.3)
		in.MaxPDU = MaxPDU
	}
	in.Receiver = parseIdentifier(v[8:])
	return nil
}

// capability records that the peer announced a capability.
// It ignores the S bit, as the receiver of an Initialization should (RFC 5561 §6).
func (t tlv) capability(announced *bool) *Error {
	if *announced {
		return t.malformed("is announced twice")
	}
	*announced = true
	return nil
}

func milliseconds(b []byte) time.Duration { return time.Duration(be.Uint32(b)) * time.Millisecond }

// KeepAlive writes a KeepAlive.
func (w *Writer) KeepAlive() { w.end(w.begin(TypeKeepAlive)) }

// Addresses writes IPv4 addresses in as many messages as they need. t is TypeAddress or TypeAddressWithdraw.
func (w *Writer) Addresses(t Type, addrs []netip.Addr) {
	perMessage := (w.room() - messageHeader - tlvHeader - 2) / 4
	for some := range slices.Chunk(addrs, perMessage) {
		b := w.begin(t)
		b = appendHeader(b, tlvAddressList, 2+4*len(some))
		b = be.AppendUint16(b, familyIPv4)
		for _, a := range some {
			b = be.AppendUint32(b, uint32(pw.RouterIDFrom(a)))
		}
		w.end(b)
	}
}

func (m *Message) decodeAddresses(tlvs []byte) *Error {
	var found bool
	err := eachTLV(tlvs, func(t tlv) *Error {
		if t.typ() != tlvAddressList {
			return t.unknown(UnknownTLV)
		}
		found = true
		return m.decodeAddressList(t)
	})
	if err == nil && !found {
		return Errorf(MissingParameters, "no Address List")
	}
	return err
}

func (m *Message) decodeAddressList(t tlv) *Error {
	v := t.value()
	if len(v) < 2 {
		return t.malformed("has no address family")
	}
	size, err := addressSize(be.Uint16(v))
	if err != nil {
		return err
	}
	v = v[2:]
	if len(v)%size != 0 {
		return t.malformed("has %d octets for addresses of %d", len(v), size)
	}
	for b := range slices.Chunk(v, size) {
		addr, _ := netip.AddrFromSlice(b)
		m.Addresses = append(m.Addresses, addr)
	}
	return nil
}

func addressSize(family uint16) (int, *Error) {
	switch family {
	case familyIPv4:
		return 4, nil
	case familyIPv6:
		return 16, nil
	}
	return 0, Errorf(UnsupportedFamily, "family %d", family)
}
