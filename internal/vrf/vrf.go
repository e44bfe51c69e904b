// Package vrf finds which of Linux's VRFs a socket, an interface or an address is in.
package vrf

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Name is the name of a VRF's device.
type Name string

// Default holds every interface that is in no other VRF.
const Default Name = ""

func (n Name) String() string {
	if n == Default {
		return "the default VRF"
	}
	return "the VRF " + string(n)
}

// Loopback returns the interface for a router ID in this VRF.
func (n Name) Loopback() string {
	if n == Default {
		return "lo"
	}
	return string(n)
}

// HowToStart says what puts the daemon in this VRF.
func (n Name) HowToStart() string {
	if n == Default {
		return "start mspw without 'ip vrf exec'"
	}
	return fmt.Sprintf("start mspw with 'ip vrf exec %s'", string(n))
}

// Own returns the VRF of this process, to which `ip vrf exec` has the kernel bind each new socket.
func Own() (Name, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return Default, fmt.Errorf("open a socket: %w", err)
	}
	defer unix.Close(fd)
	index, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX)
	if err != nil {
		return Default, fmt.Errorf("read a socket's device: %w", err)
	}
	return OfInterface(index)
}

// OfInterface returns the VRF of the interface with this index. Index zero is in the default VRF.
func OfInterface(index int) (Name, error) {
	for index != 0 {
		link, err := netlink.LinkByIndex(index)
		if err != nil {
			return Default, fmt.Errorf("read interface %d: %w", index, err)
		}
		if link.Type() == "vrf" {
			return Name(link.Attrs().Name), nil
		}
		index = link.Attrs().MasterIndex
	}
	return Default, nil
}

// OfAddress returns the VRF of each interface that has an IPv4 address.
func OfAddress(address netip.Addr) (names []Name, err error) {
	assigned, err := netlink.AddrList(nil, netlink.FAMILY_V4)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return nil, fmt.Errorf("list the addresses: %w", err)
	}
	for _, a := range assigned {
		if !a.IP.Equal(address.AsSlice()) {
			continue
		}
		name, err := OfInterface(a.LinkIndex)
		if err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	return names, nil
}

// OfListener returns the VRF of the TCP socket that listens at an address.
func OfListener(at netip.AddrPort) (Name, error) {
	sockets, err := netlink.SocketDiagTCP(unix.AF_INET)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return Default, fmt.Errorf("list the TCP sockets: %w", err)
	}
	for _, s := range sockets {
		if s.State == netlink.TCP_LISTEN && s.ID.SourcePort == at.Port() && s.ID.Source.Equal(at.Addr().AsSlice()) {
			return OfInterface(int(s.ID.Interface))
		}
	}
	return Default, fmt.Errorf("nothing listens at %s", at)
}
