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
	udpHeader       = 8
)

// openSocket returns a socket that has been prepared and then set up, or nothing.
func openSocket(kind int, setUp func(fd int) error) (int, error) {
	fd, err := unix.Socket(unix.AF_INET, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_UDP)
	if err != nil {
		return 0, err
	}
	if err = sockopt.Prepare(fd); err == nil {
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
	return openSocket(unix.SOCK_DGRAM, func(fd int) error {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 0); err != nil {
			return err
		}
		for range 100 {
			if err := unix.Bind(fd, sockaddr(local, firstSourcePort+rand.IntN(1<<16-firstSourcePort))); !errors.Is(err, unix.EADDRINUSE) {
				return err
			}
		}
		return errors.New("no source port is free")
	})
}

// receiver hears one peer on one port, so that nobody else can fill its buffer.
type receiver struct {
	fd, port int
	raw      bool
}

// openReceiver binds the port. If another daemon will not share it, a raw socket takes copies of its packets.
func openReceiver(local, peer pw.RouterID, port int) (r receiver, err error) {
	setUp := func(fd int) error {
		program := r.filter()
		if err := unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}); err != nil {
			return err
		}
		if err := unix.Bind(fd, sockaddr(local, port)); err != nil {
			return err
		}
		if err := unix.Connect(fd, sockaddr(peer, 0)); err != nil { // port 0 is any
			return err
		}
		for range maxBurst { // what came before Connect may be anyone's
			if _, err := unix.Read(fd, make([]byte, 1)); err != nil {
				break
			}
		}
		return nil
	}
	r.port = port
	if r.fd, err = openSocket(unix.SOCK_DGRAM, setUp); errors.Is(err, unix.EADDRINUSE) {
		r.raw = true
		if r.fd, err = openSocket(unix.SOCK_RAW, setUp); errors.Is(err, unix.EPERM) {
			err = errors.New("another daemon holds the port, and sharing it needs CAP_NET_RAW")
		}
	}
	if err != nil {
		return r, fmt.Errorf("listen on %s:%d for %s: %w", local, port, peer, err)
	}
	return r, nil
}

// filter passes the port's packets, and on a single hop only those with TTL 255 (RFC 5881 §5).
func (r receiver) filter() []unix.SockFilter {
	const ipHeader = 1<<32 - 0x100000 // SKF_NET_OFF
	var minTTL uint32
	if r.port == singleHopPort {
		minTTL = 255
	}
	return []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: ipHeader + 8},
		{Code: unix.BPF_JMP | unix.BPF_JGE | unix.BPF_K, K: minTTL, Jf: 4},
		{Code: unix.BPF_LDX | unix.BPF_B | unix.BPF_MSH, K: ipHeader},
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_IND, K: ipHeader + 2},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(r.port), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1 << 16},
		{Code: unix.BPF_RET | unix.BPF_K},
	}
}

// read returns the next datagram, if one is waiting.
func (r receiver) read(buf []byte) (datagram []byte, ok bool) {
	n, err := unix.Read(r.fd, buf)
	if err != nil {
		return nil, false
	}
	if r.raw {
		return buf[min(n, 4*int(buf[0]&0x0F)+udpHeader):n], true
	}
	return buf[:n], true
}
