package oam

import (
	"errors"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const (
	tlvStatus      tlvType = 0x096A
	tlvSwitchPoint tlvType = 0x096D
	reservedBits   tlvType = 0xC000

	statusHeaderSize = 4
	ackFlag          = 0x80
)

// Status is a PW OAM message (RFC 6478 §5.1).
type Status struct {
	status  pw.Status
	origin  pw.RouterID   // the S-PE that set the status, if any
	refresh time.Duration // whole seconds; zero is "never"
	ack     bool
}

func (*Status) message() {}

func parseStatus(b []byte) (Message, error) {
	if len(b) < statusHeaderSize || len(b) < statusHeaderSize+int(b[2]) {
		return nil, errShort
	}
	m := &Status{refresh: time.Duration(be.Uint16(b)) * time.Second, ack: b[3]&ackFlag != 0}
	found := false
	// These are LDP's TLVs, which have no padding. We ignore one that is unknown or malformed (RFC 6478 §5.3).
	length := int(b[2])
	b = b[statusHeaderSize : statusHeaderSize+length]
	for len(b) >= tlvHeaderSize {
		typ := tlvType(be.Uint16(b)) &^ reservedBits
		end := tlvHeaderSize + int(be.Uint16(b[2:]))
		if end > len(b) {
			break
		}
		if typ == tlvStatus && end == tlvHeaderSize+4 {
			m.status = pw.Status(be.Uint32(b[tlvHeaderSize:]))
			found = true
		} else if typ == tlvSwitchPoint {
			m.origin = pw.SwitchPoints(b[2:end]).Last().Name()
		}
		b = b[end:]
	}
	if !found {
		return nil, errors.New("it has no PW Status TLV")
	}
	return m, nil
}

// points returns the Switching Point PE TLV that names the S-PE that set the status, if any.
func (m *Status) points() pw.SwitchPoints {
	if m.origin == 0 {
		return ""
	}
	return pw.SwitchPoints("").With(pw.SwitchPoint{Address: m.origin})
}

func (m *Status) payload() []byte {
	tlvs := appendTLV(nil, tlvStatus, be.AppendUint32(nil, uint32(m.status)))
	if m.origin != 0 {
		tlvs = be.AppendUint16(tlvs, uint16(tlvSwitchPoint))
		tlvs = append(tlvs, m.points()...)
	}
	var flags byte
	if m.ack {
		flags = ackFlag
	}
	b := appendACH(nil, statusChannel)
	b = be.AppendUint16(b, uint16(m.refresh/time.Second))
	b = append(b, byte(len(tlvs)), flags)
	return append(b, tlvs...)
}
