package speaker

import (
	"net/netip"
	"slices"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

// SetAddresses replaces the addresses that we announce to every mspw peer.
func (s *Speaker) SetAddresses(addrs []netip.Addr) {
	addrs = sortedIPv4(addrs)
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Equal(addrs, s.addresses) {
		return
	}
	s.addresses = addrs
	for _, p := range s.peers {
		p.announce()
	}
}

// SetLinkAddresses replaces the addresses that we announce to one mspw peer besides, which are those of our links to it.
// They may be set before the peer is, so that its first Address message is complete. SetPeers forgets those of any other LSR.
func (s *Speaker) SetLinkAddresses(id pw.RouterID, addrs []netip.Addr) {
	addrs = sortedIPv4(addrs)
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Equal(addrs, s.linkAddresses[id]) {
		return
	}
	s.linkAddresses[id] = addrs
	if p := s.peers[id]; p != nil {
		p.announce()
	}
}

// announce sends the peer the Address and Address Withdraw messages that bring its list of our addresses up to date.
func (p *peer) announce() {
	s := p.session
	if s == nil {
		return
	}
	wanted := p.ourAddresses(s.capabilities)
	s.sendAddresses(ldp.TypeAddress, without(wanted, s.announced))
	s.sendAddresses(ldp.TypeAddressWithdraw, without(s.announced, wanted))
	s.announced = wanted
}

// ourAddresses returns what the peer should know as our addresses, in order.
//
// A router looks up its next hops in these lists, to find whose prefix labels it should use (RFC 5036 §2.7).
// We have no such labels, and another LDP daemon on this machine may have them, now or later.
// So a router gets only our LSR ID. An mspw peer needs our links' addresses to see that we are its next hop.
func (p *peer) ourAddresses(theirs pw.Capabilities) []netip.Addr {
	own := []netip.Addr{p.speaker.config.RouterID.Addr()}
	if !theirs.MultiSegment {
		return own
	}
	own = append(own, p.config.LocalAddress.Addr())
	return sortedIPv4(slices.Concat(own, p.speaker.addresses, p.speaker.linkAddresses[p.id]))
}

// sortedIPv4 returns each IPv4 address once, in order. Sessions are IPv4, so we announce no others (RFC 7552 §7.1).
func sortedIPv4(addrs []netip.Addr) (sorted []netip.Addr) {
	for _, a := range addrs {
		a = a.Unmap()
		if a.Is4() {
			sorted = append(sorted, a)
		}
	}
	slices.SortFunc(sorted, netip.Addr.Compare)
	return slices.Compact(sorted)
}

// without returns the addresses in addrs that are not in sorted.
func without(addrs, sorted []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool { return isListed(a, sorted) })
}

func isListed(a netip.Addr, sorted []netip.Addr) bool {
	_, found := slices.BinarySearchFunc(sorted, a, netip.Addr.Compare)
	return found
}
