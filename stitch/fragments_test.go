package stitch

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// The B and E bits of the control word (RFC 4623 §4.1).
const (
	firstFragment  = 1 << 22
	lastFragment   = 2 << 22
	middleFragment = 3 << 22
)

var (
	fragmentKinds = []uint32{firstFragment, middleFragment, lastFragment}
	tunPort       = pw.Attachment{Interface: "tun0"}
)

// sendFragments sends one of each kind. Each has a payload that would be delivered as a whole frame.
func (r *rig) sendFragments(payload []byte) {
	r.tb.Helper()
	for i, bits := range fragmentKinds {
		r.west.sendLabelled(bottom(100, 255), word32(bits|uint32(i+1)), payload)
	}
}

// expectFragments checks that a circuit has dropped what one sendFragments sends, and nothing else.
func (m *machine) expectFragments(at pw.Attachment) {
	m.tb.Helper()
	want := uint64(len(fragmentKinds))
	got, err := m.Counters(at)
	must(m.tb, errors.Join(err, differ(got.ReceivedFragments, want), differ(got.ReceivedDrops, want)))
}

func TestFragmentsReachNoCustomer(t *testing.T) {
	r := newRig(t, EBPF)
	tun := r.plugTun()
	piece := ethernet(0x88b5, 200)
	for vlan, e := range []pw.Encapsulation{controlWord, sequenced, {Type: pw.EthernetTagged, ControlWord: true}} {
		at := pw.Attachment{Interface: "ce", VLAN: pw.VLAN(vlan)}
		must(t, r.Replace(new(pseudowire(at, e))))
		must(t, differ(r.LastFragment(at).IsZero(), true))
		before := time.Now()
		r.sendFragments(dot1q(piece, 7))

		// The other reserved bits are ignored (RFC 4448 §4.6).
		r.west.sendLabelled(bottom(100, 255), word32(0x0f3f0004), dot1q(sample, 7))
		if got := r.ce.next(); len(got) >= len(piece) {
			t.Fatalf("%+v: the customer got a fragment: %.40x", e, got)
		}
		r.expectFragments(at)
		if last := r.LastFragment(at); last.Before(before.Add(-time.Second)) || time.Until(last) > time.Second {
			t.Errorf("fragments sent at %v are said to have come at %v", before, last)
		}
	}

	must(t, r.Replace(new(pseudowire(tunPort, pw.Encapsulation{Type: pw.IP, ControlWord: true}))))
	r.sendFragments(udp(farCustomer, 1, 9, 200))
	whole := udp(farCustomer, 1, 9, 100)
	r.west.sendLabelled(bottom(100, 255), word32(0), whole)
	expectPacket(t, tun, whole)
	r.expectFragments(tunPort)
	r.awaitDrops("fragment", 12)
}

// After many fragments, the next whole frame must not look late.
func TestFragmentsUseUpSequenceNumbers(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, sequenced))
	for _, word := range []uint32{1, firstFragment | 20000, lastFragment | 40000, 40001} {
		r.west.sendLabelled(bottom(100, 255), word32(word), sample)
	}
	r.ce.expect(sample)
	r.ce.expect(sample)
}

func TestFragmentsAreSwitchedUnchanged(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(100, 400)}})
		r.sendFragments(sample[:40])
		for i, bits := range fragmentKinds {
			r.east.expectLabelled(bottom(400, 254), word32(bits|uint32(i+1)), sample[:40])
		}
	})
}

func TestMigrationKeepsTheCountOfFragments(t *testing.T) {
	r := newUpgradeRig(t, EBPF, controlWord)
	r.sendFragments(sample)
	r.awaitDrops("fragment", 3)
	must(t, r.Close())
	r.setLayoutNumber("lo", 0)
	r.start()
	r.expectFragments(wholePort)
	r.restore()
	r.expectMigrated()
	r.expectFragments(wholePort)
}

func TestOnlyWholeIPPacketsAreDelivered(t *testing.T) {
	r := newRig(t, EBPF)
	tun := r.plugTun()
	r.apply(pseudowire(tunPort, pw.Encapsulation{Type: pw.IP}))
	ipv4 := udp(farCustomer, 1, 9, 2)
	ipv6 := slices.Concat(word32(6<<28), word32(40<<16|59<<8|64), make([]byte, 72))
	for _, packet := range [][]byte{ipv4, ipv6} {
		r.west.sendLabelled(bottom(100, 255), packet[:len(packet)-1])
		r.west.sendLabelled(bottom(100, 255), packet, make([]byte, 12))
		expectPacket(t, tun, packet)
	}
	r.awaitDrops("malformed", 2)
}

// Without a control word, a VCCV ping that arrives with too high a TTL has no Ethernet header.
func TestICMPPingsAreNotTakenForFrames(t *testing.T) {
	ping := func(icmpType, checksum uint32) []byte {
		header := slices.Concat(word32(0x4500<<16|60), word32(0), word32(64<<24|1<<16|checksum), westID.Addr().AsSlice(), selfID.Addr().AsSlice())
		return slices.Concat(header, word32(icmpType<<24), make([]byte, 36))
	}
	const request, reply, checksum = 8, 0, 0x2657
	r := newRig(t, EBPF)
	tun := r.plugTun()
	r.apply(pseudowire(wholePort, raw))
	lookalike := ping(reply, checksum+1)
	for _, payload := range [][]byte{ping(request, checksum), ping(reply, checksum), lookalike} {
		r.west.sendLabelled(bottom(100, 255), payload)
	}
	r.ce.expect(lookalike)
	r.awaitDrops("stray_probe", 2)

	r.apply(pseudowire(tunPort, pw.Encapsulation{Type: pw.IP}))
	r.west.sendLabelled(bottom(100, 255), ping(request, checksum))
	expectPacket(t, tun, ping(request, checksum))
}
