package oam

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

type (
	echoType   uint8
	replyMode  uint8
	returnCode uint8
	tlvType    uint16
	// timestamp is a time of day in NTP's format.
	timestamp uint64
)

// The values in an echo's header (RFC 8029 §3, §3.1).
const (
	echoVersion = 1
	echoSize    = 32

	validateFEC uint16 = 0x1
	onlyExpired uint16 = 0x2

	echoRequest echoType = 1
	echoReply   echoType = 2

	replyByUDP     replyMode = 2
	replyWithAlert replyMode = 3
	replyInChannel replyMode = 4

	malformed     returnCode = 1
	notUnderstood returnCode = 2
	egress        returnCode = 3
	noMapping     returnCode = 4
	switched      returnCode = 8
	noForwarding  returnCode = 9
	wrongLabel    returnCode = 10
	noEntry       returnCode = 11
	switchedToFEC returnCode = 15
)

var codeNames = [...]string{
	0: "no return code", malformed: "malformed request", notUnderstood: "TLV not understood", egress: "egress",
	noMapping: "no mapping for the FEC", 5: "downstream mapping mismatch", 6: "upstream interface unknown", 7: "reserved",
	switched: "label switched", noForwarding: "label switched, but no forwarding", wrongLabel: "the FEC has another label",
	noEntry: "no entry for the label", 12: "protocol not on the interface", 13: "label stack ended early",
	14: "see the downstream mapping", switchedToFEC: "label switched with FEC change",
}

func (c returnCode) String() string {
	if int(c) < len(codeNames) {
		return codeNames[c]
	}
	return fmt.Sprintf("return code %d", uint8(c))
}

// switches reports whether the code comes from an S-PE that forwards on the label.
func (c returnCode) switches() bool { return c == switched || c == switchedToFEC }

const (
	tlvFECStack        tlvType = 1
	tlvMapping         tlvType = 2
	tlvPad             tlvType = 3
	tlvVendor          tlvType = 5
	tlvErrored         tlvType = 9
	tlvReplyTOS        tlvType = 10
	tlvDetailedMapping tlvType = 20
	firstOptionalTLV   tlvType = 0x8000
	tlvLocator         tlvType = 64508 // experimental; an LSR that does not know it skips it (RFC 9041)

	tlvHeaderSize = 4
	copyPad       = 2
	experimentID  = 0xF04D5357
)

// Echo is an MPLS echo request or reply.
type Echo struct {
	from, to  netip.AddrPort
	inChannel bool // it has an associated channel header (ACH)

	flags            uint16
	typ              echoType
	mode             replyMode
	code             returnCode
	handle, sequence uint32
	sent, received   timestamp

	target          fec // the bottom of the Target FEC Stack
	locator         locator
	pad             string // the Pad TLV's value
	erroredTLVs     string // whole TLVs that were not understood
	hasMalformedTLV bool   // a TLV could not be read
}

// locator is an experimental TLV of ours. In a request, it tells the responder how many
// hops away the sender is and on which path, so that the reply can reach it.
type locator struct {
	ttl    uint8     // the TTL that the request was sent with; zero if there is no such TLV
	path   pw.PathID // which ms-pw path is meant, where several share a label
	detail string    // in a reply, what is wrong
}

func (*Echo) message() {}

// IsRequest reports whether the echo is a request, not a reply.
func (e *Echo) IsRequest() bool { return e.typ == echoRequest }

func ntpTime(t time.Time) timestamp {
	const from1900To1970 = 2_208_988_800
	return timestamp(t.Unix()+from1900To1970)<<32 | timestamp(t.Nanosecond())<<32/timestamp(time.Second)
}

// ParseEcho decodes a UDP datagram's body. A malformed TLV is not an error here, because such a request must get a reply.
func ParseEcho(from netip.AddrPort, b []byte) (*Echo, error) {
	if len(b) < echoSize {
		return nil, errShort
	}
	e := &Echo{
		from:     from,
		flags:    be.Uint16(b[2:]),
		typ:      echoType(b[4]),
		mode:     replyMode(b[5]),
		code:     returnCode(b[6]),
		handle:   be.Uint32(b[8:]),
		sequence: be.Uint32(b[12:]),
		sent:     timestamp(be.Uint64(b[16:])),
		received: timestamp(be.Uint64(b[24:])),
	}
	if version := be.Uint16(b); version != echoVersion || e.typ != echoRequest && e.typ != echoReply {
		return nil, fmt.Errorf("it is not an echo request or reply: it has version %d and type %d", version, e.typ)
	}
	e.hasMalformedTLV = !eachTLV(b[echoSize:], e.readTLV)
	return e, nil
}

// readTLV stores one TLV in e. It returns false if the TLV is malformed.
func (e *Echo) readTLV(typ tlvType, value []byte) bool {
	switch typ {
	case tlvFECStack:
		return eachTLV(value, func(typ tlvType, value []byte) (ok bool) {
			// The last FEC is the pseudowire's, and replaces those before it, which are the tunnel's.
			e.target, ok = parseFEC(typ, value)
			return ok
		})
	case tlvPad:
		e.pad = string(value)
		return len(value) > 0
	case tlvLocator:
		if len(value) >= 8 && be.Uint32(value) == experimentID && value[4] != 0 {
			e.locator = locator{ttl: value[4], path: pw.PathID(be.Uint16(value[6:])), detail: string(value[8:])}
		}
	case tlvErrored:
		e.erroredTLVs += string(value)
	case tlvMapping, tlvDetailedMapping, tlvVendor, tlvReplyTOS:
		// We accept these TLVs, but do not act on them.
	default:
		if typ < firstOptionalTLV {
			e.erroredTLVs += string(appendTLV(nil, typ, value))
		}
	}
	return true
}

// eachTLV calls read for each TLV in b. It returns false if a TLV is truncated or read
// rejects one. The last TLV may lack its padding.
func eachTLV(b []byte, read func(tlvType, []byte) bool) bool {
	for len(b) >= tlvHeaderSize {
		end := tlvHeaderSize + int(be.Uint16(b[2:]))
		if end > len(b) {
			return false
		}
		valid := read(tlvType(be.Uint16(b)), b[tlvHeaderSize:end])
		if !valid {
			return false
		}
		b = b[min(end+padding(end), len(b)):]
	}
	return len(b) == 0
}

// padding returns how many octets bring n up to a multiple of four.
func padding(n int) int { return -n & 3 }

func appendTLV(b []byte, typ tlvType, value []byte) []byte {
	b = be.AppendUint16(b, uint16(typ))
	b = be.AppendUint16(b, uint16(len(value)))
	b = append(b, value...)
	return append(b, make([]byte, padding(len(value)))...)
}

// body returns the echo as a UDP datagram's body.
func (e *Echo) body() []byte {
	// The return subcode is a depth in the label stack. We examine only the pseudowire's label, so it is at most 1.
	var depth byte
	if e.code > notUnderstood {
		depth = 1
	}
	b := be.AppendUint16(nil, echoVersion)
	b = be.AppendUint16(b, e.flags)
	b = append(b, byte(e.typ), byte(e.mode), byte(e.code), depth)
	b = be.AppendUint32(b, e.handle)
	b = be.AppendUint32(b, e.sequence)
	b = be.AppendUint64(b, uint64(e.sent))
	b = be.AppendUint64(b, uint64(e.received))
	if e.target.known() {
		b = appendTLV(b, tlvFECStack, e.target.subTLV())
	}
	if e.erroredTLVs != "" {
		b = appendTLV(b, tlvErrored, []byte(e.erroredTLVs))
	}
	if h := e.locator; h.ttl != 0 {
		value := be.AppendUint32(nil, experimentID)
		value = append(value, h.ttl, 0)
		value = be.AppendUint16(value, uint16(h.path))
		value = append(value, h.detail...)
		b = appendTLV(b, tlvLocator, value)
	}
	if e.pad != "" {
		b = appendTLV(b, tlvPad, []byte(e.pad))
	}
	return b
}
