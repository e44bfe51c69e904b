package pw

// TunnelKind says how a PSN tunnel carries a pseudowire's packets.
type TunnelKind uint8

// The kinds of tunnel.
const (
	MPLSTunnel TunnelKind = iota // a stack of labels, which may be empty
)

// The lengths of headers, in bytes.
const (
	labelLength       = 4
	controlWordLength = 4
	vlanTagLength     = 4
	ethernetLength    = 14
)

// Overhead returns how many bytes a tunnel of this kind, with that many labels, puts between the link's
// header and the pseudowire's label. The eBPF programs get the same from tunnel_overhead in stitch/bpf/tunnel.h.
func (k TunnelKind) Overhead(labels int) int {
	return labels * labelLength
}

// Overhead returns how many bytes the pseudowire adds to a payload of the customer's MTU,
// from its label on. It does not count VLAN tags that are the customer's own.
func (e Encapsulation) Overhead() int {
	size := labelLength
	if e.FlowLabel {
		size += labelLength
	}
	if e.ControlWord {
		size += controlWordLength
	}
	return size + e.FrameHeader()
}

// MaxOverhead is the most that Encapsulation.Overhead returns.
const MaxOverhead = 2*labelLength + controlWordLength + ethernetLength + vlanTagLength

// FrameHeader returns how many bytes of the customer's own frame come before a payload of its MTU.
func (e Encapsulation) FrameHeader() int {
	switch e.Type {
	case Ethernet:
		return ethernetLength
	case EthernetTagged:
		return ethernetLength + vlanTagLength
	}
	return 0
}
