package stitch

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/mspw/mspw/internal/pw"
)

// carrierGrace is how long a port that we held down may take to get its carrier back. If that counted
// as a fault, the far end would hold its own port down, and the two would take turns for ever.
const carrierGrace = 8 * time.Second

// changeFlags are the flags that record our changes to an interface, so that they can be undone.
const changeFlags = bpfPortFlagHELD_DOWN | bpfPortFlagSET_PROMISCUOUS | bpfPortFlagSET_INPUT

// port is how we have configured an interface.
type port struct {
	bpfPort                 // its entry in the port table
	filterChecked bool      // its filter is known to suit its role
	position      position  // where its program runs among other programs
	err           error     // why configuring it failed
	notSilent     string    // why the host may still send into its circuits, as last logged
	released      time.Time // when we last stopped holding it down
}

func readPorts(table *ebpf.Map) (map[int]*port, error) {
	ports := make(map[int]*port)
	var index uint32
	var entry bpfPort
	entries := table.Iterate()
	for entries.Next(&index, &entry) {
		ports[int(index)] = &port{bpfPort: entry}
	}
	if err := entries.Err(); err != nil {
		return nil, fmt.Errorf("read the port table: %w", err)
	}
	return ports, nil
}

// configureLinks gives every interface its role, and publishes the state.
func (h *host) configureLinks() {
	needs := h.circuits.needsByPort()
	var segmenterErr error
	if len(needs) > 0 {
		segmenterErr = h.prepareSegmenter()
	}
	if !h.migrating {
		if err := h.deleteSegmenters(h.segmenter()); err != nil {
			h.cfg.Log.Debug("cannot delete the segmenter of old tables", "error", err)
			h.needsRetry = true
		}
	}
	h.matchPortsToLinks()
	plans := h.planLinks(needs)
	bindErrs := h.bindCircuits(plans)

	for index, l := range h.links {
		p := h.ports[index]
		if h.migrating {
			p.err = h.holdDownOldPort(l, p, plans[index])
			continue
		}
		wasCustomer := p.role() == customerRole
		portErr := h.configurePort(l, p, plans[index])
		borderErr := h.guardBorder(l, p)
		p.err = cmp.Or(portErr, borderErr, p.position.fault())
		if wasCustomer && p.role() != customerRole {
			h.needsRetry = true // a tunnel may have been waiting for this interface
		}
	}
	if in, out := h.segmenterEnds(); in != nil {
		if err := h.ports[out.index].err; err != nil && segmenterErr == nil {
			segmenterErr = fmt.Errorf("%s: %w", out.name, err)
		}
		atomic.StoreUint32(&h.tables.settings.Segmenter, uint32(in.index))
	}

	for index, l := range h.links {
		p := h.ports[index]
		if plans[index].role() == customerRole {
			p.err = cmp.Or(p.err, bindErrs[l.name], segmenterErr)
		}
		if p.err != nil || p.awaitsCarrier(l) {
			h.needsRetry = true
		}
	}
	h.noteSuspects()
	h.publishLinks(plans, needs)
}

// matchPortsToLinks forgets the ports of interfaces that have gone, and adds a port for each new interface.
func (h *host) matchPortsToLinks() {
	for index, p := range h.ports {
		if h.links[index] != nil {
			continue
		}
		if err := h.savePort(index, p, bpfPort{}); err == nil {
			delete(h.ports, index)
		}
	}
	for index := range h.links {
		if h.ports[index] == nil {
			h.ports[index] = &port{filterChecked: true}
		}
	}
}

// bindCircuits connects the circuits to the customer ports, and returns the errors by interface name.
func (h *host) bindCircuits(plans map[int]plan) map[string]error {
	customers := make(map[string]bpfAttachment)
	for index, l := range h.links {
		if plans[index].role() == customerRole {
			customers[l.name] = bpfAttachment{
				Ifindex: uint32(index), Mtu: uint16(min(l.mtu, math.MaxUint16)), Layer3: flagIf[uint8](l.isLayer3(), 1),
			}
		}
	}
	return h.circuits.bind(customers)
}

func (h *host) publishLinks(plans map[int]plan, needs map[string]portNeeds) {
	ports := make(map[string]pw.Port, len(h.links))
	for index, l := range h.links {
		if !l.isSegmenter() {
			fault := cmp.Or(plans[index].refusal, h.ports[index].fault(l))
			ports[l.name] = pw.Port{Fault: fault, MTU: l.mtu, Layer3: l.isLayer3()}
		}
	}
	customers := h.customerStates(plans, needs)
	tunnels := h.tunnelStates()
	h.publish(func(s *State) bool {
		same := maps.Equal(s.Ports, ports) && maps.Equal(s.Customers, customers) &&
			reflect.DeepEqual(s.Tunnels, tunnels) && slices.Equal(s.Addresses, h.addresses)
		s.Ports = ports
		s.Customers = customers
		s.Tunnels = tunnels
		s.Addresses = h.addresses
		return !same
	})
}

// configurePort makes an interface match its plan. Each change is recorded in the port
// table before it is made, so that the next daemon can undo it if this one dies in between.
func (h *host) configurePort(l *link, p *port, want plan) error {
	wanted := h.changesFor(l, want)
	recorded := bpfPortFlag(p.Flags) & changeFlags
	toMake := wanted & l.possibleChanges()
	if want.role() == borderRole {
		// guardBorder turns MPLS input on, once it is known that no other program runs before ours.
		toMake &^= bpfPortFlagSET_INPUT
		want.Flags |= p.Flags & uint8(bpfPortFlagNO_INPUT)
	}
	toUndo := recorded &^ wanted
	// A held port comes up last, when it has the right filter.
	toRelease := toUndo & bpfPortFlagHELD_DOWN

	// MPLS input goes off before the filter changes, and on after it,
	// so that the kernel never switches a packet whose sender is unchecked.
	if err := h.undoChanges(l, toUndo&^toRelease); err != nil {
		return err
	}
	want.Flags |= uint8(recorded&wanted | toMake | toRelease)
	if want.role() != p.role() {
		p.filterChecked = false
	}
	if err := h.savePort(l.index, p, want.bpfPort); err != nil {
		return err
	}
	if !p.filterChecked {
		if err := h.setFilter(l, p, want.role()); err != nil {
			return err
		}
		p.filterChecked = true
	}
	if err := errors.Join(h.makeChanges(l, toMake), h.undoChanges(l, toRelease)); err != nil {
		return err
	}
	if toRelease != 0 {
		p.released = time.Now()
		want.Flags &^= uint8(toRelease)
	}
	return h.savePort(l.index, p, want.bpfPort)
}

// changesFor returns the changes that a plan needs to be in force on an interface.
func (h *host) changesFor(l *link, want plan) bpfPortFlag {
	takesLabels := want.role() == coreRole || want.role() == borderRole
	return flagIf(want.holdDown, bpfPortFlagHELD_DOWN) |
		flagIf(takesLabels && h.cfg.Backend == Kernel && l.index != loopbackIndex, bpfPortFlagSET_INPUT) |
		flagIf(want.role() == customerRole && l.isEthernet(), bpfPortFlagSET_PROMISCUOUS)
}

// possibleChanges returns the changes that are not in force on the interface, whether by us or by the operator.
func (l *link) possibleChanges() bpfPortFlag {
	return flagIf(l.up, bpfPortFlagHELD_DOWN) |
		flagIf(!l.mplsInput, bpfPortFlagSET_INPUT) |
		flagIf(!l.promiscuous, bpfPortFlagSET_PROMISCUOUS)
}

func (h *host) makeChanges(l *link, changes bpfPortFlag) error { return h.setChanges(l, changes, true) }
func (h *host) undoChanges(l *link, changes bpfPortFlag) error {
	return h.setChanges(l, changes, false)
}

func (h *host) setChanges(l *link, changes bpfPortFlag, inForce bool) error {
	if changes&bpfPortFlagSET_INPUT != 0 && h.mpls != nil {
		if err := h.mpls.set(inputSysctl(l.name), int(flagIf[uint8](inForce, 1))); err != nil {
			return err
		}
		l.mplsInput = inForce
	}
	if changes&bpfPortFlagSET_PROMISCUOUS != 0 {
		set := h.netlink.SetPromiscOff
		if inForce {
			set = h.netlink.SetPromiscOn
		}
		if err := set(device(l.index)); err != nil {
			return fmt.Errorf("change promiscuous mode: %w", err)
		}
		l.promiscuous = inForce
	}
	if changes&bpfPortFlagHELD_DOWN != 0 {
		return h.setUp(l, !inForce)
	}
	return nil
}

// savePort writes an interface's entry in the port table. A zero entry is deleted.
func (h *host) savePort(index int, p *port, entry bpfPort) (err error) {
	if entry == p.bpfPort {
		return nil
	}
	table := h.tables.table(bpfMapMspwPorts)
	if entry == (bpfPort{}) {
		err = table.Delete(uint32(index))
	} else {
		err = table.Put(uint32(index), &entry)
	}
	if err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return fmt.Errorf("write the port table: %w", err)
	}
	p.bpfPort = entry
	return nil
}

// awaitsCarrier reports whether we have just brought the port up and it may still get its carrier in time.
func (p *port) awaitsCarrier(l *link) bool {
	return l.up && !l.carrier && time.Since(p.released) < carrierGrace
}

// fault says why the port cannot carry a circuit's frames. That we hold it down is no fault.
func (p *port) fault(l *link) string {
	switch {
	case !l.isEthernet() && !l.isLayer3():
		return fmt.Sprintf("%s is of type %s, neither Ethernet nor tun", l.name, l.media)
	case p.err != nil:
		return fmt.Sprintf("%s: %v", l.name, p.err)
	case p.has(bpfPortFlagHELD_DOWN):
		return ""
	case p.awaitsCarrier(l):
		return ""
	}
	return l.fault()
}
