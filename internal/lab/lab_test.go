package lab

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

func newLab(t *testing.T) *Lab {
	t.Helper()
	nstest.NeedRoot(t)
	t.Parallel()
	return New(t, Options{})
}

// bridged joins two customers through a core link, with no mspw between them.
func bridged(l *Lab) (a, b *Customer, link *Link) {
	west, east := l.Host("west"), l.Host("east")
	link = l.Connect(west, east)
	a, b = l.Customer("a", west), l.Customer("b", east)
	for _, c := range []*Customer{a, b} {
		edge := c.edges[0]
		bridge := l.addBridge(edge.Namespace, "br0")
		l.Must(enslave(edge.Namespace, c.Name, bridge))
		l.Must(enslave(edge.Namespace, link.Interface(edge), bridge))
	}
	return a, b, link
}

func TestTraffic(t *testing.T) {
	l := newLab(t)
	a, b, _ := bridged(l)
	s := l.Stream(a.VLAN(7), b.VLAN(7))
	s.Flowing()
	if tally := s.Stop(); !tally.Perfect() {
		t.Errorf("a healthy link: %v", tally)
	}
	frame := NewFrame(1000, 5, 6)
	if got := a.Deliver(b, frame); !bytes.Equal(got, frame.Bytes()) {
		t.Errorf("a frame with two tags arrived as %x", got)
	}
	l.Must(a.Ping(b))

	a.Tag(9)
	if got := parseFrame(a.Deliver(b, NewFrame(100))).VLANs; !slices.Equal(got, []pw.VLAN{9}) {
		t.Errorf("a customer in VLAN 9 sent the tags %v", got)
	}
	b.Tag(9)
	_, err := a.Transfer(b, 4<<20)
	l.Must(err)
}

func TestFaults(t *testing.T) {
	for name, fault := range map[string]func(*Link){
		"cut":     func(k *Link) { k.Cut() },
		"silence": func(k *Link) { k.Silence() },
		"deafen":  func(k *Link) { k.Deafen(k.ends[0]); k.Deafen(k.ends[1]) },
	} {
		t.Run(name, func(t *testing.T) {
			l := newLab(t)
			a, b, link := bridged(l)
			fault(link)
			l.Must(l.Blocked(a, b))
			end := link.ends[0]
			if running := end.Interface(end.name).RawFlags&syscall.IFF_RUNNING != 0; running == (name == "cut") {
				t.Errorf("the interface is running: %v", running)
			}
			link.Mend()
			l.Stream(a, b).Flowing()
			if l.Blocked(a, b) == nil {
				t.Error("a mended link counts as blocked")
			}
		})
	}
}

func TestTally(t *testing.T) {
	f := &flow{id: 1, to: &Customer{vlan: 7}, newest: -1, arrivals: make([]int, 6)}
	for i := range f.arrivals {
		f.sent = append(f.sent, time.Unix(int64(i), 0))
	}
	for _, arrival := range []struct {
		id, number uint32
		vlan       pw.VLAN
	}{
		{1, 0, 7}, {1, 3, 7}, {1, 3, 7}, {1, 4, 7},
		{1, 1, 8}, // ours, in the wrong VLAN
		{2, 2, 7}, // another's, in our VLAN
		{2, 2, 8}, // another's, in its own
	} {
		f.receive(Frame{VLANs: []pw.VLAN{arrival.vlan}, Type: Experimental, Payload: numbered(arrival.id, arrival.number)}.Bytes())
	}
	var got Tally
	f.addTo(&got)
	if want := (Tally{Sent: 6, Lost: 3, Duplicated: 1, Misdelivered: 2, LongestGap: 2 * time.Second}); got != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestPRouter(t *testing.T) {
	for core, want := range map[Core]string{PHP: "77 9", NoPHP: "2002,77 63,9"} {
		t.Run(core.String(), func(t *testing.T) {
			l := newLab(t)
			nstest.NeedTool(t, "tshark")
			n := l.Pair(core)
			in, out := l.Link(n.U1, n.P[0]), l.Link(n.U2, n.P[0])
			capture, arrivals := out.Capture(), n.U2.open(out.Interface(n.U2), arriving)
			frame := NewFrame(100)
			frame.Destination, frame.Type = n.P[0].Interface(in.Interface(n.P[0])).HardwareAddr, 0x8847
			copy(frame.Payload, []byte{0x00, 0x3E, 0xA0, 64, 0x00, 0x04, 0xD1, 9}) // 1002 over 77
			n.U1.Send(in.Interface(n.U1), frame.Bytes())
			l.Must(arrivals.SetReadDeadline(time.Now().Add(Patience)))
			for arrived := false; !arrived; {
				b, err := arrivals.receive()
				l.Must(err)
				arrived = parseFrame(b).Type == frame.Type
			}
			if got := capture.Tshark("mpls", "mpls.label", "mpls.ttl"); !slices.Equal(got, []string{want}) {
				t.Errorf("labels and TTLs are %q, want %q", got, want)
			}
		})
	}
}

func TestFRR(t *testing.T) {
	l := newLab(t)
	nstest.NeedTool(t, FRRDir+"/bfdd")
	a, b := l.Router("a", ID(1)), l.Router("b", ID(2))
	link := l.LAN("lan", a, b)
	start := func(h, peer *Host) *FRR {
		r := strings.NewReplacer("SELF", h.ID.String(), "PEER", peer.ID.String(), "NEAR", link.Address(peer).String())
		return h.FRR(FRRConfig{
			LDP: r.Replace("mpls ldp\n router-id SELF\n address-family ipv4\n  discovery transport-address SELF\n  neighbor PEER targeted\n"),
			BFD: r.Replace("bfd\n peer NEAR\n"),
		})
	}
	first, second := start(a, b), start(b, a)
	wait := func(command, want string) {
		t.Helper()
		l.Wait(command, func() error {
			if out := first.Vtysh(command); !strings.Contains(out, want) {
				return errors.New(out)
			}
			return nil
		})
	}
	wait("show mpls ldp neighbor", "OPERATIONAL")
	wait("show bfd peers", "Status: up")
	second.Stop()
	wait("show bfd peers", "Status: down")
	second.Start()
	wait("show bfd peers", "Status: up")
	var peers []struct{ Peer netip.Addr }
	second.Show("show bfd peers json", &peers)
	if len(peers) != 1 || peers[0].Peer != link.Address(a) {
		t.Errorf("BFD peers: %v", peers)
	}
}

func TestRunCleansUpWhenInterrupted(t *testing.T) {
	nstest.NeedRoot(t)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	var dir string
	err := Run(ctx, io.Discard, func(t T) {
		l := New(t, Options{})
		dir = l.Dir
		interrupt()
		l.Wait("ever", func() error { return errors.New("not yet") })
	})
	if err == nil {
		t.Error("the interruption was not reported")
	}
	if _, err := os.Stat(dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the lab's directory: %v", err)
	}
}
