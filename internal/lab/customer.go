package lab

import (
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/pw"
)

// CustomerInterface is the name of a customer's own interface.
const CustomerInterface = "eth0"

// Customer is a customer edge device. Its links keep checksum and segmentation offloads, like a virtual machine's.
type Customer struct {
	*Host
	// Address is in 203.0.113.0/24, like that of every other customer.
	Address netip.Addr

	edges []*Host
	vlan  pw.VLAN
}

// Customer adds a customer, and gives each of the edges an interface with the customer's name.
// With several edges, such as a cluster's members, the customer is a bridge with a port to each.
func (l *Lab) Customer(name string, edges ...Machine) *Customer {
	l.t.Helper()
	l.customers++
	c := &Customer{Host: l.Host(name), Address: netip.AddrFrom4([4]byte{203, 0, 113, byte(l.customers)})}
	for _, edge := range edges {
		c.edges = append(c.edges, edge.host())
	}
	c.Plug()
	return c
}

// Plug makes the customer's interfaces, or makes them again after Unplug.
func (c *Customer) Plug() {
	l := c.lab
	l.t.Helper()
	var bridge *netlink.Bridge
	if len(c.edges) > 1 {
		bridge = l.addBridge(c.Namespace, CustomerInterface)
	}
	for _, edge := range c.edges {
		l.Must(ns.Veth(c.Namespace, c.port(edge), edge.Namespace, c.Name, 1500))
		if bridge != nil {
			l.Must(addToBridge(c.Namespace, c.port(edge), bridge))
		}
		edge.waitRunning(c.Name)
	}
	l.Must(c.AddAddress(CustomerInterface, netip.PrefixFrom(c.Address, 24)))
	c.waitRunning(CustomerInterface)
}

// Unplug deletes the customer's interfaces, at both ends.
func (c *Customer) Unplug() {
	c.lab.t.Helper()
	for _, edge := range c.edges {
		c.lab.Must(c.WithLink(c.port(edge), c.Netlink.LinkDel))
	}
	if len(c.edges) > 1 {
		c.lab.Must(c.WithLink(CustomerInterface, c.Netlink.LinkDel))
	}
}

func (c *Customer) port(edge *Host) string {
	if len(c.edges) == 1 {
		return CustomerInterface
	}
	return "to-" + edge.Name
}

// SetCircuitMTU changes the MTU at both ends of the customer's links.
func (c *Customer) SetCircuitMTU(mtu int) {
	c.lab.t.Helper()
	for _, edge := range c.edges {
		edge.SetMTU(c.Name, mtu)
		c.SetMTU(c.port(edge), mtu)
	}
}

// VLAN returns one VLAN of the customer's port, as an end for a Stream.
func (c *Customer) VLAN(id pw.VLAN) *Customer {
	tagged := *c
	tagged.vlan = id
	return &tagged
}

// mac is the address of the customer's end of a Stream.
func (c *Customer) mac() net.HardwareAddr {
	return append(net.HardwareAddr{2, 0}, c.Address.AsSlice()...)
}
