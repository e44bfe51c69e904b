package ldp

import (
	"math"

	"github.com/mspw/mspw/internal/pw"
)

const (
	formPrefix        pw.Form = 0x02
	formTypedWildcard pw.Form = 0x05

	controlWordBit = 0x8000
	maxInfo        = math.MaxUint8 // the largest PW info length of a FEC element
)

// Element is a FEC element that names no pseudowire, in its wire format.
type Element []byte

// TypedWildcard reports whether it names all the FECs of a type (RFC 5918).
func (e Element) TypedWildcard() bool { return pw.Form(e[0]) == formTypedWildcard }

// elementSize returns the size of the element that starts v.
func elementSize(fec tlv, v []byte) (int, *Error) {
	n := 4 // every type of element has its length field within the first four octets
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
		// The length field is cut off, which the check below reports.
	case form == pw.PWid:
		n = 8 + int(v[3])
	case form == pw.Generalized:
		n = 4 + int(v[3])
	default: // formPrefix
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
	m := &d.message
	v := d.fec.value()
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
		case pw.Wildcard, formTypedWildcard:
			// A wildcard must be the only element, so we ignore any others (RFC 5036 §3.4.1, RFC 5918 §4).
			m.Pseudowires = m.Pseudowires[:0]
			m.Others = m.Others[:0]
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

// decodePseudowire adds an entry to Message.Pseudowires for a PWid (128) or Generalized PWid (129) element.
func (d *Decoder) decodePseudowire(e []byte) *Error {
	d.message.Pseudowires = append(d.message.Pseudowires, d.shared)
	m := &d.message.Pseudowires[len(d.message.Pseudowires)-1]
	word := be.Uint16(e[1:])
	m.FEC.Form = pw.Form(e[0])
	m.FEC.ControlWord = word&controlWordBit != 0
	m.FEC.Type = pw.Type(word &^ controlWordBit)
	info := e[4:]
	var params []byte
	if m.FEC.Form == pw.PWid {
		m.FEC.Group = pw.GroupID(be.Uint32(info))
		info = info[4:]
	}
	switch {
	case len(info) == 0:
		m.FEC.Scope = pw.ByGroup
	case m.FEC.Form == pw.Generalized:
		m.FEC.AI = parseAI(info)
		if m.FEC.AI == "" {
			return d.fec.malformed("does not hold an AGI, an SAII and a TAII")
		}
		if d.params != nil {
			params = d.params.value()
		}
	case len(info) < 4:
		return d.fec.malformed("has an info length of %d", len(info))
	default:
		m.FEC.ID = pw.ID(be.Uint32(info))
		if m.FEC.ID == 0 {
			return Errorf(pw.UnknownFEC, "PW ID 0")
		}
		params = info[4:]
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

// parseAI parses an AGI, an SAII and a TAII, or returns "" if info is malformed.
// The result equals that of pw.NewAI, but takes only one allocation.
func parseAI(info []byte) pw.AI {
	var buf [maxInfo]byte
	ai := buf[:copy(buf[:], info)]
	rest := ai
	for range 3 {
		if len(rest) < 2 || len(rest) < 2+int(rest[1]) {
			return ""
		}
		if rest[1] == 0 {
			// An empty identifier always gets the same type, so that equal identifiers compare equal.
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

// checkParams checks the lengths of the interface parameters. We relay
// them, and a malformed one would make the next peer end its session with us.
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

// appendFEC adds a FEC TLV. It returns false if the FEC is of a form that LDP does not signal, or is too long.
func appendFEC(b []byte, f *pw.FEC, params pw.Params) (_ []byte, ok bool) {
	if f.Form == pw.Wildcard {
		return append(appendHeader(b, tlvFEC, 1), byte(pw.Wildcard)), true
	}
	if f.Form != pw.PWid && f.Form != pw.Generalized {
		return b, false
	}
	word := uint16(f.Type) &^ controlWordBit
	if f.Scope == pw.ByType {
		b = appendHeader(b, tlvFEC, 5)
		b = append(b, byte(formTypedWildcard), byte(f.Form), 2)
		return be.AppendUint16(b, word), true
	}
	if f.ControlWord {
		word |= controlWordBit
	}
	start := len(b)
	// The TLV's length and the PW info length are filled in at the end.
	b = appendHeader(b, tlvFEC, 0)
	b = append(b, byte(f.Form), byte(word>>8), byte(word), 0)
	if f.Form == pw.PWid {
		b = be.AppendUint32(b, uint32(f.Group))
	}
	info := len(b)
	switch {
	case f.Scope == pw.ByGroup:
		// A PW info length of zero names the whole group.
	case f.Form == pw.PWid:
		b = be.AppendUint32(b, uint32(f.ID))
		b = append(b, params...)
	case f.AI == "":
		// We send three empty identifiers, since none at all would name the whole group.
		b = append(b, emptyAI...)
	default:
		b = append(b, f.AI...)
	}
	b[start+tlvHeader+3] = byte(len(b) - info)
	setLength(b[start:])
	return b, len(b)-info <= maxInfo
}

// Release writes the Label Release that answers a Label Withdraw for e, which is one of withdraw.Others.
func (w *Writer) Release(withdraw *Message, e Element) {
	b := w.begin(TypeRelease)
	b = appendHeader(b, tlvFEC, len(e))
	b = append(b, e...)
	b = append(b, withdraw.label...)
	w.end(b)
}

// EndOfLIB writes a Notification that we have no more labels for the typed wildcard e (RFC 5919).
func (w *Writer) EndOfLIB(e Element) {
	b := w.begin(TypeNotification)
	b = Status{Code: pw.EndOfLIB}.appendTo(b, 0)
	b = appendHeader(b, tlvFEC, len(e))
	b = append(b, e...)
	w.end(b)
}
