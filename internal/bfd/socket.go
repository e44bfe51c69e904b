package bfd

import (
	"errors"
	"fmt"
	"math/rand/v2"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

const (
	multihopPort  = 4784 // RFC 5883
	singleHopPort = 3784 // RFC 5881

	firstSourcePort = 49152
)

// openSocket returns a UDP socket after sockopt.Prepare and setUp. If either fails, it closes the socket.
func openSocket(setUp func(fd int) error) (int, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_UDP)
	if err != nil {
		return 0, err
	}
	err = sockopt.Prepare(fd)
	if err == nil {
		err = setUp(fd)
	}
	if err != nil {
		_ = unix.Close(fd)
		return 0, err
	}
	return fd, nil
}

func sockaddr(id pw.RouterID, port int) *unix.SockaddrInet4 {
	return &unix.SockaddrInet4{Addr: id.Addr().As4(), Port: port}
}

// openSender returns a socket with a source port of its own (RFC 5881 §4).
func openSender(local pw.RouterID) (int, error) {
	return openSocket(func(fd int) error {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 0); err != nil {
			return err
		}
		for range 100 {
			port := firstSourcePort + rand.IntN(1<<16-firstSourcePort)
			if err := unix.Bind(fd, sockaddr(local, port)); !errors.Is(err, unix.EADDRINUSE) {
				return err
			}
		}
		return errors.New("no source port is free")
	})
}

// receiver is a socket for one peer's packets to one port. It is connected to the peer, so that no other host can
// fill its buffer, and so that another BFD daemon, bound to the wildcard address, still gets every other host's packets.
type receiver struct{ fd, port int }

func openReceiver(local, peer pw.RouterID, port int) (receiver, error) {
	fd, err := openSocket(func(fd int) error {
		if port == singleHopPort {
			if err := requireTTL255(fd); err != nil {
				return err
			}
		}
		if err := unix.Bind(fd, sockaddr(local, port)); err != nil {
			return err
		}
		if err := unix.Connect(fd, sockaddr(peer, 0)); err != nil { // port 0 matches any source port
			return err
		}
		// Discard what arrived between Bind and Connect, since it may come from any host.
		for range maxBurst {
			if _, err := unix.Read(fd, make([]byte, 1)); err != nil {
				break
			}
		}
		return nil
	})
	if err != nil {
		return receiver{}, fmt.Errorf("listen on %s:%d for %s: %w", local, port, peer, err)
	}
	return receiver{fd, port}, nil
}

// requireTTL255 has the kernel drop packets that have crossed a router (RFC 5881 §5).
func requireTTL255(fd int) error {
	const ttlOffset = 1<<32 - 0x100000 + 8 // from SKF_NET_OFF
	program := [...]unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: ttlOffset},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: 255, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1 << 16},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &filter)
}
