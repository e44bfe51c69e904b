package stitch

import (
	"fmt"
	"sync/atomic"
	"unsafe"

	"github.com/mspw/mspw/internal/pw"
)

// word is the entries that are read and written whole.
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

// labelShift is the width of what lies below a label, in a stack entry and in our own words.
const labelShift = 12

func pack[T ~uint32](high T, flags bpfFlag) uint32 { return uint32(high)<<labelShift | uint32(flags) }

func (b bpfBinding) is(flag bpfFlag) bool { return bpfFlag(b.Value)&flag != 0 }
func (b bpfBinding) out() pw.Label        { return pw.Label(b.Value >> labelShift) }
func (b bpfBinding) circuit() uint32      { return b.Value >> labelShift }
func (p bpfPath) is(flag bpfFlag) bool    { return bpfFlag(p.Value)&flag != 0 }
func (p bpfPath) out() pw.Label           { return pw.Label(p.Value >> labelShift) }

// when returns flag if the condition holds.
func when[T ~uint8 | ~uint32](condition bool, flag T) T {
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

// reroute moves every entry that uses the tunnel, and reports whether the hop is a new one.
func (t *bpfTunnel) reroute(hop bpfHop) bool {
	old, version := t.current()
	if hop == old {
		return false
	}
	t.Hops[(version+1)%uint32(len(t.Hops))] = hop
	atomic.StoreUint32(&t.Version, version+1)
	return true
}

func encapsulationFlags(e pw.Encapsulation) (bpfFlag, error) {
	if e.Type != pw.Ethernet && e.Type != pw.EthernetTagged && e.Type != pw.IP {
		return 0, fmt.Errorf("type %s cannot end here, only %s, %s and %s", e.Type, pw.Ethernet, pw.EthernetTagged, pw.IP)
	}
	return when(e.ControlWord, bpfFlagCONTROL_WORD) | when(e.ControlWord && e.Sequenced, bpfFlagSEQUENCED) |
		when(e.FlowLabel, bpfFlagFLOW_LABEL) | when(e.Type == pw.EthernetTagged, bpfFlagTAGGED) |
		when(e.Type == pw.IP, bpfFlagIP), nil
}

func (p bpfPath) encapsulation() pw.Encapsulation {
	e := pw.Encapsulation{
		Type: pw.Ethernet, ControlWord: p.is(bpfFlagCONTROL_WORD), Sequenced: p.is(bpfFlagSEQUENCED), FlowLabel: p.is(bpfFlagFLOW_LABEL),
	}
	if p.is(bpfFlagTAGGED) {
		e.Type = pw.EthernetTagged
	} else if p.is(bpfFlagIP) {
		e.Type = pw.IP
	}
	return e
}
