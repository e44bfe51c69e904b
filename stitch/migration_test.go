package stitch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

var (
	sequenced = pw.Encapsulation{Type: pw.Ethernet, ControlWord: true, Sequenced: true}

	readableLayouts = map[string]layout{
		"older": numbered(0), "newer": numbered(99), "smaller maps": smallerMaps,
		"extra map": extraMap, "missing map": missingMap, "other structs": otherStructs, "no MAC tables": withoutMACs,
	}
)

// lastBackend is Kernel with the build tag mpls. Tests that restart often use only it, since QEMU is slow.
func lastBackend() Backend { return backends[len(backends)-1] }

// upgradeRig is a PE with a pseudowire on ce, a swap, a port that it holds down, and one that the operator has taken down.
type upgradeRig struct {
	*rig
	records pw.Forwarding
}

func newUpgradeRig(t *testing.T, backend Backend, e pw.Encapsulation) *upgradeRig {
	t.Helper()
	r := &upgradeRig{rig: newRig(t, backend), records: pseudowire(wholePort, e)}
	r.plugCustomer("held")
	r.plugCustomer("off")
	must(t, r.net.SetUp("off", false))
	r.awaitPortFault("off", "off is administratively down")
	r.awaitPortFault("held", "")
	r.records.Swaps = []pw.Swap{eastward(300, 400)}
	r.records.Circuits = append(r.records.Circuits,
		pw.Circuit{Attachment: pw.Attachment{Interface: "held"}, HoldDown: true},
		pw.Circuit{Attachment: pw.Attachment{Interface: "off"}, HoldDown: true})

	// New tables will give the peers and the circuits other slots than these do.
	r.SetTunnels(nil)
	r.setTunnels(eastTunnel(), westTunnel())
	for vlan := range pw.VLAN(5) {
		r.apply(pseudowire(pw.Attachment{Interface: "absent", VLAN: vlan}, raw))
	}
	must(t, r.Replace(&r.records))

	// The core link gets offloads, so that the customer's frames pass through the segmenter.
	nstest.Do(t, r.net, func() error {
		_, err := ethtool(r.kernel.packets, "west", unix.ETHTOOL_STXCSUM, 1)
		return err
	})
	eventually(t, func() error { return differ(r.peers.hop(westID).Offloads, 1) })
	return r
}

func (r *upgradeRig) startTraffic() *traffic {
	r.tb.Helper()
	var lastSequence uint16
	checkSent := func(frame []byte) error {
		if !bytes.Equal(frame[14:18], bottom(200, 255)) {
			return fmt.Errorf("a frame has the label stack %x", frame[14:18])
		}
		previous := lastSequence
		lastSequence = binary.BigEndian.Uint16(frame[20:])
		if previous != 0 && int16(lastSequence-previous) <= 0 { // the test of RFC 4385 §4.2
			return fmt.Errorf("sequence number %d follows %d", lastSequence, previous)
		}
		return nil
	}
	return r.rig.startTraffic(
		&stream{name: "sent", from: r.ce, to: r.west, frame: bare, check: checkSent},
		&stream{name: "received", from: r.west, to: r.ce, frame: r.west.under(slices.Concat(bottom(100, 255), word32(0)))},
		&stream{name: "swapped", from: r.west, to: r.east, frame: r.west.under(bottom(300, 255))})
}

// restore does what a daemon does once it has read the records. The peers have not sent their addresses yet.
func (r *upgradeRig) restore() {
	r.tb.Helper()
	r.SetTunnels([]pw.Tunnel{{Peer: westID}, {Peer: eastID}})
	must(r.tb, r.Replace(&r.records))
}

func (m *machine) isUp(name string) bool { return m.link(name).Attrs().RawFlags&unix.IFF_UP != 0 }

// expectMigrated checks that all the filters use one set of tables, which has today's layout, and that there is one segmenter.
func (m *machine) expectMigrated() {
	m.tb.Helper()
	found := m.findTables()
	defer found.close()
	spec, err := loadBpf()
	must(m.tb, err)
	if len(found.sets) != 1 || found.withLayout(spec) == nil {
		m.tb.Fatalf("the filters use %d sets of tables; today's layout is among them: %t", len(found.sets), found.withLayout(spec) != nil)
	}
	links, _, err := listLinks(m.net.Netlink, nil)
	maps.DeleteFunc(links, func(_ int, l *link) bool { return !l.isSegmenter() })
	must(m.tb, errors.Join(err, differ(len(links), 2)))
}

func (r *upgradeRig) expectCounted(frames uint32) {
	r.tb.Helper()
	packets := uint64(frames)
	size := packets * uint64(len(sample)+4)
	got, err := r.Counters(wholePort)
	must(r.tb, errors.Join(err, differ(got, pw.Counters{SentPackets: packets, SentBytes: size, ReceivedPackets: packets, ReceivedBytes: size})))
}

// expectPortsReleased checks that the daemon knows what to undo, and what not to.
func (r *upgradeRig) expectPortsReleased() {
	r.tb.Helper()
	r.wantUp("held", false)
	must(r.tb, r.Replace(&pw.Forwarding{}))
	if !r.isUp("held") || r.isUp("off") {
		r.tb.Fatalf("held is up: %t; off is up: %t", r.isUp("held"), r.isUp("off"))
	}
	must(r.tb, r.net.SetUp("off", true))
	must(r.tb, r.Close())
	nstest.Do(r.tb, r.net, Purge)
	r.expectPurged()
}

func TestMigrationLosesNothing(t *testing.T) {
	for name, change := range readableLayouts {
		t.Run(name, func(t *testing.T) {
			r := newUpgradeRig(t, lastBackend(), sequenced)
			r.west.sendLabelled(bottom(999, 255), sample)
			r.awaitDrops("unknown_label", 1)
			must(t, r.Close())
			change(r.machine)

			traffic := r.startTraffic()
			r.start()
			must(t, differ(r.foundOldTables, true))
			if !slices.Contains(r.Adopted(), r.records.Circuits[0]) {
				t.Errorf("adopted %+v", r.Adopted())
			}
			r.wantUp("held", false)
			must(t, differ(r.Drops()["unknown_label"], 1))
			if counters, err := r.Counters(wholePort); err != nil || counters.SentPackets == 0 {
				t.Errorf("before the new tables forward, the counters are %+v, %v", counters, err)
			}
			traffic.awaitMore()
			r.restore()
			r.expectMigrated()

			// What was taken over is in the kernel, and not only in this daemon.
			must(t, r.Close())
			r.start()
			must(t, differ(r.foundOldTables, false))
			r.restore()
			must(t, differ(traffic.stop(), 0))
			r.expectCounted(traffic.sent.Load())
			must(t, differ(r.Drops()["unknown_label"], 1))
			r.expectPortsReleased()
		})
	}
}

func TestMigrationChangesBackend(t *testing.T) {
	r := newUpgradeRig(t, lastBackend(), sequenced)
	traffic := r.startTraffic()
	for _, backend := range slices.Concat(backends, backends[:1]) {
		must(t, r.Close())
		r.setLayoutNumber("lo", 0)
		r.config.Backend = backend
		r.start()
		r.restore()
		r.expectMigrated()
		if r.kernel.mpls != nil {
			routes, err := r.kernel.mpls.list()
			must(t, errors.Join(err, differ(len(routes) == 1, backend == Kernel)))
		}
	}
	must(t, differ(traffic.stop(), 0))
	r.expectCounted(traffic.sent.Load())
	r.expectPortsReleased()
}

// Without the old next hops and the old lease, the new tables must wait for ARP and for the caller.
func TestMigrationFromUnreadableTables(t *testing.T) {
	// The old tables must forward while ARP has no answer. Only eBPF does, since an AF_MPLS route needs the neighbour entry.
	for late, backend := range map[string]Backend{"ARP": EBPF, "lease": lastBackend()} {
		t.Run(late, func(t *testing.T) {
			r := newUpgradeRig(t, backend, controlWord)
			must(t, r.Close())
			unreadable(r.machine)
			traffic := r.startTraffic()
			must(t, r.net.Sysctl("net/ipv4/neigh/east/retrans_time_ms", "20"))
			must(t, r.net.Sysctl("net/ipv4/neigh/east/mcast_solicit", "1000"))
			answerARP := func() error { return r.east.net.Sysctl("net/ipv4/conf/eth0/arp_ignore", "0") }
			r.start()
			if late == "ARP" {
				r.ServeAlways()
				must(t, r.east.net.Sysctl("net/ipv4/conf/eth0/arp_ignore", "8"))
				must(t, r.net.Netlink.NeighDel(&netlink.Neigh{LinkIndex: r.link("east").Attrs().Index, IP: eastAddr.AsSlice()}))
			}
			r.SetTunnels([]pw.Tunnel{westTunnel(), eastTunnel()})
			replaced := make(chan error, 1)
			go func() { replaced <- r.Replace(&r.records) }()
			traffic.awaitNumber(traffic.sent.Load() + 100)
			r.ServeAlways()
			must(t, answerARP())
			must(t, <-replaced)
			r.expectMigrated()
			must(t, differ(traffic.stop(), 0))

			// Nothing says who took the ports down, so both count as held.
			must(t, r.Replace(&pw.Forwarding{}))
			must(t, errors.Join(differ(r.isUp("held"), true), differ(r.isUp("off"), true)))
		})
	}
}

// dieAfter runs the first steps of a migration, and then leaves the kernel as a killed daemon would.
// It reports whether steps remain.
func (r *upgradeRig) dieAfter(count int) bool {
	r.tb.Helper()
	r.start()
	r.SetTunnels([]pw.Tunnel{westTunnel(), eastTunnel()})
	must(r.tb, r.Plane.apply(&r.records, true))
	h := r.host
	h.mu.Lock()
	plans := h.planLinks(h.circuits.needsByPort())
	var steps []func() error
	for _, l := range h.linksToMigrate(plans) {
		steps = append(steps, func() error { return h.replaceFilter(l, plans[l.index]) })
	}
	steps = append(steps, func() error { return r.migration.moveCounters(r.circuits, r.tables.table(bpfMapMspwDrops)) })
	var err error
	for _, step := range steps[:count] {
		err = errors.Join(err, step())
	}
	h.mu.Unlock()
	must(r.tb, errors.Join(err, r.Close()))
	return count < len(steps)
}

func TestMigrationSurvivesDeath(t *testing.T) {
	r := newUpgradeRig(t, lastBackend(), sequenced)
	r.west.sendLabelled(bottom(999, 255), sample)
	r.awaitDrops("unknown_label", 1)
	traffic := r.startTraffic()
	for steps, more := 0, true; more; steps++ {
		must(t, r.Close())
		r.setLayoutNumber("lo", 0)
		more = r.dieAfter(steps)
		traffic.awaitMore()
		r.start()
		r.restore()
		r.expectMigrated()
	}
	must(t, differ(traffic.stop(), 0))
	r.expectCounted(traffic.sent.Load())
	must(t, differ(r.Drops()["unknown_label"], 1))
	r.expectPortsReleased()
}

// stepsToCustomer is the steps that migrate the segmenter, west, east and ce, but not the other two customer ports.
const stepsToCustomer = 4

func TestDowngradeAfterDeath(t *testing.T) {
	r := newUpgradeRig(t, lastBackend(), sequenced)
	traffic := r.startTraffic()
	must(t, r.Close())
	r.setLayoutNumber("lo", 0)
	r.dieAfter(stepsToCustomer)
	traffic.awaitMore()
	r.setLayoutNumber("ce", 99)
	r.setLayoutNumber("lo", uint64(bpfLimitLAYOUT))
	r.start()
	r.restore()
	r.expectMigrated()
	must(t, differ(traffic.stop(), 0))
	r.expectCounted(traffic.sent.Load())
	r.expectPortsReleased()
}

func TestThirdLayoutAfterDeath(t *testing.T) {
	r := newUpgradeRig(t, lastBackend(), sequenced)
	traffic := r.startTraffic()
	must(t, r.Close())
	r.setLayoutNumber("lo", 0)
	r.dieAfter(stepsToCustomer)
	r.setLayoutNumber("ce", 99)
	r.start()
	r.restore()
	r.expectMigrated()
	must(t, differ(traffic.stop(), 0))
	r.expectCounted(traffic.sent.Load())
	r.expectPortsReleased()
}

// A cluster member may wait long for its records. Meanwhile the old tables must obey its lease.
func TestLeaseDuringMigration(t *testing.T) {
	r := newUpgradeRig(t, lastBackend(), controlWord)
	must(t, r.Close())
	otherStructs(r.machine)
	r.start()
	r.Serve(time.Time{})
	r.ce.send(sample)
	r.awaitDrops("not_leader", 1)
	r.Serve(time.Now().Add(time.Hour))
	r.ce.send(sample)
	r.west.expectLabelled(bottom(200, 255), word32(0), sample)
	r.StandBy()
	r.wantUp("ce", false)

	// The new tables go with the daemon, which has attached none of its programs.
	must(t, r.Close())
	r.start()
	r.restore()
	r.expectMigrated()
	r.wantUp("ce", false)
	r.Serve(time.Now().Add(time.Hour))
	r.wantUp("ce", true)
	awaitPassage(r.ce, bare, r.west)
}

func TestPurgeOfOtherLayouts(t *testing.T) {
	halfMigrated := func(r *upgradeRig) {
		r.setLayoutNumber("lo", 0)
		r.dieAfter(stepsToCustomer)
	}
	for name, change := range map[string]func(*upgradeRig){
		"newer":         func(r *upgradeRig) { numbered(99)(r.machine) },
		"other structs": func(r *upgradeRig) { otherStructs(r.machine) },
		"unreadable":    func(r *upgradeRig) { unreadable(r.machine) },
		"half migrated": halfMigrated,
	} {
		t.Run(name, func(t *testing.T) {
			backend := lastBackend()
			if name == "unreadable" {
				backend = EBPF // MPLS input on a core link would stay on
			}
			r := newUpgradeRig(t, backend, controlWord)
			r.StandBy()
			must(t, r.Close())
			change(r)
			nstest.Do(t, r.net, Purge)
			must(t, differ(r.isUp("off"), name == "unreadable"))
			must(t, r.net.SetUp("off", true))
			r.expectPurged()
		})
	}
}
