package stitch

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

const maxVLAN = 4094

// circuits keeps the circuit table. Its lock is held for one entry at a time,
// so that a fail-over never waits for a large batch.
type circuits struct {
	table    []bpfCircuit
	attached *ebpf.Map // from ifindex and VLAN to slot
	peers    *peers
	// demands counts the changes to what the circuits need of their interfaces.
	demands atomic.Uint64

	mu    sync.Mutex
	slots []*circuit
	used  int
	last  uint32 // slots are given in turn, so a freed one rests
	ports map[string]*customerPort
	idle  []*circuit // may have lost their last user
}

// circuit is a slot, which lasts while a Circuit or an End names its attachment.
type circuit struct {
	pw.Attachment
	slot     uint32
	entry    *bpfCircuit
	port     *customerPort
	ends     int
	numbered bpfPath // the path that the sequence numbers count on
}

// customerPort is the circuits on one interface.
type customerPort struct {
	link     bpfAttachment
	circuits map[pw.VLAN]*circuit
	held     int // how many ask for HoldDown
}

// demand is what circuits need of an interface.
type demand struct{ wholePort, holdDown bool }

func adoptCircuits(t *tables, peers *peers) (*circuits, error) {
	c := &circuits{
		table: t.circuits, attached: t.table(bpfMapMspwAttached), peers: peers,
		slots: make([]*circuit, len(t.circuits)), ports: make(map[string]*customerPort),
	}
	if !t.adopted {
		return c, nil
	}
	for slot := range c.table {
		entry := &c.table[slot]
		if entry.Name[0] == 0 {
			continue
		}
		ac := c.enter(pw.Attachment{Interface: unix.ByteSliceToString(entry.Name[:]), VLAN: pw.VLAN(entry.Vlan)}, uint32(slot))
		ac.numbered = entry.Path
		if entry.Path.To != 0 {
			peers.retain(entry.Path.To)
		}
		if entry.Path.is(bpfFlagHOLD_DOWN) {
			ac.port.held++
		}
		if entry.Attachment.Ifindex != 0 {
			ac.port.link = entry.Attachment
		}
		c.idle = append(c.idle, ac)
	}
	// The last daemon may have died half-way through a port.
	for _, port := range c.ports {
		for _, ac := range port.circuits {
			if err := c.connect(ac, port.link); err != nil {
				return nil, err
			}
		}
	}
	return c, nil
}

func (c *circuits) find(at pw.Attachment) *circuit {
	if port := c.ports[at.Interface]; port != nil {
		return port.circuits[at.VLAN]
	}
	return nil
}

func (c *circuits) enter(at pw.Attachment, slot uint32) *circuit {
	port := c.ports[at.Interface]
	if port == nil {
		port = &customerPort{circuits: make(map[pw.VLAN]*circuit)}
		c.ports[at.Interface] = port
	}
	before := port.demand()
	ac := &circuit{Attachment: at, slot: slot, entry: &c.table[slot], port: port}
	port.circuits[at.VLAN], c.slots[slot], c.last = ac, ac, slot
	c.used++
	if port.link.Ifindex == 0 || port.demand() != before {
		c.demands.Add(1)
	}
	return ac
}

func (c *circuits) findOrAdd(at pw.Attachment) (*circuit, error) {
	if ac := c.find(at); ac != nil {
		return ac, nil
	}
	switch {
	case at.Interface == "" || len(at.Interface) >= unix.IFNAMSIZ:
		return nil, fmt.Errorf("%q is not an interface name", at.Interface)
	case at.VLAN > maxVLAN:
		return nil, fmt.Errorf("VLAN %d is not in 1-%d", at.VLAN, maxVLAN)
	case c.used == len(c.slots):
		return nil, fmt.Errorf("no room for %s: the data plane holds %d attachment circuits", at, c.used)
	}
	slot := (c.last + 1) % uint32(len(c.slots))
	for c.slots[slot] != nil {
		slot = (slot + 1) % uint32(len(c.slots))
	}
	entry := bpfCircuit{Vlan: uint16(at.VLAN)}
	copy(entry.Name[:], at.Interface)
	c.table[slot] = entry
	ac := c.enter(at, slot)
	c.idle = append(c.idle, ac)
	if c.connect(ac, ac.port.link) != nil {
		c.demands.Add(1) // bind tries again, and reports the cause
	}
	return ac, nil
}

// connect ties a circuit to an interface, or to none.
func (c *circuits) connect(ac *circuit, link bpfAttachment) error {
	old := load(&ac.entry.Attachment)
	if old.Ifindex != link.Ifindex && old.Ifindex != 0 {
		err := c.attached.Delete(&bpfCircuitKey{Ifindex: old.Ifindex, Vlan: uint32(ac.VLAN)})
		if err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return fmt.Errorf("detach %s: %w", ac.Attachment, err)
		}
	}
	store(&ac.entry.Attachment, link)
	if link.Ifindex == 0 {
		return nil
	}
	if err := c.attached.Put(&bpfCircuitKey{Ifindex: link.Ifindex, Vlan: uint32(ac.VLAN)}, &ac.slot); err != nil {
		store(&ac.entry.Attachment, bpfAttachment{})
		return fmt.Errorf("attach %s: %w", ac.Attachment, err)
	}
	return nil
}

func (c *circuits) set(want *pw.Circuit) error {
	path := bpfPath{Value: uint32(bpfFlagCIRCUIT | when(want.HoldDown, bpfFlagHOLD_DOWN))}
	if want.Out != 0 {
		flags, err := encapsulationFlags(want.Encapsulation)
		if err = errors.Join(err, checkLabel(want.Out)); err != nil {
			return err
		}
		if want.RequestedVLAN > maxVLAN {
			return fmt.Errorf("requested VLAN %d is not in 1-%d", want.RequestedVLAN, maxVLAN)
		}
		if path.To, err = c.peers.acquire(want.To); err != nil {
			return err
		}
		path.Value |= pack(want.Out, flags)
		path.Vlan = uint16(want.RequestedVLAN)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	ac, err := c.findOrAdd(want.Attachment)
	if err != nil {
		c.peers.release(path.To)
		return err
	}
	if path.out() != 0 && (path.out() != ac.numbered.out() || path.To != ac.numbered.To) {
		ac.numbered = path
		atomic.StoreUint64(&ac.entry.SentSequence, 0) // RFC 4385 §4.1
	}
	c.steer(ac, path)
	return nil
}

func (c *circuits) steer(ac *circuit, path bpfPath) {
	old := load(&ac.entry.Path)
	store(&ac.entry.Path, path)
	c.peers.release(old.To)
	if hold := path.is(bpfFlagHOLD_DOWN); hold != old.is(bpfFlagHOLD_DOWN) {
		before := ac.port.demand()
		if hold {
			ac.port.held++
		} else {
			ac.port.held--
		}
		if ac.port.demand() != before {
			c.demands.Add(1)
		}
	}
}

func (c *circuits) detach(at pw.Attachment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ac := c.find(at); ac != nil {
		c.steer(ac, bpfPath{})
		c.idle = append(c.idle, ac)
	}
}

// keepOnly detaches every other circuit.
func (c *circuits) keepOnly(wanted []pw.Circuit) {
	c.mu.Lock()
	defer c.mu.Unlock()
	keep := make([]bool, len(c.slots))
	for i := range wanted {
		if ac := c.find(wanted[i].Attachment); ac != nil {
			keep[ac.slot] = true
		}
	}
	for slot, ac := range c.slots {
		if ac != nil && !keep[slot] {
			c.steer(ac, bpfPath{})
			c.idle = append(c.idle, ac)
		}
	}
}

// addEnd returns the slot for an End to point at, until removeEnd.
func (c *circuits) addEnd(at pw.Attachment) (uint32, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ac, err := c.findOrAdd(at)
	if err != nil {
		return 0, err
	}
	ac.ends++
	return ac.slot, nil
}

// adoptEnd counts an End that an earlier run left.
func (c *circuits) adoptEnd(slot uint32) { c.slots[slot].ends++ }

func (c *circuits) removeEnd(slot uint32, label pw.Label) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ac := c.slots[slot]
	atomic.CompareAndSwapUint32(&ac.entry.SequenceLabel, uint32(label), 0)
	ac.ends--
	c.idle = append(c.idle, ac)
}

// sweep frees the slots that nothing uses. It ends a batch, so that a circuit
// that is removed and added within one keeps its counters.
func (c *circuits) sweep() (err error) {
	c.mu.Lock()
	idle := c.idle
	c.idle = nil
	c.mu.Unlock()
	for _, ac := range idle {
		err = errors.Join(err, c.free(ac))
	}
	return err
}

func (c *circuits) free(ac *circuit) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.slots[ac.slot] != ac || ac.ends > 0 || load(&ac.entry.Path).is(bpfFlagCIRCUIT) {
		return nil
	}
	if err := c.connect(ac, bpfAttachment{}); err != nil {
		c.idle = append(c.idle, ac)
		return err
	}
	before := ac.port.demand()
	clear(ac.entry.Name[:])
	c.slots[ac.slot] = nil
	c.used--
	delete(ac.port.circuits, ac.VLAN)
	if len(ac.port.circuits) == 0 {
		delete(c.ports, ac.Interface)
	}
	if len(ac.port.circuits) == 0 || ac.port.demand() != before {
		c.demands.Add(1)
	}
	return nil
}

// demand holds the port down only if all its circuits ask for that.
func (p *customerPort) demand() demand {
	return demand{wholePort: p.circuits[0] != nil, holdDown: p.held > 0 && p.held == len(p.circuits)}
}

func (c *circuits) demanded() map[string]demand {
	c.mu.Lock()
	defer c.mu.Unlock()
	demands := make(map[string]demand, len(c.ports))
	for name, port := range c.ports {
		demands[name] = port.demand()
	}
	return demands
}

// bind ties the circuits to their interfaces, given by name, and returns the failures.
func (c *circuits) bind(links map[string]bpfAttachment) map[string]error {
	c.mu.Lock()
	defer c.mu.Unlock()
	failed := make(map[string]error)
	tie := func(name string, port *customerPort, link bpfAttachment) {
		port.link = link
		for _, ac := range port.circuits {
			if load(&ac.entry.Attachment) != link {
				if err := c.connect(ac, link); err != nil {
					failed[name] = err
				}
			}
		}
	}
	// All let go first, since two interfaces may have traded names.
	for name, port := range c.ports {
		if port.link.Ifindex != links[name].Ifindex {
			tie(name, port, bpfAttachment{})
		}
	}
	for name, port := range c.ports {
		tie(name, port, links[name])
	}
	return failed
}

// list reads the circuits back from the table.
func (c *circuits) list() (list []pw.Circuit) {
	for _, ac := range c.slots {
		if ac == nil || !ac.entry.Path.is(bpfFlagCIRCUIT) {
			continue
		}
		path := ac.entry.Path
		found := pw.Circuit{Attachment: ac.Attachment, HoldDown: path.is(bpfFlagHOLD_DOWN)}
		if path.out() != 0 {
			found.Out, found.To, found.RequestedVLAN = path.out(), pw.RouterID(c.peers.table[path.To].Peer), pw.VLAN(path.Vlan)
			found.Encapsulation = path.encapsulation()
		}
		list = append(list, found)
	}
	return list
}

func (c *circuits) counters(at pw.Attachment) (pw.Counters, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ac := c.find(at)
	if ac == nil {
		return pw.Counters{}, fmt.Errorf("%s is not an attachment circuit", at)
	}
	var n pw.Counters
	n.SentPackets, n.SentBytes, n.SentDrops = ac.entry.Sent.read()
	n.ReceivedPackets, n.ReceivedBytes, n.ReceivedDrops = ac.entry.Received.read()
	return n, nil
}

func (t *bpfTraffic) read() (packets, bytes, drops uint64) {
	return atomic.LoadUint64(&t.Packets), atomic.LoadUint64(&t.Bytes), atomic.LoadUint64(&t.Drops)
}
