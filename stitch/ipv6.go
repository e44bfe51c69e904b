package stitch

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// noteIPv6Addresses marks the links on which the operator has configured an IPv6 address. Two kinds do not show
// that the host uses a link: Linux gives every link a link-local address, and a customer's router can give it one that expires.
func noteIPv6Addresses(handle *netlink.Handle, links map[int]*link) error {
	assigned, err := retryDump(func() ([]netlink.Addr, error) { return handle.AddrList(nil, netlink.FAMILY_V6) })
	if err != nil {
		return fmt.Errorf("list the IPv6 addresses: %w", err)
	}
	for _, a := range assigned {
		configured := a.Scope == unix.RT_SCOPE_UNIVERSE && a.Flags&unix.IFA_F_PERMANENT != 0
		if l := links[a.LinkIndex]; l != nil && configured {
			l.hasAddress = true
		}
	}
	return nil
}
