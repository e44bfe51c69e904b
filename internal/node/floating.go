package node

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// addressLifetime makes the kernel drop the address of a daemon that is killed or frozen.
	addressLifetime = 2
	renewInterval   = 500 * time.Millisecond
	// announceTime outlasts a predecessor's address, which may answer ARP until it lapses.
	announceTime     = (addressLifetime + 2) * time.Second
	announceInterval = 100 * time.Millisecond
)

// floatingAddress is the router ID on the interface that only the leader holds it on. A nil one does nothing.
type floatingAddress struct {
	link    string
	address netip.Addr
	log     *slog.Logger

	taken, renewed, announced time.Time
	forever                   bool
	fault                     string
}

func newFloatingAddress(c Config) (*floatingAddress, error) {
	if c.FloatingInterface == "" {
		return nil, nil //nolint:nilnil // the operator keeps the address
	}
	if _, err := netlink.LinkByName(c.FloatingInterface); err != nil {
		return nil, fmt.Errorf("--floating-interface %s: %w", c.FloatingInterface, err)
	}
	return &floatingAddress{link: c.FloatingInterface, address: c.RouterID.Addr(), log: c.Log}, nil
}

func (f *floatingAddress) netlinkAddress() *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: f.address.AsSlice(), Mask: net.CIDRMask(32, 32)}}
}

// hold takes or renews the address, which lapses unless forever is set.
func (f *floatingAddress) hold(forever bool) {
	if f == nil {
		return
	}
	now := time.Now()
	if f.taken.IsZero() {
		f.taken, f.renewed = now, time.Time{}
	}
	renew := f.forever != forever || now.Sub(f.renewed) >= renewInterval && (!forever || f.renewed.IsZero() || f.fault != "")
	announce := now.Sub(f.taken) < announceTime && now.Sub(f.announced) >= announceInterval || now.Equal(f.taken)
	if !renew && !announce {
		return
	}
	link, err := netlink.LinkByName(f.link)
	if renew && err == nil {
		address := f.netlinkAddress()
		if !forever {
			address.ValidLft, address.PreferedLft = addressLifetime, addressLifetime
		}
		err = netlink.AddrReplace(link, address)
	}
	if renew {
		f.renewed, f.forever = now, forever
	}
	if announce && err == nil {
		f.announced, err = now, gratuitousARP(link.Attrs(), f.address)
	}
	f.report(err)
}

func (f *floatingAddress) drop() {
	if f == nil {
		return
	}
	f.taken = time.Time{}
	link, err := netlink.LinkByName(f.link)
	if err == nil {
		err = netlink.AddrDel(link, f.netlinkAddress())
	}
	if !errors.Is(err, unix.EADDRNOTAVAIL) {
		f.report(err)
	}
}

// report logs a fault once.
func (f *floatingAddress) report(err error) {
	if err == nil {
		f.fault = ""
	} else if f.fault != err.Error() {
		f.fault = err.Error()
		f.log.Error("cannot move the router ID", "interface", f.link, "error", err)
	}
}

// gratuitousARP tells a LAN where the address now is (RFC 5227 §2.3).
func gratuitousARP(link *netlink.LinkAttrs, address netip.Addr) error {
	if link.Flags&net.FlagBroadcast == 0 || len(link.HardwareAddr) != 6 {
		return nil
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return fmt.Errorf("open a socket for ARP: %w", err)
	}
	// Closing a packet socket waits for an RCU grace period, which the lease cannot spare.
	defer func() { go unix.Close(fd) }() //nolint:errcheck // nothing is buffered
	request := slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, link.HardwareAddr, address.AsSlice(), make([]byte, 6), address.AsSlice())
	const arp = 0x0608 // ETH_P_ARP in network order
	to := &unix.SockaddrLinklayer{Protocol: arp, Ifindex: link.Index, Halen: 6, Addr: [8]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF}}
	return unix.Sendto(fd, request, 0, to)
}
