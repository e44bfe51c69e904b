package ldp

import (
	"io"

	"github.com/mspw/mspw/internal/pw"
)

// Frame is a message whose header has been parsed, but not its TLVs.
type Frame struct {
	Sender Identifier
	Type   Type
	ID     pw.MessageID

	skippable bool // the U bit
	tlvs      []byte
}

// Reader splits a session's TCP stream into messages.
type Reader struct {
	// MaxPDU is the session's limit on the PDU Length field.
	MaxPDU int

	from     io.Reader
	buf      []byte
	unread   []byte // the whole and partial PDUs that follow the current one
	sender   Identifier
	messages []byte // the rest of the current PDU
}

// The read buffer starts small. It grows each time that a read fills it, up to this size.
const maxReadBuffer = 128 << 10

// NewReader returns a Reader that reads ahead from r.
func NewReader(r io.Reader) *Reader {
	return &Reader{MaxPDU: MaxPDU, from: r, buf: make([]byte, 2*MaxPDU)}
}

// Buffered reports whether Next can return without reading.
func (r *Reader) Buffered() bool {
	if len(r.messages) > 0 {
		return true
	}
	return len(r.unread) >= 4 && len(r.unread) >= 4+int(be.Uint16(r.unread[2:]))
}

// Next returns the next message, which is valid until the next call.
// A bad PDU or message header gives a fatal *Error. Any other error comes from the stream.
func (r *Reader) Next() (Frame, error) {
	for len(r.messages) == 0 {
		n, fault := pduSize(r.unread, r.MaxPDU)
		if fault != nil {
			return Frame{}, fault
		}
		if n > len(r.unread) {
			if err := r.fill(); err != nil {
				return Frame{}, err
			}
			continue
		}
		r.sender = parseIdentifier(r.unread[4:])
		r.messages = r.unread[pduHeader:n]
		r.unread = r.unread[n:]
	}
	f, rest, fault := cutFrame(r.sender, r.messages)
	if fault != nil {
		return Frame{}, fault
	}
	r.messages = rest
	return f, nil
}

// fill moves the unread octets to the start of the buffer, and reads more after them.
func (r *Reader) fill() error {
	lastReadFilledBuffer := r.unread != nil && len(r.unread) == cap(r.unread)
	if lastReadFilledBuffer && len(r.buf) < maxReadBuffer {
		r.buf = make([]byte, 4*len(r.buf))
	}
	kept := copy(r.buf, r.unread)
	n, err := io.ReadAtLeast(r.from, r.buf[kept:], 1)
	r.unread = r.buf[:kept+n]
	return err
}

// pduSize returns the size of the PDU that starts b. If b ends before the length field, it returns the size of a header.
func pduSize(b []byte, limit int) (int, *Error) {
	if len(b) < 4 {
		return pduHeader, nil
	}
	if v := be.Uint16(b); v != version {
		return 0, Errorf(BadVersion, "version %d, not %d", v, version)
	}
	const least = pduHeader - 4 + messageHeader
	n := int(be.Uint16(b[2:]))
	if n < least || n > limit {
		return 0, Errorf(BadPDULength, "%d is not within %d-%d", n, least, limit)
	}
	return 4 + n, nil
}

// cutFrame splits the first message off b.
func cutFrame(sender Identifier, b []byte) (f Frame, rest []byte, err *Error) {
	if len(b) < messageHeader {
		return f, nil, Errorf(BadMessageLength, "%d octets are left for a message header", len(b))
	}
	word := be.Uint16(b)
	f = Frame{
		Sender:    sender,
		Type:      Type(word &^ unknownBit),
		ID:        pw.MessageID(be.Uint32(b[4:])),
		skippable: word&unknownBit != 0,
	}
	n := 4 + int(be.Uint16(b[2:]))
	if n < messageHeader || n > len(b) {
		return f, nil, f.identify(Errorf(BadMessageLength, "%d is not within 4-%d", n-4, len(b)-4))
	}
	f.tlvs = b[messageHeader:n]
	return f, b[n:], nil
}

// identify adds the message's ID and type to err, so that the Notification says which message caused it.
func (f *Frame) identify(err *Error) *Error {
	err.ID = f.ID
	err.Type = f.Type
	return err
}
