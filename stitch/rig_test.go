package stitch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

const (
	patience = time.Minute
	coreMTU  = 9100
	portMTU  = 9000

	westID pw.RouterID = 198<<24 | 51<<16 | 100<<8 | 1
	selfID             = westID + 1
	eastID             = westID + 2
)

var (
	backends = []Backend{EBPF} // and Kernel, with the build tag mpls

	westAddr = netip.MustParseAddr("192.0.2.2")
	eastAddr = netip.MustParseAddr("192.0.2.10")

	wholePort   = pw.Attachment{Interface: "ce"}
	raw         = pw.Encapsulation{Type: pw.Ethernet}
	controlWord = pw.Encapsulation{Type: pw.Ethernet, ControlWord: true}
)

func eachBackend(t *testing.T, f func(*testing.T, Backend)) {
	t.Helper()
	for _, backend := range backends {
		t.Run(backend.String(), func(t *testing.T) { f(t, backend) })
	}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// eventually waits until check returns nil.
func eventually(tb testing.TB, check func() error) {
	tb.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			tb.Fatal(err)
		}
	}
}

// machine is a namespace with a data plane.
type machine struct {
	*Plane
	tb     testing.TB
	net    *ns.Namespace
	config Config
}

// quietNamespace has no IPv6, whose own packets would mix with a test's frames.
func quietNamespace(tb testing.TB, loopbacks ...string) *ns.Namespace {
	tb.Helper()
	n := nstest.New(tb, loopbacks...)
	if err := n.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"); !errors.Is(err, os.ErrNotExist) {
		must(tb, err)
	}
	return n
}

func newMachine(tb testing.TB, id pw.RouterID, backend Backend) *machine {
	tb.Helper()
	return &machine{tb: tb, net: quietNamespace(tb, id.String()), config: Config{
		RouterID: id, Backend: backend, Labels: pw.LabelRange{Lo: 100, Hi: 999}, PopLabels: []pw.Label{99},
	}}
}

func (m *machine) start() {
	m.tb.Helper()
	nstest.Do(m.tb, m.net, func() (err error) {
		m.Plane, err = Open(m.config)
		return err
	})
	plane := m.Plane
	m.tb.Cleanup(func() { must(m.tb, plane.Close()) })
}

func (m *machine) apply(f pw.Forwarding) {
	m.tb.Helper()
	must(m.tb, m.Apply(&f))
}

func (m *machine) link(name string) netlink.Link {
	m.tb.Helper()
	l, err := m.net.Netlink.LinkByName(name)
	must(m.tb, err)
	return l
}

func (m *machine) route(to pw.RouterID, via netip.Addr, labels ...int) {
	m.tb.Helper()
	r := &netlink.Route{Dst: ns.IPNet(netip.PrefixFrom(to.Addr(), 32)), Gw: via.AsSlice()}
	if len(labels) > 0 {
		r.Encap = &netlink.MPLSEncap{Labels: labels}
	}
	must(m.tb, m.net.Netlink.RouteReplace(r))
}

// awaitTunnel waits for a tunnel to work and leave by an interface.
func (m *machine) awaitTunnel(peer pw.RouterID, link string) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		if state := m.State().Tunnels[peer]; state.Fault != "" || state.Interface != link {
			return fmt.Errorf("tunnel to %s is %+v, want it on %s", peer, state, link)
		}
		return nil
	})
}

func (m *machine) awaitTunnelFault(peer pw.RouterID, want string) {
	m.tb.Helper()
	eventually(m.tb, func() error { return differ(m.State().Tunnels[peer].Fault, want) })
}

func (m *machine) awaitPortFault(name, want string) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		port, ok := m.State().Ports[name]
		if !ok {
			return fmt.Errorf("no port %s", name)
		}
		return differ(port.Fault, want)
	})
}

func (m *machine) awaitDrops(reason string, want uint64) {
	m.tb.Helper()
	eventually(m.tb, func() error {
		if drops := m.Drops(); drops[reason] != want {
			return fmt.Errorf("drops are %v, want %d for %s", drops, want, reason)
		}
		return nil
	})
}

func differ[T comparable](got, want T) error {
	if got != want {
		return fmt.Errorf("got %+v, want %+v", got, want)
	}
	return nil
}

// rig is one PE with three links, on which the test plays two peers and a customer.
type rig struct {
	*machine
	west, east, ce *wire
}

func newRig(tb testing.TB, backend Backend) *rig {
	tb.Helper()
	r := &rig{machine: newMachine(tb, selfID, backend)}
	r.west = r.plugCore("west", "192.0.2.1/29", "192.0.2.2/29")
	r.east = r.plugCore("east", "192.0.2.9/29", "192.0.2.10/29")
	r.ce = r.plugCustomer("ce")
	r.route(westID, westAddr)
	r.route(eastID, eastAddr)
	r.start()
	r.ServeAlways()
	r.setTunnels(westTunnel(), eastTunnel())
	return r
}

func westTunnel(labels ...pw.Label) pw.Tunnel {
	return pw.Tunnel{Peer: westID, Addresses: []netip.Addr{westAddr}, Labels: labels}
}

func eastTunnel(labels ...pw.Label) pw.Tunnel {
	return pw.Tunnel{Peer: eastID, Addresses: []netip.Addr{eastAddr}, Labels: labels}
}

// setTunnels also waits for ARP.
func (m *machine) setTunnels(tunnels ...pw.Tunnel) {
	m.tb.Helper()
	m.SetTunnels(tunnels)
	for _, t := range tunnels {
		m.awaitTunnelFault(t.Peer, "")
	}
}

// pseudowire gives an attachment the incoming label 100 and the outgoing label 200, with west.
func pseudowire(at pw.Attachment, e pw.Encapsulation) pw.Forwarding {
	return pw.Forwarding{
		Ends:     []pw.End{{In: 100, From: westID, Attachment: at, Encapsulation: e}},
		Circuits: []pw.Circuit{{Attachment: at, Out: 200, To: westID, Encapsulation: e}},
	}
}

func eastward(in, out pw.Label) pw.Swap { return pw.Swap{In: in, Out: out, From: westID, To: eastID} }

// wire is the far end of one of a machine's interfaces.
type wire struct {
	tb         testing.TB
	net        *ns.Namespace
	file       *os.File
	near, far  net.HardwareAddr
	onlyLabels bool
}

func (m *machine) plugCore(name, near, far string) *wire {
	m.tb.Helper()
	w := m.plug(name, near, far, coreMTU)
	must(m.tb, m.net.DisableOffloads(name))
	w.onlyLabels = true
	return w
}

func (m *machine) plugCustomer(name string) *wire { return m.plug(name, "", "", portMTU) }

func (m *machine) plug(name, near, far string, mtu int) *wire {
	tb := m.tb
	tb.Helper()
	w := &wire{tb: tb, net: quietNamespace(tb)}
	nstest.Veth(tb, nstest.End{In: m.net, Name: name, Address: near}, nstest.End{In: w.net, Name: "eth0", Address: far}, mtu)
	awaitRunning(tb, m.net, name)
	l := awaitRunning(tb, w.net, "eth0")
	w.near = m.link(name).Attrs().HardwareAddr
	w.far = l.HardwareAddr
	nstest.Do(tb, w.net, func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		w.file = os.NewFile(uintptr(fd), name)
		return errors.Join(
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
			unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
			unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: l.Index, Protocol: bits.ReverseBytes16(unix.ETH_P_ALL)}))
	})
	tb.Cleanup(func() { _ = w.file.Close() })
	return w
}

// awaitRunning waits until an interface can send, which may be a moment after it has a carrier.
func awaitRunning(tb testing.TB, n *ns.Namespace, name string) (attrs *netlink.LinkAttrs) {
	tb.Helper()
	eventually(tb, func() error {
		return n.WithLink(name, func(l netlink.Link) error {
			attrs = l.Attrs()
			return differ(attrs.OperState, netlink.OperUp)
		})
	})
	return attrs
}

func (w *wire) send(frame []byte) {
	w.tb.Helper()
	_, err := w.file.Write(frame)
	must(w.tb, err)
}

// labelled returns a frame for the machine.
func (w *wire) labelled(parts ...[]byte) []byte {
	return slices.Concat(w.near, w.far, []byte{0x88, 0x47}, slices.Concat(parts...))
}

func (w *wire) sendLabelled(parts ...[]byte) {
	w.tb.Helper()
	w.send(w.labelled(parts...))
}

// receive returns the next frame, and puts back the VLAN tag that the kernel took out of it.
func (w *wire) receive(wait time.Duration) ([]byte, error) {
	conn, err := w.file.SyscallConn()
	if err = errors.Join(err, w.file.SetReadDeadline(time.Now().Add(wait))); err != nil {
		return nil, err
	}
	frame, control := make([]byte, 1<<14), make([]byte, 128)
	for {
		var n, controlLen int
		var failure error
		err := conn.Read(func(fd uintptr) bool {
			n, controlLen, _, _, failure = unix.Recvmsg(int(fd), frame, control, 0)
			return !errors.Is(failure, unix.EAGAIN)
		})
		if err != nil || failure != nil {
			return nil, errors.Join(err, failure)
		}
		if w.onlyLabels && binary.BigEndian.Uint16(frame[12:]) != unix.ETH_P_MPLS_UC {
			continue
		}
		aux := control[unix.CmsgLen(0):controlLen] // struct tpacket_auxdata
		if native.Uint32(aux)&unix.TP_STATUS_VLAN_VALID != 0 {
			return tagged(frame[:n], native.Uint16(aux[18:]), native.Uint16(aux[16:])), nil
		}
		return frame[:n], nil
	}
}

func (w *wire) next() []byte {
	w.tb.Helper()
	frame, err := w.receive(patience)
	must(w.tb, err)
	return frame
}

// expect wants exactly this frame next, so it also shows that no other came before.
func (w *wire) expect(want []byte) {
	w.tb.Helper()
	if got := w.next(); !bytes.Equal(got, want) {
		w.tb.Fatalf("got %d bytes\n%.96x\nwant %d bytes\n%.96x", len(got), got, len(want), want)
	}
}

func (w *wire) expectLabelled(parts ...[]byte) {
	w.tb.Helper()
	w.expect(slices.Concat(w.far, w.near, []byte{0x88, 0x47}, slices.Concat(parts...)))
}

// awaitPassage sends numbered frames until the latest one arrives on the other wire.
func awaitPassage(from *wire, frame func(payload []byte) []byte, to *wire) {
	from.tb.Helper()
	var attempt uint32
	eventually(from.tb, func() error {
		attempt++
		payload := binary.BigEndian.AppendUint32(ethernet(0x88b5, 46), attempt)
		if _, err := from.file.Write(frame(payload)); err != nil {
			return err
		}
		for {
			got, err := to.receive(100 * time.Millisecond)
			if err != nil || bytes.HasSuffix(got, payload) {
				return err
			}
		}
	})
}

func bare(payload []byte) []byte { return payload }

func (w *wire) under(entry []byte) func([]byte) []byte {
	return func(payload []byte) []byte { return w.labelled(entry, payload) }
}

func word32(w uint32) []byte { return binary.BigEndian.AppendUint32(nil, w) }

// above and bottom are label stack entries.
func above(label, ttl uint32) []byte  { return word32(label<<12 | ttl) }
func bottom(label, ttl uint32) []byte { return word32(label<<12 | 1<<8 | ttl) }

// ethernet returns a customer's frame.
func ethernet(ethertype uint16, size int) []byte {
	frame := binary.BigEndian.AppendUint16([]byte{2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1}, ethertype)
	for i := range size {
		frame = append(frame, byte(i*7))
	}
	return frame
}

func tagged(frame []byte, tpid, tci uint16) []byte {
	return slices.Concat(frame[:12], word32(uint32(tpid)<<16|uint32(tci)), frame[12:])
}

func dot1q(frame []byte, tci uint16) []byte { return tagged(frame, unix.ETH_P_8021Q, tci) }

// udp returns an IPv4 packet without checksums.
func udp(to netip.Addr, sourcePort, port uint16, size int) []byte {
	return slices.Concat(
		word32(0x4500<<16|uint32(28+size)), word32(0), word32(64<<24|unix.IPPROTO_UDP<<16), []byte{203, 0, 113, 1}, to.AsSlice(),
		word32(uint32(sourcePort)<<16|uint32(port)), word32(uint32(8+size)<<16), make([]byte, size))
}

var sample = ethernet(0x88b5, 50)
