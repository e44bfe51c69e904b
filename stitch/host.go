package stitch

import (
	"fmt"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/pw"
)

// host keeps the tunnels and the interfaces in step with the kernel.
type host struct {
	*kernel
	cfg        *Config
	tables     *tables
	peers      *peers
	circuits   *circuits
	migration  *migration
	programIDs map[role]ebpf.ProgramID
	publish    func(func(*State) bool)
	rerouted   func() // called when a tunnel's next hop has changed

	// suspects names, by peer, another program that runs before ours on a link of its tunnel. It is read without mu.
	suspects atomic.Pointer[map[pw.RouterID]string]
	// neighbours is what NextHops must know of the tunnels. It is read without mu too.
	neighbours atomic.Pointer[peerNeighbours]
	// checked is the sorted list of CheckPorts, which is written without mu.
	checked atomic.Pointer[[]string]

	mu         sync.Mutex
	links      map[int]*link
	addresses  []netip.Addr
	tunnels    map[pw.RouterID]*tunnel
	pinged     map[ping]*tunnel // the tunnel that each adjacency check belongs to
	ports      map[int]*port
	twins      map[role]twin
	migrating  bool // old tables are forwarding, so the interfaces are left as they are
	needsRetry bool // something failed or is being waited for, so the next tick checks everything
}

// kernel holds our sockets. They all belong to the namespace where they were opened.
type kernel struct {
	netlink *netlink.Handle
	socket  *socket
	packets int   // an AF_PACKET socket that only sends
	mpls    *mpls // nil without AF_MPLS
	tcx     *tcx  // nil without TCX

	announcements int // an AF_PACKET socket whose frames pass the egress filter
	routing       ipRouting
	icmp          *os.File // receives the answers to the adjacency check
}

// openRouting opens the sockets that the tunnels and NextHops need in order to follow the host's IP routing.
func (p *Plane) openRouting() error {
	icmp, vrf, err := openICMP()
	if err != nil {
		return err
	}
	p.interrupt.add(func() { _ = icmp.Close() })
	p.kernel.icmp = icmp
	p.kernel.routing = ipRouting{socket: p.kernel.socket, vrf: vrf}

	own, err := openSocket()
	if err != nil {
		return err
	}
	p.cleanup.add(own.close)
	p.nextHops.routing = ipRouting{socket: own, vrf: vrf}
	p.nextHops.plane = p
	return nil
}

// adopt reads the ports and the tunnels that are in the tables.
func (h *host) adopt() error {
	h.programIDs = make(map[role]ebpf.ProgramID)
	h.twins = make(map[role]twin)
	for r := coreRole; r <= segmenterRole; r++ {
		info, err := h.tables.collection.Programs[programNames[r]].Info()
		if err != nil {
			return fmt.Errorf("identify %s: %w", programNames[r], err)
		}
		h.programIDs[r], _ = info.ID()
	}
	ports, err := readPorts(h.tables.table(bpfMapMspwPorts))
	if err != nil {
		return err
	}
	h.ports = ports
	h.tunnels = make(map[pw.RouterID]*tunnel)
	h.pinged = make(map[ping]*tunnel)
	for peer, slot := range h.peers.slots {
		h.peers.retain(slot)
		h.adoptTunnel(peer, slot)
	}
	return nil
}

func (h *host) readLinks() error {
	links, addresses, err := listLinks(h.netlink, h.mpls)
	if err != nil {
		return err
	}
	h.links = links
	h.addresses = addresses
	h.publishAssigned()
	return nil
}

func (h *host) linkNamed(name string) *link {
	for _, l := range h.links {
		if l.name == name {
			return l
		}
	}
	return nil
}

// update acts on the kernel's notifications.
func (h *host) update(e *events) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if e.tick && h.needsRetry {
		e.links = true
	}
	if e.tick {
		h.pollTCX(e)
		h.pollTunnels(e)
	}
	if !e.links && !e.routes && len(e.neighbours)+len(e.filters)+len(e.tunnels) == 0 {
		return
	}
	if e.links {
		h.needsRetry = false
		if err := h.readLinks(); err != nil {
			h.cfg.Log.Warn("cannot list the interfaces", "error", err)
			h.needsRetry = true
		}
	} else if e.routes {
		// The kernel announces a route's removal just before it removes the route.
		// This request needs the same lock, so it returns only after the removal.
		_, _ = h.netlink.LinkByIndex(loopbackIndex)
	}
	for index, p := range h.ports {
		if e.lost || e.filters[index] {
			p.filterChecked = false
		}
	}
	changed := e.links || len(e.filters) > 0
	for _, t := range h.tunnels {
		if e.links || e.routes || e.tunnels[t.Peer] || t.dependsOn(e.neighbours) {
			tunnelChanged := h.resolve(t)
			changed = changed || tunnelChanged
		}
	}
	if changed {
		h.configureLinks()
	}
}

// pollTunnels repeats the adjacency checks, and adds to a tick the tunnels that must be resolved again.
func (h *host) pollTunnels(e *events) {
	for peer, t := range h.tunnels {
		checksChanged := h.repeatChecks(t)
		// We do not subscribe to IPv6 routes, of which there may be very many.
		followsIPv6Route := t.Via.Is6() && t.Via.Zone() == ""
		if checksChanged || followsIPv6Route {
			e.tunnels = addToSet(e.tunnels, peer)
		}
	}
}

// refresh acts on a change in what the circuits need of their interfaces.
func (h *host) refresh() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.configureLinks()
}

func (h *host) setUp(l *link, up bool) error {
	set := h.netlink.LinkSetDown
	if up {
		set = h.netlink.LinkSetUp
	}
	if err := set(device(l.index)); err != nil {
		return fmt.Errorf("change the state of %s: %w", l.name, err)
	}
	if l.up != up {
		l.carrier = false // The kernel's notification of this change makes us read the carrier again.
	}
	l.up = up
	return nil
}
