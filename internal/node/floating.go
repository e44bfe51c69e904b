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

	"github.com/mspw/mspw/internal/pw"
)

const (
	// addressLifetime, in seconds, makes the kernel drop the address of a daemon that is killed or frozen.
	addressLifetime = 1
	renewInterval   = 300 * time.Millisecond
	// announceTime outlasts a predecessor's address, which may answer ARP until it expires.
	announceTime     = (addressLifetime + 2) * time.Second
	announceInterval = 100 * time.Millisecond
	// remindInterval is for a neighbour that was cut off during announceTime.
	remindInterval = 5 * time.Second
)

// floatingAddress is the router ID, which only the leader has on the floating interface. It is nil if the operator manages that address.
type floatingAddress struct {
	link    string
	address netip.Addr
	log     *slog.Logger
	locals  *floatingLocals // It is nil outside a cluster.

	index     int // The link's index, or zero if it must be looked up.
	permanent bool
	announced time.Time
	fault     string
}

func newFloatingAddress(c Config) (*floatingAddress, error) {
	if c.FloatingInterface == "" {
		return nil, nil
	}
	if _, err := netlink.LinkByName(c.FloatingInterface); err != nil {
		return nil, fmt.Errorf("--floating-interface %s: %w", c.FloatingInterface, err)
	}
	f := &floatingAddress{link: c.FloatingInterface, address: c.RouterID.Addr(), log: c.Log}
	if c.ClusterAddress.IsValid() {
		f.locals = &floatingLocals{held: map[netip.Addr]*heldLocal{}}
	}
	return f, nil
}

// hold takes or renews the address, which expires unless forever is set. It returns when to do so again.
func (f *floatingAddress) hold(taken time.Time, forever bool, tunnels map[pw.RouterID]pw.TunnelState) time.Duration {
	justTaken := time.Since(taken) < announceTime
	announce := justTaken || time.Since(f.announced) >= remindInterval
	var err error
	if announce || !forever || !f.permanent {
		lifetime := addressLifetime
		if forever {
			lifetime = 0
		}
		err = f.change(netlink.AddrReplace, lifetime)
		f.permanent = forever && err == nil
	}
	if announce && err == nil {
		f.announced = time.Now()
		err = f.announce(tunnels)
	}
	f.logFault(err)
	f.holdLocals(tunnels)
	if justTaken {
		return announceInterval
	}
	return renewInterval
}

func (f *floatingAddress) drop() {
	if f == nil {
		return
	}
	if f.locals != nil {
		// The next term must not take them before it has read the peers.
		f.setLocals(nil)
		f.setTaken(nil, nil)
		f.locals.dropAllBut(nil)
	}
	f.index = 0
	f.permanent = false
	if err := f.change(netlink.AddrDel, 0); !errors.Is(err, unix.EADDRNOTAVAIL) {
		f.logFault(err)
	}
}

func (f *floatingAddress) change(do func(netlink.Link, *netlink.Addr) error, lifetime int) error {
	if f.index == 0 {
		link, err := netlink.LinkByName(f.link)
		if err != nil {
			return err
		}
		f.index = link.Attrs().Index
	}
	err := do(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: f.index}}, &netlink.Addr{
		IPNet: &net.IPNet{IP: f.address.AsSlice(), Mask: net.CIDRMask(32, 32)}, ValidLft: lifetime, PreferedLft: lifetime,
	})
	if err != nil {
		f.index = 0 // The interface may have been made again.
	}
	return err
}

// logFault logs a fault once.
func (f *floatingAddress) logFault(err error) {
	if err == nil {
		f.fault = ""
	} else if f.fault != err.Error() {
		f.fault = err.Error()
		f.log.Error("cannot move an address to the leader", "address", f.address, "interface", f.link, "error", err)
	}
}

// announce tells the LANs where the address now is (RFC 5227 §2.3). Linux answers
// ARP for it on every interface, so each one that leads to a peer is told too.
func (f *floatingAddress) announce(tunnels map[pw.RouterID]pw.TunnelState) error {
	names := map[string]bool{f.link: true}
	for _, t := range tunnels {
		if t.Interface != "" {
			names[t.Interface] = true
		}
	}
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return fmt.Errorf("open a socket for ARP: %w", err)
	}
	// Closing a packet socket waits for an RCU grace period, which a hand-over cannot spare.
	defer func() { go unix.Close(fd) }()
	for name := range names {
		link, missing := netlink.LinkByName(name)
		// A missing interface is reported as a fault of its tunnel.
		if missing == nil {
			err = errors.Join(err, gratuitousARP(fd, link.Attrs(), f.address))
		}
	}
	return err
}

func gratuitousARP(fd int, link *netlink.LinkAttrs, address netip.Addr) error {
	const usable = unix.IFF_BROADCAST | unix.IFF_LOWER_UP
	if link.RawFlags&usable != usable || len(link.HardwareAddr) != 6 {
		return nil
	}
	request := slices.Concat([]byte{0, 1, 8, 0, 6, 4, 0, 1}, link.HardwareAddr, address.AsSlice(), make([]byte, 6), address.AsSlice())
	const arp = 0x0608 // ETH_P_ARP in network order
	to := &unix.SockaddrLinklayer{Protocol: arp, Ifindex: link.Index, Halen: 6, Addr: [8]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF}}
	if err := unix.Sendto(fd, request, 0, to); err != nil {
		return fmt.Errorf("send ARP on %s: %w", link.Name, err)
	}
	return nil
}
