package stitch

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// word is a table entry of 64 bits, which is read and written atomically.
type word interface {
	bpfBinding | bpfPath | bpfAttachment
}

func store[T word](at *T, value T) {
	var bits uint64
	*(*T)(unsafe.Pointer(&bits)) = value
	atomic.StoreUint64((*uint64)(unsafe.Pointer(at)), bits)
}

func load[T word](at *T) T {
	bits := atomic.LoadUint64((*uint64)(unsafe.Pointer(at)))
	return *(*T)(unsafe.Pointer(&bits))
}

// labelShift is the number of bits below the label, both in a label stack entry and in a table entry.
const labelShift = 12

func pack[T ~uint32](high T, flags bpfFlag) uint32 { return uint32(high)<<labelShift | uint32(flags) }

func (b bpfBinding) has(flag bpfFlag) bool { return bpfFlag(b.Value)&flag != 0 }
func (b bpfBinding) out() pw.Label         { return pw.Label(b.Value >> labelShift) }
func (b bpfBinding) circuit() uint32       { return b.Value >> labelShift }
func (p bpfPath) has(flag bpfFlag) bool    { return bpfFlag(p.Value)&flag != 0 }
func (p bpfPath) out() pw.Label            { return pw.Label(p.Value >> labelShift) }

// flagIf returns flag if the condition holds, and otherwise zero.
func flagIf[T ~uint8 | ~uint32](condition bool, flag T) T {
	if condition {
		return flag
	}
	return 0
}

// current returns the tunnel's next hop and its version.
func (t *bpfTunnel) current() (bpfHop, uint32) {
	version := atomic.LoadUint32(&t.Version)
	return t.Hops[version%uint32(len(t.Hops))], version
}

// setHop changes the next hop of every entry that uses the tunnel, and reports whether it differs from the last.
func (t *bpfTunnel) setHop(hop bpfHop) bool {
	old, version := t.current()
	if hop == old {
		return false
	}
	t.Hops[(version+1)%uint32(len(t.Hops))] = hop
	atomic.StoreUint32(&t.Version, version+1)
	return true
}

// attachment returns the attachment circuit that a table entry is for.
func (c *bpfCircuit) attachment() pw.Attachment {
	return pw.Attachment{Interface: unix.ByteSliceToString(c.Name[:]), VLAN: pw.VLAN(c.Vlan)}
}

// newCircuitEntry returns the table entry for an attachment circuit, with no path and no interface index yet.
func newCircuitEntry(at pw.Attachment) (bpfCircuit, error) {
	if at.Interface == "" || len(at.Interface) >= unix.IFNAMSIZ {
		return bpfCircuit{}, fmt.Errorf("%q is not an interface name", at.Interface)
	}
	if at.VLAN > maxVLAN {
		return bpfCircuit{}, fmt.Errorf("VLAN %d is not in 1-%d", at.VLAN, maxVLAN)
	}
	entry := bpfCircuit{Vlan: uint16(at.VLAN)}
	copy(entry.Name[:], at.Interface)
	return entry, nil
}

// key returns what the customer program looks up to find the circuit on an interface.
func (c *bpfCircuit) key(ifindex uint32) *bpfCircuitKey {
	return &bpfCircuitKey{Ifindex: ifindex, Vlan: uint32(c.Vlan)}
}

// circuit returns the circuit that has this path. The caller looks up the peer of the path's tunnel.
func (p bpfPath) circuit(at pw.Attachment, peer pw.RouterID) pw.Circuit {
	c := pw.Circuit{Attachment: at, HoldDown: p.has(bpfFlagHOLD_DOWN)}
	if p.out() != 0 {
		c.Out = p.out()
		c.To = peer
		c.RequestedVLAN = pw.VLAN(p.Vlan)
		c.Encapsulation = p.encapsulation()
	}
	return c
}

func encapsulationFlags(e pw.Encapsulation) (bpfFlag, error) {
	if e.Type != pw.Ethernet && e.Type != pw.EthernetTagged && e.Type != pw.IP {
		return 0, fmt.Errorf("type %s cannot end here, only %s, %s and %s", e.Type, pw.Ethernet, pw.EthernetTagged, pw.IP)
	}
	return flagIf(e.ControlWord, bpfFlagCONTROL_WORD) | flagIf(e.ControlWord && e.Sequenced, bpfFlagSEQUENCED) |
		flagIf(e.FlowLabel, bpfFlagFLOW_LABEL) | flagIf(e.Type == pw.EthernetTagged, bpfFlagTAGGED) |
		flagIf(e.Type == pw.IP, bpfFlagIP), nil
}

func (p bpfPath) encapsulation() pw.Encapsulation {
	e := pw.Encapsulation{
		Type: pw.Ethernet, ControlWord: p.has(bpfFlagCONTROL_WORD), Sequenced: p.has(bpfFlagSEQUENCED), FlowLabel: p.has(bpfFlagFLOW_LABEL),
	}
	if p.has(bpfFlagTAGGED) {
		e.Type = pw.EthernetTagged
	} else if p.has(bpfFlagIP) {
		e.Type = pw.IP
	}
	return e
}
