package bfd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"
)

type state uint8

const (
	adminDown state = iota
	down
	initializing
	up
)

func (s state) String() string { return [...]string{"admin-down", "down", "init", "up"}[s] }

type diagnostic uint8

const (
	noDiagnostic     diagnostic = 0
	detectionExpired diagnostic = 1
	neighborDown     diagnostic = 3
	disabled         diagnostic = 7
)

func (d diagnostic) String() string {
	names := [...]string{
		"no diagnostic", "it hears nothing from us", "echo failed", "we signalled down", "forwarding plane reset",
		"path down", "concatenated path down", "administratively down", "reverse concatenated path down",
	}
	if int(d) < len(names) {
		return names[d]
	}
	return fmt.Sprintf("diagnostic %d", uint8(d))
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
	diagnostic   diagnostic
	state        state
	flags        flags
	multiplier   uint8
	mine, yours  uint32 // the discriminators
	minTx, minRx time.Duration
}

func (p *packet) appendTo(b []byte) []byte {
	b = append(b, version<<5|byte(p.diagnostic), byte(p.state)<<6|byte(p.flags), p.multiplier, packetSize)
	for _, word := range [...]uint32{p.mine, p.yours, uint32(p.minTx.Microseconds()), uint32(p.minRx.Microseconds()), 0} {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}

var (
	errMalformed     = errors.New("its packets are malformed")
	errAuthenticated = errors.New("its packets ask for authentication, which we do not have")
)

// parse makes the checks of RFC 5880 §6.8.6 that need no session.
func parse(b []byte) (packet, error) {
	if len(b) < packetSize || b[0]>>5 != version || b[3] < packetSize || int(b[3]) > len(b) {
		return packet{}, errMalformed
	}
	word := func(i int) uint32 { return binary.BigEndian.Uint32(b[4*i:]) }
	p := packet{
		diagnostic: diagnostic(b[0] & 0x1F), state: state(b[1] >> 6), flags: flags(b[1] & 0x3F), multiplier: b[2],
		mine: word(1), yours: word(2), minTx: time.Duration(word(3)) * time.Microsecond, minRx: time.Duration(word(4)) * time.Microsecond,
	}
	if p.multiplier == 0 || p.flags&multipoint != 0 || p.mine == 0 || p.yours == 0 && p.state > down {
		return packet{}, errMalformed
	}
	if p.flags&authenticated != 0 {
		return packet{}, errAuthenticated
	}
	return p, nil
}
