package stitch

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"github.com/mspw/mspw/internal/pw"
)

const maxVLAN = 4094

// circuits keeps the circuit table. Its lock is held for one entry at a time,
// so that a fail-over never waits for a large batch.
type circuits struct {
	table    []bpfCircuit
	attached *ebpf.Map // from ifindex and VLAN to slot
	peers    *peers
	macs     *macs
	// needsVersion grows whenever the circuits need something else of their interfaces.
	needsVersion atomic.Uint64

	mu          sync.Mutex
	slots       []*circuit
	used        int
	lastSlot    uint32 // slots are given out in rotation, so that a packet in flight does not meet a reused one
	ports       map[string]*customerPort
	maybeUnused []*circuit // the circuits that freeUnused must check
}

// circuit is a slot of the table. It stays allocated while a Circuit or an End refers to its attachment.
type circuit struct {
	pw.Attachment
	slot          uint32
	entry         *bpfCircuit
	port          *customerPort
	ends          int     // how many Ends deliver to it
	sequencedPath bpfPath // the last path that was set; another one restarts the sequence numbers
}

// customerPort is the circuits on one interface.
type customerPort struct {
	link      bpfAttachment
	circuits  map[pw.VLAN]*circuit
	holdDowns int // how many of the circuits ask for HoldDown
}

// portNeeds is what the circuits on an interface need of it.
type portNeeds struct{ wholePort, holdDown bool }

func adoptCircuits(t *tables, peers *peers, macs *macs) (*circuits, error) {
	c := &circuits{
		table: t.circuits, attached: t.table(bpfMapMspwAttached), peers: peers, macs: macs,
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
		ac := c.register(entry.attachment(), uint32(slot))
		ac.sequencedPath = entry.Path
		if entry.Path.To != 0 {
			peers.retain(entry.Path.To)
		}
		if entry.Path.has(bpfFlagHOLD_DOWN) {
			ac.port.holdDowns++
		}
		if entry.Attachment.Ifindex != 0 {
			ac.port.link = entry.Attachment
		}
		c.maybeUnused = append(c.maybeUnused, ac)
	}
	// The last daemon may have died with only some of a port's circuits connected.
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

// register notes that a slot of the table holds an attachment circuit.
func (c *circuits) register(at pw.Attachment, slot uint32) *circuit {
	port := c.ports[at.Interface]
	if port == nil {
		port = &customerPort{circuits: make(map[pw.VLAN]*circuit)}
		c.ports[at.Interface] = port
	}
	before := port.needs()
	ac := &circuit{Attachment: at, slot: slot, entry: &c.table[slot], port: port}
	port.circuits[at.VLAN] = ac
	c.slots[slot] = ac
	c.lastSlot = slot
	c.used++
	if port.link.Ifindex == 0 || port.needs() != before {
		c.needsVersion.Add(1)
	}
	return ac
}

func (c *circuits) findOrAdd(at pw.Attachment) (*circuit, error) {
	if ac := c.find(at); ac != nil {
		return ac, nil
	}
	entry, err := newCircuitEntry(at)
	if err != nil {
		return nil, err
	}
	if c.used == len(c.slots) {
		return nil, fmt.Errorf("no room for %s: the data plane holds %d attachment circuits", at, c.used)
	}
	slot := (c.lastSlot + 1) % uint32(len(c.slots))
	for c.slots[slot] != nil {
		slot = (slot + 1) % uint32(len(c.slots))
	}
	c.table[slot] = entry
	ac := c.register(at, slot)
	c.maybeUnused = append(c.maybeUnused, ac)
	if err := c.connect(ac, ac.port.link); err != nil {
		c.needsVersion.Add(1) // bind tries again, and reports the cause
	}
	return ac, nil
}

// connect makes a circuit use an interface. A zero link disconnects it.
func (c *circuits) connect(ac *circuit, link bpfAttachment) error {
	old := load(&ac.entry.Attachment)
	if old.Ifindex != link.Ifindex && old.Ifindex != 0 {
		err := c.attached.Delete(ac.entry.key(old.Ifindex))
		if err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return fmt.Errorf("detach %s: %w", ac.Attachment, err)
		}
	}
	store(&ac.entry.Attachment, link)
	if link.Ifindex == 0 {
		return nil
	}
	if err := c.attached.Put(ac.entry.key(link.Ifindex), &ac.slot); err != nil {
		store(&ac.entry.Attachment, bpfAttachment{})
		return fmt.Errorf("attach %s: %w", ac.Attachment, err)
	}
	return nil
}

func (c *circuits) set(want *pw.Circuit) error {
	path := bpfPath{Value: uint32(bpfFlagCIRCUIT | flagIf(want.HoldDown, bpfFlagHOLD_DOWN))}
	if want.Out != 0 {
		flags, err := encapsulationFlags(want.Encapsulation)
		err = errors.Join(err, checkLabel(want.Out))
		if err != nil {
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
	if path.out() != 0 && (path.out() != ac.sequencedPath.out() || path.To != ac.sequencedPath.To) {
		ac.sequencedPath = path
		atomic.StoreUint64(&ac.entry.SentSequence, 0) // RFC 4385 §4.1
	}
	c.setPath(ac, path)
	return nil
}

func (c *circuits) setPath(ac *circuit, path bpfPath) {
	old := load(&ac.entry.Path)
	store(&ac.entry.Path, path)
	c.peers.release(old.To)
	// The same batch may give the slot to another customer's circuit, so this cannot wait until the slot is freed.
	if old.has(bpfFlagCIRCUIT) && !path.has(bpfFlagCIRCUIT) {
		c.macs.invalidate(ac.slot)
	}
	if hold := path.has(bpfFlagHOLD_DOWN); hold != old.has(bpfFlagHOLD_DOWN) {
		before := ac.port.needs()
		if hold {
			ac.port.holdDowns++
		} else {
			ac.port.holdDowns--
		}
		if ac.port.needs() != before {
			c.needsVersion.Add(1)
		}
	}
}

func (c *circuits) detach(at pw.Attachment) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ac := c.find(at); ac != nil {
		c.setPath(ac, bpfPath{})
		c.maybeUnused = append(c.maybeUnused, ac)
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
			c.setPath(ac, bpfPath{})
			c.maybeUnused = append(c.maybeUnused, ac)
		}
	}
}

// addEnd returns the slot of an End's circuit, which stays allocated until removeEnd.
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
	c.maybeUnused = append(c.maybeUnused, ac)
}

// freeUnused frees the slots that nothing refers to. It runs at the end of a batch,
// so that a circuit which one batch removes and adds again keeps its counters.
func (c *circuits) freeUnused() (err error) {
	c.mu.Lock()
	maybeUnused := c.maybeUnused
	c.maybeUnused = nil
	c.mu.Unlock()
	for _, ac := range maybeUnused {
		err = errors.Join(err, c.free(ac))
	}
	return err
}

func (c *circuits) free(ac *circuit) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.slots[ac.slot] != ac || ac.ends > 0 || load(&ac.entry.Path).has(bpfFlagCIRCUIT) {
		return nil
	}
	if err := c.connect(ac, bpfAttachment{}); err != nil {
		c.maybeUnused = append(c.maybeUnused, ac)
		return err
	}
	before := ac.port.needs()
	c.macs.invalidate(ac.slot)
	clear(ac.entry.Name[:])
	c.slots[ac.slot] = nil
	c.used--
	delete(ac.port.circuits, ac.VLAN)
	if len(ac.port.circuits) == 0 {
		delete(c.ports, ac.Interface)
	}
	if len(ac.port.circuits) == 0 || ac.port.needs() != before {
		c.needsVersion.Add(1)
	}
	return nil
}

// needs asks to hold the port down only if all its circuits do.
func (p *customerPort) needs() portNeeds {
	return portNeeds{wholePort: p.circuits[0] != nil, holdDown: p.holdDowns > 0 && p.holdDowns == len(p.circuits)}
}

func (c *circuits) needsByPort() map[string]portNeeds {
	c.mu.Lock()
	defer c.mu.Unlock()
	needs := make(map[string]portNeeds, len(c.ports))
	for name, port := range c.ports {
		needs[name] = port.needs()
	}
	return needs
}

// bind connects the circuits to their interfaces. Both links and the returned errors are by interface name.
func (c *circuits) bind(links map[string]bpfAttachment) map[string]error {
	c.mu.Lock()
	defer c.mu.Unlock()
	failed := make(map[string]error)
	connectPort := func(name string, port *customerPort, link bpfAttachment) {
		port.link = link
		for _, ac := range port.circuits {
			if load(&ac.entry.Attachment) != link {
				if err := c.connect(ac, link); err != nil {
					failed[name] = err
				}
			}
		}
	}
	// Disconnect first and connect afterwards, since two interfaces may have exchanged their names.
	for name, port := range c.ports {
		if port.link.Ifindex != links[name].Ifindex {
			connectPort(name, port, bpfAttachment{})
		}
	}
	for name, port := range c.ports {
		connectPort(name, port, links[name])
	}
	return failed
}

// list reads the circuits back from the table.
func (c *circuits) list() (list []pw.Circuit) {
	for _, ac := range c.slots {
		if ac == nil || !ac.entry.Path.has(bpfFlagCIRCUIT) {
			continue
		}
		path := ac.entry.Path
		list = append(list, path.circuit(ac.Attachment, c.peers.at(path.To)))
	}
	return list
}

// withEntry calls f with a circuit's table entry, if there is such a circuit.
func (c *circuits) withEntry(at pw.Attachment, f func(*bpfCircuit)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if ac := c.find(at); ac != nil {
		f(ac.entry)
	}
}

// eachOnPort calls f for each circuit on an interface.
func (c *circuits) eachOnPort(name string, f func(*circuit)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if port := c.ports[name]; port != nil {
		for _, ac := range port.circuits {
			f(ac)
		}
	}
}

// readCounters copies a circuit's counters.
func (c *circuits) readCounters(at pw.Attachment, to *bpfCircuit) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	ac := c.find(at)
	if ac == nil {
		return fmt.Errorf("%s is not an attachment circuit", at)
	}
	to.Sent = ac.entry.Sent.load()
	to.Received = ac.entry.Received.load()
	to.Fragments = atomic.LoadUint64(&ac.entry.Fragments)
	return nil
}

func (t *bpfTraffic) load() bpfTraffic {
	return bpfTraffic{Packets: atomic.LoadUint64(&t.Packets), Bytes: atomic.LoadUint64(&t.Bytes), Drops: atomic.LoadUint64(&t.Drops)}
}
