package stitch

import (
	"slices"
	"testing"
)

// This test shows statements of docs/conformance.md.
func TestWhatAnEthernetEndLetsPass(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, controlWord))

	// RFC 4448 §4.6 reserves the flags and the length. Without sequencing, the numbers may come in any order.
	const flags, length = 0x0F00_0000, 0x0014_0000
	for _, word := range []uint32{flags, length, 7, 3} {
		frame := slices.Concat(sample, word32(word))
		r.west.sendLabelled(bottom(100, 255), word32(word), frame)
		r.ce.expect(frame)
	}

	// The port's MTU does not count two of the customer's tags.
	const smallMTU = 1000
	must(t, r.net.Netlink.LinkSetMTU(r.link("ce"), smallMTU))
	eventually(t, func() error { return differ(r.State().Ports["ce"].MTU, smallMTU) })
	r.west.sendLabelled(bottom(100, 255), word32(0), dot1q(dot1q(ethernet(0x88b5, smallMTU+1), 1), 2))
	r.awaitDrops("too_big", 1)
	largest := dot1q(dot1q(ethernet(0x88b5, smallMTU), 1), 2)
	r.west.sendLabelled(bottom(100, 255), word32(0), largest)
	r.ce.expect(largest)
}
