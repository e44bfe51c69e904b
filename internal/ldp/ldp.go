// Package ldp reads and writes the Label Distribution Protocol (RFC 5036) and
// its pseudowire extensions. It opens no socket and reads no clock.
package ldp

import (
	"encoding/binary"
	"fmt"

	"github.com/mspw/mspw/internal/pw"
)

const (
	// Port is LDP's UDP and TCP port.
	Port = 646
	// MaxPDU is the longest PDU that we send or accept.
	MaxPDU = 4096

	version = 1

	// The sizes of the headers, in octets.
	pduHeader     = 10
	messageHeader = 8
	tlvHeader     = 4

	unknownBit = 0x8000 // U: a receiver that does not know the type skips it silently
	forwardBit = 0x4000 // F: a receiver that skips the TLV still relays it

	familyIPv4 = 1
	familyIPv6 = 2

	// experimentID marks the TLVs of ms-pw signalling (RFC 5036 §3.6.2).
	experimentID = 0xF04D5357
)

var be = binary.BigEndian

// Type is a message type.
type Type uint16

// The message types (RFC 5036 §3.7).
const (
	TypeNotification    Type = 0x0001
	TypeHello           Type = 0x0100
	TypeInitialization  Type = 0x0200
	TypeKeepAlive       Type = 0x0201
	TypeAddress         Type = 0x0300
	TypeAddressWithdraw Type = 0x0301
	TypeMapping         Type = 0x0400
	TypeRequest         Type = 0x0401
	TypeWithdraw        Type = 0x0402
	TypeRelease         Type = 0x0403
	TypeAbort           Type = 0x0404
)

var typeNames = map[Type]string{
	TypeNotification: "Notification", TypeHello: "Hello", TypeInitialization: "Initialization",
	TypeKeepAlive: "KeepAlive", TypeAddress: "Address", TypeAddressWithdraw: "Address Withdraw",
	TypeMapping: "Label Mapping", TypeRequest: "Label Request", TypeWithdraw: "Label Withdraw",
	TypeRelease: "Label Release", TypeAbort: "Label Abort Request",
}

func (t Type) String() string {
	if name, ok := typeNames[t]; ok {
		return name
	}
	return fmt.Sprintf("message type %#04x", uint16(t))
}

// kind converts the type of a label message or a Notification.
// Type and pw.Kind number the label messages in the same order.
func (t Type) kind() pw.Kind {
	if t == TypeNotification {
		return pw.KindNotification
	}
	return pw.KindMapping + pw.Kind(t-TypeMapping)
}

// typeOf is the inverse of Type.kind.
func typeOf(k pw.Kind) Type {
	if k == pw.KindNotification {
		return TypeNotification
	}
	return TypeMapping + Type(k-pw.KindMapping)
}

// tlvType is a TLV's type, with or without its U and F bits.
type tlvType uint16

const (
	tlvFEC             tlvType = 0x0100
	tlvAddressList     tlvType = 0x0101
	tlvHopCount        tlvType = 0x0103
	tlvPathVector      tlvType = 0x0104
	tlvLabel           tlvType = 0x0200
	tlvATMLabel        tlvType = 0x0201
	tlvFrameRelayLabel tlvType = 0x0202
	tlvStatus          tlvType = 0x0300
	tlvExtendedStatus  tlvType = 0x0301
	tlvReturnedPDU     tlvType = 0x0302
	tlvReturnedMessage tlvType = 0x0303
	tlvReturnedTLVs    tlvType = 0x0304
	tlvHello           tlvType = 0x0400
	tlvIPv4Transport   tlvType = 0x0401
	tlvSequence        tlvType = 0x0402
	tlvIPv6Transport   tlvType = 0x0403
	tlvMACList         tlvType = 0x0404
	tlvSession         tlvType = 0x0500
	tlvATMSession      tlvType = 0x0501
	tlvFrameRelay      tlvType = 0x0502
	tlvFTSession       tlvType = 0x0503
	tlvTypedWildcard   tlvType = 0x050B
	tlvRequestID       tlvType = 0x0600
	tlvUnrecognized    tlvType = 0x0603
	tlvExplicitRoute   tlvType = 0x0800
	tlvIPv4Hop         tlvType = 0x0801
	tlvL2Hop           tlvType = 0x0805
	tlvPWStatus        tlvType = 0x096A
	tlvParams          tlvType = 0x096B
	tlvGroup           tlvType = 0x096C
	tlvSwitchPoint     tlvType = 0x096D
	tlvBandwidth       tlvType = 0x096E
	tlvMultiSegment    tlvType = 0x3F00
	tlvMSPW            tlvType = 0x3F01
	tlvAvailable       tlvType = 0x3F02
	tlvASPath          tlvType = 0x3F03
	tlvExclude         tlvType = 0x3F04
	tlvEchoLabels      tlvType = 0x3F05
	tlvPathSummary     tlvType = 0x3F06
)

// Identifier is an LDP identifier (RFC 5036 §2.2.2).
type Identifier struct {
	LSR   pw.RouterID
	Space uint16 // zero for the per-platform label space, which pseudowires use
}

func (id Identifier) String() string { return fmt.Sprintf("%s:%d", id.LSR, id.Space) }

func parseIdentifier(b []byte) Identifier {
	return Identifier{pw.RouterID(be.Uint32(b)), be.Uint16(b[4:])}
}

func (id Identifier) appendTo(b []byte) []byte {
	b = be.AppendUint32(b, uint32(id.LSR))
	return be.AppendUint16(b, id.Space)
}
