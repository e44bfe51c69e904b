package stitch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"net"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/checksum"
)

// The ICMP messages of RFC 792 that the adjacency check uses.
const (
	icmpEchoReply    = 0
	icmpEcho         = 8
	icmpTimeExceeded = 11

	ipHeaderSize   = 20
	icmpHeaderSize = 8
)

// ping is an ICMP Echo with a TTL of 1, which no router forwards.
type ping struct {
	to    netip.Addr
	token uint32 // It fills the identifier and the sequence number, which a Time Exceeded message quotes.
}

// packet returns the ping as an IP packet.
func (p ping) packet(from netip.Addr) []byte {
	const dontFragment = 0x40
	header := slices.Concat(
		[]byte{0x45, networkControl, 0, ipHeaderSize + icmpHeaderSize, 0, 0, dontFragment, 0, 1, unix.IPPROTO_ICMP, 0, 0},
		from.AsSlice(), p.to.AsSlice())
	binary.BigEndian.PutUint16(header[10:], checksum.Internet(header, 0))
	message := binary.BigEndian.AppendUint32([]byte{icmpEcho, 0, 0, 0}, p.token)
	binary.BigEndian.PutUint16(message[2:], checksum.Internet(message, 0))
	return append(header, message...)
}

// send hands the ping to one neighbour, whatever the kernel's route is.
func (p ping) send(packetSocket int, l *link, neighbour net.HardwareAddr, from netip.Addr) error {
	frame := slices.Concat(neighbour, l.mac, binary.BigEndian.AppendUint16(nil, unix.ETH_P_IP), p.packet(from))
	address := &unix.SockaddrLinklayer{Ifindex: l.index, Protocol: bits.ReverseBytes16(unix.ETH_P_IP)}
	return unix.Sendto(packetSocket, frame, unix.MSG_DONTWAIT, address)
}

// parsePingAnswer returns the ping that an IP packet answers, and what the answer shows. It is awaited for any other packet.
func parsePingAnswer(packet []byte) (ping, adjacency) {
	source, _, message := splitICMP(packet)
	switch {
	case message == nil:
	case message[0] == icmpEchoReply:
		return ping{source, binary.BigEndian.Uint32(message[4:])}, peerAnswered
	case message[0] == icmpTimeExceeded:
		_, destination, quoted := splitICMP(message[icmpHeaderSize:])
		if quoted != nil && quoted[0] == icmpEcho {
			return ping{destination, binary.BigEndian.Uint32(quoted[4:])}, routerAnswered
		}
	}
	return ping{}, awaited
}

// splitICMP returns an IPv4 packet's addresses and its ICMP message, which is nil unless it has a whole header.
func splitICMP(packet []byte) (source, destination netip.Addr, message []byte) {
	if len(packet) < ipHeaderSize || packet[9] != unix.IPPROTO_ICMP {
		return source, destination, nil
	}
	headerSize := 4 * int(packet[0]&0x0F)
	if headerSize < ipHeaderSize || len(packet) < headerSize+icmpHeaderSize {
		return source, destination, nil
	}
	return toAddr(packet[12:16]), toAddr(packet[16:20]), packet[headerSize:]
}

// openICMP opens a socket that receives the answers to pings. Under `ip vrf exec`, the
// kernel binds it to a VRF, as it does LDP's sockets. vrf is then that device's index.
func openICMP() (socket *os.File, vrf int, err error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, unix.IPPROTO_ICMP)
	if err != nil {
		return nil, 0, fmt.Errorf("open an ICMP socket: %w", err)
	}
	const unwantedTypes = ^(1<<icmpEchoReply | 1<<icmpTimeExceeded)
	vrf, err = unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX)
	err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_RAW, unix.ICMP_FILTER, unwantedTypes))
	if err != nil {
		_ = unix.Close(fd)
		return nil, 0, fmt.Errorf("prepare the ICMP socket: %w", err)
	}
	return os.NewFile(uintptr(fd), "icmp"), vrf, nil
}

// readPingAnswers passes the answers to the host, until the socket is closed.
func (h *host) readPingAnswers() {
	packet := make([]byte, 256) // This holds two IP headers with options, and two of ICMP.
	for {
		n, err := h.icmp.Read(packet)
		if errors.Is(err, os.ErrClosed) {
			return
		}
		if answered, shown := parsePingAnswer(packet[:n]); shown != awaited {
			h.pingAnswered(answered, shown)
		}
	}
}
