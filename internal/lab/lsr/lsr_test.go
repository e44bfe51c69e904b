package lsr

import (
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
)

func TestPRouter(t *testing.T) {
	for core, want := range map[Core]string{PHP: "77 9", NoPHP: "2002,77 63,9"} {
		t.Run(string(core), func(t *testing.T) {
			nstest.NeedRoot(t)
			t.Parallel()
			l := lab.New(t, lab.Options{})
			nstest.NeedTool(t, "tshark")
			n := l.Pair(core)
			in, out := l.Link(n.U1, n.P[0]), l.Link(n.U2, n.P[0])
			capture, arrivals := tshark.RecordLink(out), n.U2.OpenSocket(out.Interface(n.U2), lab.ReceiveIncoming)
			frame := lab.NewFrame(100)
			frame.Destination, frame.Type = n.P[0].Interface(in.Interface(n.P[0])).HardwareAddr, 0x8847
			copy(frame.Payload, []byte{0x00, 0x3E, 0xA0, 64, 0x00, 0x04, 0xD1, 9}) // 1002 over 77
			n.U1.Send(in.Interface(n.U1), frame.Bytes())
			l.Must(arrivals.SetReadDeadline(time.Now().Add(lab.Patience)))
			for arrived := false; !arrived; {
				b, err := arrivals.Receive()
				l.Must(err)
				arrived = lab.ParseFrame(b).Type == frame.Type
			}
			if got := capture.Decode("mpls", "mpls.label", "mpls.ttl"); !slices.Equal(got, []string{want}) {
				t.Errorf("labels and TTLs are %q, want %q", got, want)
			}
		})
	}
}
