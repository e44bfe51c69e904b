package pw

import (
	"cmp"
	"time"
)

// PathSummary is what the PEs of a path know about its tunnels. Each S-PE adds its own
// and passes the result on with the status, so that both U-PEs learn of the whole path.
// The zero value describes no tunnel at all.
type PathSummary struct {
	// Detection is the longest time that a hop takes to find a silent failure.
	Detection time.Duration
	// Smallest is the tunnel that carries the shortest packets.
	Smallest TunnelSize
	// Unconfirmed is a PE whose LDP session is down, while no echo shows that it forwards. It is zero if there is none.
	Unconfirmed RouterID
	// Required is set only in a forward Mapping. It asks each S-PE to use only tunnels that carry packets of that size.
	Required PacketSize
	// Watchers is what watches any of the hops, and Unwatched says that only LDP's timers watch one of them.
	Watchers  Watchers
	Unwatched bool
	// BreaksOnRestart says that the sender's next neighbour has no graceful restart, and so drops the path when
	// the sender's daemon stops. It is about the sender alone, so an S-PE does not pass it on.
	BreaksOnRestart bool
}

// PacketSize is the length of a packet from the pseudowire's label on, in bytes. Zero is "unknown".
type PacketSize uint16

// NewPacketSize returns the given length, or the nearest that the type holds.
func NewPacketSize(bytes int) PacketSize { return PacketSize(min(max(bytes, 1), 1<<16-1)) }

// Carries reports whether a tunnel of this size takes a packet. One of unknown size is taken to.
func (s PacketSize) Carries(packet PacketSize) bool { return s == 0 || s >= packet }

// TunnelSize is the longest packet that the tunnel from one PE to another carries.
type TunnelSize struct {
	From, To RouterID
	Size     PacketSize
}

// With returns the summary of a path that has the hops of both. Required and BreaksOnRestart are the first one's.
func (s PathSummary) With(other PathSummary) PathSummary {
	if other.Smallest.Size != 0 && !other.Smallest.Size.atLeast(s.Smallest.Size) {
		s.Smallest = other.Smallest
	}
	s.Detection = max(s.Detection, other.Detection)
	s.Unconfirmed = cmp.Or(s.Unconfirmed, other.Unconfirmed)
	s.Watchers |= other.Watchers
	s.Unwatched = s.Unwatched || other.Unwatched
	return s
}

func (s PacketSize) atLeast(known PacketSize) bool { return known != 0 && s >= known }

// PacketSize returns the size of a packet of the Mapping's MTU, with all that the Mapping offers to put before it. It is zero without an MTU.
func (m Mapping) PacketSize() PacketSize {
	mtu := m.Params.Uint16(ParamMTU)
	if mtu == 0 {
		return 0
	}
	offered := Encapsulation{Type: m.FrameType(), ControlWord: m.FEC.ControlWord, FlowLabel: m.Params.Uint16(ParamFlowLabel) != 0}
	return NewPacketSize(int(mtu) + offered.Overhead())
}

// PacketSize returns the longest packet that the tunnel carries. It is zero while the tunnel has no link.
func (t TunnelState) PacketSize() PacketSize {
	if t.MTU == 0 {
		return 0
	}
	return NewPacketSize(t.MTU - MPLSTunnel.Overhead(len(t.Labels)))
}
