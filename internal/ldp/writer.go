package ldp

import (
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// Writer gives messages their IDs and packs as many as fit into each PDU. It writes to memory only.
type Writer struct {
	Sender pw.RouterID
	// MaxPDU limits the size of a PDU, its whole header included. RFC 5036 §3.1 allows four
	// octets more, but not every peer accepts them. Zero selects the default.
	MaxPDU int
	// Standard is set for a peer without the ms-pw capability, which is sent no ms-pw TLVs.
	Standard bool

	buf      []byte
	pduStart int // the offset in buf of the last PDU
	lastID   pw.MessageID
	// pduHasFEC129 says that the last PDU takes a FEC 129 message to a standard peer. FRR answers such a
	// message with Unknown FEC and drops the rest of the PDU, so only FEC 129 and KeepAlives may follow in it.
	pduHasFEC129 bool
}

// Len returns the number of octets written since the last Take.
func (w *Writer) Len() int { return len(w.buf) }

// Take returns the PDUs written so far. The Writer then uses spare, which may be nil, as its buffer.
func (w *Writer) Take(spare []byte) []byte {
	b := w.buf
	w.buf = spare[:0]
	w.pduStart = 0
	return b
}

// room returns the size of the longest message that fits in a PDU.
func (w *Writer) room() int {
	if w.MaxPDU == 0 {
		return MaxPDU - pduHeader
	}
	return w.MaxPDU - pduHeader
}

// begin returns the buffer with a message header appended. The caller appends the TLVs and passes the result to end or pack.
func (w *Writer) begin(t Type) []byte {
	w.lastID++
	return appendMessageHeader(w.buf, t, w.lastID)
}

func appendMessageHeader(b []byte, t Type, id pw.MessageID) []byte {
	return be.AppendUint64(b, uint64(t)<<48|uint64(id))
}

// end is pack for a message that is not about FEC 129.
func (w *Writer) end(b []byte) { w.pack(b, false) }

// pack completes the message at the end of b, and puts it into the last PDU or into a new one.
// It returns false, and drops the message, if no PDU can hold it.
func (w *Writer) pack(b []byte, isFEC129 bool) bool {
	start := len(w.buf)
	if len(b)-start > w.room() {
		return false
	}
	setLength(b[start:])
	frrWouldDrop := w.pduHasFEC129 && !isFEC129 && Type(be.Uint16(b[start:])) != TypeKeepAlive
	overflows := len(b)-w.pduStart > pduHeader+w.room()
	if start == 0 || frrWouldDrop || overflows {
		header := [pduHeader]byte{1: version}
		be.PutUint32(header[4:], uint32(w.Sender))
		b = slices.Insert(b, start, header[:]...)
		w.pduStart = start
		w.pduHasFEC129 = false
	}
	setLength(b[w.pduStart:])
	w.buf = b
	if isFEC129 && w.Standard {
		w.pduHasFEC129 = true
	}
	return true
}
