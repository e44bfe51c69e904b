package stitch

import (
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

func hostMAC(n uint32) [6]byte { return [6]byte(slices.Concat([]byte{2, 1}, word32(n))) }

// farHost returns a host's address on ce, in an 802.1Q VLAN unless vlan is zero.
func farHost(n uint32, vlan pw.VLAN) RemoteMAC {
	if vlan == 0 {
		return RemoteMAC{Interface: "ce", MAC: hostMAC(n)}
	}
	return RemoteMAC{Interface: "ce", TPID: unix.ETH_P_8021Q, VLAN: vlan, MAC: hostMAC(n)}
}

func farHosts(count uint32, vlan pw.VLAN) (hosts []RemoteMAC) {
	for n := range count {
		hosts = append(hosts, farHost(n, vlan))
	}
	return hosts
}

func frameFrom(mac [6]byte) []byte { return slices.Concat(sample[:6], mac[:], sample[12:]) }

// deliver sends a frame through the pseudowire with the label 100, and waits until the customer has it.
func (r *rig) deliver(frame []byte) {
	r.tb.Helper()
	r.west.sendLabelled(bottom(100, 255), frame)
	r.ce.next()
}

func setOf(addresses []RemoteMAC) (set map[RemoteMAC]bool) {
	for _, address := range addresses {
		set = addToSet(set, address)
	}
	return set
}

func (m *machine) expectMACs(want ...RemoteMAC) {
	m.tb.Helper()
	got, err := m.RemoteMACs()
	must(m.tb, err)
	if len(got) != len(want) || !maps.Equal(setOf(got), setOf(want)) {
		m.tb.Fatalf("got %d addresses %v, want %d %v", len(got), got[:min(len(got), 8)], len(want), want[:min(len(want), 8)])
	}
}

func (m *machine) expectMACChange(want bool, step func()) {
	m.tb.Helper()
	before := m.MACChanges()
	step()
	must(m.tb, differ(m.MACChanges() > before, want))
}

func newLearningRig(tb testing.TB, at pw.Attachment) *rig {
	tb.Helper()
	r := newRig(tb, EBPF)
	r.apply(pseudowire(at, raw))
	r.LearnMACs(true)
	return r
}

func TestMACsAreLearnedWithTheirTags(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pseudowire(wholePort, raw))
	r.deliver(frameFrom(hostMAC(9)))
	r.expectMACs()

	r.LearnMACs(true)
	frame := frameFrom(hostMAC(1))
	r.expectMACChange(true, func() { r.deliver(frame) })
	r.expectMACChange(false, func() {
		r.deliver(frame)
		r.deliver(dot1q(frame, 0xa000))
		r.deliver(frameFrom([6]byte{1, 0, 0x5e, 0, 0, 1}))
		r.deliver(frameFrom([6]byte{}))
		r.west.sendLabelled(bottom(100, 255), frameFrom(hostMAC(8)), make([]byte, portMTU))
		r.awaitDrops("too_big", 1)
	})
	r.deliver(dot1q(frame, 0xa007))
	r.deliver(tagged(dot1q(frame, 8), unix.ETH_P_8021AD, 7))
	provider := RemoteMAC{"ce", unix.ETH_P_8021AD, 7, hostMAC(1)}
	r.expectMACs(farHost(1, 0), farHost(1, 7), provider)

	// The host moves to this site, one VLAN at a time.
	send := func(frame []byte) {
		r.ce.send(frame)
		r.west.expectLabelled(bottom(200, 255), frame)
	}
	r.expectMACChange(false, func() { send(dot1q(frame, 8)) })
	r.expectMACChange(true, func() { send(dot1q(frame, 0x2007)) })
	send(frame)
	r.expectMACs(provider)

	// A follower gets the far site's own frames from the customer's switch.
	r.Renew(time.Time{})
	r.ce.send(tagged(frame, unix.ETH_P_8021AD, 7))
	r.awaitDrops("not_leader", 1)
	must(t, r.Close())
	r.start()
	r.expectMACs(provider)
	r.expectMACChange(true, func() { must(t, r.ForgetRemoteMACs()) })
	r.expectMACs()
}

func TestMACsGoWithTheirCircuit(t *testing.T) {
	r := newLearningRig(t, vlan10)
	vlan20 := pw.Attachment{Interface: "ce", VLAN: 20}
	r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: vlan20}}})
	r.deliver(dot1q(frameFrom(hostMAC(1)), 7))
	must(t, r.AddRemoteMACs([]RemoteMAC{
		farHost(2, 20), farHost(3, 30), farHost(4, 0), {"ce", unix.ETH_P_8021AD, 10, hostMAC(5)},
		{"other", unix.ETH_P_8021Q, 10, hostMAC(6)}, {"ce", unix.ETH_P_8021Q, 10, [6]byte{1}},
	}))
	r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: vlan10}}}) // A pseudowire that is down keeps its addresses.
	r.expectMACs(farHost(1, 10), farHost(2, 20))

	nextCustomer := pseudowire(vlan10, raw)
	nextCustomer.Detached = []pw.Attachment{vlan10}
	r.expectMACChange(true, func() { r.apply(nextCustomer) })
	r.expectMACs(farHost(2, 20))
	must(t, r.AnnounceMACs([]string{"ce"}))
	r.ce.expect(rarpFrom(farHost(2, 20)))
	r.expectOnlyThePseudowireInVLAN10()
	eventually(t, func() error {
		entries, err := r.macs.list()
		return errors.Join(err, differ(len(entries), 2)) // The last frame has added one.
	})
}

func (r *rig) expectOnlyThePseudowireInVLAN10() {
	r.tb.Helper()
	r.west.sendLabelled(bottom(100, 255), sample)
	r.ce.expect(dot1q(sample, 10))
}

func TestMACsAge(t *testing.T) {
	r := newLearningRig(t, wholePort)
	r.deliver(frameFrom(hostMAC(1)))
	r.deliver(frameFrom(hostMAC(2)))
	now := currentMinute()
	eventually(t, func() error { // The plane's own ageing may set the clock back in between.
		must(t, r.macs.age(now+30))
		r.deliver(frameFrom(hostMAC(2)))
		return differ(r.tables.settings.MacMinute, now+30)
	})
	r.expectMACs(farHost(1, 0), farHost(2, 0))
	r.LearnMACs(false)
	r.expectMACChange(true, func() { must(t, r.macs.age(now+61)) })
	r.deliver(frameFrom(hostMAC(3)))
	r.expectMACs(farHost(2, 0))
}

func TestMACLimits(t *testing.T) {
	const perCircuit, circuits = uint32(bpfLimitCIRCUIT_MACS), pw.VLAN(bpfLimitMACS / bpfLimitCIRCUIT_MACS)
	r := newLearningRig(t, vlan10)
	hosts := farHosts(perCircuit+2, 10)
	must(t, r.AddRemoteMACs(hosts[:perCircuit-1]))
	r.deliver(frameFrom(hosts[perCircuit-1].MAC))
	r.deliver(frameFrom(hosts[perCircuit].MAC))
	r.expectMACChange(false, func() { must(t, r.AddRemoteMACs(hosts)) })
	r.expectMACs(hosts[:perCircuit]...)

	// A host that moves here makes room.
	r.ce.send(dot1q(frameFrom(hosts[0].MAC), 10))
	r.west.next()
	r.deliver(frameFrom(hosts[perCircuit].MAC))
	all := hosts[1 : perCircuit+1]
	r.expectMACs(all...)

	for vlan := pw.VLAN(11); vlan < 10+circuits; vlan++ {
		r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: pw.Attachment{Interface: "ce", VLAN: vlan}}}})
		all = append(all, farHosts(perCircuit, vlan)...)
	}
	must(t, r.AddRemoteMACs(all[perCircuit:]))
	last := pw.Attachment{Interface: "ce", VLAN: 100}
	r.apply(pseudowire(last, raw))
	r.deliver(sample)
	must(t, r.AddRemoteMACs(farHosts(1, last.VLAN)))
	r.expectMACs(all...)
	must(t, differ(r.tables.macOwners[r.circuits.find(last).slot].Count, 0))
}
