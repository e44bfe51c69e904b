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

// carrierGrace is how long a port that we held down may take to come up. Calling that
// a fault would have the far end hold its own port down, and so on for ever.
const carrierGrace = 8 * time.Second

// undoFlags is the record of what we did to an interface.
const undoFlags = uint8(bpfPortFlagHELD_DOWN | bpfPortFlagSET_PROMISCUOUS | bpfPortFlagSET_INPUT)

// plan is what an interface should be.
type plan struct {
	bpfPort
	holdDown bool
	refusal  string // why it cannot have the circuits that name it
}

// settle gives every interface its role, and publishes the state.
func (h *host) settle() {
	demands := h.circuits.demanded()
	var segmenter int
	var noSegmenter error
	if len(demands) > 0 {
		segmenter, noSegmenter = h.readySegmenter()
	}
	for index, p := range h.ports {
		if h.links[index] == nil && h.record(index, p, bpfPort{}) == nil {
			delete(h.ports, index)
		}
	}

	users := h.users()
	plans, bound := make(map[int]plan, len(h.links)), make(map[string]bpfAttachment)
	for index, l := range h.links {
		if h.ports[index] == nil {
			h.ports[index] = &port{checked: true}
		}
		plans[index] = h.plan(l, demands, users[index])
		if role(plans[index].Role) == customer {
			bound[l.name] = bpfAttachment{Ifindex: uint32(index), Mtu: uint16(min(l.mtu, math.MaxUint16)), Layer3: when[uint8](l.layer3(), 1)}
		}
	}
	unbound := h.circuits.bind(bound)
	freed := false
	for index, l := range h.links {
		p := h.ports[index]
		was := role(p.Role)
		p.err = h.carryOut(l, p, plans[index])
		freed = freed || was == customer && role(p.Role) != customer
	}
	if out := h.named(segmenterOut); segmenter != 0 && out != nil {
		noSegmenter = h.ports[out.index].err
		atomic.StoreUint32(&h.tables.settings.Segmenter, uint32(segmenter))
	}

	ports := make(map[string]pw.Port, len(h.links))
	for index, l := range h.links {
		p := h.ports[index]
		if role(plans[index].Role) == customer {
			p.err = cmp.Or(p.err, unbound[l.name], noSegmenter)
		}
		// A tunnel may have been waiting for a port that has lost its circuits.
		h.unsettled = h.unsettled || p.err != nil || freed
		if !l.segmenter() {
			ports[l.name] = pw.Port{Fault: cmp.Or(plans[index].refusal, h.portFault(l, p)), MTU: l.mtu, Layer3: l.layer3()}
		}
	}
	tunnels := h.tunnelStates()
	h.publish(func(s *State) bool {
		same := maps.Equal(s.Ports, ports) && reflect.DeepEqual(s.Tunnels, tunnels) && slices.Equal(s.Addresses, h.addresses)
		s.Ports, s.Tunnels, s.Addresses = ports, tunnels, h.addresses
		return !same
	})
}

// users returns the tunnels that may leave by each interface, in order.
func (h *host) users() map[int][]*tunnel {
	users := make(map[int][]*tunnel)
	for _, peer := range slices.Sorted(maps.Keys(h.tunnels)) {
		t := h.tunnels[peer]
		for _, index := range t.links {
			users[index] = append(users[index], t)
		}
	}
	return users
}

// plan decides whose labelled packets an interface may bring (RFC 8077 §9.1).
func (h *host) plan(l *link, demands map[string]demand, users []*tunnel) (want plan) {
	p := h.ports[l.index]
	if l.segmenter() {
		want.Role = uint8(when(l.name == segmenterOut, segmenting))
		return want
	}
	if d, ok := demands[l.name]; ok && (l.ethernet() || l.layer3()) {
		// A mistyped pseudowire must not cut the machine off.
		if len(users) == 0 || role(p.Role) == customer {
			return h.planCustomer(l, d)
		}
		want.refusal = fmt.Sprintf("%s carries the tunnel to %s", l.name, users[0].Peer)
	}
	// Paths need not be symmetric, so a link that a tunnel has left keeps its role.
	if last := h.tunnels[pw.RouterID(p.Peer)]; len(users) == 0 && last != nil {
		users = []*tunnel{last}
	}
	if len(users) > 0 {
		want.Peer = uint32(users[0].Peer)
	}
	operatorsInput := l.input && !p.has(bpfPortFlagSET_INPUT)
	switch {
	case slices.ContainsFunc(users, func(t *tunnel) bool { return t.External }):
		want.Role, want.Flags = uint8(border), uint8(when(operatorsInput, bpfPortFlagPASS_LABELS))
		if len(users) == 1 {
			want.Owner = users[0].slot
		}
	case len(users) > 0, l.index == loopbackIndex, // whose filter keeps the tables alive
		l.ethernet() && (operatorsInput || slices.Contains(h.cfg.CoreInterfaces, l.name)):
		want.Role = uint8(core)
	}
	return want
}

func (h *host) planCustomer(l *link, d demand) (want plan) {
	want.Role = uint8(customer)
	if !d.wholePort {
		want.Flags = uint8(when(l.addressed || l.enslaved, bpfPortFlagPASS_UNTAGGED) | when(l.trunk || l.enslaved, bpfPortFlagPASS_TAGGED))
	}
	// A port that the host uses too may be its way to the rest of the cluster.
	want.holdDown = want.Flags == 0 && (d.holdDown || atomic.LoadUint32(&h.tables.settings.Standby) != 0)
	return want
}

// carryOut changes an interface. What must be undone is recorded before it is done, in case we die between.
func (h *host) carryOut(l *link, p *port, want plan) error {
	r := role(want.Role)
	needsInput := h.cfg.Backend == Kernel && (r == core || r == border) && l.index != loopbackIndex
	needsPromiscuous := r == customer && l.ethernet()
	needed := when(want.holdDown, bpfPortFlagHELD_DOWN) | when(needsInput, bpfPortFlagSET_INPUT) |
		when(needsPromiscuous, bpfPortFlagSET_PROMISCUOUS)
	todo := needed & (when(l.up, bpfPortFlagHELD_DOWN) | when(!l.input, bpfPortFlagSET_INPUT) |
		when(!l.promiscuous, bpfPortFlagSET_PROMISCUOUS))
	done := bpfPortFlag(p.Flags & undoFlags)

	// The kernel stops switching a link's packets before their guard goes, and starts after it has come.
	if err := h.alter(l, done&^needed&^bpfPortFlagHELD_DOWN, false); err != nil {
		return err
	}
	release := done &^ needed & bpfPortFlagHELD_DOWN
	want.Flags |= uint8(done&needed | todo | release)
	p.checked = p.checked && want.Role == p.Role
	if err := h.record(l.index, p, want.bpfPort); err != nil {
		return err
	}
	if !p.checked {
		var err error
		if r == noRole {
			err = detach(h.netlink, l.index)
		} else {
			err = h.attach(l.index, r)
		}
		if err != nil {
			return err
		}
		p.checked = true
	}
	if err := errors.Join(h.alter(l, todo, true), h.alter(l, release, false)); err != nil {
		return err
	}
	if release != 0 {
		p.released = time.Now()
		want.Flags &^= uint8(release)
	}
	return h.record(l.index, p, want.bpfPort)
}

// alter does to an interface what the flags say, or undoes it.
func (h *host) alter(l *link, flags bpfPortFlag, do bool) error {
	if flags&bpfPortFlagSET_INPUT != 0 && h.mpls != nil {
		if err := h.mpls.set(inputSysctl(l.name), int(when[uint8](do, 1))); err != nil {
			return err
		}
		l.input = do
	}
	if flags&bpfPortFlagSET_PROMISCUOUS != 0 {
		set := h.netlink.SetPromiscOff
		if do {
			set = h.netlink.SetPromiscOn
		}
		if err := set(device(l.index)); err != nil {
			return fmt.Errorf("change promiscuous mode: %w", err)
		}
		l.promiscuous = do
	}
	if flags&bpfPortFlagHELD_DOWN != 0 {
		return h.setUp(l, !do)
	}
	return nil
}

func (h *host) record(index int, p *port, record bpfPort) (err error) {
	if record == p.bpfPort {
		return nil
	}
	if table := h.tables.table(bpfMapMspwPorts); record == (bpfPort{}) {
		err = table.Delete(uint32(index))
	} else {
		err = table.Put(uint32(index), &record)
	}
	if err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		return fmt.Errorf("write the port table: %w", err)
	}
	p.bpfPort = record
	return nil
}

func (h *host) portFault(l *link, p *port) string {
	switch {
	case !l.ethernet() && !l.layer3():
		return fmt.Sprintf("%s is of type %s, neither Ethernet nor tun", l.name, l.media)
	case p.err != nil:
		return fmt.Sprintf("%s: %v", l.name, p.err)
	case p.has(bpfPortFlagHELD_DOWN):
		return ""
	case l.up && !l.carrier && time.Since(p.released) < carrierGrace:
		h.unsettled = true
		return ""
	}
	return l.fault()
}

func (l *link) fault() string {
	switch {
	case !l.up:
		return l.name + " is administratively down"
	case !l.carrier:
		return l.name + " has no carrier"
	}
	return ""
}
