package lab

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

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
		l.Must(addToBridge(edge.Namespace, c.Name, bridge))
		l.Must(addToBridge(edge.Namespace, link.Interface(edge), bridge))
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
	_, err := a.Transfer(b, 4<<20)
	l.Must(err)
}

func TestFaults(t *testing.T) {
	for name, fault := range map[string]func(*Link){
		"cut":     func(link *Link) { link.Cut() },
		"silence": func(link *Link) { link.Silence() },
		"drop": func(link *Link) {
			link.DropTo(link.ends[0])
			link.DropTo(link.ends[1])
		},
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
			link.Repair()
			l.Stream(a, b).Flowing()
			if l.Blocked(a, b) == nil {
				t.Error("a repaired link counts as blocked")
			}
		})
	}
}

func TestDropLabelled(t *testing.T) {
	l := newLab(t)
	a, b, link := bridged(l)
	west, east := link.ends[0], link.ends[1]
	atA, atB := a.CountStreamFrames(CustomerInterface), b.CountStreamFrames(CustomerInterface)
	// crosses sends a labelled frame, and behind it a ping, which shows that IP lives and that the frame has had its chance.
	crosses := func(from, to *Customer, count func() int) bool {
		before := count()
		labelled := Frame{Destination: to.mac(), Source: from.mac(), Type: unix.ETH_P_MPLS_UC, Payload: numbered(1, 1)}
		from.Send(CustomerInterface, labelled.Bytes())
		l.Must(from.Ping(to))
		return count() > before
	}
	for _, step := range []struct {
		name     string
		do       func()
		toA, toB bool
	}{
		{"one way", func() { link.DropLabelledTo(east) }, true, false},
		{"repaired", link.Repair, true, true},
		{"both ways", func() { link.DropLabelledTo(west, east) }, false, false},
	} {
		step.do()
		if toA, toB := crosses(b, a, atA), crosses(a, b, atB); toA != step.toA || toB != step.toB {
			t.Errorf("%s: a labelled frame reaches a: %t, and b: %t", step.name, toA, toB)
		}
	}
}

func TestTally(t *testing.T) {
	f := &flow{id: 1, reverse: 3, to: &Customer{vlan: 7}, newest: -1, arrivals: make([]int, 6)}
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
		{3, 2, 8}, // sent from this end, and back in another VLAN
	} {
		f.receive(Frame{VLANs: []pw.VLAN{arrival.vlan}, Type: Experimental, Payload: numbered(arrival.id, arrival.number)}.Bytes())
	}
	var got Tally
	f.addTo(&got)
	if want := (Tally{Sent: 6, Lost: 3, Duplicated: 1, Misdelivered: 3, LongestGap: 2 * time.Second}); got != want {
		t.Errorf("got %v, want %v", got, want)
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
