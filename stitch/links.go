package stitch

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const loopbackIndex = 1

// link is an interface as it was last listed.
type link struct {
	index int
	name  string
	kind  string // the driver's family, such as "veth"
	media string // "ether", or "none" for tun
	mtu   int
	mac   net.HardwareAddr

	master    int        // the index of its bridge, bond or VRF
	addresses []Assigned // of IPv4, except those of host scope

	up, carrier, promiscuous bool
	hasAddress               bool // of IPv4, or one of IPv6 that the operator has configured
	enslaved                 bool // to a bridge or a bond
	hasVLANs                 bool // it is the parent of VLAN interfaces
	mplsInput                bool // AF_MPLS accepts its packets
}

func (l *link) isEthernet() bool { return l.media == "ether" }
func (l *link) isLayer3() bool   { return l.media == "none" }
func (l *link) isVRF() bool      { return l.kind == "vrf" }

// vrfOf returns the index of the VRF that an interface is in, or zero.
func (h *host) vrfOf(l *link) int {
	if master := h.links[l.master]; master != nil {
		l = master
	}
	if l.isVRF() {
		return l.index
	}
	return 0
}

// fault says why the interface cannot carry frames. It is empty if it can.
func (l *link) fault() string {
	switch {
	case !l.up:
		return l.name + " is administratively down"
	case !l.carrier:
		return l.name + " has no carrier"
	}
	return ""
}

// device returns the value by which the netlink library identifies an interface.
func device(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

// listLinks returns the interfaces by index, and their IPv4 addresses. m may be nil.
func listLinks(handle *netlink.Handle, m *mpls) (map[int]*link, []netip.Addr, error) {
	found, err := retryDump(handle.LinkList)
	if err != nil {
		return nil, nil, fmt.Errorf("list the interfaces: %w", err)
	}
	links := make(map[int]*link, len(found))
	for _, f := range found {
		a := f.Attrs()
		l := &link{
			index: a.Index, name: a.Name, kind: f.Type(), media: a.EncapType, mtu: a.MTU, mac: a.HardwareAddr,
			up: a.RawFlags&unix.IFF_UP != 0, carrier: a.RawFlags&unix.IFF_LOWER_UP != 0,
			promiscuous: a.RawFlags&unix.IFF_PROMISC != 0, enslaved: a.MasterIndex != 0, master: a.MasterIndex,
		}
		if m != nil {
			input, _ := m.get(inputSysctl(l.name)) // an interface that has just gone has none
			l.mplsInput = input != 0
		}
		links[l.index] = l
	}
	for _, f := range found {
		if parent := links[f.Attrs().ParentIndex]; parent != nil && f.Type() == "vlan" {
			parent.hasVLANs = true
		}
	}

	assigned, err := retryDump(func() ([]netlink.Addr, error) { return handle.AddrList(nil, netlink.FAMILY_V4) })
	if err != nil {
		return nil, nil, fmt.Errorf("list the addresses: %w", err)
	}
	var addresses []netip.Addr
	for _, a := range assigned {
		addresses = append(addresses, toAddr(a.IP))
		if l := links[a.LinkIndex]; l != nil {
			l.hasAddress = true
			l.addAddress(&a)
		}
	}
	if err := noteIPv6Addresses(handle, links); err != nil {
		return nil, nil, err
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return links, slices.Compact(addresses), nil
}

func (l *link) addAddress(a *netlink.Addr) {
	if a.Scope == unix.RT_SCOPE_HOST {
		return
	}
	subnet := cmp.Or(a.Peer, a.IPNet)
	length, _ := subnet.Mask.Size()
	l.addresses = append(l.addresses, Assigned{l.name, toAddr(a.IP), netip.PrefixFrom(toAddr(subnet.IP), length).Masked()})
}

func (l *link) has(address netip.Addr) bool {
	return slices.ContainsFunc(l.addresses, func(a Assigned) bool { return a.Address == address })
}

// publishAssigned publishes the addresses that are in our VRF.
func (h *host) publishAssigned() {
	var assigned []Assigned
	for _, l := range h.links {
		if h.vrfOf(l) == h.routing.vrf {
			assigned = append(assigned, l.addresses...)
		}
	}
	slices.SortStableFunc(assigned, func(a, b Assigned) int {
		return cmp.Or(a.Address.Compare(b.Address), cmp.Compare(a.Interface, b.Interface))
	})
	h.publish(func(s *State) bool {
		changed := !slices.Equal(s.Assigned, assigned)
		s.Assigned = assigned
		return changed
	})
}

func toAddr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

// ethtool gets or sets a single value. fd may be any socket of the namespace.
func ethtool(fd int, name string, command, value uint32) (uint32, error) {
	data := struct{ command, value uint32 }{command, value}
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: unsafe.Pointer(&data)}
	copy(request.name[:], name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 0, errno
	}
	return data.value, nil
}

// offloads reports whether a link may be given packets that lack their checksums or are
// not yet segmented. Without checksum offload, the kernel uses no segmentation offload either.
func (h *host) offloads(l *link) bool {
	on, err := ethtool(h.packets, l.name, unix.ETHTOOL_GTXCSUM, 0)
	return err != nil || on != 0
}
