package stitch

import (
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// hopKey names a neighbour. A link-local address alone does not.
type hopKey struct {
	ifindex int
	gateway netip.Addr
}

// nextHop is one next hop of an IP route.
type nextHop struct {
	hopKey
	labels    []pw.Label
	dead      bool
	neighbour neighbour // It is looked up only for a tunnel.
	// needsEcho says that some labels are from a route that covers more than the tunnel's target.
	// Such a route's LSP usually ends at the router that made the route.
	needsEcho bool
}

// neighbour is the kernel's ARP or IPv6 neighbour entry for a gateway.
type neighbour struct {
	state int              // NUD_NONE if there is no entry
	mac   net.HardwareAddr // nil unless the gateway is resolved
}

// failed reports whether the kernel has given up resolving the gateway.
func (n neighbour) failed() bool { return n.state&netlink.NUD_FAILED != 0 }

// needsRefresh reports whether the kernel would leave the entry unconfirmed unless it is asked to resolve it.
func (n neighbour) needsRefresh() bool {
	return n.state == netlink.NUD_NONE || n.state&(netlink.NUD_STALE|netlink.NUD_FAILED) != 0
}

func (h *host) lookUpNeighbour(hop nextHop) neighbour {
	header := netlink.Ndmsg{Family: uint8(family(hop.gateway)), Index: uint32(hop.ifindex)}
	var found neighbour
	// An error means that there is no entry yet.
	_ = h.socket.request(unix.RTM_GETNEIGH, 0, func(body []byte) {
		if entry, err := netlink.NeighDeserialize(body); err == nil {
			found = neighbour{state: entry.State, mac: entry.HardwareAddr}
		}
	}, &header, nl.NewRtAttr(unix.NDA_DST, hop.gateway.AsSlice()))
	if len(found.mac) != len(h.links[hop.ifindex].mac) || found.state&(netlink.NUD_INCOMPLETE|netlink.NUD_FAILED) != 0 {
		found.mac = nil
	}
	return found
}

// refreshNeighbour asks the kernel to resolve a gateway. Our frames bypass the neighbour table, so they never cause that.
func (h *host) refreshNeighbour(hop nextHop) {
	header := netlink.Ndmsg{Family: uint8(family(hop.gateway)), Index: uint32(hop.ifindex), Flags: netlink.NTF_USE}
	destination := nl.NewRtAttr(unix.NDA_DST, hop.gateway.AsSlice())
	if err := h.socket.request(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_ACK, func([]byte) {}, &header, destination); err != nil {
		h.cfg.Log.Debug("cannot resolve a next hop", "address", hop.gateway, "interface", h.links[hop.ifindex].name, "error", err)
	}
}
