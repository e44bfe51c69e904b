package stitch

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// routeProtocol marks the AF_MPLS routes that are ours.
const routeProtocol = 173

// mpls is the kernel's own label switching, in the namespace where it was opened.
type mpls struct {
	sysctls *os.Root
	socket  *socket
}

// openMPLS returns nil if the kernel has no AF_MPLS. With load, it asks for the module first.
func openMPLS(load bool) (*mpls, error) {
	if load {
		// There are no such sockets, but asking for one makes the kernel load mpls_router.
		if fd, err := unix.Socket(unix.AF_MPLS, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err == nil {
			_ = unix.Close(fd)
		}
	}
	sysctls, err := os.OpenRoot("/proc/sys/net/mpls")
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	socket, err := openSocket()
	if err != nil {
		return nil, errors.Join(err, sysctls.Close())
	}
	return &mpls{sysctls, socket}, nil
}

func (m *mpls) close() {
	m.socket.close()
	_ = m.sysctls.Close()
}

func (m *mpls) get(name string) (int, error) {
	text, err := m.sysctls.ReadFile(name)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(string(text)))
}

func (m *mpls) set(name string, value int) error {
	file, err := m.sysctls.OpenFile(name, os.O_WRONLY, 0)
	if err == nil {
		_, err = file.WriteString(strconv.Itoa(value))
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		return fmt.Errorf("set net.mpls.%s to %d: %w", strings.ReplaceAll(name, "/", "."), value, err)
	}
	return nil
}

func inputSysctl(link string) string { return "conf/" + link + "/input" }

// growTable raises the size of the kernel's table, and never lowers it.
func (m *mpls) growTable(highest pw.Label) error {
	const name = "platform_labels"
	size := int(min(highest+1, pw.MaxLabel))
	if have, err := m.get(name); err == nil && have >= size {
		return nil
	}
	return m.set(name, size)
}

// route is an AF_MPLS route with a single next hop, which is the only form that we make.
type route struct {
	in      pw.Label
	ifindex uint32
	via     string // RTA_VIA
	stack   string // RTA_NEWDST
}

func routeFor(in, out pw.Label, hop *bpfHop) route {
	stack := make([]int, 0, len(hop.Labels)+1)
	for _, label := range hop.Labels[:hop.Depth] {
		stack = append(stack, int(label))
	}
	gateway := hop.gateway()
	// Encoding fails only for a bad writer, and this one is in memory.
	via, _ := (&netlink.Via{AddrFamily: family(gateway), Addr: gateway.AsSlice()}).Encode()
	return route{in, hop.Ifindex, string(via), string(nl.EncodeMPLSStack(append(stack, int(out))...))}
}

func family(addr netip.Addr) int {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}

func routeHeader(in pw.Label) []nl.NetlinkRequestData {
	return []nl.NetlinkRequestData{
		&nl.RtMsg{RtMsg: unix.RtMsg{
			Family: unix.AF_MPLS, Dst_len: 20, Table: unix.RT_TABLE_MAIN, Protocol: routeProtocol, Type: unix.RTN_UNICAST,
		}},
		nl.NewRtAttr(unix.RTA_DST, nl.EncodeMPLSStack(int(in))),
	}
}

// addRoute fails for a label that has a route already, unless replace is set.
func (b *batch) addRoute(r route, replace bool) {
	flags := uint16(unix.NLM_F_CREATE | unix.NLM_F_EXCL)
	if replace {
		flags = unix.NLM_F_CREATE | unix.NLM_F_REPLACE
	}
	b.add(uint32(r.in), unix.RTM_NEWROUTE, flags, append(routeHeader(r.in),
		nl.NewRtAttr(unix.RTA_NEWDST, []byte(r.stack)),
		nl.NewRtAttr(unix.RTA_VIA, []byte(r.via)),
		nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(r.ifindex)))...)
}

func (b *batch) deleteRoute(in pw.Label) {
	b.add(uint32(in), unix.RTM_DELROUTE, 0, routeHeader(in)...)
}

// parseRoute reads a route message's body. The library's decoder is private, and it
// fails the whole listing if another program has a route with a link-layer next hop.
func parseRoute(body []byte) (r route, ours bool) {
	if len(body) < unix.SizeofRtMsg {
		return r, false
	}
	header := nl.DeserializeRtMsg(body)
	attributes, err := nl.ParseRouteAttr(body[unix.SizeofRtMsg:])
	if err != nil || header.Family != unix.AF_MPLS {
		return r, false
	}
	for _, a := range attributes {
		switch a.Attr.Type {
		case unix.RTA_DST:
			if stack := nl.DecodeMPLSStack(a.Value); len(stack) == 1 {
				r.in = pw.Label(stack[0])
			}
		case unix.RTA_OIF:
			r.ifindex = native.Uint32(a.Value)
		case unix.RTA_VIA:
			r.via = string(a.Value)
		case unix.RTA_NEWDST:
			r.stack = string(a.Value)
		}
	}
	return r, header.Protocol == routeProtocol
}

// list returns our routes.
func (m *mpls) list() ([]route, error) { return m.dump(true) }

// dump returns our routes if own is set, and otherwise those of other programs.
func (m *mpls) dump(own bool) ([]route, error) {
	routes, err := retryDump(func() (routes []route, err error) {
		err = m.socket.request(unix.RTM_GETROUTE, unix.NLM_F_DUMP, func(body []byte) {
			if r, ours := parseRoute(body); ours == own {
				routes = append(routes, r)
			}
		}, &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_MPLS}})
		return routes, err
	})
	if err != nil {
		return nil, fmt.Errorf("list the MPLS routes: %w", err)
	}
	return routes, nil
}

// flush deletes all our routes.
func (m *mpls) flush() error {
	routes, err := m.list()
	b := batch{socket: m.socket, refused: func(label uint32, cause error) {
		err = fmt.Errorf("delete the MPLS route for label %d: %w", label, cause)
	}}
	for _, r := range routes {
		b.deleteRoute(r.in)
	}
	b.flush()
	return err
}
