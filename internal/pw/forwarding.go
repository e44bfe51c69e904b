package pw

import "fmt"

// Forwarding is a batch of changes to the data plane. Removals apply first.
type Forwarding struct {
	Unbound  []Label      // Swaps, Ends and Echoes to remove
	Detached []Attachment // Circuits to remove
	Swaps    []Swap
	Ends     []End
	Circuits []Circuit
	Echoes   []EchoEntry
}

// Empty reports whether there is nothing to do.
func (f *Forwarding) Empty() bool {
	return len(f.Unbound)+len(f.Detached)+len(f.Swaps)+len(f.Ends)+len(f.Circuits)+len(f.Echoes) == 0
}

// Reset empties the batch and keeps its memory.
func (f *Forwarding) Reset() {
	*f = Forwarding{f.Unbound[:0], f.Detached[:0], f.Swaps[:0], f.Ends[:0], f.Circuits[:0], f.Echoes[:0]}
}

// Swap is one direction of a cross-connect: In, which we gave to From, becomes Out in the tunnel to To.
type Swap struct {
	In, Out  Label
	From, To RouterID
}

// End delivers the frames that arrive with In, which we gave to From, to an attachment circuit.
type End struct {
	In   Label
	From RouterID
	Attachment
	Encapsulation
	// Standby says that only the control channel's packets are taken, and that the customer's frames are dropped.
	Standby bool
}

// Circuit sends an attachment circuit's frames with Out in the tunnel to To.
// While Out is zero it drops them.
type Circuit struct {
	Attachment
	Out Label
	To  RouterID
	Encapsulation
	// RequestedVLAN, if not zero, replaces the service tag's VLAN ID (RFC 4448 §4.3).
	RequestedVLAN VLAN
	// HoldDown takes the port down, to show the customer a far-end fault.
	HoldDown bool
}

// Attachment names an attachment circuit: a whole port, or one VLAN of it.
type Attachment struct {
	Interface string
	VLAN      VLAN
}

func (a Attachment) String() string {
	if a.VLAN == 0 {
		return a.Interface
	}
	return fmt.Sprintf("%s vlan %d", a.Interface, a.VLAN)
}

// Encapsulation is what lies under the pseudowire label, in one direction.
type Encapsulation struct {
	Type        Type // Ethernet, EthernetTagged or IP
	ControlWord bool
	Sequenced   bool // RFC 4385 §4
	FlowLabel   bool // RFC 6391
}

// Counters is an attachment circuit's traffic. Sent is towards the far end.
type Counters struct {
	SentPackets, SentBytes, SentDrops             uint64
	ReceivedPackets, ReceivedBytes, ReceivedDrops uint64
	ReceivedFragments                             uint64 // those of ReceivedDrops that were pieces of frames (RFC 4623)
}

// Port is the state of an interface that may hold attachment circuits.
type Port struct {
	Fault  string // why it cannot carry frames; empty if it can, or if only HoldDown keeps it down
	MTU    int
	Layer3 bool // it has no Ethernet header, as with tun
}
