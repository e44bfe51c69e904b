package lab

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"net"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

const (
	typeOffset = 12
	tagSize    = 4
	// Experimental is the EtherType that IEEE 802 keeps for local experiments.
	Experimental = 0x88B5
)

// Frame is an Ethernet frame.
type Frame struct {
	Destination net.HardwareAddr // default: broadcast
	Source      net.HardwareAddr
	VLANs       []pw.VLAN // its 802.1Q tags, outermost first
	Type        uint16
	Payload     []byte
}

// NewFrame returns a frame with a random source address and size random bytes of payload.
func NewFrame(size int, vlans ...pw.VLAN) Frame {
	return Frame{Source: append([]byte{2}, random(5)...), VLANs: vlans, Type: Experimental, Payload: random(size)}
}

func random(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// Bytes returns the frame as on the wire.
func (f Frame) Bytes() []byte {
	b := bytes.Repeat([]byte{0xFF}, typeOffset)
	copy(b, f.Destination)
	copy(b[6:], f.Source)
	for _, vlan := range f.VLANs {
		b = binary.BigEndian.AppendUint32(b, unix.ETH_P_8021Q<<16|uint32(vlan))
	}
	return append(binary.BigEndian.AppendUint16(b, f.Type), f.Payload...)
}

// ParseFrame reads a frame as it was on the wire.
func ParseFrame(b []byte) Frame {
	f := Frame{Destination: b[:6], Source: b[6:typeOffset]}
	b = b[typeOffset:]
	for len(b) >= tagSize+2 && binary.BigEndian.Uint16(b) == unix.ETH_P_8021Q {
		f.VLANs = append(f.VLANs, pw.VLAN(binary.BigEndian.Uint16(b[2:])))
		b = b[tagSize:]
	}
	f.Type = binary.BigEndian.Uint16(b)
	f.Payload = b[2:]
	return f
}

// Send writes a frame to one of the host's interfaces.
func (h *Host) Send(name string, frame []byte) {
	h.lab.t.Helper()
	s := h.OpenSocket(name, ReceiveNothing)
	defer s.Close()
	_, err := s.Write(frame)
	h.lab.Must(err)
}

// lossTimeout is how long a frame is waited for before it counts as lost. Links have
// no delay, so it only has to cover a busy machine.
const lossTimeout = time.Second

// Deliver sends a frame and returns what reaches the other customer from its source address, or nil.
func (c *Customer) Deliver(to *Customer, frame Frame) []byte {
	c.lab.t.Helper()
	s := to.OpenSocket(CustomerInterface, ReceiveIncoming)
	defer s.Close()
	c.Send(CustomerInterface, frame.Bytes())
	deadline := time.Now().Add(lossTimeout)
	for time.Now().Before(deadline) || s.Drained() != nil {
		if s.Drained() == nil {
			c.lab.pause(time.Millisecond)
			continue
		}
		got, err := s.Receive()
		c.lab.Must(err)
		if bytes.Equal(ParseFrame(got).Source, frame.Source) {
			return got
		}
	}
	return nil
}
