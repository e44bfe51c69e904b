package lab

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/mdlayher/socket"
	"golang.org/x/sys/unix"
)

// packetSocket sends and receives whole frames on one interface.
type packetSocket struct {
	*socket.Conn
	buffer, control []byte
}

// hearing is which frames a packetSocket receives.
type hearing uint8

const (
	deaf hearing = iota
	arriving
	bothWays
)

func (h *Host) open(name string, hears hearing) *packetSocket {
	l := h.lab
	l.t.Helper()
	s := &packetSocket{buffer: make([]byte, 1<<16), control: make([]byte, 64)}
	l.Must(h.Do(func() (err error) {
		s.Conn, err = socket.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0, "packet", nil)
		return err
	}))
	l.t.Cleanup(func() { s.Close() })
	// The buffer is large so that a reader that is held up is not taken for a network that loses frames.
	l.Must(s.SetsockoptInt(unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20))
	l.Must(s.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_AUXDATA, 1))
	if hears == arriving {
		l.Must(s.SetsockoptInt(unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1))
	}
	address := &unix.SockaddrLinklayer{Ifindex: h.Interface(name).Index}
	if hears != deaf {
		address.Protocol = networkOrder(unix.ETH_P_ALL)
	}
	l.Must(s.Bind(address))
	return s
}

// receive returns the next frame as it was on the wire. It is valid until the next call.
func (s *packetSocket) receive() ([]byte, error) {
	n, controlLen, _, _, err := s.Recvmsg(context.Background(), s.buffer, s.control, 0)
	if err != nil {
		return nil, err
	}
	frame := s.buffer[:n]
	messages, err := unix.ParseSocketControlMessage(s.control[:controlLen])
	if err != nil {
		return nil, err
	}
	// The kernel takes the outer VLAN tag off, and reports it apart.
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

// each calls f with every frame until the socket is closed, then closes the channel that it returned.
func (s *packetSocket) each(f func(frame []byte)) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			frame, err := s.receive()
			switch {
			case err == nil:
				f(frame)
			case !errors.Is(err, unix.ENETDOWN): // reported once each time that the interface goes down
				return
			}
		}
	}()
	return done
}

// drained returns an error while frames are waiting to be read.
func (s *packetSocket) drained() error {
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

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, v))
}
