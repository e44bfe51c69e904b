package stitch

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// vlanMask is the VLAN ID's bits in a tag.
const vlanMask = 0xfff

// RemoteMAC is the address of a host at the far end of a circuit's pseudowire.
type RemoteMAC struct {
	Interface string
	// TPID and VLAN are the outermost tag with which the host's frames leave the interface.
	// Both are zero if the frames have no tag, or one that gives only a priority.
	TPID uint16
	VLAN pw.VLAN
	MAC  [6]byte
}

// LearnMACs turns the learning of the far sites' addresses on or off. After Open it is off.
// Either way, an address is forgotten when it has not been seen or added for an hour, and when its circuit goes.
func (p *Plane) LearnMACs(on bool) {
	if !p.lockOpen() {
		return
	}
	defer p.unlockOpen()
	p.macs.setLearning(on)
}

// MACChanges returns a counter that grows whenever the result of RemoteMACs changes. It makes no system call.
func (p *Plane) MACChanges() uint64 {
	if !p.lockOpen() {
		return 0
	}
	defer p.unlockOpen()
	return p.macs.changes()
}

// RemoteMACs returns the known addresses, in no particular order.
func (p *Plane) RemoteMACs() ([]RemoteMAC, error) {
	if !p.lockOpen() {
		return nil, errClosed
	}
	defer p.unlockOpen()
	entries, err := p.macs.list()
	if err != nil {
		return nil, err
	}
	addresses := make([]RemoteMAC, 0, len(entries))
	for _, e := range entries {
		if name, _, ok := p.circuits.portOf(e.bpfMacKey); ok {
			addresses = append(addresses, RemoteMAC{Interface: name, TPID: e.Tpid, VLAN: pw.VLAN(e.Vlan), MAC: e.Mac})
		}
	}
	return addresses, nil
}

// AddRemoteMACs treats addresses as if they had just been seen, even while learning is off. It ignores
// those that belong to no circuit here, those that no frame could have taught us, and those past the limits.
func (p *Plane) AddRemoteMACs(addresses []RemoteMAC) error {
	if !p.lockOpen() {
		return errClosed
	}
	defer p.unlockOpen()
	minute := currentMinute()
	for _, address := range addresses {
		key, ok := p.circuits.keyOf(address)
		if !ok || !address.isLearnable() {
			continue
		}
		if err := p.macs.add(key, minute); err != nil {
			return fmt.Errorf("add a MAC address of %s: %w", address.Interface, err)
		}
	}
	return nil
}

// ForgetRemoteMACs forgets every address.
func (p *Plane) ForgetRemoteMACs() error {
	if !p.lockOpen() {
		return errClosed
	}
	defer p.unlockOpen()
	return p.macs.deleteWhere(func(macEntry) bool { return true })
}

// isLearnable reports whether the address is a single host's, under no tag or a tag of a VLAN.
func (a RemoteMAC) isLearnable() bool {
	isHost := a.MAC[0]&1 == 0 && a.MAC != [6]byte{}
	untagged := a.TPID == 0 && a.VLAN == 0
	knownTPID := a.TPID == unix.ETH_P_8021Q || a.TPID == unix.ETH_P_8021AD
	inVLAN := knownTPID && a.VLAN != 0 && a.VLAN <= vlanMask
	return isHost && (untagged || inVLAN)
}

// keyOf returns an address's key, if it belongs to an Ethernet circuit. It chooses the circuit as the customer program does.
func (c *circuits) keyOf(a RemoteMAC) (_ bpfMacKey, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ac := c.find(pw.Attachment{Interface: a.Interface, VLAN: a.VLAN})
	if ac == nil || a.TPID != unix.ETH_P_8021Q {
		ac = c.find(pw.Attachment{Interface: a.Interface})
	}
	if ac == nil || ac.port.link.Layer3 != 0 {
		return bpfMacKey{}, false
	}
	return bpfMacKey{Generation: c.macs.generation(ac.slot), Circuit: uint16(ac.slot), Tpid: a.TPID, Vlan: uint16(a.VLAN), Mac: a.MAC}, true
}

// portOf returns the interface of an address's circuit, unless that circuit has gone.
func (c *circuits) portOf(key bpfMacKey) (name string, link bpfAttachment, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ac := c.slots[key.Circuit]
	if ac == nil || !c.macs.isValid(key) {
		return "", bpfAttachment{}, false
	}
	return ac.Interface, ac.port.link, true
}
