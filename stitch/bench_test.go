package stitch

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// compare runs the two in turn, so that other load affects both alike, and reports the median of baseline's time over ours.
func compare(b *testing.B, unit string, ours, baseline func() time.Duration) (median time.Duration) {
	b.Helper()
	var ratios []float64
	var times []time.Duration
	for b.Loop() {
		took := ours()
		times = append(times, took)
		ratios = append(ratios, float64(baseline())/float64(took))
	}
	slices.Sort(ratios)
	slices.Sort(times)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ratios[len(ratios)/2], unit)
	return times[len(times)/2]
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

// threadTime suits work that the kernel does in the caller's thread, as veth does, and ignores other load.
func threadTime(f func()) time.Duration {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	var start, end unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &start)
	f()
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &end)
	return time.Duration(end.Nano() - start.Nano())
}

func manySwaps(n int) (f pw.Forwarding, undo pw.Forwarding) {
	for i := range pw.Label(n) {
		f.Swaps = append(f.Swaps, eastward(1000+i, 2000+i))
		undo.Unbound = append(undo.Unbound, 1000+i)
	}
	return f, undo
}

func BenchmarkInstall100kSwaps(b *testing.B) {
	r := newRig(b, EBPF)
	f, undo := manySwaps(100_000)
	for b.Loop() {
		r.apply(f)
		b.StopTimer()
		r.apply(undo)
		b.StartTimer()
	}
}

func BenchmarkFailOver10kCircuits(b *testing.B) {
	r := newRig(b, EBPF)
	var paths [2]pw.Forwarding
	for i := range 10_000 {
		at := pw.Attachment{Interface: []string{"ce", "ce1", "ce2"}[i/maxVLAN], VLAN: pw.VLAN(i%maxVLAN + 1)}
		for path, to := range []pw.RouterID{westID, eastID} {
			paths[path].Circuits = append(paths[path].Circuits, pw.Circuit{Attachment: at, Out: pw.Label(1000 + i), To: to, Encapsulation: raw})
		}
	}
	r.apply(paths[1])
	for i := 0; b.Loop(); i++ {
		r.apply(paths[i%2])
	}
}

// BenchmarkReroute times a change of the kernel's route until a frame with the last label leaves by the other link.
func BenchmarkReroute(b *testing.B) {
	reroute := func(switches int) func() time.Duration {
		r := newRig(b, EBPF)
		hops := []netip.Addr{eastAddr, netip.MustParseAddr("192.0.2.18")}
		wires := []*wire{r.east, r.plugCore("spare", "192.0.2.17/29", "192.0.2.18/29")}
		r.setTunnels(westTunnel(), pw.Tunnel{Peer: eastID, Addresses: hops})
		f, _ := manySwaps(2 * switches)
		r.apply(f)
		way := 0
		return func() time.Duration {
			way = 1 - way
			for _, err := wires[way].receive(time.Millisecond); err == nil; {
				_, err = wires[way].receive(time.Millisecond)
			}
			time.Sleep(100 * time.Millisecond) // otherwise the daemon would still be pausing after the last change
			return timed(func() {
				r.route(eastID, hops[way])
				for range 10_000 {
					r.west.sendLabelled(bottom(uint32(f.Swaps[len(f.Swaps)-1].In), 255), sample)
					if _, err := wires[way].receive(100 * time.Microsecond); err == nil {
						return
					}
				}
				b.Fatal("no frame took the new route")
			})
		}
	}
	b.ReportMetric(compare(b, "x-one-switch", reroute(50_000), reroute(1)).Seconds()*1e3, "ms")
}

func (r *rig) flood(frames [][]byte) func() time.Duration { return r.floodFrom(r.west, "east", frames) }

// floodFrom returns a function that sends the frames and waits until they have all left by an interface.
func (r *rig) floodFrom(from *wire, out string, frames [][]byte) func() time.Duration {
	type mmsghdr struct {
		unix.Msghdr
		_ uint32
	}
	messages := make([]mmsghdr, len(frames))
	for i, frame := range frames {
		messages[i].Iov = &unix.Iovec{Base: &frame[0]}
		messages[i].Iovlen = 1
		messages[i].Iov.SetLen(len(frame))
	}
	conn, err := from.file.SyscallConn()
	must(r.tb, err)
	sent := func() uint64 { return r.link(out).Attrs().Statistics.TxPackets }
	return func() time.Duration {
		before := sent()
		took := threadTime(func() {
			must(r.tb, conn.Control(func(fd uintptr) {
				for rest := messages; len(rest) > 0; {
					n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&rest[0])), uintptr(min(len(rest), 64)), 0, 0, 0)
					if errno == 0 {
						rest = rest[n:]
					}
				}
			}))
		})
		if got := sent() - before; got < uint64(len(frames))*99/100 {
			r.tb.Fatalf("%d of %d frames were forwarded", got, len(frames))
		}
		return took
	}
}

func BenchmarkSwapBesideIPForwarding(b *testing.B) {
	const packets, size = 100_000, 64
	for name, labels := range map[string]int{"1 label": 1, "100k labels": 100_000} {
		b.Run(name, func(b *testing.B) {
			r := newRig(b, EBPF)
			// The far end drops both kinds at once, as frames for someone else.
			r.setNeighbour("east", eastAddr, net.HardwareAddr{2, 0, 0, 0, 0, 7})
			must(b, errors.Join(r.east.file.Close(), r.net.Sysctl("net/ipv4/ip_forward", "1"),
				r.net.Sysctl("net/ipv4/conf/all/rp_filter", "0"), r.net.Sysctl("net/ipv4/conf/west/rp_filter", "0")))
			f, _ := manySwaps(labels)
			r.apply(f)
			var labelled, routed [][]byte
			for _, i := range rand.Perm(packets) {
				labelled = append(labelled, r.west.labelled(bottom(uint32(1000+i%labels), 255), make([]byte, size-18)))
				routed = append(routed, slices.Concat(r.west.near, r.west.far, []byte{8, 0}, checksummed(udp(eastID.Addr(), 9, 9, size-42))))
			}
			// Our filter is removed for the IP runs, so that it does not slow them.
			must(b, r.Close())
			west := r.link("west").Attrs().Index
			swap, route := r.flood(labelled), r.flood(routed)
			took := compare(b, "x-ip", func() time.Duration {
				r.start()
				must(b, r.Close())
				swap() // warms the caches
				return swap()
			}, func() time.Duration {
				must(b, r.net.Netlink.QdiscDel(clsact(west)))
				route()
				return route()
			})
			b.ReportMetric(packets/took.Seconds()/1e6, "Mpps")
		})
	}
}

// bridgeWithVXLAN joins the customers with what Linux offers without mspw.
func (l *line) bridgeWithVXLAN() {
	must(l.tb, l.middle.net.Sysctl("net/ipv4/ip_forward", "1"))
	for m, remote := range map[*machine]netip.Addr{l.west: eastID.Addr(), l.east: westID.Addr()} {
		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0", Flags: net.FlagUp, TxQLen: -1}}
		must(l.tb, m.net.Netlink.LinkAdd(bridge))
		must(l.tb, errors.Join(m.net.Netlink.LinkSetMaster(m.link("ce"), bridge), m.net.Netlink.LinkAdd(&netlink.Vxlan{
			LinkAttrs: netlink.LinkAttrs{Name: "vx0", MTU: 1500, Flags: net.FlagUp, MasterIndex: bridge.Index, TxQLen: -1},
			VxlanId:   1, Port: 4789, SrcAddr: m.config.RouterID.Addr().AsSlice(), Group: remote.AsSlice(),
		})))
	}
}

func BenchmarkTCPBesideVXLAN(b *testing.B) {
	const size = 64 << 20
	transfer := func(l *line) func() time.Duration {
		client, server := l.dial()
		out, in := make([]byte, 1<<20), make([]byte, 1<<20)
		return func() time.Duration {
			go func() {
				for range size / len(out) {
					_, _ = client.Write(out)
				}
			}()
			return timed(func() {
				for range size / len(in) {
					_, err := io.ReadFull(server, in)
					must(b, err)
				}
			})
		}
	}
	ours, theirs := newLine(b, EBPF, false), newLine(b, EBPF, false)
	ours.connect(controlWord)
	theirs.bridgeWithVXLAN()
	took := compare(b, "x-vxlan", transfer(ours), transfer(theirs))
	b.ReportMetric(size*8/took.Seconds()/1e9, "Gbit/s")
}

// BenchmarkLearningBesideNone times a frame's whole way through the kernel, from one veth to another, with known addresses.
// Program.Run would not do, since it repeats a program on the packet that the last run has rewritten.
func BenchmarkLearningBesideNone(b *testing.B) {
	const packets = 50_000
	for _, direction := range []string{"receive", "send"} {
		for _, hosts := range []uint32{1, uint32(bpfLimitCIRCUIT_MACS)} {
			b.Run(fmt.Sprintf("%s/%d hosts", direction, hosts), func(b *testing.B) {
				r := newLearningRig(b, wholePort)
				must(b, r.AddRemoteMACs(farHosts(hosts, 0)))
				var received, sent [][]byte
				for _, i := range rand.Perm(packets) {
					far := uint32(i) % hosts
					received = append(received, r.west.labelled(bottom(100, 255), frameFrom(hostMAC(far))))
					sent = append(sent, frameFrom(hostMAC(hosts+far)))
				}
				flood, sink := r.floodFrom(r.west, "ce", received), r.ce
				if direction == "send" {
					flood, sink = r.floodFrom(r.ce, "west", sent), r.west
				}
				must(b, sink.file.Close())
				learning := func(on bool) func() time.Duration {
					return func() time.Duration {
						r.LearnMACs(on)
						return flood()
					}
				}
				off := compare(b, "on/off", learning(false), learning(true))
				b.ReportMetric(float64(off.Nanoseconds())/packets, "ns/frame-off")
			})
		}
	}
}

// BenchmarkRemoteMACs times each operation on a full table.
func BenchmarkRemoteMACs(b *testing.B) {
	r := newRig(b, EBPF)
	var all []RemoteMAC
	for vlan := range pw.VLAN(bpfLimitMACS / bpfLimitCIRCUIT_MACS) {
		r.apply(pw.Forwarding{Circuits: []pw.Circuit{{Attachment: pw.Attachment{Interface: "ce", VLAN: vlan + 1}}}})
		all = append(all, farHosts(uint32(bpfLimitCIRCUIT_MACS), vlan+1)...)
	}
	took := make(map[string]time.Duration)
	for b.Loop() {
		took["add"] += timed(func() { must(b, r.AddRemoteMACs(all)) })
		took["list"] += timed(func() {
			_, err := r.RemoteMACs()
			must(b, err)
		})
		took["announce"] += timed(func() { must(b, r.AnnounceMACs([]string{"ce"})) })
		took["forget"] += timed(func() { must(b, r.ForgetRemoteMACs()) })
	}
	for step, total := range took {
		b.ReportMetric(total.Seconds()*1e3/float64(b.N), "ms-"+step)
	}
}
