package node

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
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
	onLAN   bool // The interface has ARP, unlike lo or a dummy.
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
	link, err := netlink.LinkByName(c.FloatingInterface)
	if err != nil {
		return nil, fmt.Errorf("--floating-interface %s: %w", c.FloatingInterface, err)
	}
	f := &floatingAddress{link: c.FloatingInterface, address: c.RouterID.Addr(), log: c.Log}
	f.onLAN = link.Attrs().RawFlags&(unix.IFF_BROADCAST|unix.IFF_NOARP) == unix.IFF_BROADCAST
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

func (f *floatingAddress) isOnLAN() bool { return f != nil && f.onLAN }

// drop ends a term's hold on the addresses.
func (f *floatingAddress) drop() {
	if f == nil {
		return
	}
	// The next term must not take the local addresses before it has read the peers.
	f.setLocals(nil)
	f.setTaken(nil, nil)
	f.release()
}

// release takes the addresses off the interface, until hold is called again.
func (f *floatingAddress) release() {
	if f.locals != nil {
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
			err = errors.Join(err, sendARP(fd, link.Attrs(), f.address, f.address))
		}
	}
	return err
}
