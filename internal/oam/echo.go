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
	tlvHint            tlvType = 64508 // experimental, and skipped by those who do not know it (RFC 9041)

	tlvHeaderSize = 4
	copyPad       = 2
	experimentID  = 0xF04D5357
)

// Echo is an MPLS echo request or reply.
type Echo struct {
	from, to  netip.AddrPort
	inChannel bool // it has an ACH

	flags            uint16
	typ              echoType
	mode             replyMode
	code             returnCode
	handle, sequence uint32
	sent, received   timestamp

	target  fec // the bottom of the Target FEC Stack
	hint    hint
	pad     string // the Pad TLV's value
	errored string // whole TLVs that were not understood
	damaged bool   // a TLV could not be read
}

// hint is our own TLV. In a request it tells the way back, which a responder cannot always know.
type hint struct {
	ttl    uint8     // that the request started with; zero if there is no TLV
	path   pw.PathID // where ms-pw paths share a label
	detail string    // in a reply, what is wrong
}

func (*Echo) message() {}

// IsRequest reports whether the echo is a request, not a reply.
func (e *Echo) IsRequest() bool { return e.typ == echoRequest }

func stamp(t time.Time) timestamp {
	const from1900To1970 = 2_208_988_800
	return timestamp(t.Unix()+from1900To1970)<<32 | timestamp(t.Nanosecond())<<32/timestamp(time.Second)
}

// ParseEcho reads a UDP datagram's body. Bad TLVs are no error, for a request with them is answered.
func ParseEcho(from netip.AddrPort, b []byte) (*Echo, error) {
	if len(b) < echoSize {
		return nil, errShort
	}
	e := &Echo{
		from: from, flags: be.Uint16(b[2:]), typ: echoType(b[4]), mode: replyMode(b[5]), code: returnCode(b[6]),
		handle: be.Uint32(b[8:]), sequence: be.Uint32(b[12:]), sent: timestamp(be.Uint64(b[16:])), received: timestamp(be.Uint64(b[24:])),
	}
	if version := be.Uint16(b); version != echoVersion || e.typ != echoRequest && e.typ != echoReply {
		return nil, fmt.Errorf("version %d and type %d make no echo request or reply", version, e.typ)
	}
	e.damaged = !eachTLV(b[echoSize:], e.readTLV)
	return e, nil
}

func (e *Echo) readTLV(typ tlvType, value []byte) bool {
	switch typ {
	case tlvFECStack:
		return eachTLV(value, func(typ tlvType, value []byte) (ok bool) {
			e.target, ok = parseFEC(typ, value) // any above the last are the tunnel's
			return ok
		})
	case tlvPad:
		e.pad = string(value)
		return len(value) > 0
	case tlvHint:
		if len(value) >= 8 && be.Uint32(value) == experimentID && value[4] != 0 {
			e.hint = hint{value[4], pw.PathID(be.Uint16(value[6:])), string(value[8:])}
		}
	case tlvErrored:
		e.errored += string(value)
	case tlvMapping, tlvDetailedMapping, tlvVendor, tlvReplyTOS:
	default:
		if typ < firstOptionalTLV {
			e.errored += string(appendTLV(nil, typ, value))
		}
	}
	return true
}

// eachTLV reports whether b is whole TLVs, all of which read accepts. The last may lack its padding.
func eachTLV(b []byte, read func(tlvType, []byte) bool) bool {
	for len(b) >= tlvHeaderSize {
		end := tlvHeaderSize + int(be.Uint16(b[2:]))
		if end > len(b) || !read(tlvType(be.Uint16(b)), b[tlvHeaderSize:end]) {
			return false
		}
		b = b[min(end+padding(end), len(b)):]
	}
	return len(b) == 0
}

func padding(n int) int { return -n & 3 }

func appendTLV(b []byte, typ tlvType, value []byte) []byte {
	b = be.AppendUint16(be.AppendUint16(b, uint16(typ)), uint16(len(value)))
	return append(append(b, value...), make([]byte, padding(len(value)))...)
}

// body returns the echo as a UDP datagram's body.
func (e *Echo) body() []byte {
	var depth byte // the subcode: the pseudowire's label is the only one that is looked at
	if e.code > notUnderstood {
		depth = 1
	}
	b := be.AppendUint16(be.AppendUint16(nil, echoVersion), e.flags)
	b = append(b, byte(e.typ), byte(e.mode), byte(e.code), depth)
	b = be.AppendUint32(be.AppendUint32(b, e.handle), e.sequence)
	b = be.AppendUint64(be.AppendUint64(b, uint64(e.sent)), uint64(e.received))
	if e.target.known() {
		b = appendTLV(b, tlvFECStack, e.target.subTLV())
	}
	if e.errored != "" {
		b = appendTLV(b, tlvErrored, []byte(e.errored))
	}
	if h := e.hint; h.ttl != 0 {
		value := be.AppendUint16(append(be.AppendUint32(nil, experimentID), h.ttl, 0), uint16(h.path))
		b = appendTLV(b, tlvHint, append(value, h.detail...))
	}
	if e.pad != "" {
		b = appendTLV(b, tlvPad, []byte(e.pad))
	}
	return b
}
