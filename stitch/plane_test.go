package stitch

import (
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

func wantError(tb testing.TB, err error, text string) {
	tb.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		tb.Errorf("got %v, want an error with %q", err, text)
	}
}

func TestBackendNames(t *testing.T) {
	for text, want := range map[string]Backend{"auto": Auto, "Kernel": Kernel, "eBPF": EBPF} {
		var got Backend
		must(t, errors.Join(got.UnmarshalText([]byte(text)), differ(got, want)))
		back, err := got.MarshalText()
		must(t, errors.Join(err, differ(string(back), strings.ToLower(text))))
	}
	wantError(t, new(Backend).UnmarshalText([]byte("xdp")), "use auto, kernel or ebpf")
}

// keepBusy sends numbered frames along a rig's three paths, each after the last has
// arrived, until stop is called. stop fails the test if a frame was lost.
func (r *rig) keepBusy() (stop func()) {
	var frames int
	var failure error
	done, stopped := make(chan struct{}), make(chan struct{})
	cross := func(from *wire, frame []byte, to *wire, payload []byte) error {
		_, err := from.file.Write(frame)
		got, missing := to.receive(patience)
		return errors.Join(err, missing, differ(strings.HasSuffix(string(got), string(payload)), true))
	}
	go func() {
		defer close(stopped)
		for last := false; failure == nil && !last; frames++ {
			select {
			case <-done:
				last = true
			default:
			}
			payload := slices.Concat(sample, word32(uint32(frames)))
			failure = errors.Join(cross(r.ce, payload, r.west, payload),
				cross(r.west, r.west.labelled(bottom(100, 255), payload), r.ce, payload),
				cross(r.west, r.west.labelled(bottom(300, 255), payload), r.east, payload))
		}
	}()
	return func() {
		close(done)
		<-stopped
		if failure != nil {
			r.tb.Fatalf("frame %d: %v", frames, failure)
		}
	}
}

// With the build tag mpls, each restart changes the back end too.
func TestRestartLosesNothing(t *testing.T) {
	r := newRig(t, backends[len(backends)-1])
	kept := pseudowire(wholePort, raw)
	kept.Swaps = []pw.Swap{eastward(300, 400)}
	r.apply(kept)
	stale := pw.Attachment{Interface: "ce", VLAN: 7}
	r.apply(pw.Forwarding{
		Swaps:    []pw.Swap{{In: 301, Out: 401, From: westID, To: eastID + 1}},
		Ends:     []pw.End{{In: 101, From: westID, Attachment: stale, Encapsulation: raw}},
		Circuits: []pw.Circuit{{Attachment: stale, Out: 201, To: eastID, Encapsulation: controlWord}},
	})
	stop := r.keepBusy()
	for i, backend := range slices.Concat(backends, backends[len(backends)-1:]) {
		before, err := r.Counters(wholePort)
		must(t, errors.Join(err, r.Close()))
		r.config.Backend = backend
		r.start()
		if got := r.Adopted(); i == 0 && len(got) != 2 || i > 0 && !reflect.DeepEqual(got, kept.Circuits) {
			t.Errorf("adopted %+v", got)
		}
		r.SetTunnels(nil)
		r.SetTunnels([]pw.Tunnel{{Peer: westID}, {Peer: eastID}}) // their addresses are not known yet
		must(t, differ(r.State().Tunnels[eastID].Fault, ""))
		r.ServeAlways()
		must(t, r.Replace(&kept))
		r.SetTunnels([]pw.Tunnel{westTunnel(), eastTunnel()})
		if after, err := r.Counters(wholePort); err != nil || after.SentPackets < before.SentPackets {
			t.Errorf("the counters went from %+v to %+v, %v", before, after, err)
		}
	}
	stop()

	r.west.sendLabelled(bottom(301, 255), sample)
	r.west.sendLabelled(bottom(101, 255), sample)
	r.awaitDrops("unknown_label", 2)
	must(t, r.Replace(&pw.Forwarding{}))
	r.SetTunnels(nil)
	must(t, errors.Join(differ(len(r.peers.slots), 0), differ(r.circuits.used, 0)))
}

func TestRepair(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		r.apply(pseudowire(wholePort, pw.Encapsulation{Type: pw.Ethernet, ControlWord: true, Sequenced: true}))
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
		index := func(name string) int { return r.link(name).Attrs().Index }
		for _, damage := range []func() error{
			func() error { return r.net.Netlink.QdiscDel(clsact(index("west"))) },
			func() error { return r.net.Netlink.QdiscDel(clsact(index("ce"))) },
			func() error { return r.net.Netlink.QdiscDel(clsact(index(segmenters[0].out))) },
			func() error { return r.net.Netlink.LinkDel(r.link(segmenters[0].out)) },
			func() error { return r.net.SetUp(segmenters[0].in, false) },
		} {
			must(t, damage())
			awaitPassage(r.ce, bare, r.west)
			awaitPassage(r.west, r.west.under(slices.Concat(bottom(100, 255), word32(0))), r.ce)
			awaitPassage(r.west, r.west.under(bottom(300, 255)), r.east)
		}
	})
}

// expectPurged checks that nothing of ours is left, and that every interface is up.
func (m *machine) expectPurged() {
	t := m.tb
	t.Helper()
	nstest.Do(t, m.net, func() error {
		mpls, err := openMPLS(false)
		must(t, err)
		if mpls != nil {
			defer mpls.close()
			routes, err := mpls.list()
			must(t, errors.Join(err, differ(len(routes), 0)))
		}
		links, _, err := listLinks(m.net.Netlink, mpls)
		for _, l := range links {
			qdiscs, err := m.net.Netlink.QdiscList(device(l.index))
			must(t, differ(len(m.classifiers(l.name).where(classifier.isOurs)), 0))
			if err != nil || len(qdiscs) > 1 || l.isSegmenter() || l.promiscuous || l.mplsInput || !l.up {
				t.Errorf("%+v is left with %v, %v", l, qdiscs, err)
			}
		}
		return err
	})
}

func TestPurge(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		r.apply(pseudowire(wholePort, raw))
		r.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 400)}})
		r.StandBy()
		wantError(t, r.net.Do(Purge), "another mspw has the data plane")
		must(t, r.Close())
		wantError(t, r.Apply(&pw.Forwarding{}), "closed")
		nstest.Do(t, r.net, Purge)
		nstest.Do(t, r.net, Purge)
		r.expectPurged()
		r.start()
		must(t, differ(r.tables.adopted, false))
	})
}

func TestOpenRefusals(t *testing.T) {
	m := newMachine(t, selfID, Auto)
	open := func(cfg Config) error {
		return m.net.Do(func() error {
			_, err := Open(cfg)
			return err
		})
	}
	wantError(t, open(Config{PopLabels: []pw.Label{3}}), "label 3 is not in 16-1048575")
	if !ns.HasMPLS() {
		wantError(t, open(Config{Backend: Kernel}), "no AF_MPLS")
	}

	unprivileged := make(chan error)
	go func() {
		runtime.LockOSThread() // it is never unlocked, so that the thread ends with the goroutine
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &new([2]unix.CapUserData)[0])
		if err == nil {
			_, err = Open(Config{})
		}
		unprivileged <- err
	}()
	wantError(t, <-unprivileged, "run as root")
}

func TestBadEntriesDoNotStopTheBatch(t *testing.T) {
	r := newRig(t, EBPF)
	for text, f := range map[string]pw.Forwarding{
		"label 3 is not in 16-1048575":       {Swaps: []pw.Swap{eastward(3, 400)}},
		"label 1048576 is not in 16-1048575": {Swaps: []pw.Swap{eastward(301, 1<<20)}},
		"label 2097152 is not in 16-1048575": {Swaps: []pw.Swap{eastward(1<<21, 400)}},
		"this machine's tunnel labels":       {Swaps: []pw.Swap{eastward(99, 400)}},
		"names no peer":                      {Swaps: []pw.Swap{{In: 302, Out: 400, From: westID}}},
		"type ppp cannot end here":           pseudowire(wholePort, pw.Encapsulation{Type: 7}),
		"VLAN 4095 is not in 1-4094":         pseudowire(pw.Attachment{Interface: "ce", VLAN: 4095}, raw),
		"is not an interface name":           pseudowire(pw.Attachment{Interface: "sixteen-letters-"}, raw),
	} {
		must(t, r.Replace(&pw.Forwarding{}))
		must(t, differ(len(r.State().Failed), 0))
		f.Swaps = append(f.Swaps, eastward(300, 400))
		wantError(t, r.Apply(&f), text)
		must(t, differ(len(r.State().Failed), 1))
		r.west.sendLabelled(above(99, 255), bottom(300, 255), sample)
		r.east.expectLabelled(bottom(400, 254), sample)
	}
}

func TestFullTableRecovers(t *testing.T) {
	r := newRig(t, EBPF)
	var fill pw.Forwarding
	for i := range int(bpfLimitTUNNELS) - 3 {
		fill.Swaps = append(fill.Swaps, pw.Swap{In: pw.Label(1000 + i), Out: 400, From: pw.RouterID(1 + i), To: eastID})
	}
	r.apply(fill)
	wantError(t, r.Apply(&pw.Forwarding{Swaps: []pw.Swap{{In: 300, Out: 400, From: eastID + 1, To: eastID}}}), "the data plane holds 4095")
	must(t, differ(r.State().Failed[300], "no room for peer 198.51.100.4: the data plane holds 4095"))
	r.apply(pw.Forwarding{Unbound: []pw.Label{1000}})
	eventually(t, func() error { return differ(len(r.State().Failed), 0) })
	r.west.sendLabelled(bottom(300, 255), sample)
	r.east.expectLabelled(bottom(400, 254), sample)
}

func TestConcurrentBatches(t *testing.T) {
	eachBackend(t, func(t *testing.T, backend Backend) {
		r := newRig(t, backend)
		kept := pseudowire(wholePort, raw)
		kept.Swaps = []pw.Swap{eastward(300, 400)}
		r.apply(kept)
		var labels, noLabels, circuits, noCircuits pw.Forwarding
		for i := range pw.Label(100) {
			at := pw.Attachment{Interface: fmt.Sprintf("absent%d", i%3), VLAN: pw.VLAN(i + 1)}
			labels.Swaps = append(labels.Swaps, eastward(500+i, 400))
			labels.Ends = append(labels.Ends, pw.End{In: 700 + i, From: eastID + 1, Attachment: at, Encapsulation: raw})
			noLabels.Unbound = append(noLabels.Unbound, 500+i, 700+i)
			circuits.Circuits = append(circuits.Circuits, pw.Circuit{Attachment: at, Out: 200, To: eastID + 1, Encapsulation: raw})
			noCircuits.Detached = append(noCircuits.Detached, at)
		}
		stop := r.keepBusy()
		var workers sync.WaitGroup
		for add, remove := range map[*pw.Forwarding]*pw.Forwarding{&labels: &noLabels, &circuits: &noCircuits} {
			workers.Go(func() {
				for range 20 {
					if err := errors.Join(r.Apply(add), r.Apply(remove)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		workers.Wait()
		stop()
		must(t, errors.Join(differ(len(r.peers.slots), 2), differ(r.circuits.used, 1), differ(len(r.State().Failed), 0)))
	})
}
