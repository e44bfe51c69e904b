// Package oam implements the OAM messages that travel in a pseudowire beside the customer's frames:
// VCCV ping and trace (RFC 5085, RFC 6073 §9, RFC 8029), the status of static segments (RFC 6478),
// and the encapsulations of BFD (RFC 5885). It opens no socket: the daemon sends and receives its packets.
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
	bfdChannel    channel = 0x0007
	ipv4Channel   channel = 0x0021
	statusChannel channel = 0x0027

	achFirstOctet = 0x10 // the nibble that marks an ACH, and version 0
	achSize       = 4
	maxTTL        = 255
)

// routerAlert is the IP option that a request carries (RFC 8029 §4.3, RFC 2113).
const routerAlert = "\x94\x04\x00\x00"

var (
	be       = binary.BigEndian
	errShort = errors.New("it is cut short")
	// localhost is the destination of our requests and BFD packets, so that no router forwards one that has lost its label.
	localhost = netip.AddrFrom4([4]byte{127, 0, 0, 1})
)

// Packet is a payload to send under a pseudowire's label.
type Packet struct {
	To    pw.RouterID
	Label pw.Label
	TTL   uint8
	GAL   bool // a GAL goes below the label
	// FlowLabel says that the far end expects a flow label below the label.
	FlowLabel bool
	Payload   []byte
}

// Message is a packet that has been read: an *Echo, a *Status, an *ICMPRequest or a BFD.
type Message interface{ message() }

// Parse decodes what follows a pseudowire's label stack. The payload may end with padding, and the message may refer to it.
func Parse(payload []byte) (Message, error) {
	if len(payload) < achSize {
		return nil, errShort
	}
	inChannel := payload[0] == achFirstOctet
	if inChannel {
		typ := channel(be.Uint16(payload[2:]))
		payload = payload[achSize:]
		switch typ {
		case statusChannel:
			return parseStatus(payload)
		case bfdChannel:
			return BFD(payload), nil
		case ipv4Channel:
		default:
			return nil, fmt.Errorf("channel type %#04x is not supported", uint16(typ))
		}
	}
	ip, err := parseIP(payload)
	if err != nil {
		return nil, err
	}
	ip.inChannel = inChannel
	switch ip.protocol {
	case protocolICMP:
		return parseICMP(&ip)
	case protocolUDP:
		return parseUDP(&ip)
	}
	return nil, fmt.Errorf("IP protocol %d is not supported", ip.protocol)
}

// parseUDP tells BFD from LSP ping by the port (RFC 5885 §3.2).
func parseUDP(ip *ipPacket) (Message, error) {
	from, to, body, err := ip.udp()
	if err != nil {
		return nil, err
	}
	if to.Port() == bfdPort && from.Port() != Port {
		return BFD(body), nil
	}
	e, err := ParseEcho(from, body)
	if err != nil {
		return nil, err
	}
	e.to = to
	e.inChannel = ip.inChannel
	if e.IsRequest() && (to.Port() != Port || !to.Addr().IsLoopback()) {
		return nil, fmt.Errorf("it is for %v, not for port %d in 127.0.0.0/8", to, Port)
	}
	return e, nil
}

func appendACH(b []byte, typ channel) []byte {
	b = append(b, achFirstOctet, 0)
	return be.AppendUint16(b, uint16(typ))
}

// payload returns the echo as it travels under a label (RFC 5085 §5.1, RFC 8029 §4.3, §4.5).
func (e *Echo) payload() []byte {
	ip := newUDP(e.from, e.to, e.body())
	ip.inChannel = e.inChannel
	if e.IsRequest() {
		ip.options = routerAlert
		ip.ttl = 1
	}
	return ip.payload()
}
