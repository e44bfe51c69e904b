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
	segmenterName0 = "mspw-seg0"
	segmenterName1 = "mspw-seg1"
	segmenterMTU   = 65535
)

func (l *link) isSegmenter() bool {
	return l.kind == "veth" && (l.name == segmenterName0 || l.name == segmenterName1)
}

// prepareSegmenter creates the segmenter, or repairs its settings.
func (h *host) prepareSegmenter() error {
	if h.linkNamed(segmenterName0) == nil {
		pair := netlink.NewVeth(netlink.NewLinkAttrs())
		pair.Name = segmenterName0
		pair.PeerName = segmenterName1
		pair.MTU = segmenterMTU
		if err := h.netlink.LinkAdd(pair); err != nil {
			return fmt.Errorf("make the veth pair %s: %w", segmenterName0, err)
		}
		if err := h.readLinks(); err != nil {
			return err
		}
	}
	for _, name := range []string{segmenterName1, segmenterName0} {
		if err := h.prepareSegmenterEnd(h.linkNamed(name)); err != nil {
			return fmt.Errorf("prepare %s: %w", name, err)
		}
	}
	return nil
}

func (h *host) prepareSegmenterEnd(l *link) error {
	if l == nil || !l.isSegmenter() {
		return fmt.Errorf("%s and %s are not a veth pair", segmenterName0, segmenterName1)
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
	// The pair should get no IPv6 link-local address. This fails only if there is no IPv6 at all.
	_ = h.netlink.LinkSetIP6AddrGenMode(device(l.index), nl.IN6_ADDR_GEN_MODE_NONE)
	return h.setUp(l, true)
}
