package stitch

import (
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The segmenter is a veth pair without offloads. Sending a customer's packet
// through it makes the kernel cut it into frames and fill in their checksums.
const (
	segmenterIn  = "mspw-seg0"
	segmenterOut = "mspw-seg1"
	segmenterMTU = 65535
)

func (l *link) segmenter() bool {
	return l.kind == "veth" && (l.name == segmenterIn || l.name == segmenterOut)
}

// readySegmenter makes or mends the segmenter, and returns the index of its way in.
func (h *host) readySegmenter() (int, error) {
	if h.named(segmenterIn) == nil {
		pair := netlink.NewVeth(netlink.NewLinkAttrs())
		pair.Name, pair.PeerName, pair.MTU = segmenterIn, segmenterOut, segmenterMTU
		if err := h.netlink.LinkAdd(pair); err != nil {
			return 0, fmt.Errorf("make the veth pair %s: %w", segmenterIn, err)
		}
		if err := h.relist(); err != nil {
			return 0, err
		}
	}
	for _, name := range []string{segmenterOut, segmenterIn} {
		if err := h.readySegmenterEnd(h.named(name)); err != nil {
			return 0, fmt.Errorf("prepare %s: %w", name, err)
		}
	}
	return h.named(segmenterIn).index, nil
}

func (h *host) readySegmenterEnd(l *link) error {
	if l == nil || !l.segmenter() {
		return fmt.Errorf("%s and %s are not a veth pair", segmenterIn, segmenterOut)
	}
	if h.offloads(l) {
		if _, err := ethtool(h.packets, l.name, unix.ETHTOOL_STXCSUM, 0); err != nil {
			return err
		}
	}
	if l.mtu != segmenterMTU {
		if err := h.netlink.LinkSetMTU(device(l.index), segmenterMTU); err != nil {
			return err
		}
	}
	if l.up {
		return nil
	}
	// This fails where there is no IPv6, and then there is no address to avoid either.
	_ = h.netlink.LinkSetIP6AddrGenMode(device(l.index), nl.IN6_ADDR_GEN_MODE_NONE)
	return h.setUp(l, true)
}

func (h *host) named(name string) *link {
	for _, l := range h.links {
		if l.name == name {
			return l
		}
	}
	return nil
}
