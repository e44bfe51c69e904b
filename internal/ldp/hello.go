package ldp

import (
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// Hello is a Hello message (RFC 5036 §3.5.2).
type Hello struct {
	Hold      time.Duration // whole seconds; zero asks for the default
	Targeted  bool
	Transport pw.RouterID // zero if it is the source address
	Sequence  uint32      // the Configuration Sequence Number, or zero
}

const (
	helloTargeted = 0x8000
	helloRequest  = 0x4000
)

// Hello writes a Hello. A targeted one asks for Hellos in return.
func (w *Writer) Hello(h Hello) {
	word := uint32(h.Hold/time.Second) << 16
	if h.Targeted {
		word |= helloTargeted | helloRequest
	}
	b := appendWord(w.begin(TypeHello), tlvHello, word)
	if h.Transport != 0 {
		b = appendWord(b, tlvIPv4Transport, uint32(h.Transport))
	}
	if h.Sequence != 0 {
		b = appendWord(b, tlvSequence, h.Sequence)
	}
	w.end(b)
}

// ParseHello decodes a datagram that starts with a Hello.
func ParseHello(b []byte) (Identifier, Hello, error) {
	n, err := pduSize(b, MaxPDU)
	if err != nil {
		return Identifier{}, Hello{}, err
	}
	if n > len(b) {
		return Identifier{}, Hello{}, Errorf(BadPDULength, "a datagram of %d octets holds no PDU of %d", len(b), n)
	}
	f, _, err := cutFrame(parseIdentifier(b[4:]), b[pduHeader:n])
	if err != nil {
		return Identifier{}, Hello{}, err
	}
	if f.Type != TypeHello {
		return Identifier{}, Hello{}, Errorf(UnknownMessage, "%s in a datagram", f.Type)
	}
	var h Hello
	if err := h.decode(f.tlvs); err != nil {
		return Identifier{}, Hello{}, err
	}
	return f.Sender, h, nil
}

func (h *Hello) decode(tlvs []byte) *Error {
	var found bool
	err := eachTLV(tlvs, func(t tlv) *Error {
		switch t.typ() {
		case tlvHello:
			found = true
			h.Hold = time.Duration(t.uint32()>>16) * time.Second
			h.Targeted = t.uint32()&helloTargeted != 0
		case tlvIPv4Transport:
			h.Transport = pw.RouterID(t.uint32())
		case tlvSequence:
			h.Sequence = t.uint32()
		case tlvIPv6Transport:
			// Our sessions are IPv4 only.
		default:
			return t.unknown(UnknownTLV)
		}
		return nil
	})
	if err == nil && !found {
		return Errorf(MissingParameters, "no Common Hello Parameters")
	}
	return err
}
