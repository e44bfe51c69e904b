package node

import (
	"net/netip"
	"slices"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

// dummyAddress is in no real network (RFC 7600), so its route is the default route. We send nothing to it.
var dummyAddress = netip.AddrFrom4([4]byte{192, 0, 0, 8})

// twoHostBits is the length of the widest subnet that joins only two hosts.
const twoHostBits = 30

// ownAddresses chooses among this machine's addresses. An mspw peer needs those that can be its next
// hop. The others, such as those of a management port or a container bridge, are not ours to announce.
type ownAddresses struct {
	byInterface map[string][]stitch.Assigned
	bySubnet    map[netip.Prefix][]netip.Addr
	lengths     []int // The lengths that the subnets have, the longest first.
	// defaultGateways is the next hops of the default route, which often leaves by the management port.
	defaultGateways []netip.Addr
}

func (n *node) ownAddresses(kernel stitch.State) *ownAddresses {
	return newOwnAddresses(kernel.Assigned, n.plane.NextHops(dummyAddress))
}

func newOwnAddresses(assigned []stitch.Assigned, defaultGateways []netip.Addr) *ownAddresses {
	o := &ownAddresses{byInterface: map[string][]stitch.Assigned{}, bySubnet: map[netip.Prefix][]netip.Addr{}, defaultGateways: defaultGateways}
	for _, a := range assigned {
		if a.Address.IsLoopback() {
			continue
		}
		o.byInterface[a.Interface] = append(o.byInterface[a.Interface], a)
		o.bySubnet[a.Subnet] = append(o.bySubnet[a.Subnet], a.Address)
		if !slices.Contains(o.lengths, a.Subnet.Bits()) {
			o.lengths = append(o.lengths, a.Subnet.Bits())
		}
	}
	slices.Sort(o.lengths)
	slices.Reverse(o.lengths)
	return o
}

// beside returns the narrowest of our subnets that holds a neighbour's address, and our addresses in it.
func (o *ownAddresses) beside(neighbour netip.Addr) (subnet netip.Prefix, ours []netip.Addr) {
	for _, length := range o.lengths {
		subnet = netip.PrefixFrom(neighbour, length).Masked()
		ours = o.bySubnet[subnet]
		// A neighbour that has one of our addresses is on another network with the same numbers.
		if len(ours) > 0 && !slices.Contains(ours, neighbour) {
			return subnet, ours
		}
	}
	return netip.Prefix{}, nil
}

func (o *ownAddresses) onInterfaces(names ...string) (ours []netip.Addr) {
	for _, name := range names {
		for _, a := range o.byInterface[name] {
			ours = append(ours, a.Address)
		}
	}
	return ours
}

// onExits returns our addresses on the links by which a tunnel's route leaves. A peer whose own route has gone seems to lie
// behind the default gateway. So that one counts only while the tunnel works, or if the caller knows that the peer is reached.
func (o *ownAddresses) onExits(tunnel pw.TunnelState, reached bool) (ours []netip.Addr) {
	for _, exit := range tunnel.Exits {
		if reached || tunnel.Fault == "" || !slices.Contains(o.defaultGateways, exit.NextHop) {
			ours = append(ours, o.onExit(exit)...)
		}
	}
	return ours
}

// onExit returns our addresses in the subnet of a next hop. An unnumbered link has no such subnet, and then all of its addresses count.
func (o *ownAddresses) onExit(exit pw.Exit) (ours []netip.Addr) {
	for _, a := range o.byInterface[exit.Interface] {
		if a.Subnet.Contains(exit.NextHop) {
			ours = append(ours, a.Address)
		}
	}
	if ours == nil {
		return o.onInterfaces(exit.Interface)
	}
	return ours
}

// sharedWith returns our addresses in the subnets where a peer has announced one, since its routes to us may use links that ours do not.
// The first release announces every address that it has, so a LAN with our default gateway is left out.
func (o *ownAddresses) sharedWith(announced []netip.Addr) (ours []netip.Addr) {
	for _, theirs := range announced {
		subnet, beside := o.beside(theirs)
		if subnet.Bits() >= twoHostBits || !slices.ContainsFunc(o.defaultGateways, subnet.Contains) {
			ours = append(ours, beside...)
		}
	}
	return ours
}

// facing returns our address on the link to a gateway, if that link joins only two hosts and is not the default route's.
func (o *ownAddresses) facing(gateway netip.Addr) []netip.Addr {
	subnet, ours := o.beside(gateway)
	if subnet.Bits() < twoHostBits || slices.Contains(o.defaultGateways, gateway) {
		return nil
	}
	return ours
}

// fixedAddresses is ownAddresses without those that move with the leadership.
func (n *node) fixedAddresses(kernel stitch.State) *ownAddresses {
	return newOwnAddresses(slices.DeleteFunc(slices.Clone(kernel.Assigned), n.floating.mayBeOurs), n.plane.NextHops(dummyAddress))
}

// coreAddresses returns the addresses that the leader should announce for this member.
func (n *node) coreAddresses(kernel stitch.State) []netip.Addr {
	own := n.fixedAddresses(kernel)
	addresses := own.onInterfaces(n.CoreInterfaces...)
	for _, tunnel := range kernel.Tunnels {
		addresses = append(addresses, own.onExits(tunnel, false)...)
	}
	slices.SortFunc(addresses, netip.Addr.Compare)
	return slices.Compact(addresses)
}

// announceMembers tells every mspw peer the other members' core addresses. A peer sends without a tunnel label
// only to a next hop that it knows to be ours, and its route moves before LDP does. Any goroutine may call it.
func (l *leader) announceMembers() {
	var others []netip.Addr
	for _, note := range l.cluster.Notes() {
		others = append(others, decodeNote(note.Text).addresses...)
	}
	l.speaker.SetAddresses(others)
	l.floating.setTaken(others, l.plane.State().Assigned)
}

// announceLinks tells a peer this machine's addresses on the links that may lead to it.
func (l *leader) announceLinks(peer pw.RouterID) {
	if !l.pe.IsPeer(peer) {
		return
	}
	l.speaker.SetLinkAddresses(peer, slices.Concat(
		l.own.onExits(l.kernel.Tunnels[peer], l.sessions[peer] != nil),
		l.own.sharedWith(l.pe.Tunnel(peer).Addresses),
		l.own.onInterfaces(l.CoreInterfaces...),
		l.routedBy.addresses(l.own),
	))
}

func (l *leader) announceAllLinks() {
	l.linksOutdated = false
	for peer := range l.kernel.Tunnels {
		l.announceLinks(peer)
	}
}

// gatewaySet is the gateways on links of two hosts that the kernel has routed a pseudowire's target through. Such a gateway may be
// a peer on a link that neither end's tunnel uses. Once we announce our address there, it announces its own, and we know it for a next hop.
type gatewaySet map[netip.Addr]bool

// addresses returns our addresses on the links to the gateways, and forgets the gateways whose links have gone.
func (s gatewaySet) addresses(own *ownAddresses) (ours []netip.Addr) {
	for gateway := range s {
		facing := own.facing(gateway)
		if facing == nil {
			delete(s, gateway)
		}
		ours = append(ours, facing...)
	}
	return ours
}

// nextHops answers the PE's question about the kernel's route to a target. The PE is paused, so the peers are told at the end of the turn.
func (l *leader) nextHops(target pw.RouterID) []netip.Addr {
	gateways := l.plane.NextHops(target.Addr())
	for _, gateway := range gateways {
		if !l.routedBy[gateway] && l.own.facing(gateway) != nil {
			l.routedBy[gateway] = true
			l.linksOutdated = true
		}
	}
	return gateways
}
