package ldp

import (
	"math"

	"github.com/mspw/mspw/internal/pw"
)

const (
	formPrefix        pw.Form = 0x02
	formTypedWildcard pw.Form = 0x05

	controlWordBit = 0x8000
	maxInfo        = math.MaxUint8 // a pseudowire element's info length
)

// Element is a FEC element that names no pseudowire, as on the wire.
type Element []byte

// TypedWildcard reports whether it names all the FECs of a type (RFC 5918).
func (e Element) TypedWildcard() bool { return pw.Form(e[0]) == formTypedWildcard }

// elementSize returns the size of the element that starts v.
func elementSize(fec tlv, v []byte) (int, *Error) {
	n := 4 // enough to hold any length field
	switch form := pw.Form(v[0]); {
	case form == pw.Wildcard:
		n = 1
	case form == formTypedWildcard:
		if len(v) >= 3 {
			n = 3 + int(v[2])
		}
	case form != formPrefix && form != pw.PWid && form != pw.Generalized:
		return 0, Errorf(pw.UnknownFEC, "element type %#02x", v[0])
	case len(v) < n:
	case form == pw.PWid:
		n = 8 + int(v[3])
	case form == pw.Generalized:
		n = 4 + int(v[3])
	default:
		size, err := addressSize(be.Uint16(v[1:]))
		if err != nil {
			return 0, err
		}
		if int(v[3]) > 8*size {
			return 0, fec.malformed("has a prefix of %d bits", v[3])
		}
		n = 4 + (int(v[3])+7)/8
	}
	if n > len(v) {
		return 0, fec.malformed("ends inside an element of type %#02x", v[0])
	}
	return n, nil
}

func (d *Decoder) decodeFEC() *Error {
	m, v := &d.message, d.fec.value()
	if len(v) == 0 {
		return d.fec.malformed("has no element")
	}
	for len(v) > 0 {
		n, err := elementSize(d.fec, v)
		if err != nil {
			return err
		}
		switch pw.Form(v[0]) {
		case formPrefix:
			m.Others = append(m.Others, v[:n])
		case pw.Wildcard, formTypedWildcard: // it stands alone (RFC 5036 §3.4.1, RFC 5918 §4)
			m.Pseudowires, m.Others = m.Pseudowires[:0], m.Others[:0]
			return d.decodeWildcard(v[:n])
		default:
			if err := d.decodePseudowire(v[:n]); err != nil {
				return err
			}
		}
		v = v[n:]
	}
	return nil
}

func (d *Decoder) decodeWildcard(e Element) *Error {
	m := &d.message
	if m.Type == TypeMapping || m.Type == TypeAbort || m.Type == TypeRequest && !e.TypedWildcard() {
		return Errorf(pw.UnknownFEC, "a wildcard is not allowed here")
	}
	fec := pw.FEC{Form: pw.Wildcard}
	if e.TypedWildcard() {
		fec = pw.FEC{Form: pw.Form(e[1]), Scope: pw.ByType, Type: pw.AnyType}
		switch data := e[3:]; {
		case fec.Form != formPrefix && fec.Form != pw.PWid && fec.Form != pw.Generalized:
			return Errorf(pw.UnknownFEC, "a typed wildcard for element type %#02x", e[1])
		case len(data) != 0 && len(data) != 2:
			return d.fec.malformed("has a typed wildcard with %d octets, not 2", len(data))
		case fec.Form == formPrefix:
			m.Others = append(m.Others, e)
			return nil
		case len(data) == 2:
			fec.Type = pw.Type(be.Uint16(data) &^ controlWordBit)
		}
	}
	d.shared.FEC = fec
	m.Pseudowires = append(m.Pseudowires, d.shared)
	return nil
}

func (d *Decoder) decodePseudowire(e []byte) *Error {
	d.message.Pseudowires = append(d.message.Pseudowires, d.shared)
	m := &d.message.Pseudowires[len(d.message.Pseudowires)-1]
	word := be.Uint16(e[1:])
	m.FEC.Form, m.FEC.ControlWord, m.FEC.Type = pw.Form(e[0]), word&controlWordBit != 0, pw.Type(word&^controlWordBit)
	info, params := e[4:], []byte(nil)
	if m.FEC.Form == pw.PWid {
		m.FEC.Group, info = pw.GroupID(be.Uint32(info)), info[4:]
	}
	switch {
	case len(info) == 0:
		m.FEC.Scope = pw.ByGroup
	case m.FEC.Form == pw.Generalized:
		if m.FEC.AI = parseAI(info); m.FEC.AI == "" {
			return d.fec.malformed("does not hold an AGI, an SAII and a TAII")
		}
		if d.params != nil {
			params = d.params.value()
		}
	case len(info) < 4:
		return d.fec.malformed("has an info length of %d", len(info))
	default:
		if m.FEC.ID, params = pw.ID(be.Uint32(info)), info[4:]; m.FEC.ID == 0 {
			return Errorf(pw.UnknownFEC, "PW ID 0")
		}
	}
	if m.Kind != pw.KindMapping {
		return nil
	}
	if m.Label < pw.MinLabel {
		return d.message.label.malformed("gives a pseudowire the reserved label %d", m.Label)
	}
	m.Params = pw.Params(d.intern(params))
	return checkParams(params)
}

// parseAI returns what pw.NewAI would, in one allocation, or "" if info is malformed.
func parseAI(info []byte) pw.AI {
	var buf [maxInfo]byte
	ai := buf[:copy(buf[:], info)]
	rest := ai
	for range 3 {
		if len(rest) < 2 || len(rest) < 2+int(rest[1]) {
			return ""
		}
		if rest[1] == 0 {
			rest[0] = emptyAI[0]
		}
		rest = rest[2+int(rest[1]):]
	}
	if len(rest) > 0 {
		return ""
	}
	return pw.AI(ai)
}

var emptyAI = pw.NewAI("", "", "")

// checkParams refuses what would make the next peer end its session with us, were it relayed.
func checkParams(v []byte) *Error {
	for ; len(v) > 0; v = v[v[1]:] {
		if len(v) < 2 || v[1] < 2 || int(v[1]) > len(v) {
			return Errorf(MalformedTLV, "interface parameter %#02x has a bad length", v[0])
		}
		switch pw.ParamType(v[0]) {
		case pw.ParamMTU, pw.ParamRequestedVLAN, pw.ParamVCCV, pw.ParamFlowLabel:
			if v[1] != 4 {
				return Errorf(MalformedTLV, "interface parameter %#02x has length %d, not 4", v[0], v[1])
			}
		}
	}
	return nil
}

// appendFEC adds a FEC TLV, unless the element has no wire form.
func appendFEC(b []byte, f *pw.FEC, params pw.Params) (_ []byte, ok bool) {
	if f.Form == pw.Wildcard {
		return append(appendHeader(b, tlvFEC, 1), byte(pw.Wildcard)), true
	}
	if f.Form != pw.PWid && f.Form != pw.Generalized {
		return b, false
	}
	word := uint16(f.Type) &^ controlWordBit
	if f.Scope == pw.ByType {
		return be.AppendUint16(append(appendHeader(b, tlvFEC, 5), byte(formTypedWildcard), byte(f.Form), 2), word), true
	}
	if f.ControlWord {
		word |= controlWordBit
	}
	start := len(b)
	b = append(appendHeader(b, tlvFEC, 0), byte(f.Form), byte(word>>8), byte(word), 0)
	if f.Form == pw.PWid {
		b = be.AppendUint32(b, uint32(f.Group))
	}
	info := len(b)
	switch {
	case f.Scope == pw.ByGroup:
	case f.Form == pw.PWid:
		b = append(be.AppendUint32(b, uint32(f.ID)), params...)
	case f.AI == "": // with no identifiers it would name a whole group
		b = append(b, emptyAI...)
	default:
		b = append(b, f.AI...)
	}
	b[start+tlvHeader+3] = byte(len(b) - info)
	setLength(b[start:])
	return b, len(b)-info <= maxInfo
}

// Release answers a Withdraw for one of its Others.
func (w *Writer) Release(withdraw *Message, e Element) {
	b := append(appendHeader(w.begin(TypeRelease), tlvFEC, len(e)), e...)
	w.end(append(b, withdraw.label...))
}

// EndOfLIB says that we have no more labels for a typed wildcard among a message's Others.
func (w *Writer) EndOfLIB(e Element) {
	b := Status{Code: pw.EndOfLIB}.appendTo(w.begin(TypeNotification), 0)
	w.end(append(appendHeader(b, tlvFEC, len(e)), e...))
}
