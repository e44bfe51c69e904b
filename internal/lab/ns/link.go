package ns

import (
	"fmt"
	"net/netip"
	"sync/atomic"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

var veths atomic.Int32

// Veth joins two namespaces with a veth pair and sets both ends up.
func Veth(a *Namespace, aName string, b *Namespace, bName string, mtu int) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = aName
	attrs.MTU = mtu
	// If both ends had the same index, the kernel would report carrier changes up to a second late.
	attrs.Index = 1000 * int(veths.Add(1))
	pair := netlink.NewVeth(attrs)
	pair.PeerName = bName
	pair.PeerNamespace = netlink.NsFd(b.handle)
	if err := a.Netlink.LinkAdd(pair); err != nil {
		return fmt.Errorf("add veth %s to %s: %w", aName, bName, err)
	}
	if err := a.SetUp(aName, true); err != nil {
		return err
	}
	return b.SetUp(bName, true)
}

// WithLink calls f with the named interface, and names the interface in any error.
func (n *Namespace) WithLink(name string, f func(netlink.Link) error) error {
	link, err := n.Netlink.LinkByName(name)
	if err == nil {
		err = f(link)
	}
	if err != nil {
		return fmt.Errorf("interface %s: %w", name, err)
	}
	return nil
}

// SetUp sets an interface up or down.
func (n *Namespace) SetUp(name string, up bool) error {
	if up {
		return n.WithLink(name, n.Netlink.LinkSetUp)
	}
	return n.WithLink(name, n.Netlink.LinkSetDown)
}

// AddAddress gives an interface an address.
func (n *Namespace) AddAddress(name string, addr netip.Prefix) error {
	return n.WithLink(name, func(link netlink.Link) error {
		return n.Netlink.AddrReplace(link, &netlink.Addr{IPNet: IPNet(addr)})
	})
}

// SetRoute adds or replaces the route to dst.
func (n *Namespace) SetRoute(dst netip.Prefix, via netip.Addr) error {
	if err := n.Netlink.RouteReplace(&netlink.Route{Dst: IPNet(dst), Gw: via.AsSlice()}); err != nil {
		return fmt.Errorf("route to %s via %s: %w", dst, via, err)
	}
	return nil
}

// DisableOffloads makes an interface behave like a cable. With offloads on, a
// veth carries 64 KB packets whole and leaves their checksums unfinished.
func (n *Namespace) DisableOffloads(name string) error {
	return n.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		for _, command := range []uint32{unix.ETHTOOL_STXCSUM, unix.ETHTOOL_STSO, unix.ETHTOOL_SGSO} {
			value := struct{ command, data uint32 }{command: command}
			request := struct {
				name [unix.IFNAMSIZ]byte
				data unsafe.Pointer
				_    [16]byte
			}{data: unsafe.Pointer(&value)}
			copy(request.name[:], name)
			if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
				return fmt.Errorf("turn off the offloads of %s: %w", name, errno)
			}
		}
		return nil
	})
}
