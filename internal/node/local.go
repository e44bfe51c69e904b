package node

import (
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

// floatingLocals is the peers' local addresses in a cluster. A peer knows the PE by one address, whichever member
// leads, so each of them moves with the router ID. One that a member has of its own stays with that member.
type floatingLocals struct {
	mu         sync.Mutex
	configured []netip.Addr // The peers' local addresses.
	wanted     []netip.Addr // Those of them that no member has of its own.

	// held is used only by the goroutine that holds the router ID.
	held map[netip.Addr]*heldLocal
}

type heldLocal struct {
	floatingAddress
	since time.Time
}

// mayBeOurs reports whether an address has the form of those that we put on the floating interface.
func (f *floatingAddress) mayBeOurs(a stitch.Assigned) bool {
	return f != nil && a.Interface == f.link && a.Subnet == netip.PrefixFrom(a.Address, 32)
}

// isLocalAddress reports whether an address is a peer's local address that floats.
func (f *floatingAddress) isLocalAddress(address netip.Addr) bool {
	if f == nil || f.locals == nil {
		return false
	}
	f.locals.mu.Lock()
	defer f.locals.mu.Unlock()
	return slices.Contains(f.locals.wanted, address)
}

// setLocals takes the peers' local addresses. setTaken must follow.
func (f *floatingAddress) setLocals(addresses []netip.Addr) {
	if f == nil || f.locals == nil {
		return
	}
	f.locals.mu.Lock()
	defer f.locals.mu.Unlock()
	f.locals.configured = addresses
}

// setTaken takes the addresses that the other members and this one have, and decides which local addresses float.
func (f *floatingAddress) setTaken(others []netip.Addr, assigned []stitch.Assigned) {
	if f == nil || f.locals == nil {
		return
	}
	s := f.locals
	s.mu.Lock()
	defer s.mu.Unlock()
	taken := func(address netip.Addr) bool {
		floats := slices.Contains(s.wanted, address)
		ownHere := func(a stitch.Assigned) bool { return a.Address == address && (!floats || !f.mayBeOurs(a)) }
		return address == f.address || slices.Contains(others, address) || slices.ContainsFunc(assigned, ownHere)
	}
	s.wanted = slices.DeleteFunc(slices.Clone(s.configured), taken)
}

// holdLocals takes or renews the local addresses that float, and drops those that no longer do. They always expire.
func (f *floatingAddress) holdLocals(tunnels map[pw.RouterID]pw.TunnelState) {
	s := f.locals
	if s == nil {
		return
	}
	s.mu.Lock()
	wanted := s.wanted
	s.mu.Unlock()
	s.dropAllBut(wanted)
	for _, address := range wanted {
		local := s.held[address]
		if local == nil {
			local = &heldLocal{floatingAddress: floatingAddress{link: f.link, address: address, log: f.log}, since: time.Now()}
			s.held[address] = local
		}
		local.hold(local.since, false, tunnels)
	}
}

func (s *floatingLocals) dropAllBut(wanted []netip.Addr) {
	for address := range s.held {
		if !slices.Contains(wanted, address) {
			s.held[address].drop()
			delete(s.held, address)
		}
	}
}
