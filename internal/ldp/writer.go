package ldp

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// Writer numbers messages and packs them into full PDUs, in memory.
type Writer struct {
	Sender pw.RouterID
	// MaxPDU limits a whole PDU. RFC 5036 §3.1 allows four octets more, but not every peer does.
	// Zero is the default.
	MaxPDU int
	// Standard is for a peer without the ms-pw capability, which gets none of its TLVs.
	Standard bool

	buf []byte
	pdu int // where the last PDU starts
	id  pw.MessageID
	// FRR answers FEC 129 with Unknown FEC, and drops the rest of that PDU. So a
	// standard peer's PDU carries nothing else of worth behind such a message.
	tainted bool
}

// Len returns the number of octets written since the last Take.
func (w *Writer) Len() int { return len(w.buf) }

// Take returns the PDUs written so far. Later ones overwrite spare, which may be nil.
func (w *Writer) Take(spare []byte) []byte {
	b := w.buf
	w.buf, w.pdu = spare[:0], 0
	return b
}

// room returns the size of the longest message.
func (w *Writer) room() int {
	if w.MaxPDU == 0 {
		return MaxPDU - pduHeader
	}
	return w.MaxPDU - pduHeader
}

// begin returns the buffer with a message header added. Nothing counts as written until end.
func (w *Writer) begin(t Type) []byte {
	w.id++
	return appendMessageHeader(w.buf, t, w.id)
}

func appendMessageHeader(b []byte, t Type, id pw.MessageID) []byte {
	return be.AppendUint64(b, uint64(t)<<48|uint64(id))
}

// end keeps the message that b adds to the buffer, unless no PDU can hold it.
func (w *Writer) end(b []byte) { w.pack(b, false) }

// pack is end for a message that may be about FEC 129. It reports whether it kept it.
func (w *Writer) pack(b []byte, generalized bool) bool {
	start := len(w.buf)
	if len(b)-start > w.room() {
		return false
	}
	setLength(b[start:])
	apart := w.tainted && !generalized && Type(be.Uint16(b[start:])) != TypeKeepAlive
	if start == 0 || apart || len(b)-w.pdu > pduHeader+w.room() {
		header := [pduHeader]byte{1: version}
		be.PutUint32(header[4:], uint32(w.Sender))
		b, w.pdu, w.tainted = slices.Insert(b, start, header[:]...), start, false
	}
	setLength(b[w.pdu:])
	w.buf, w.tainted = b, w.tainted || generalized && w.Standard
	return true
}
