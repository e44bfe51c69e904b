package ldptest

import (
	"encoding/binary"
	"encoding/hex"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

var mtu1500 = pw.Params("").WithUint16(pw.ParamMTU, 1500)

// Mapping returns an ordinary FEC 128 Mapping: Ethernet, a control word, MTU 1500, and no fault.
func Mapping(id pw.ID, label pw.Label) pw.Message {
	return pw.Message{Kind: pw.KindMapping, Mapping: pw.Mapping{
		FEC:   pw.FEC{Form: pw.PWid, ControlWord: true, Type: pw.Ethernet, ID: id},
		Label: label, HasStatus: true, Params: mtu1500,
	}}
}

// PDU frames messages by hand, for SendRaw.
func PDU(sender pw.RouterID, messages ...[]byte) []byte {
	return TLV(1, append([][]byte{binary.BigEndian.AppendUint32(nil, uint32(sender)), {0, 0}}, messages...)...)
}

// Message frames TLVs by hand. The type may have the U bit.
func Message(t ldp.Type, id pw.MessageID, tlvs ...[]byte) []byte {
	return TLV(uint16(t), append([][]byte{binary.BigEndian.AppendUint32(nil, uint32(id))}, tlvs...)...)
}

// TLV frames a value by hand. The type includes the U and F bits.
func TLV(t uint16, value ...[]byte) []byte {
	v := slices.Concat(value...)
	return append(binary.BigEndian.AppendUint32(nil, uint32(t)<<16|uint32(len(v))), v...)
}

// Hex decodes hexadecimal digits and ignores white space. It panics on any other character.
func Hex(s string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		panic(err)
	}
	return b
}
