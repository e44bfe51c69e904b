package stitch

import (
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// segmenter is a veth pair without offloads. Sending a customer's packet through it makes the kernel
// cut it into frames and fill in their checksums. The program is on the end that they come out of.
type segmenter struct{ in, out string }

// segmenters lists the names that a pair may have. Packets carry slot numbers through the
// segmenter, which differ between sets of tables, so in a migration each set has its own pair.
var segmenters = []segmenter{{"mspw-seg0", "mspw-seg1"}, {"mspw-seg2", "mspw-seg3"}, {"mspw-seg4", "mspw-seg5"}, {"mspw-seg6", "mspw-seg7"}}

const segmenterMTU = 65535

func (l *link) isSegmenter() bool {
	return l.kind == "veth" && slices.ContainsFunc(segmenters, func(s segmenter) bool { return l.name == s.in || l.name == s.out })
}

// segmenter returns the pair that our tables use, or else the first one that no old tables use. It may not exist yet.
func (h *host) segmenter() segmenter {
	if in := h.links[int(atomic.LoadUint32(&h.tables.settings.Segmenter))]; in != nil {
		if i := slices.IndexFunc(segmenters, func(s segmenter) bool { return s.in == in.name }); i >= 0 {
			return segmenters[i]
		}
	}
	for _, s := range segmenters {
		out := h.linkNamed(s.out)
		if out == nil {
			return s
		}
		if _, inUse := h.migration.oldFilter(out.index); !inUse {
			return s
		}
	}
	return segmenters[0]
}

// segmenterEnds returns the interfaces of our segmenter, or nil for both if there is none.
func (h *host) segmenterEnds() (in, out *link) {
	s := h.segmenter()
	in = h.linkNamed(s.in)
	out = h.linkNamed(s.out)
	if in == nil || out == nil || !in.isSegmenter() || !out.isSegmenter() {
		return nil, nil
	}
	return in, out
}

// deleteSegmenters deletes every pair but one, which may be the zero value.
func (h *host) deleteSegmenters(keep segmenter) error {
	for _, s := range segmenters {
		l := h.linkNamed(s.in)
		if s == keep || l == nil || !l.isSegmenter() {
			continue
		}
		if err := h.netlink.LinkDel(device(l.index)); err != nil {
			return fmt.Errorf("delete %s: %w", l.name, err)
		}
		if err := h.readLinks(); err != nil {
			return err
		}
	}
	return nil
}

// prepareSegmenter creates the segmenter, or repairs its settings.
func (h *host) prepareSegmenter() error {
	s := h.segmenter()
	if h.linkNamed(s.in) == nil {
		pair := netlink.NewVeth(netlink.NewLinkAttrs())
		pair.Name = s.in
		pair.PeerName = s.out
		pair.MTU = segmenterMTU
		if err := h.netlink.LinkAdd(pair); err != nil {
			return fmt.Errorf("make the veth pair %s: %w", s.in, err)
		}
		if err := h.readLinks(); err != nil {
			return err
		}
	}
	in, out := h.segmenterEnds()
	if in == nil {
		return fmt.Errorf("%s and %s are not a veth pair", s.in, s.out)
	}
	// The sending end comes up last. It then has a carrier, and can send at once.
	for _, l := range []*link{out, in} {
		if err := h.prepareSegmenterEnd(l); err != nil {
			return fmt.Errorf("prepare %s: %w", l.name, err)
		}
	}
	return nil
}

func (h *host) prepareSegmenterEnd(l *link) error {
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
