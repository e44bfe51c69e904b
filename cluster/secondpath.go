package cluster

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
)

// MaxSecondAddresses is how many addresses a member listens on besides its cluster address.
const MaxSecondAddresses = 4

// secondSockets carries Hellos between addresses that are not on the members' own network.
// With it a follower can tell a leader that is only cut off from one that is dead.
type secondSockets struct {
	mu      sync.Mutex
	sockets map[netip.AddrPort]*net.UDPConn
	closed  bool
}

// SetSecondAddresses gives this machine's addresses on other networks that may join it to the
// other members. The member listens for Hellos on the first [MaxSecondAddresses] of them, at the cluster's port.
// The error names those that it cannot listen on; the next call tries them again.
func (c *Cluster) SetSecondAddresses(addresses []netip.Addr) (err error) {
	var wanted []netip.AddrPort
	for _, a := range addresses {
		address := netip.AddrPortFrom(a, c.self.address.Port())
		if c.self.address.IsValid() && address != c.self.address && !slices.Contains(wanted, address) {
			wanted = append(wanted, address)
		}
	}
	wanted = wanted[:min(len(wanted), MaxSecondAddresses)]

	s := &c.secondPath
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil
	}
	s.closeAllBut(wanted)
	for _, address := range wanted {
		if s.sockets[address] != nil {
			continue
		}
		socket, listenErr := net.ListenUDP("udp", net.UDPAddrFromAddrPort(address))
		if listenErr != nil {
			err = errors.Join(err, fmt.Errorf("second path: %w", listenErr))
			continue
		}
		s.sockets[address] = socket
		c.workers.Go(func() {
			c.network.readDatagrams(socket, func(datagram []byte, _ net.Addr) { c.receiveHello(datagram, secondPath) })
		})
	}
	return err
}

func (s *secondSockets) closeAllBut(wanted []netip.AddrPort) {
	for address, socket := range s.sockets {
		if !slices.Contains(wanted, address) {
			_ = socket.Close()
			delete(s.sockets, address)
		}
	}
}

func (s *secondSockets) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.closeAllBut(nil)
}

func (s *secondSockets) addresses() []netip.AddrPort {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Keys(s.sockets), netip.AddrPort.Compare)
}

// send sends a datagram to each address, from the one of ours that is most likely to be on the same network.
func (s *secondSockets) send(datagram []byte, addresses []netip.AddrPort) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, to := range addresses {
		var nearest *net.UDPConn
		longest := -1
		for from, socket := range s.sockets {
			if length := commonPrefixLength(from.Addr(), to.Addr()); length > longest {
				nearest = socket
				longest = length
			}
		}
		if nearest != nil {
			_, _ = nearest.WriteToUDPAddrPort(datagram, to) // A Hello may be lost.
		}
	}
}

// commonPrefixLength returns the length of the longest prefix that holds both addresses, or -1 if they are of different families.
func commonPrefixLength(a, b netip.Addr) int {
	length := a.BitLen()
	for length >= 0 && !netip.PrefixFrom(a, length).Contains(b) {
		length--
	}
	return length
}
