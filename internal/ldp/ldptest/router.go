package ldptest

import (
	"fmt"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

// PrefixMapping returns the bytes of a Label Mapping for a host route (RFC 5036 §3.4.1, §3.5.7).
func PrefixMapping(id pw.MessageID, host pw.RouterID, label pw.Label) []byte {
	fec := Hex(fmt.Sprintf("02 0001 20 %08x", uint32(host)))
	return Message(ldp.TypeMapping, id, TLV(0x0100, fec), labelTLV(label))
}

// RouterMapping returns the bytes of a FEC 128 Label Mapping as an older router sends it (RFC 8077 §6.1).
// It has the C-bit, MTU 1500, VCCV by control word or router alert (RFC 5085 §5.3.1), and no PW Status TLV.
// It does not use our encoder, so that it can test our decoder.
func RouterMapping(id pw.MessageID, pwType pw.Type, pwID pw.ID, label pw.Label) []byte {
	const (
		cBit = 0x8000
		mtu  = "01 04 05dc"
		vccv = "0c 04 03 02"
	)
	fec := Hex(fmt.Sprintf("80 %04x 0c 00000000 %08x", cBit|uint16(pwType), uint32(pwID)) + mtu + vccv)
	return Message(ldp.TypeMapping, id, TLV(0x0100, fec), labelTLV(label))
}

func labelTLV(label pw.Label) []byte { return TLV(0x0200, Hex(fmt.Sprintf("%08x", uint32(label)))) }
