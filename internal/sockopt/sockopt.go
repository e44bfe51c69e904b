// Package sockopt opens the sockets of routing protocols.
package sockopt

import (
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Prepare sets an IPv4 socket's options before it is bound. It can then bind an address that the host does not have yet,
// and a port that another daemon has bound on the wildcard address. It sends with DSCP CS6 (network control) and TTL 255.
func Prepare(fd int) error {
	const classSelector6 = 0xC0
	for _, o := range [...]struct{ level, name, value int }{
		{unix.SOL_SOCKET, unix.SO_REUSEADDR, 1},
		{unix.IPPROTO_IP, unix.IP_FREEBIND, 1},
		{unix.IPPROTO_IP, unix.IP_TOS, classSelector6},
		{unix.IPPROTO_IP, unix.IP_TTL, 255},
	} {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			return fmt.Errorf("set socket option %d: %w", o.name, err)
		}
	}
	return nil
}

// SetMD5 sets the key that signs a TCP socket's segments to and from peer (RFC 2385). An empty key removes it.
func SetMD5(fd int, peer netip.Addr, key string) error {
	sig := unix.TCPMD5Sig{Keylen: uint16(len(key))}
	if len(key) > len(sig.Key) {
		return fmt.Errorf("the TCP MD5 password has %d bytes, and the limit is %d", len(key), len(sig.Key))
	}
	copy(sig.Key[:], key)
	*(*unix.RawSockaddrInet4)(unsafe.Pointer(&sig.Addr)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: peer.As4()}
	if err := unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &sig); err != nil {
		return fmt.Errorf("set the TCP MD5 password: %w", err)
	}
	return nil
}

// Control calls f with c's descriptor.
func Control(c syscall.Conn, f func(fd int) error) error {
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, f)
}

func control(raw syscall.RawConn, f func(fd int) error) (result error) {
	if err := raw.Control(func(fd uintptr) { result = f(int(fd)) }); err != nil {
		return err
	}
	return result
}

// Listener returns a configuration whose sockets have the options of Prepare and accept SetMD5.
func Listener() *net.ListenConfig {
	lc := &net.ListenConfig{
		KeepAlive: -1,
		Control:   func(_, _ string, raw syscall.RawConn) error { return control(raw, Prepare) },
	}
	lc.SetMultipathTCP(false) // a Multipath TCP socket does not support TCP MD5
	return lc
}

// Dialer returns a dialer whose connections have the options of Prepare. They use TCP MD5 unless the key is empty.
func Dialer(local, peer netip.Addr, key string) *net.Dialer {
	prepare := func(fd int) error {
		if err := Prepare(fd); err != nil {
			return err
		}
		if key == "" {
			return nil
		}
		return SetMD5(fd, peer, key)
	}
	d := &net.Dialer{
		LocalAddr: &net.TCPAddr{IP: local.AsSlice()},
		KeepAlive: -1,
		Control:   func(_, _ string, raw syscall.RawConn) error { return control(raw, prepare) },
	}
	d.SetMultipathTCP(false)
	return d
}
