// Package oam implements the OAM messages that travel in a pseudowire beside the customer's frames:
// VCCV ping and trace (RFC 5085, RFC 6073 §9, RFC 8029) and the status of static segments (RFC 6478).
// It opens no socket: the daemon sends and receives its packets.
package oam

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/mspw/mspw/internal/pw"
)

// Port is LSP ping's UDP port.
const Port = 3503

// channel is the type in an associated channel header (RFC 4385 §5).
type channel uint16

const (
	ipv4Channel   channel = 0x0021
	statusChannel channel = 0x0027

	achFirstOctet = 0x10 // the nibble that marks an ACH, and version 0
	achSize       = 4
	ipSize        = 20
	udpSize       = 8
	protocolUDP   = 17
	maxTTL        = 255
)

// routerAlert is the IP option that a request carries (RFC 8029 §4.3, RFC 2113).
const routerAlert = "\x94\x04\x00\x00"

var (
	be       = binary.BigEndian
	errShort = errors.New("it is cut short")
)

// Packet is a payload to send under a pseudowire's label.
type Packet struct {
	To      pw.RouterID
	Label   pw.Label
	TTL     uint8
	GAL     bool // a GAL goes below the label
	Payload []byte
}

// Message is a packet that has been read: an *Echo or a *Status.
type Message interface{ message() }

// Parse decodes what follows a pseudowire's label stack. The payload may end with padding.
func Parse(payload []byte) (Message, error) {
	if len(payload) < achSize {
		return nil, errShort
	}
	inChannel := payload[0] == achFirstOctet
	if inChannel {
		typ := channel(be.Uint16(payload[2:]))
		payload = payload[achSize:]
		if typ == statusChannel {
			return parseStatus(payload)
		}
		if typ != ipv4Channel {
			return nil, fmt.Errorf("channel type %#04x is not supported", uint16(typ))
		}
	}
	from, to, body, err := parseUDP(payload)
	if err != nil {
		return nil, err
	}
	e, err := ParseEcho(from, body)
	if err != nil {
		return nil, err
	}
	e.to = to
	e.inChannel = inChannel
	if e.IsRequest() && (to.Port() != Port || !to.Addr().IsLoopback()) {
		return nil, fmt.Errorf("it is for %v, not for port %d in 127.0.0.0/8", to, Port)
	}
	return e, nil
}

func appendACH(b []byte, typ channel) []byte {
	b = append(b, achFirstOctet, 0)
	return be.AppendUint16(b, uint16(typ))
}

// parseUDP checks an IPv4 packet that holds a UDP datagram, and returns its addresses and body.
func parseUDP(b []byte) (from, to netip.AddrPort, body []byte, err error) {
	if len(b) < ipSize {
		return from, to, nil, errShort
	}
	const fragment = 0x3FFF // the More Fragments flag and the fragment offset
	header := int(b[0]&0x0F) * 4
	total := int(be.Uint16(b[2:]))
	switch {
	case b[0]>>4 != 4 || b[9] != protocolUDP || be.Uint16(b[6:])&fragment != 0:
		return from, to, nil, errors.New("it is not a whole UDP datagram in IPv4")
	case header < ipSize || total < header+udpSize || total > len(b):
		return from, to, nil, errShort
	case checksum(b[:header], 0) != 0:
		return from, to, nil, errors.New("its IP checksum is wrong")
	}
	udp := b[header:total]
	switch {
	case int(be.Uint16(udp[4:])) != len(udp):
		return from, to, nil, errors.New("its UDP and IP lengths differ")
	case be.Uint16(udp[6:]) != 0 && udpChecksum(b, udp) != 0:
		return from, to, nil, errors.New("its UDP checksum is wrong")
	}
	from = netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[12:])), be.Uint16(udp))
	to = netip.AddrPortFrom(netip.AddrFrom4([4]byte(b[16:])), be.Uint16(udp[2:]))
	return from, to, udp[udpSize:], nil
}

// payload returns the echo as it travels under a label (RFC 5085 §5.1, RFC 8029 §4.3, §4.5).
func (e *Echo) payload() []byte {
	options := ""
	ttl := byte(maxTTL)
	if e.IsRequest() {
		options = routerAlert
		ttl = 1
	}
	body := e.body()
	header := ipSize + len(options)
	ip := make([]byte, header+udpSize, header+udpSize+len(body))
	ip = append(ip, body...)
	ip[0] = 4<<4 | byte(header/4) // the version and the header's length
	ip[8] = ttl
	ip[9] = protocolUDP
	be.PutUint16(ip[2:], uint16(len(ip)))
	copy(ip[12:], e.from.Addr().AsSlice())
	copy(ip[16:], e.to.Addr().AsSlice())
	copy(ip[ipSize:], options)
	be.PutUint16(ip[10:], checksum(ip[:header], 0))

	udp := ip[header:]
	be.PutUint16(udp, e.from.Port())
	be.PutUint16(udp[2:], e.to.Port())
	be.PutUint16(udp[4:], uint16(len(udp)))
	be.PutUint16(udp[6:], udpChecksum(ip, udp)) // a result of zero reads as "no checksum", which a receiver also accepts
	if e.inChannel {
		return append(appendACH(nil, ipv4Channel), ip...)
	}
	return ip
}

func udpChecksum(ip, udp []byte) uint16 {
	addresses := uint32(^checksum(ip[12:20], 0))
	pseudoHeader := addresses + protocolUDP + uint32(len(udp))
	return checksum(udp, pseudoHeader)
}

// checksum is the Internet checksum of b, added to a partial sum.
func checksum(b []byte, sum uint32) uint16 {
	for i, octet := range b {
		sum += uint32(octet) << (8 - i%2*8)
	}
	for sum > 0xFFFF {
		sum = sum>>16 + sum&0xFFFF
	}
	return ^uint16(sum)
}
