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

// Link is a cable or a LAN in the core. It runs through a bridge that no host
// can see, so a fault changes nothing on the hosts but what a real one would.
type Link struct {
	lab    *Lab
	bridge *netlink.Bridge // nil if back to back
	ends   []linkEnd
}

type linkEnd struct {
	*Host
	name    string // the host's interface
	port    string // the bridge's
	address netip.Prefix
}

// Connect runs a cable between two machines. Each one's interface is called
// "to-" and the other's name, and each gets a route to the other's router ID.
func (l *Lab) Connect(a, b Machine) *Link {
	l.t.Helper()
	k := l.newLink(linkEnd{Host: a.host(), name: "to-" + b.host().Name}, linkEnd{Host: b.host(), name: "to-" + a.host().Name})
	l.PlanPeers(a, b)
	return k
}

// LAN puts machines on one Ethernet, each with an interface called name, and
// gives them on-link routes to each other's router IDs, so that those may float.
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
	i := slices.IndexFunc(l.links, func(k *Link) bool { return k.index(a) >= 0 && k.index(b) >= 0 })
	if i < 0 {
		l.t.Fatalf("no link joins %s and %s", a.host().Name, b.host().Name)
	}
	return l.links[i]
}

func (l *Lab) newLink(ends ...linkEnd) *Link {
	l.t.Helper()
	k := &Link{lab: l, ends: ends}
	name := fmt.Sprintf("link%d", len(l.links))
	l.links = append(l.links, k)
	subnet := l.subnet(len(ends))
	address := subnet.Addr()
	for i := range ends {
		address = address.Next()
		ends[i].address, ends[i].port = netip.PrefixFrom(address, subnet.Bits()), fmt.Sprintf("%s-%d", name, i)
	}
	if !l.options.BackToBack || !k.isCable() {
		k.bridge = l.addBridge(l.cables, name)
	}
	k.plug()
	return k
}

func (l *Lab) addBridge(n *ns.Namespace, name string) *netlink.Bridge {
	l.t.Helper()
	snooping := false // it would send IGMP of its own
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: &snooping}
	bridge.Name = name
	l.Must(n.Netlink.LinkAdd(bridge))
	l.Must(n.SetUp(name, true))
	return bridge
}

func enslave(n *ns.Namespace, port string, bridge *netlink.Bridge) error {
	return n.WithLink(port, func(link netlink.Link) error { return n.Netlink.LinkSetMaster(link, bridge) })
}

func (k *Link) isCable() bool { return len(k.ends) == 2 && k.ends[0].name != k.ends[1].name }

func (k *Link) plug() {
	l := k.lab
	l.t.Helper()
	if k.bridge == nil {
		l.Must(ns.Veth(k.ends[0].Namespace, k.ends[0].name, k.ends[1].Namespace, k.ends[1].name, CoreMTU))
	}
	for _, end := range k.ends {
		if k.bridge != nil {
			l.Must(ns.Veth(l.cables, end.port, end.Namespace, end.name, CoreMTU))
			l.Must(l.cables.DisableOffloads(end.port))
			l.Must(enslave(l.cables, end.port, k.bridge))
		}
		l.Must(end.DisableOffloads(end.name))
		l.Must(end.AddAddress(end.name, end.address))
		end.waitRunning(end.name)
		for _, other := range k.ends {
			if other.ID == 0 || other.ID == end.ID {
				continue
			}
			route := &netlink.Route{Dst: ns.IPNet(hostPrefix(other.ID)), LinkIndex: end.Interface(end.name).Index}
			if k.isCable() {
				route.Gw = other.address.Addr().AsSlice()
			} else {
				route.Scope = netlink.SCOPE_LINK
			}
			l.Must(end.Netlink.RouteReplace(route))
		}
	}
}

func (k *Link) index(m Machine) int {
	return slices.IndexFunc(k.ends, func(end linkEnd) bool { return end.Host == m.host() })
}

func (k *Link) end(m Machine) linkEnd {
	k.lab.t.Helper()
	i := k.index(m)
	if i < 0 {
		k.lab.t.Fatalf("%s is not on that link", m.host().Name)
	}
	return k.ends[i]
}

// First returns the first machine that was put on the link.
func (k *Link) First() *Host { return k.ends[0].Host }

// Address returns a machine's address on the link.
func (k *Link) Address(m Machine) netip.Addr { return k.end(m).address.Addr() }

// Interface returns the name of a machine's interface on the link.
func (k *Link) Interface(m Machine) string { return k.end(m).name }

// eachPort calls f with the bridge's ports to the given machines, or with all of them.
func (k *Link) eachPort(machines []Machine, f func(netlink.Link) error) {
	k.lab.t.Helper()
	if k.bridge == nil {
		k.lab.t.Fatalf("a back-to-back link cannot be given faults")
	}
	ends := k.ends
	if len(machines) > 0 {
		ends = nil
		for _, m := range machines {
			ends = append(ends, k.end(m))
		}
	}
	for _, end := range ends {
		k.lab.Must(k.lab.cables.WithLink(end.port, f))
	}
}

// Cut takes the carrier from the given machines, or from all.
func (k *Link) Cut(machines ...Machine) {
	k.lab.t.Helper()
	k.eachPort(machines, k.lab.cables.Netlink.LinkSetDown)
}

// Silence drops every frame to and from the given machines, or all, and leaves the carrier on.
func (k *Link) Silence(machines ...Machine) {
	k.lab.t.Helper()
	k.eachPort(machines, k.lab.cables.Netlink.LinkSetNoMaster)
}

// DropTo drops every frame to a machine, and none from it.
func (k *Link) DropTo(m Machine) {
	k.lab.t.Helper()
	k.eachPort([]Machine{m}, func(port netlink.Link) error { return k.lab.cables.Netlink.QdiscReplace(blackhole(port)) })
}

func blackhole(port netlink.Link) netlink.Qdisc {
	attrs := netlink.QdiscAttrs{LinkIndex: port.Attrs().Index, Parent: netlink.HANDLE_ROOT, Handle: netlink.MakeHandle(1, 0)}
	return &netlink.GenericQdisc{QdiscAttrs: attrs, QdiscType: "blackhole"}
}

// Repair undoes Cut, Silence and DropTo.
func (k *Link) Repair() {
	k.lab.t.Helper()
	h := k.lab.cables.Netlink
	k.eachPort(nil, func(port netlink.Link) error {
		qdiscs, err := h.QdiscList(port)
		if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "blackhole" }) {
			err = h.QdiscDel(blackhole(port))
		}
		return errors.Join(err, h.LinkSetMaster(port, k.bridge), h.LinkSetUp(port))
	})
}

// Delete removes the link's interfaces, and with them the routes through it.
func (k *Link) Delete() {
	k.lab.t.Helper()
	k.eachPort(nil, k.lab.cables.Netlink.LinkDel)
}

// Recreate undoes Delete. The interfaces have their old names and IP addresses,
// and new indexes and MAC addresses.
func (k *Link) Recreate() {
	k.lab.t.Helper()
	k.plug()
}

// Links returns the core links that the host is on.
func (h *Host) Links() []*Link {
	return slices.DeleteFunc(slices.Clone(h.lab.links), func(k *Link) bool { return k.index(h) < 0 })
}

// Isolate silences the host on all its core links, as when a machine hangs.
func (h *Host) Isolate() {
	h.lab.t.Helper()
	for _, k := range h.Links() {
		k.Silence(h)
	}
}

// Reconnect repairs all the host's core links.
func (h *Host) Reconnect() {
	h.lab.t.Helper()
	for _, k := range h.Links() {
		k.Repair()
	}
}
