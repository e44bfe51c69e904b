package ldp

import (
	"fmt"

	"github.com/mspw/mspw/internal/pw"
)

// The status codes that concern a session (RFC 5036 §3.9, RFC 5561 §8). Package pw has the rest.
const (
	BadIdentifier         pw.Code = 0x01
	BadVersion            pw.Code = 0x02
	BadPDULength          pw.Code = 0x03
	UnknownMessage        pw.Code = 0x04
	BadMessageLength      pw.Code = 0x05
	UnknownTLV            pw.Code = 0x06
	BadTLVLength          pw.Code = 0x07
	MalformedTLV          pw.Code = 0x08
	HoldExpired           pw.Code = 0x09
	Shutdown              pw.Code = 0x0A
	NoHello               pw.Code = 0x10
	KeepAliveExpired      pw.Code = 0x14
	MissingParameters     pw.Code = 0x16
	UnsupportedFamily     pw.Code = 0x17
	BadKeepAlive          pw.Code = 0x18
	InternalError         pw.Code = 0x19
	UnsupportedCapability pw.Code = 0x2E

	// Older routers send these codes of draft-martini (RFC 4906). parseStatus converts them to today's.
	oldIllegalCBit pw.Code = 0x20000001
	oldWrongCBit   pw.Code = 0x20000002

	fatalBit   = 1 << 31
	codeMask   = 1<<30 - 1
	statusSize = 10
)

// Status is a Status TLV (RFC 5036 §3.4.6).
type Status struct {
	Code  pw.Code
	Fatal bool
	// ID and Type identify the message that the status refers to, if any.
	ID   pw.MessageID
	Type Type
}

func parseStatus(v []byte) Status {
	word := be.Uint32(v)
	s := Status{
		Code:  pw.Code(word & codeMask),
		Fatal: word&fatalBit != 0,
		ID:    pw.MessageID(be.Uint32(v[4:])),
		Type:  Type(be.Uint16(v[8:])),
	}
	switch s.Code {
	case oldIllegalCBit:
		s.Code = pw.IllegalCBit
	case oldWrongCBit:
		s.Code = pw.WrongCBit
	}
	return s
}

// appendTo adds the Status TLV, with bits set in its type.
// The status code's own F bit stays clear, because FRR ignores a PW Status Notification that has it set.
func (s Status) appendTo(b []byte, bits tlvType) []byte {
	word := uint32(s.Code) & codeMask
	if s.Fatal {
		word |= fatalBit
	}
	b = appendHeader(b, tlvStatus|bits, statusSize)
	b = be.AppendUint32(b, word)
	b = be.AppendUint32(b, uint32(s.ID))
	return be.AppendUint16(b, uint16(s.Type))
}

// Error is a protocol error. Its Status goes into the Notification that tells the peer.
type Error struct {
	Status
	Detail string
	tlv    string // the TLV that caused the error, which is sent back in a Returned TLVs TLV
}

// Errorf returns an Error that is fatal unless the RFCs make its code advisory.
func Errorf(code pw.Code, format string, args ...any) *Error {
	e := &Error{Status: Status{Code: code, Fatal: true}, Detail: fmt.Sprintf(format, args...)}
	switch code {
	case UnknownMessage, UnknownTLV, MissingParameters, UnsupportedFamily, UnsupportedCapability, pw.UnknownFEC:
		e.Fatal = false
	}
	return e
}

func (e *Error) Error() string {
	if e.Type != 0 {
		return fmt.Sprintf("%s in %s: %s", e.Code, e.Type, e.Detail)
	}
	return fmt.Sprintf("%s: %s", e.Code, e.Detail)
}

// Notification writes a Notification that holds only a status.
func (w *Writer) Notification(s Status) {
	w.end(s.appendTo(w.begin(TypeNotification), 0))
}

// Reject writes the Notification that reports e to the peer.
func (w *Writer) Reject(e *Error) {
	b := e.appendTo(w.begin(TypeNotification), 0)
	if e.tlv != "" && messageHeader+2*tlvHeader+statusSize+len(e.tlv) <= w.room() {
		b = appendString(b, tlvReturnedTLVs|unknownBit, e.tlv)
	}
	w.end(b)
}
