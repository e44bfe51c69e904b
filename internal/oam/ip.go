package oam

import (
	"errors"
	"net/netip"

	"github.com/mspw/mspw/internal/checksum"
)

const (
	ipSize       = 20
	udpSize      = 8
	protocolICMP = 1
	protocolUDP  = 17
)

// ipPacket is an IPv4 packet in a pseudowire's control channel.
type ipPacket struct {
	from, to  netip.Addr
	protocol  uint8
	ttl       uint8
	options   string
	body      []byte
	inChannel bool // it has an associated channel header (ACH)
}

// parseIP checks an IPv4 packet, which may be followed by padding. It skips the options.
func parseIP(b []byte) (ipPacket, error) {
	if len(b) < ipSize {
		return ipPacket{}, errShort
	}
	const fragment = 0x3FFF // the More Fragments flag and the fragment offset
	header := int(b[0]&0x0F) * 4
	total := int(be.Uint16(b[2:]))
	switch {
	case b[0]>>4 != 4 || be.Uint16(b[6:])&fragment != 0:
		return ipPacket{}, errors.New("it is not a whole IPv4 packet")
	case header < ipSize || total < header || total > len(b):
		return ipPacket{}, errShort
	case checksum.Internet(b[:header], 0) != 0:
		return ipPacket{}, errors.New("its IP checksum is wrong")
	}
	return ipPacket{
		from: netip.AddrFrom4([4]byte(b[12:])), to: netip.AddrFrom4([4]byte(b[16:])),
		ttl: b[8], protocol: b[9], body: b[header:total],
	}, nil
}

// payload returns the packet as it travels under a label (RFC 5085 §5.1).
func (p *ipPacket) payload() []byte {
	header := ipSize + len(p.options)
	b := make([]byte, 0, achSize+header+len(p.body))
	if p.inChannel {
		b = appendACH(b, ipv4Channel)
	}
	start := len(b)
	b = b[:start+header]
	ip := b[start:]
	ip[0] = 4<<4 | byte(header/4) // the version and the header's length
	ip[8] = p.ttl
	ip[9] = p.protocol
	be.PutUint16(ip[2:], uint16(header+len(p.body)))
	copy(ip[12:], p.from.AsSlice())
	copy(ip[16:], p.to.AsSlice())
	copy(ip[ipSize:], p.options)
	be.PutUint16(ip[10:], checksum.Internet(ip, 0))
	return append(b, p.body...)
}

// udp checks the packet's UDP datagram, and returns its addresses and body.
func (p *ipPacket) udp() (from, to netip.AddrPort, body []byte, err error) {
	udp := p.body
	switch {
	case len(udp) < udpSize:
		return from, to, nil, errShort
	case int(be.Uint16(udp[4:])) != len(udp):
		return from, to, nil, errors.New("its UDP and IP lengths differ")
	case be.Uint16(udp[6:]) != 0 && p.udpChecksum() != 0:
		return from, to, nil, errors.New("its UDP checksum is wrong")
	}
	from = netip.AddrPortFrom(p.from, be.Uint16(udp))
	to = netip.AddrPortFrom(p.to, be.Uint16(udp[2:]))
	return from, to, udp[udpSize:], nil
}

// newUDP returns a packet with a UDP datagram and a TTL of 255.
func newUDP(from, to netip.AddrPort, body []byte) ipPacket {
	udp := make([]byte, udpSize, udpSize+len(body))
	udp = append(udp, body...)
	be.PutUint16(udp, from.Port())
	be.PutUint16(udp[2:], to.Port())
	be.PutUint16(udp[4:], uint16(len(udp)))
	p := ipPacket{from: from.Addr(), to: to.Addr(), protocol: protocolUDP, ttl: maxTTL, body: udp}
	be.PutUint16(udp[6:], p.udpChecksum()) // a result of zero reads as "no checksum", which a receiver also accepts
	return p
}

func (p *ipPacket) udpChecksum() uint16 {
	addresses := uint32(^checksum.Internet(p.from.AsSlice(), 0)) + uint32(^checksum.Internet(p.to.AsSlice(), 0))
	pseudoHeader := addresses + protocolUDP + uint32(len(p.body))
	return checksum.Internet(p.body, pseudoHeader)
}
