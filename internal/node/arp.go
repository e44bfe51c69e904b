package node

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/sockopt"
)

// arpProtocol is ETH_P_ARP in network order.
const arpProtocol = 0x0608

// arpHeader starts every ARP packet for IPv4 on Ethernet (RFC 826). The operation follows it.
var arpHeader = []byte{0, 1, 8, 0, 6, 4}

const (
	arpRequest = 1
	arpLength  = 28
)

// sendARP broadcasts a request on a link. It does nothing on one that has no carrier or no broadcast.
func sendARP(fd int, link *netlink.LinkAttrs, sender, target netip.Addr) error {
	const usable = unix.IFF_BROADCAST | unix.IFF_LOWER_UP
	if link.RawFlags&usable != usable || len(link.HardwareAddr) != 6 {
		return nil
	}
	request := binary.BigEndian.AppendUint16(slices.Clone(arpHeader), arpRequest)
	request = slices.Concat(request, link.HardwareAddr, sender.AsSlice(), make([]byte, 6), target.AsSlice())
	to := &unix.SockaddrLinklayer{Protocol: arpProtocol, Ifindex: link.Index, Halen: 6, Addr: [8]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF}}
	if err := unix.Sendto(fd, request, 0, to); err != nil {
		return fmt.Errorf("send ARP on %s: %w", link.Name, err)
	}
	return nil
}

// parseARP returns the sender of a request or a reply.
func parseARP(packet []byte) (mac net.HardwareAddr, address netip.Addr, ok bool) {
	if len(packet) < arpLength || !bytes.HasPrefix(packet, arpHeader) {
		return nil, netip.Addr{}, false
	}
	return bytes.Clone(packet[8:14]), netip.AddrFrom4([4]byte(packet[14:18])), true
}

// arpListener hears the ARP packets of every core link. They show which next hops
// answer this machine, and whether another machine has the router ID.
type arpListener struct {
	socket   *os.File
	routerID netip.Addr

	mu    sync.Mutex
	asked map[neighbour]time.Time // It has when each was last heard, and only those that were asked.
	claim addressClaim
}

// neighbour is an address on one link.
type neighbour struct {
	index   int
	address netip.Addr
}

// addressClaim is another machine's use of the router ID.
type addressClaim struct {
	by net.HardwareAddr
	at time.Time
}

func listenForARP(routerID netip.Addr) (*arpListener, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, arpProtocol)
	if err != nil {
		return nil, fmt.Errorf("open a socket for ARP: %w", err)
	}
	a := &arpListener{socket: os.NewFile(uintptr(fd), "arp"), routerID: routerID, asked: map[neighbour]time.Time{}}
	go a.listen()
	return a, nil
}

func (a *arpListener) listen() {
	raw, err := a.socket.SyscallConn()
	if err != nil {
		return
	}
	packet := make([]byte, arpLength)
	for {
		var size int
		var from unix.Sockaddr
		var receiveErr error
		err := raw.Read(func(fd uintptr) (done bool) {
			size, from, receiveErr = unix.Recvfrom(int(fd), packet, 0)
			return !errors.Is(receiveErr, unix.EAGAIN)
		})
		if err != nil {
			return // The socket is closed.
		}
		if link, ok := from.(*unix.SockaddrLinklayer); ok && receiveErr == nil {
			a.receive(packet[:size], link.Ifindex)
		}
	}
}

func (a *arpListener) receive(packet []byte, index int) {
	mac, address, ok := parseARP(packet)
	if !ok {
		return
	}
	isClaim := address == a.routerID && !isOwnMAC(mac)
	a.mu.Lock()
	defer a.mu.Unlock()
	if isClaim {
		a.claim = addressClaim{by: mac, at: time.Now()}
	}
	sender := neighbour{index, address}
	if _, wasAsked := a.asked[sender]; wasAsked {
		a.asked[sender] = time.Now()
	}
}

// isOwnMAC tells our own announcements, which a second interface on the same LAN hears, from another machine's.
func isOwnMAC(mac net.HardwareAddr) bool {
	interfaces, _ := net.Interfaces() // If they cannot be listed, the claim counts, which is the safe mistake.
	return slices.ContainsFunc(interfaces, func(i net.Interface) bool { return bytes.Equal(i.HardwareAddr, mac) })
}

func (a *arpListener) lastClaim() addressClaim {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.claim
}

// ask sends a request for an address. A request that cannot be sent goes unanswered.
func (a *arpListener) ask(name string, source, address netip.Addr) neighbour {
	link, err := netlink.LinkByName(name)
	if err != nil {
		return neighbour{}
	}
	asked := neighbour{link.Attrs().Index, address}
	a.mu.Lock()
	if _, known := a.asked[asked]; !known {
		a.asked[asked] = time.Time{}
	}
	a.mu.Unlock()
	_ = sockopt.Control(a.socket, func(fd int) error { return sendARP(fd, link.Attrs(), source, address) })
	return asked
}

// heard returns when a neighbour that was asked has last sent anything.
func (a *arpListener) heard(n neighbour) time.Time {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.asked[n]
}

func (a *arpListener) forget(n neighbour) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.asked, n)
}
