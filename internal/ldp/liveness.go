package ldp

import (
	"github.com/mspw/mspw/internal/pw"
)

// These are the lengths of the Echo Labels TLV and the Path Summary TLV, after the experiment ID.
// A later release may make either longer, so we ignore what follows.
const (
	echoLabelsSize = 12
	summarySize    = 24
)

// These are the Path Summary TLV's flags.
const (
	unwatchedBit       = 0x80
	breaksOnRestartBit = 0x40
)

func appendEchoLabels(b []byte, e *pw.EchoLabels) []byte {
	b = appendExperimental(b, tlvEchoLabels, echoLabelsSize)
	b = be.AppendUint32(b, uint32(e.Return))
	b = be.AppendUint32(b, uint32(e.Echo))
	return be.AppendUint32(b, uint32(e.PeerReturn))
}

func (d *Decoder) decodeEchoLabels(t tlv, v []byte) *Error {
	if len(v) < echoLabelsSize {
		return t.malformed("has %d octets after the experiment ID, not %d", len(v), echoLabelsSize)
	}
	e := pw.EchoLabels{Return: pw.Label(be.Uint32(v)), Echo: pw.Label(be.Uint32(v[4:])), PeerReturn: pw.Label(be.Uint32(v[8:]))}
	for _, label := range [...]pw.Label{e.Return, e.Echo, e.PeerReturn} {
		if label != 0 && (label < pw.MinLabel || label > pw.MaxLabel) {
			return t.malformed("has label %d, outside %d-%d", label, pw.MinLabel, pw.MaxLabel)
		}
	}
	d.shared.Echo = &e
	return nil
}

func appendSummary(b []byte, s *pw.PathSummary) []byte {
	var flags byte
	if s.Unwatched {
		flags |= unwatchedBit
	}
	if s.BreaksOnRestart {
		flags |= breaksOnRestartBit
	}
	b = appendExperimental(b, tlvPathSummary, summarySize)
	b = append(b, flags, byte(s.Watchers), 0, 0)
	b = be.AppendUint32(b, uint32(s.Detection.Milliseconds()))
	b = be.AppendUint32(b, uint32(s.Unconfirmed))
	b = be.AppendUint16(b, uint16(s.Required))
	b = be.AppendUint16(b, uint16(s.Smallest.Size))
	b = be.AppendUint32(b, uint32(s.Smallest.From))
	return be.AppendUint32(b, uint32(s.Smallest.To))
}

func (d *Decoder) decodeSummary(t tlv, v []byte) *Error {
	if len(v) < summarySize {
		return t.malformed("has %d octets after the experiment ID, not %d", len(v), summarySize)
	}
	s := pw.PathSummary{
		Unwatched:       v[0]&unwatchedBit != 0,
		BreaksOnRestart: v[0]&breaksOnRestartBit != 0,
		Watchers:        pw.Watchers(v[1]),
		Detection:       milliseconds(v[4:]),
		Unconfirmed:     pw.RouterID(be.Uint32(v[8:])),
		Required:        pw.PacketSize(be.Uint16(v[12:])),
		Smallest:        pw.TunnelSize{Size: pw.PacketSize(be.Uint16(v[14:])), From: pw.RouterID(be.Uint32(v[16:])), To: pw.RouterID(be.Uint32(v[20:]))},
	}
	// Successive messages mostly have the same summary, so they share one copy.
	if d.lastSummary == nil || *d.lastSummary != s {
		d.lastSummary = new(s)
	}
	d.shared.Summary = d.lastSummary
	return nil
}
