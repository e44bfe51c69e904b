// Package lsr puts a label-switching P router between two PEs of a lab.
package lsr

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/pw"
)

// Core is a lab.Core with one P router.
type Core string

// What the P router does with the tunnel label.
const (
	PHP   Core = "PHP"    // it pops the label
	NoPHP Core = "no PHP" // it swaps the label, and the PE pops it
)

// TunnelLabel is the label that leads to a PE through a P router.
func TunnelLabel(to pw.RouterID) pw.Label { return 1000 + pw.Label(uint8(to)) }

// PopLabel is the tunnel label that a PE receives and pops itself, with NoPHP.
func PopLabel(at pw.RouterID) pw.Label { return 2000 + pw.Label(uint8(at)) }

// Join connects two PEs through a new P router, and returns it.
// The PEs must not be running yet; AddPeer gives them the labels.
func (core Core) Join(a, b *lab.PE) *lab.Host {
	l := a.Lab()
	l.T().Helper()
	p := l.Host("p-" + a.Name + "-" + b.Name)
	l.Connect(a, p)
	l.Connect(b, p)
	l.PlanPeers(a, b)
	for from, to := range map[*lab.PE]*lab.PE{a: b, b: a} {
		from.RouteTo(to.ID, p)
		from.TunnelFlags[to.ID] = []string{"--via", l.Link(from, p).Address(p).String(), "--tunnel-labels", fmt.Sprint(TunnelLabel(to.ID))}
		out := pw.ImplicitNull
		if core == NoPHP {
			out = PopLabel(to.ID)
			to.PopLabel = out
		}
		switchLabel(p, from.Host, to.Host, TunnelLabel(to.ID), out)
	}
	return p
}

// switchLabel makes the host an LSR for one label: with AF_MPLS where the kernel has it, else in this process.
func switchLabel(h, from, to *lab.Host, in, out pw.Label) {
	l := h.Lab()
	l.T().Helper()
	ingress, egress := l.Link(h, from), l.Link(h, to)
	own := h.Interface(egress.Interface(h))
	if ns.HasMPLS() {
		l.Must(h.Sysctl("net/mpls/platform_labels", "4096"))
		l.Must(h.Sysctl("net/mpls/conf/"+ingress.Interface(h)+"/input", "1"))
		label := int(in)
		route := &netlink.Route{
			LinkIndex: own.Index, MPLSDst: &label,
			Via: &netlink.Via{AddrFamily: unix.AF_INET, Addr: egress.Address(to).AsSlice()},
		}
		if out != pw.ImplicitNull {
			route.NewDst = &netlink.MPLSDestination{Labels: []int{int(out)}}
		}
		l.Must(h.Netlink.RouteAdd(route))
		return
	}
	header := lab.Frame{Destination: to.Interface(egress.Interface(to)).HardwareAddr, Source: own.HardwareAddr, Type: unix.ETH_P_MPLS_UC}.Bytes()
	output := h.OpenSocket(own.Name, lab.ReceiveNothing)
	h.OpenSocket(ingress.Interface(h), lab.ReceiveIncoming).Each(func(b []byte) {
		frame := lab.ParseFrame(b)
		if frame.Type != unix.ETH_P_MPLS_UC || len(frame.Payload) < 4 {
			return
		}
		entry := binary.BigEndian.Uint32(frame.Payload)
		if pw.Label(entry>>12) != in || uint8(entry) <= 1 {
			return
		}
		next := slices.Clone(header)
		if out != pw.ImplicitNull {
			next = binary.BigEndian.AppendUint32(next, uint32(out)<<12|(entry&0xFFF-1))
		}
		_, _ = output.Write(append(next, frame.Payload[4:]...)) // A router drops what it cannot send.
	})
}
