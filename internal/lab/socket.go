package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

// PacketSocket sends and receives whole frames on one interface.
type PacketSocket struct {
	*socket.Conn
	buffer, control []byte
}

// Direction is which frames a PacketSocket receives.
type Direction uint8

// The directions.
const (
	ReceiveNothing Direction = iota
	ReceiveIncoming
	ReceiveBothWays
)

// OpenSocket opens a packet socket on one of the host's interfaces, until the test ends.
func (h *Host) OpenSocket(name string, direction Direction) *PacketSocket {
	l := h.lab
	l.t.Helper()
	s := &PacketSocket{buffer: make([]byte, 1<<16), control: make([]byte, 64)}
	l.Must(h.Do(func() (err error) {
		s.Conn, err = socket.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0, "packet", nil)
		return err
	}))
	l.t.Cleanup(func() { s.Close() })
	// With a small buffer, a slow reader would lose frames and blame the network.
	l.Must(s.SetsockoptInt(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
	l.Must(s.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_AUXDATA, 1))
	if direction == ReceiveIncoming {
		l.Must(s.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	}
	address := &unix.SockaddrLinklayer{Ifindex: h.Interface(name).Index}
	if direction != ReceiveNothing {
		address.Protocol = NetworkOrder(unix.ETH_P_ALL)
	}
	l.Must(s.Bind(address))
	return s
}

// Receive returns the next frame as it was on the wire. It is valid until the next call.
func (s *PacketSocket) Receive() ([]byte, error) {
	n, controlLen, _, _, err := s.Recvmsg(context.Background(), s.buffer, s.control, 0)
	if err != nil {
		return nil, err
	}
	frame := s.buffer[:n]
	messages, err := unix.ParseSocketControlMessage(s.control[:controlLen])
	if err != nil {
		return nil, err
	}
	// The kernel takes the outer VLAN tag off, and reports it in a control message.
	var aux unix.TpacketAuxdata
	if _, err := binary.Decode(messages[0].Data, binary.NativeEndian, &aux); err != nil {
		return nil, err
	}
	if aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
		tag := binary.BigEndian.AppendUint32(nil, uint32(aux.Vlan_tpid)<<16|uint32(aux.Vlan_tci))
		frame = slices.Insert(frame, typeOffset, tag...)
	}
	return frame, nil
}

// Each calls f with every frame until the socket is closed, then closes the channel that it returned.
func (s *PacketSocket) Each(f func(frame []byte)) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			frame, err := s.Receive()
			switch {
			case err == nil:
				f(frame)
			case !errors.Is(err, unix.ENETDOWN): // ENETDOWN comes once each time that the interface goes down.
				return
			}
		}
	}()
	return done
}

// Drained returns an error while frames are waiting to be read.
func (s *PacketSocket) Drained() error {
	raw, err := s.SyscallConn()
	if err != nil {
		return err
	}
	var next int
	if err := raw.Control(func(fd uintptr) { next, err = unix.IoctlGetInt(int(fd), unix.SIOCINQ) }); err != nil {
		return err
	}
	if next > 0 {
		return errors.New("frames are waiting")
	}
	return err
}

// NetworkOrder returns v with its bytes in network order.
func NetworkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}
