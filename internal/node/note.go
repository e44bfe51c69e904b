package node

import (
	"encoding/binary"
	"net/netip"

	"github.com/mspw/mspw/cluster"
	"github.com/mspw/mspw/stitch"
)

// note is a member's gossip metadata, which the first release reads too. It is encoded as `reached:16`, then IPv4 addresses.
type note struct {
	reached   int // The number of peers that it has a working tunnel to.
	addresses []netip.Addr
}

func (n *node) noteOf(kernel stitch.State) note {
	own := note{addresses: n.coreAddresses(kernel)}
	for _, t := range kernel.Tunnels {
		if t.Fault == "" {
			own.reached++
		}
	}
	return own
}

func (n note) encode() []byte {
	text := binary.BigEndian.AppendUint16(nil, uint16(n.reached))
	for _, a := range n.addresses {
		if len(text)+4 <= cluster.MaxNote {
			text = append(text, a.AsSlice()...)
		}
	}
	return text
}

func decodeNote(text []byte) (n note) {
	if len(text) < 2 {
		return n
	}
	n.reached = int(binary.BigEndian.Uint16(text))
	for text = text[2:]; len(text) >= 4; text = text[4:] {
		n.addresses = append(n.addresses, netip.AddrFrom4([4]byte(text)))
	}
	return n
}
