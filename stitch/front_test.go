package stitch

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

// These tests expect what the running kernel allows. With the build tag mpls they run on Linux 6.1, which has no TCX.

// takeAll is a filter that ends the search for every packet.
const takeAll = "protocol all u32 match u32 0 0 flowid 1:1"

func (m *machine) openReader(c *cleanup) (k *kernel) {
	m.tb.Helper()
	nstest.Do(m.tb, m.net, func() (err error) {
		k, err = openReader(false, c)
		return err
	})
	return k
}

func (m *machine) classifiers(link string) classifiers {
	m.tb.Helper()
	var c cleanup
	defer c.run()
	listed, err := m.openReader(&c).listClassifiers(m.link(link).Attrs().Index)
	must(m.tb, err)
	return listed
}

func (m *machine) tc(format string, args ...any) {
	m.tb.Helper()
	var output strings.Builder
	cmd := exec.Command(nstest.NeedTool(m.tb, "tc"), strings.Fields(fmt.Sprintf(format, args...))...)
	cmd.Stderr = &output
	must(m.tb, m.net.Start(cmd))
	if err := cmd.Wait(); err != nil {
		m.tb.Fatalf("%s: %v: %s", cmd, err, &output)
	}
}

// theirs is another program, which counts the packets that it gets.
type theirs struct {
	*ebpf.Program
	count *ebpf.Map
}

func newTheirs(tb testing.TB, result netlink.TcAct) theirs {
	tb.Helper()
	count, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1})
	must(tb, err)
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "theirs", Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMapValue(asm.R1, count.FD(), 0),
		asm.Mov.Imm(asm.R2, 1),
		asm.StoreXAdd(asm.R1, asm.R2, asm.DWord),
		asm.Mov.Imm(asm.R0, int32(result)),
		asm.Return(),
	}})
	must(tb, err)
	tb.Cleanup(func() { must(tb, errors.Join(program.Close(), count.Close())) })
	return theirs{program, count}
}

func (p theirs) packets(tb testing.TB) (n uint64) {
	tb.Helper()
	must(tb, p.count.Lookup(uint32(0), &n))
	return n
}

// putFirst attaches a program before all others: with TCX, or else as the newest filter of priority 1.
func (m *machine) putFirst(link string, p theirs) {
	m.tb.Helper()
	index := m.link(link).Attrs().Index
	if m.kernel.tcx != nil {
		must(m.tb, m.kernel.tcx.attachFirst(index, p.Program))
		return
	}
	attrs := filterPlace{priority: 1, protocol: unix.ETH_P_ALL}.attrs(index)
	must(m.tb, m.net.Netlink.FilterAdd(&netlink.BpfFilter{FilterAttrs: attrs, Fd: p.FD(), Name: "theirs", DirectAction: true}))
}

// removeTheirs undoes every putFirst on an interface.
func (m *machine) removeTheirs(link string) {
	m.tb.Helper()
	added := m.classifiers(link).where(func(c classifier) bool { return c.name == "theirs" })
	must(m.tb, m.kernel.remove(m.link(link).Attrs().Index, added))
}

// awaitOrder waits until the classifiers that act on an interface's packets are these, by name or else by kind.
func (m *machine) awaitOrder(link, want string) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		var names []string
		for _, c := range m.classifiers(link) {
			if c.matches != matchesNone && c.name != "" {
				names = append(names, c.name)
			} else if c.matches != matchesNone {
				names = append(names, c.kind)
			}
		}
		return differ(link+": "+strings.Join(names, " "), link+": "+want)
	})
}

func (m *machine) otherPrograms() (others []OtherProgram) {
	m.tb.Helper()
	nstest.Do(m.tb, m.net, func() (err error) {
		others, err = OtherPrograms()
		return err
	})
	return others
}

// roleLinks gives an interface of each role in an upgradeRig whose eastern peer is external, with its program.
var roleLinks = map[string]string{
	"west": "mspw_core", "east": "mspw_border", "ce": "mspw_customer", "mspw-seg1": "mspw_segmenter", "lo": "mspw_core",
}

func external(t pw.Tunnel) pw.Tunnel {
	t.External = true
	return t
}

func TestGetsAheadInEveryRole(t *testing.T) {
	r := newUpgradeRig(t, lastBackend(), sequenced)
	r.setTunnels(westTunnel(), external(eastTunnel()))
	r.apply(pw.Forwarding{Swaps: []pw.Swap{{In: 301, Out: 401, From: eastID, To: westID}}})
	expectForwarding := func(order string) {
		t.Helper()
		for link, program := range roleLinks {
			r.awaitOrder(link, strings.ReplaceAll(order, "ours", program))
		}
		awaitPassage(r.ce, bare, r.west)
		awaitPassage(r.west, r.west.under(slices.Concat(bottom(100, 255), word32(0))), r.ce)
		awaitPassage(r.east, r.east.under(bottom(301, 255)), r.west)
	}
	// The second time, the other program puts itself before our front attachment.
	for _, order := range []string{"ours theirs ours", "ours theirs theirs ours"} {
		program := newTheirs(t, netlink.TC_ACT_OK)
		for link := range roleLinks {
			r.putFirst(link, program)
		}
		expectForwarding(order)
	}
	others := r.otherPrograms()
	must(t, differ(len(others), 2*len(roleLinks)))
	if slices.ContainsFunc(others, func(o OtherProgram) bool { return o.RunsFirst || !strings.Contains(o.Description, `"theirs"`) }) {
		t.Errorf("the other programs are %+v", others)
	}

	for link := range roleLinks {
		r.removeTheirs(link)
	}
	expectForwarding("ours")
}

func TestWhatIsNotOursPassesOnce(t *testing.T) {
	r := newRig(t, EBPF)
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
	program := newTheirs(t, netlink.TC_ACT_UNSPEC)
	r.putFirst("west", program)
	r.awaitOrder("west", "mspw_core theirs mspw_core")
	before := program.packets(t)
	r.west.sendLabelled(above(99, 255), bottom(999, 255), sample)
	r.west.sendLabelled(above(99, 255), bottom(300, 255), sample)
	r.east.expectLabelled(bottom(400, 254), sample)
	r.awaitDrops("unknown_label", 1)
	if program.packets(t) == before {
		t.Error("the other program did not get the packet that we left")
	}
}

func TestFrontIsReplacedWithoutLoss(t *testing.T) {
	r := newUpgradeRig(t, lastBackend(), sequenced)
	hider := newTheirs(t, netlink.TC_ACT_OK)
	links := []string{"west", "ce", "lo"}
	for _, link := range links {
		r.putFirst(link, hider)
	}
	for _, link := range links {
		r.awaitOrder(link, roleLinks[link]+" theirs "+roleLinks[link])
	}

	// The next program hands packets on, so none may be lost while we move ahead of it.
	traffic := r.startTraffic()
	for _, link := range links {
		r.putFirst(link, newTheirs(t, netlink.TC_ACT_UNSPEC))
	}
	for _, link := range links {
		r.awaitOrder(link, roleLinks[link]+" theirs theirs "+roleLinks[link])
	}
	must(t, r.Close())
	r.start()
	r.restore()
	r.setTunnels(external(westTunnel()), eastTunnel())
	r.awaitOrder("west", "mspw_border theirs theirs mspw_border")
	must(t, differ(traffic.stop(), 0))
	sent := traffic.sent.Load()

	must(t, r.Close())
	extraMap(r.machine)
	traffic = r.startTraffic()
	r.start()
	must(t, differ(r.foundOldTables, true))
	r.restore()
	r.expectMigrated()
	must(t, differ(traffic.stop(), 0))
	r.expectCounted(sent + traffic.sent.Load())

	must(t, r.Close())
	nstest.Do(t, r.net, Purge)
	for _, link := range links {
		r.awaitOrder(link, "theirs theirs")
	}
}

func TestFiltersThatWereThereFirst(t *testing.T) {
	for name, c := range map[string]struct{ qdisc, filter, want string }{
		"before ours": {"ingress", "prio 3 protocol ip u32 match u32 0 0 flowid 1:1", "mspw_customer u32 mspw_customer"},
		"at ours":     {"clsact", "prio 10 " + takeAll, "mspw_customer u32"},
		"after ours":  {"clsact", "prio 11 " + takeAll, "mspw_customer u32"},
		"mirror":      {"clsact", "prio 3 " + takeAll + " action mirred egress mirror dev lo continue", "u32 mspw_customer"},
		"other chain": {"clsact", "prio 10 chain 1 " + takeAll, "mspw_customer"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, EBPF)
			r.tc("qdisc add dev ce %s", c.qdisc)
			r.tc("filter add dev ce ingress %s", c.filter)
			before := r.classifiers("ce")
			r.apply(pseudowire(wholePort, raw))
			r.awaitOrder("ce", c.want)
			r.awaitPortFault("ce", "")
			r.ce.send(sample)
			r.west.expectLabelled(bottom(200, 255), sample)
			must(t, r.Close())
			nstest.Do(t, r.net, Purge)
			if after := r.classifiers("ce"); !slices.Equal(after, before) {
				t.Errorf("the filters were %v, and are %v", before, after)
			}
		})
	}
}

func TestSharedBlock(t *testing.T) {
	r := newRig(t, EBPF)
	r.tc("qdisc add dev ce ingress_block 7 clsact")
	r.tc("filter add block 7 prio 3 " + takeAll)
	r.apply(pseudowire(wholePort, raw))
	if r.kernel.tcx == nil {
		r.awaitPortFault("ce", "ce: add a tc filter (the interface must not share an ingress block): operation not supported")
		return
	}
	r.awaitPortFault("ce", "")
	r.ce.send(sample)
	r.west.expectLabelled(bottom(200, 255), sample)
}

// blockFront puts another program first in such a way that we cannot get ahead of it. It returns a part of the fault.
func (m *machine) blockFront(link string) (fault string, unblock func()) {
	m.tb.Helper()
	if m.kernel.tcx == nil {
		m.tc("filter add dev %s ingress prio 1 %s", link, takeAll)
		return "another tc filter (u32, priority 1) takes every packet", func() { m.tc("filter del dev %s ingress prio 1", link) }
	}
	// The daemon is kept from looking until TCX is full.
	m.host.mu.Lock()
	defer m.host.mu.Unlock()
	for m.kernel.tcx.attachFirst(m.link(link).Attrs().Index, newTheirs(m.tb, netlink.TC_ACT_OK).Program) == nil {
		continue
	}
	return `cannot get ahead of another TCX program ("theirs"`, func() { m.removeTheirs(link) }
}

func TestHiddenInterfaceHasFault(t *testing.T) {
	r := newRig(t, lastBackend())
	r.apply(pseudowire(wholePort, raw))
	for _, c := range []struct {
		link  string
		fault func() string
	}{
		{"west", func() string { return r.State().Tunnels[westID].Fault }},
		{"ce", func() string { return r.State().Ports["ce"].Fault }},
		{"mspw-seg1", func() string { return r.State().Ports["ce"].Fault }},
	} {
		want, unblock := r.blockFront(c.link)
		eventually(t, func() error {
			if got := c.fault(); !strings.Contains(got, c.link+": "+want) {
				return fmt.Errorf("the fault is %q, want %q on %s", got, want, c.link)
			}
			return nil
		})
		must(t, differ(r.State().Tunnels[eastID].Fault, ""))
		if others := r.otherPrograms(); len(others) == 0 || others[0].Interface != c.link || !others[0].RunsFirst {
			t.Errorf("the other programs are %+v", others)
		}
		unblock()
		eventually(t, func() error { return differ(c.fault(), "") })
	}

	// No tunnel or circuit depends on lo, so the daemon starts all the same.
	r.blockFront("lo")
	must(t, r.Close())
	r.start()
}

func TestFilterThatHidesNothingIsNoFault(t *testing.T) {
	r := newRig(t, lastBackend())
	r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
	must(t, r.Close())
	r.tc("filter add dev east ingress prio 1 protocol ip u32 match u32 0 0 flowid 1:1")
	r.tc("filter add dev west ingress prio 1 protocol all u32 match u32 1 1 at 40 flowid 1:1")
	r.start()
	r.setTunnels(westTunnel(), eastTunnel())
	r.awaitOrder("east", "u32 mspw_core")
	others := r.otherPrograms()
	must(t, differ(len(others), 1))
	must(t, differ(others[0], OtherProgram{Interface: "west", Description: "another tc filter (u32, priority 1)", RunsFirst: r.kernel.tcx == nil}))
	r.west.sendLabelled(bottom(300, 255), make([]byte, 64))
	r.east.expectLabelled(bottom(400, 254), make([]byte, 64))
}
