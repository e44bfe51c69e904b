package ldp

import (
	"math"
	"strconv"

	"github.com/mspw/mspw/internal/pw"
)

const (
	mspwSize      = 28
	availableSize = 16
	tspecSize     = 32
	ipv4HopSize   = 8
	l2HopSize     = 18
	looseBit      = 1 << 31
)

// decodePlacement decodes a TLV that belongs in a pw.Placement. That includes an unknown TLV that must be relayed.
func (d *Decoder) decodePlacement(t tlv) (err *Error) {
	p := &d.placement
	switch t.typ() {
	case tlvPathVector:
		return decodeList(d, t, t.value(), &p.Path)
	case tlvBandwidth:
		p.Requested.Forward, err = parseTSpec(t, t.value())
		if err != nil {
			return err
		}
		p.Requested.Reverse, err = parseTSpec(t, t.value()[tspecSize:])
		return err
	case tlvExplicitRoute:
		p.ExplicitRoute = parseExplicitRoute(t.value())
		return nil
	case tlvMSPW, tlvAvailable, tlvASPath, tlvExclude, tlvEchoLabels, tlvPathSummary:
		v, ours := t.experimental()
		if ours && d.Standard {
			// The peer did not announce ms-pw. We never relay the TLV, because the next peer might act on it.
			return t.unknown(UnknownTLV)
		}
		if ours {
			return d.decodeMultiSegment(t, v)
		}
	}
	if t.transitive() {
		d.transitive = append(d.transitive, t...)
	}
	return t.unknown(UnknownTLV)
}

func (d *Decoder) decodeMultiSegment(t tlv, v []byte) *Error {
	p := &d.placement
	switch t.typ() {
	case tlvEchoLabels:
		return d.decodeEchoLabels(t, v)
	case tlvPathSummary:
		return d.decodeSummary(t, v)
	case tlvASPath:
		return decodeList(d, t, v, &p.ASPath)
	case tlvExclude:
		p.Excluding = true
		return decodeList(d, t, v, &p.Exclude)
	case tlvAvailable:
		if len(v) != availableSize {
			return t.malformed("has %d octets after the experiment ID, not %d", len(v), availableSize)
		}
		p.Available = pw.Rates{Forward: pw.Bandwidth(be.Uint64(v)), Reverse: pw.Bandwidth(be.Uint64(v[8:]))}
		return nil
	}
	// What remains is the MS-PW TLV.
	if len(v) >= 8 && be.Uint16(v[6:]) != familyIPv4 {
		return Errorf(UnsupportedFamily, "family %d in the MS-PW TLV", be.Uint16(v[6:]))
	}
	if len(v) != mspwSize {
		return t.malformed("has %d octets after the experiment ID, not %d", len(v), mspwSize)
	}
	p.MS = pw.MSPW{
		Flags:    pw.Flags(v[0]),
		HopCount: v[1],
		TTL:      v[2],
		Priority: v[3],
		Type:     pw.Type(be.Uint16(v[4:])),
		ID:       pw.ID(be.Uint32(v[8:])),
		Instance: pw.ID(be.Uint32(v[12:])),
		Attempt:  pw.Attempt(be.Uint16(v[16:])),
		Path:     pw.PathID(be.Uint16(v[18:])),
		Source:   pw.RouterID(be.Uint32(v[20:])),
		Target:   pw.RouterID(be.Uint32(v[24:])),
	}
	if p.MS.Instance == 0 && p.MS.Source == 0 {
		return t.malformed("has neither an instance nor an SU-PE")
	}
	return nil
}

func decodeList[List ~string](d *Decoder, t tlv, v []byte, list *List) *Error {
	if len(v)%4 != 0 {
		return t.malformed("has %d octets for entries of 4", len(v))
	}
	*list = List(d.intern(v))
	return nil
}

// appendPlacement adds those of p's TLVs that the RFCs define.
func appendPlacement(b []byte, p *pw.Placement) []byte {
	if p.Path != "" {
		b = appendString(b, tlvPathVector, string(p.Path))
	}
	if p.Requested != (pw.Rates{}) {
		b = appendHeader(b, tlvBandwidth|unknownBit, 2*tspecSize)
		b = appendTSpec(b, p.Requested.Forward)
		b = appendTSpec(b, p.Requested.Reverse)
	}
	if p.ExplicitRoute != "" {
		b = appendExplicitRoute(b, p.ExplicitRoute)
	}
	return b
}

// appendMultiSegment adds the experimental TLVs of ms-pw signalling.
func appendMultiSegment(b []byte, ms *pw.MSPW, p *pw.Placement) []byte {
	if ms != nil {
		b = appendExperimental(b, tlvMSPW, mspwSize)
		b = append(b, byte(ms.Flags), ms.HopCount, ms.TTL, ms.Priority)
		b = be.AppendUint32(b, uint32(ms.Type)<<16|familyIPv4)
		b = be.AppendUint32(b, uint32(ms.ID))
		b = be.AppendUint32(b, uint32(ms.Instance))
		b = be.AppendUint32(b, uint32(ms.Attempt)<<16|uint32(ms.Path))
		b = be.AppendUint32(b, uint32(ms.Source))
		b = be.AppendUint32(b, uint32(ms.Target))
	}
	if p.Available != (pw.Rates{}) {
		b = appendExperimental(b, tlvAvailable, availableSize)
		b = be.AppendUint64(b, uint64(p.Available.Forward))
		b = be.AppendUint64(b, uint64(p.Available.Reverse))
	}
	if p.ASPath != "" {
		b = append(appendExperimental(b, tlvASPath, len(p.ASPath)), p.ASPath...)
	}
	if p.Excluding || p.Exclude != "" {
		b = append(appendExperimental(b, tlvExclude, len(p.Exclude)), p.Exclude...)
	}
	return b
}

// appendTSpec adds a SENDER_TSPEC (RFC 2210 §3.1). Its token bucket holds 10 ms of the rate, and at least one jumbo frame.
func appendTSpec(b []byte, rate pw.Bandwidth) []byte {
	const minPacket, maxPacket = 64, 9216
	octets := float32(float64(rate) / 8)
	for _, word := range [...]uint32{
		0x00000007,               // version 0; 7 words follow
		0x01000006,               // service 1; 6 words follow
		0x7F000005,               // parameter 127, the token bucket; 5 words follow
		math.Float32bits(octets), // the token rate
		math.Float32bits(max(octets/100, maxPacket)), // the bucket's size
		math.Float32bits(float32(math.Inf(1))),       // the peak rate
		minPacket,
		maxPacket,
	} {
		b = be.AppendUint32(b, word)
	}
	return b
}

// parseTSpec returns a SENDER_TSPEC's token rate. A 32-bit float cannot hold a high rate exactly,
// so we take the shortest decimal number that rounds to it. That way 100G arrives as 100G.
func parseTSpec(t tlv, v []byte) (pw.Bandwidth, *Error) {
	octets := float64(math.Float32frombits(be.Uint32(v[12:])))
	switch {
	case math.IsNaN(octets) || octets < 0:
		return 0, t.malformed("has the rate %g", octets)
	case octets >= 1<<61:
		return pw.Unlimited, nil
	case octets > 1<<24:
		var text [24]byte
		shortest := strconv.AppendFloat(text[:0], octets, 'e', -1, 32)
		octets, _ = strconv.ParseFloat(string(shortest), 64)
	}
	return pw.Bandwidth(math.Round(8 * octets)), nil
}

func appendExplicitRoute(b []byte, route pw.ExplicitRoute) []byte {
	start := len(b)
	b = appendHeader(b, tlvExplicitRoute, 0)
	for _, hop := range route.Hops() {
		word := uint32(hop.Prefix.Bits)
		if hop.Loose {
			word |= looseBit
		}
		if base := hop.Prefix.Base; hop.Prefix.IsAII {
			b = appendHeader(b, tlvL2Hop, l2HopSize)
			b = be.AppendUint32(b, word)
			b = append(b, base.Identifier()...)
		} else {
			b = appendHeader(b, tlvIPv4Hop, ipv4HopSize)
			b = be.AppendUint32(b, word)
			b = be.AppendUint32(b, uint32(base.Prefix))
		}
	}
	setLength(b[start:])
	return b
}

// parseExplicitRoute returns pw.EmptyExplicitRoute if any hop is malformed or of a type that we do not support.
// It returns no error, so that only this pseudowire is rejected and the session stays up (RFC 7392 §4.1).
func parseExplicitRoute(v []byte) pw.ExplicitRoute {
	var hops []pw.Hop
	for len(v) > 0 {
		t, rest, err := cutTLV(v)
		if err != nil {
			return pw.EmptyExplicitRoute
		}
		hop, ok := parseHop(t)
		if !ok {
			return pw.EmptyExplicitRoute
		}
		hops = append(hops, hop)
		v = rest
	}
	if len(hops) == 0 {
		return pw.EmptyExplicitRoute
	}
	return pw.NewExplicitRoute(hops)
}

func parseHop(t tlv) (hop pw.Hop, ok bool) {
	v := t.value()
	p := &hop.Prefix
	var maxBits uint8
	switch {
	case t.typ() == tlvIPv4Hop && len(v) == ipv4HopSize:
		p.Base.Prefix = pw.RouterID(be.Uint32(v[4:]))
		ok = true
		maxBits = 32
	case t.typ() == tlvL2Hop && len(v) == l2HopSize:
		p.Base, ok = pw.Identifier(v[4:]).AII()
		p.IsAII = true
		maxBits = 96
	default:
		return hop, false
	}
	p.Bits = v[3]
	hop.Loose = t.uint32()&looseBit != 0
	return hop, ok && p.Bits >= 1 && p.Bits <= maxBits
}
