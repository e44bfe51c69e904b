package ldp

import "github.com/mspw/mspw/internal/pw"

// tlv is a whole TLV, header included.
type tlv []byte

// cutTLV splits the first TLV off b.
func cutTLV(b []byte) (t tlv, rest []byte, err *Error) {
	if len(b) < tlvHeader {
		return nil, nil, Errorf(BadTLVLength, "%d octets are left for a TLV header", len(b))
	}
	n := tlvHeader + int(be.Uint16(b[2:]))
	if n > len(b) {
		return nil, nil, Errorf(BadTLVLength, "TLV %#04x claims %d octets of %d", be.Uint16(b), n-tlvHeader, len(b)-tlvHeader)
	}
	return tlv(b[:n]), b[n:], nil
}

// eachTLV calls f for each TLV in b, until one fails.
func eachTLV(b []byte, f func(tlv) *Error) *Error {
	for len(b) > 0 {
		t, rest, err := cutTLV(b)
		if err != nil {
			return err
		}
		if n, fixed := t.fixedSize(); fixed && len(t.value()) != n {
			return t.malformed("has %d octets, not %d", len(t.value()), n)
		}
		if err := f(t); err != nil {
			return err
		}
		b = rest
	}
	return nil
}

func (t tlv) typ() tlvType   { return tlvType(be.Uint16(t) &^ (unknownBit | forwardBit)) }
func (t tlv) value() []byte  { return t[tlvHeader:] }
func (t tlv) uint32() uint32 { return be.Uint32(t.value()) }

// transitive reports whether an LSR that does not know the TLV must relay it: both the U and F bits are set.
func (t tlv) transitive() bool {
	return be.Uint16(t)&(unknownBit|forwardBit) == unknownBit|forwardBit
}

// experimental returns the value after the experiment ID, and whether that ID is ours.
func (t tlv) experimental() (value []byte, ours bool) {
	if len(t.value()) < 4 || t.uint32() != experimentID {
		return nil, false
	}
	return t.value()[4:], true
}

func (t tlv) fixedSize() (n int, fixed bool) {
	switch t.typ() {
	case tlvLabel, tlvHello, tlvIPv4Transport, tlvSequence, tlvRequestID, tlvPWStatus, tlvGroup:
		return 4, true
	case tlvStatus:
		return statusSize, true
	case tlvSession:
		return sessionSize, true
	case tlvFTSession:
		return ftSessionSize, true
	case tlvBandwidth:
		return 2 * tspecSize, true
	}
	return 0, false
}

func (t tlv) malformed(format string, args ...any) *Error {
	return Errorf(MalformedTLV, "TLV %#04x "+format, append([]any{uint16(t.typ())}, args...)...)
}

// unknown returns the error for a TLV that we do not know, or nil if its U bit lets us skip it (RFC 5036 §3.3).
func (t tlv) unknown(code pw.Code) *Error {
	if be.Uint16(t)&unknownBit != 0 {
		return nil
	}
	err := Errorf(code, "TLV %#04x", uint16(t.typ()))
	err.tlv = string(t)
	return err
}

func appendHeader(b []byte, t tlvType, length int) []byte {
	return be.AppendUint32(b, uint32(t)<<16|uint32(uint16(length)))
}

func appendWord(b []byte, t tlvType, v uint32) []byte {
	return be.AppendUint32(appendHeader(b, t, 4), v)
}

func appendString(b []byte, t tlvType, v string) []byte {
	return append(appendHeader(b, t, len(v)), v...)
}

// appendExperimental starts one of our own TLVs; length excludes the experiment ID.
func appendExperimental(b []byte, t tlvType, length int) []byte {
	return be.AppendUint32(appendHeader(b, t|unknownBit, 4+length), experimentID)
}

// setLength fills in the length field of b, which is one whole TLV, message or PDU.
func setLength(b []byte) { be.PutUint16(b[2:], uint16(len(b)-4)) }
