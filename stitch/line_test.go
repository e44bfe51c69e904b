package stitch

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

// line is two customers with three PEs between them.
type line struct {
	tb                 testing.TB
	ce1, ce2           *ns.Namespace
	west, middle, east *machine
}

func newLine(tb testing.TB, backend Backend, coreOffloads bool) *line {
	tb.Helper()
	l := &line{
		tb, quietNamespace(tb), quietNamespace(tb),
		newMachine(tb, westID, backend), newMachine(tb, selfID, backend), newMachine(tb, eastID, backend),
	}
	nstest.Veth(tb, nstest.End{In: l.ce1, Name: "eth0", Address: "203.0.113.1/24"}, nstest.End{In: l.west.net, Name: "ce"}, 1500)
	nstest.Veth(tb, nstest.End{In: l.ce2, Name: "eth0", Address: "203.0.113.2/24"}, nstest.End{In: l.east.net, Name: "ce"}, 1500)
	for _, c := range []struct {
		end       *machine
		name      string
		far, near netip.Addr
	}{{l.west, "west", westAddr, westAddr.Prev()}, {l.east, "east", eastAddr, eastAddr.Prev()}} {
		nstest.Veth(tb, nstest.End{In: c.end.net, Name: "core", Address: c.far.String() + "/29"},
			nstest.End{In: l.middle.net, Name: c.name, Address: c.near.String() + "/29"}, 1600)
		if !coreOffloads {
			must(tb, errors.Join(c.end.net.DisableOffloads("core"), l.middle.net.DisableOffloads(c.name)))
		}
		c.end.route(selfID, c.near)
		l.middle.route(c.end.config.RouterID, c.far)
	}
	l.west.route(eastID, westAddr.Prev())
	l.east.route(westID, eastAddr.Prev())
	return l
}

// connect starts the data planes and joins the customers.
func (l *line) connect(e pw.Encapsulation, tunnelLabels ...pw.Label) {
	l.tb.Helper()
	l.middle.start()
	l.middle.setTunnels(westTunnel(tunnelLabels...), eastTunnel(tunnelLabels...))
	l.middle.apply(pw.Forwarding{Swaps: []pw.Swap{eastward(300, 100), {In: 301, Out: 100, From: eastID, To: westID}}})
	for m, out := range map[*machine]pw.Label{l.west: 300, l.east: 301} {
		m.start()
		m.ServeAlways()
		m.setTunnels(pw.Tunnel{Peer: selfID, Labels: tunnelLabels, Addresses: []netip.Addr{westAddr.Prev(), eastAddr.Prev()}})
		m.apply(pw.Forwarding{
			Ends:     []pw.End{{In: 100, From: selfID, Attachment: wholePort, Encapsulation: e}},
			Circuits: []pw.Circuit{{Attachment: wholePort, Out: out, To: selfID, Encapsulation: e}},
		})
	}
}

// dial returns both ends of a TCP connection between the customers.
func (l *line) dial() (client, server net.Conn) {
	l.tb.Helper()
	var listener net.Listener
	nstest.Do(l.tb, l.ce2, func() (err error) {
		listener, err = net.Listen("tcp4", "203.0.113.2:0")
		return err
	})
	defer listener.Close()
	nstest.Do(l.tb, l.ce1, func() (err error) {
		client, err = net.DialTimeout("tcp4", listener.Addr().String(), patience)
		return err
	})
	server, err := listener.Accept()
	must(l.tb, err)
	l.tb.Cleanup(func() {
		_ = client.Close()
		_ = server.Close()
	})
	deadline := time.Now().Add(patience)
	must(l.tb, errors.Join(client.SetDeadline(deadline), server.SetDeadline(deadline)))
	return client, server
}

// The customers' TCP hands over large packets without checksums, which must leave as whole frames.
func TestTCPAcrossThreePEs(t *testing.T) {
	everything := pw.Encapsulation{Type: pw.EthernetTagged, ControlWord: true, Sequenced: true, FlowLabel: true}
	data := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	eachBackend(t, func(t *testing.T, backend Backend) {
		for name, c := range map[string]struct {
			pw.Encapsulation
			offloads bool
			labels   []pw.Label
		}{
			"plain": {controlWord, false, nil}, "core offloads": {raw, true, nil}, "every option": {everything, false, []pw.Label{99}},
		} {
			t.Run(name, func(t *testing.T) {
				l := newLine(t, backend, c.offloads)
				l.connect(c.Encapsulation, c.labels...)
				client, server := l.dial()
				go func() { _, _ = client.Write(data) }()
				got := make([]byte, len(data))
				if _, err := io.ReadFull(server, got); err != nil || !bytes.Equal(got, data) {
					t.Fatalf("the data did not arrive intact: %v", err)
				}
				// Each end counts frames as they are on a wire, whatever the offloads.
				eventually(t, func() error {
					a, _ := l.west.Counters(wholePort)
					b, _ := l.east.Counters(wholePort)
					if a.SentPackets < uint64(len(data)/1500) || a.SentPackets != b.ReceivedPackets+b.ReceivedDrops ||
						b.ReceivedDrops == 0 && a.SentBytes != b.ReceivedBytes {
						return fmt.Errorf("west has %+v and east %+v", a, b)
					}
					return nil
				})
			})
		}
	})
}
