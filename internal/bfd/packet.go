package bfd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

// state is a session's state, with the values of RFC 5880 §4.1.
type state uint8

const (
	adminDown state = iota
	down
	initializing
	up
)

func (s state) String() string { return [...]string{"admin-down", "down", "init", "up"}[s] }

// diagnostic is the reason for a session's last change of state.
type diagnostic uint8

const (
	noDiagnostic     diagnostic = 0
	detectionExpired diagnostic = 1
	neighborDown     diagnostic = 3
	disabled         diagnostic = 7
)

// reason explains why a peer that sent this diagnostic has gone down.
func (d diagnostic) reason() string {
	reasons := [...]string{
		"the peer has started its session again",
		"the peer hears nothing from us",
		"the peer reports that its echo function failed",
		"the peer reports that we signalled Down",
		"the peer reports a reset of its forwarding plane",
		"the peer reports that the path is down",
		"the peer reports that a concatenated path is down",
		"the peer reports that it was administratively down",
		"the peer reports that a reverse concatenated path is down",
	}
	if int(d) < len(reasons) {
		return reasons[d]
	}
	return fmt.Sprintf("the peer reports diagnostic %d", uint8(d))
}

type flags uint8

const (
	poll          flags = 0x20
	final         flags = 0x10
	authenticated flags = 0x04
	demand        flags = 0x02
	multipoint    flags = 0x01
)

const (
	version    = 1
	packetSize = 24
)

// packet is a Control packet (RFC 5880 §4.1). We neither send nor loop Echo packets.
type packet struct {
	diagnostic        diagnostic
	state             state
	flags             flags
	multiplier        uint8
	myDiscriminator   uint32
	yourDiscriminator uint32
	minTx             time.Duration // Desired Min TX Interval
	minRx             time.Duration // Required Min RX Interval
}

func (p *packet) appendTo(b []byte) []byte {
	b = append(b, version<<5|byte(p.diagnostic), byte(p.state)<<6|byte(p.flags), p.multiplier, packetSize)
	b = binary.BigEndian.AppendUint32(b, p.myDiscriminator)
	b = binary.BigEndian.AppendUint32(b, p.yourDiscriminator)
	b = binary.BigEndian.AppendUint32(b, uint32(p.minTx.Microseconds()))
	b = binary.BigEndian.AppendUint32(b, uint32(p.minRx.Microseconds()))
	return binary.BigEndian.AppendUint32(b, 0) // Required Min Echo RX Interval
}

// These say why a packet is discarded. They are shown as the reason why a session is not up.
var (
	errMalformed     = errors.New("the peer's packets are malformed")
	errAuthenticated = errors.New("the peer is asking for authentication, and we have no password for this session")
	errOtherSession  = errors.New("the peer's packets name a session that we do not have")
)

// parse decodes a Control packet of a session that has no authentication.
func parse(b []byte) (packet, error) {
	p, err := decode(b)
	if p.flags&authenticated != 0 {
		return packet{}, errAuthenticated
	}
	return p, err
}

// decode decodes a Control packet, and makes those checks of RFC 5880 §6.8.6 that do not depend on the session.
func decode(b []byte) (packet, error) {
	if len(b) < packetSize || b[0]>>5 != version || b[3] < packetSize || int(b[3]) > len(b) {
		return packet{}, errMalformed
	}
	word := func(i int) uint32 { return binary.BigEndian.Uint32(b[4*i:]) }
	p := packet{
		diagnostic:        diagnostic(b[0] & 0x1F),
		state:             state(b[1] >> 6),
		flags:             flags(b[1] & 0x3F),
		multiplier:        b[2],
		myDiscriminator:   word(1),
		yourDiscriminator: word(2),
		minTx:             time.Duration(word(3)) * time.Microsecond,
		minRx:             time.Duration(word(4)) * time.Microsecond,
	}
	if p.multiplier == 0 || p.flags&multipoint != 0 || p.myDiscriminator == 0 {
		return packet{}, errMalformed
	}
	if p.yourDiscriminator == 0 && p.state != down && p.state != adminDown {
		return packet{}, errMalformed
	}
	return p, nil
}
