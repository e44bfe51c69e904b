package oam

import (
	"net/netip"

	"github.com/mspw/mspw/internal/pw"
)

// The ports of BFD with IP and UDP headers (RFC 5885 §3.2).
const (
	bfdPort            = 3784
	firstBFDSourcePort = 49152
	bfdSourcePorts     = 1<<16 - firstBFDSourcePort
)

// BFD is a BFD Control packet that came in either encapsulation. It is not checked yet, and may end with padding.
type BFD []byte

func (BFD) message() {}

// BFDPacket wraps a Control packet as its session's CV type asks (RFC 5885 §3.2).
func BFDPacket(self pw.RouterID, session *pw.VCCVSession, control []byte) Packet {
	p := Packet{To: session.Peer, Label: session.ID.Out, TTL: session.TTL, FlowLabel: session.FlowLabel}
	if session.Type == pw.CVBFDRaw && session.ControlWord {
		p.Payload = append(appendACH(nil, bfdChannel), control...)
		return p
	}
	// A session must keep its source port, also over a restart, and sessions should have different ones (RFC 5881 §4).
	sourcePort := firstBFDSourcePort + uint16(session.ID.In%bfdSourcePorts)
	ip := newUDP(netip.AddrPortFrom(self.Addr(), sourcePort), netip.AddrPortFrom(localhost, bfdPort), control)
	ip.inChannel = session.ControlWord
	p.Payload = ip.payload()
	return p
}
