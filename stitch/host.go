package stitch

import (
	"fmt"
	"net/netip"
	"sync"
	"time"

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
	programIDs map[role]ebpf.ProgramID
	publish    func(func(*State) bool)
	rerouted   func() // a next hop has changed

	mu        sync.Mutex
	links     map[int]*link
	addresses []netip.Addr
	tunnels   map[pw.RouterID]*tunnel
	ports     map[int]*port
	unsettled bool // something failed or is being waited for, so the next tick looks again
}

// port is what we have done to an interface.
type port struct {
	bpfPort            // as the kernel has it
	checked  bool      // its filter was seen to be right
	err      error     // why it is not as it should be
	released time.Time // when we last stopped holding it down
}

func (p *port) has(flag bpfPortFlag) bool { return bpfPortFlag(p.Flags)&flag != 0 }

// kernel is our sockets, which all belong to the namespace where they were opened.
type kernel struct {
	netlink *netlink.Handle
	socket  *socket
	packets int   // an AF_PACKET socket that only sends
	mpls    *mpls // nil without AF_MPLS
}

func (h *host) adopt() error {
	h.programIDs = make(map[role]ebpf.ProgramID)
	for r := core; r <= segmenting; r++ {
		info, err := h.tables.collection.Programs[programNames[r]].Info()
		if err != nil {
			return fmt.Errorf("identify %s: %w", programNames[r], err)
		}
		h.programIDs[r], _ = info.ID()
	}
	records, err := portRecords(h.tables.table(bpfMapMspwPorts))
	if err != nil {
		return err
	}
	h.ports = records
	h.tunnels = make(map[pw.RouterID]*tunnel)
	for peer, slot := range h.peers.slots {
		h.peers.retain(slot)
		h.tunnels[peer] = h.adoptTunnel(peer, slot)
	}
	return nil
}

func portRecords(table *ebpf.Map) (map[int]*port, error) {
	ports := make(map[int]*port)
	var index uint32
	var record bpfPort
	entries := table.Iterate()
	for entries.Next(&index, &record) {
		ports[int(index)] = &port{bpfPort: record}
	}
	if err := entries.Err(); err != nil {
		return nil, fmt.Errorf("read the port table: %w", err)
	}
	return ports, nil
}

func (h *host) relist() error {
	links, addresses, err := listLinks(h.netlink, h.mpls)
	if err == nil {
		h.links, h.addresses = links, addresses
	}
	return err
}

// update acts on what has happened in the kernel.
func (h *host) update(e *events) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if e.tick && h.unsettled {
		e.links = true
	}
	if !e.links && !e.routes && len(e.neighbours)+len(e.filters) == 0 {
		return
	}
	if e.links {
		h.unsettled = false
		if err := h.relist(); err != nil {
			h.cfg.Log.Warn("cannot follow the interfaces", "error", err)
			h.unsettled = true
		}
	} else if e.routes {
		// The kernel announces a route's removal just before making it. This waits for its lock.
		_, _ = h.netlink.LinkByIndex(loopbackIndex)
	}
	for index, p := range h.ports {
		p.checked = p.checked && !e.lost && !e.filters[index]
	}
	changed := e.links || len(e.filters) > 0
	for _, t := range h.tunnels {
		if e.links || e.routes || e.neighbours[t.gateway] {
			changed = h.resolve(t) || changed
		}
	}
	if changed {
		h.settle()
	}
}

// refresh acts on a change in what the circuits need.
func (h *host) refresh() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.settle()
}

func (h *host) setUp(l *link, up bool) error {
	set := h.netlink.LinkSetDown
	if up {
		set = h.netlink.LinkSetUp
	}
	if err := set(device(l.index)); err != nil {
		return fmt.Errorf("change the state of %s: %w", l.name, err)
	}
	l.up = up
	return nil
}
