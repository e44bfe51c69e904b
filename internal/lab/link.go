package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/lab/ns"
)

// CoreMTU leaves room for a jumbo frame under any label stack.
const CoreMTU = 9216

// Link is a cable or a LAN in the core. It runs through a bridge in a namespace of
// its own. Faults are made there, so the hosts see only what a real fault would show them.
type Link struct {
	lab    *Lab
	bridge *netlink.Bridge // nil if back to back
	ends   []linkEnd
}

type linkEnd struct {
	*Host
	name    string // the host's interface
	port    string // the bridge's port
	address netip.Prefix
}

// Connect runs a cable between two machines. Each one's interface is called
// "to-" and the other's name, and each gets a route to the other's router ID.
func (l *Lab) Connect(a, b Machine) *Link {
	l.t.Helper()
	link := l.newLink(linkEnd{Host: a.host(), name: "to-" + b.host().Name}, linkEnd{Host: b.host(), name: "to-" + a.host().Name})
	l.PlanPeers(a, b)
	return link
}

// LAN puts machines on one Ethernet, each with an interface called name, and
// gives them on-link routes to each other's router IDs, so that a router ID can move between machines.
func (l *Lab) LAN(name string, machines ...Machine) *Link {
	l.t.Helper()
	ends := make([]linkEnd, len(machines))
	for i, m := range machines {
		ends[i] = linkEnd{Host: m.host(), name: name}
		for _, earlier := range machines[:i] {
			l.PlanPeers(earlier, m)
		}
	}
	return l.newLink(ends...)
}

// Link returns the first link that joins two machines.
func (l *Lab) Link(a, b Machine) *Link {
	l.t.Helper()
	i := slices.IndexFunc(l.links, func(link *Link) bool { return link.index(a) >= 0 && link.index(b) >= 0 })
	if i < 0 {
		l.t.Fatalf("no link joins %s and %s", a.host().Name, b.host().Name)
	}
	return l.links[i]
}

func (l *Lab) newLink(ends ...linkEnd) *Link {
	l.t.Helper()
	link := &Link{lab: l, ends: ends}
	name := fmt.Sprintf("link%d", len(l.links))
	l.links = append(l.links, link)
	subnet := l.subnet(len(ends))
	address := subnet.Addr()
	for i := range ends {
		address = address.Next()
		ends[i].address = netip.PrefixFrom(address, subnet.Bits())
		ends[i].port = fmt.Sprintf("%s-%d", name, i)
	}
	if !l.options.BackToBack || !link.isCable() {
		link.bridge = l.addBridge(l.cables, name)
	}
	link.plug()
	return link
}

func (l *Lab) addBridge(n *ns.Namespace, name string) *netlink.Bridge {
	l.t.Helper()
	snooping := false // A snooping bridge would send IGMP messages of its own.
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	bridge.Name = name
	l.Must(n.Netlink.LinkAdd(bridge))
	l.Must(n.SetUp(name, true))
	return bridge
}

func addToBridge(n *ns.Namespace, port string, bridge *netlink.Bridge) error {
	return n.WithLink(port, func(link netlink.Link) error { return n.Netlink.LinkSetMaster(link, bridge) })
}

// isCable reports whether Connect made the link, and not LAN.
func (link *Link) isCable() bool {
	return len(link.ends) == 2 && link.ends[0].name != link.ends[1].name
}

// plug creates the link's interfaces, addresses and routes.
func (link *Link) plug() {
	l := link.lab
	l.t.Helper()
	if link.bridge == nil {
		l.Must(ns.Veth(link.ends[0].Namespace, link.ends[0].name, link.ends[1].Namespace, link.ends[1].name, CoreMTU))
	}
	for _, end := range link.ends {
		if link.bridge != nil {
			l.Must(ns.Veth(l.cables, end.port, end.Namespace, end.name, CoreMTU))
			l.Must(l.cables.DisableOffloads(end.port))
			l.Must(addToBridge(l.cables, end.port, link.bridge))
		}
		l.Must(end.DisableOffloads(end.name))
		l.Must(end.AddAddress(end.name, end.address))
		end.waitRunning(end.name)
		for _, other := range link.ends {
			if other.ID == 0 || other.ID == end.ID {
				continue
			}
			route := &netlink.Route{Dst: ns.IPNet(hostPrefix(other.ID)), LinkIndex: end.Interface(end.name).Index}
			if link.isCable() {
				route.Gw = other.address.Addr().AsSlice()
			} else {
				route.Scope = netlink.SCOPE_LINK
			}
			l.Must(end.Netlink.RouteReplace(route))
		}
	}
}

func (link *Link) index(m Machine) int {
	return slices.IndexFunc(link.ends, func(end linkEnd) bool { return end.Host == m.host() })
}

func (link *Link) end(m Machine) linkEnd {
	link.lab.t.Helper()
	i := link.index(m)
	if i < 0 {
		link.lab.t.Fatalf("%s is not on that link", m.host().Name)
	}
	return link.ends[i]
}

// First returns the first machine that was put on the link.
func (link *Link) First() *Host { return link.ends[0].Host }

// Address returns a machine's address on the link.
func (link *Link) Address(m Machine) netip.Addr { return link.end(m).address.Addr() }

// Interface returns the name of a machine's interface on the link.
func (link *Link) Interface(m Machine) string { return link.end(m).name }

// eachPort calls f with the bridge's ports to the given machines, or with all of them.
func (link *Link) eachPort(machines []Machine, f func(netlink.Link) error) {
	link.lab.t.Helper()
	if link.bridge == nil {
		link.lab.t.Fatalf("a back-to-back link cannot be given faults")
	}
	ends := link.ends
	if len(machines) > 0 {
		ends = nil
		for _, m := range machines {
			ends = append(ends, link.end(m))
		}
	}
	for _, end := range ends {
		link.lab.Must(link.lab.cables.WithLink(end.port, f))
	}
}

// Cut takes the carrier down for the given machines, or for all.
func (link *Link) Cut(machines ...Machine) {
	link.lab.t.Helper()
	link.eachPort(machines, link.lab.cables.Netlink.LinkSetDown)
}

// Silence drops every frame to and from the given machines, or all, and leaves the carrier on.
func (link *Link) Silence(machines ...Machine) {
	link.lab.t.Helper()
	link.eachPort(machines, link.lab.cables.Netlink.LinkSetNoMaster)
}

// DropTo drops every frame to a machine, and none from it.
func (link *Link) DropTo(m Machine) {
	link.lab.t.Helper()
	link.eachPort([]Machine{m}, func(port netlink.Link) error { return link.lab.cables.Netlink.QdiscReplace(blackhole(port)) })
}

func blackhole(port netlink.Link) netlink.Qdisc {
	attrs := netlink.QdiscAttrs{LinkIndex: port.Attrs().Index, Parent: netlink.HANDLE_ROOT, Handle: netlink.MakeHandle(1, 0)}
	return &netlink.GenericQdisc{QdiscAttrs: attrs, QdiscType: "blackhole"}
}

// Repair undoes Cut, Silence, DropTo and DropLabelledTo.
func (link *Link) Repair() {
	link.lab.t.Helper()
	h := link.lab.cables.Netlink
	link.eachPort(nil, func(port netlink.Link) error {
		qdiscs, err := h.QdiscList(port)
		for _, fault := range []netlink.Qdisc{blackhole(port), clsact(port)} {
			if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == fault.Type() }) {
				err = errors.Join(err, h.QdiscDel(fault))
			}
		}
		return errors.Join(err, h.LinkSetMaster(port, link.bridge), h.LinkSetUp(port))
	})
}

// Delete removes the link's interfaces, and with them the routes through it.
func (link *Link) Delete() {
	link.lab.t.Helper()
	link.eachPort(nil, link.lab.cables.Netlink.LinkDel)
}

// Recreate undoes Delete. The interfaces have their old names and IP addresses,
// and new indexes and MAC addresses.
func (link *Link) Recreate() {
	link.lab.t.Helper()
	link.plug()
}

// Links returns the core links that the host is on.
func (h *Host) Links() []*Link {
	return slices.DeleteFunc(slices.Clone(h.lab.links), func(link *Link) bool { return link.index(h) < 0 })
}

// Isolate silences the host on all its core links, as when a machine hangs. The links keep their carrier.
func (h *Host) Isolate() {
	h.lab.t.Helper()
	for _, link := range h.Links() {
		link.Silence(h)
	}
}

// Reconnect repairs all the host's core links.
func (h *Host) Reconnect() {
	h.lab.t.Helper()
	for _, link := range h.Links() {
		link.Repair()
	}
}
