package lab

import (
	"net"
	"net/netip"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/pw"
)

// CustomerInterface is the name of a customer's own interface.
const CustomerInterface = "eth0"

// Customer is a customer edge. Its links keep their offloads, as a virtual machine's would.
type Customer struct {
	*Host
	// Address is in 203.0.113.0/24, like that of every other customer.
	Address netip.Addr

	edges []*Host
	vlan  pw.VLAN
}

// Customer adds a customer, and gives each of the edges an interface with the customer's name.
// With several edges, such as a cluster's members, the customer is a switch with a port to each.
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
			l.Must(enslave(c.Namespace, c.port(edge), bridge))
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

// Tag moves the customer into a VLAN: whatever it sends is tagged, and it hears
// only that VLAN. It uses eBPF because not every kernel has 802.1Q devices.
func (c *Customer) Tag(id pw.VLAN) {
	c.lab.t.Helper()
	const vlanTCI = 24 // in struct __sk_buff
	verdict := func(v netlink.TcAct) asm.Instruction { return asm.Mov.Imm(asm.R0, int32(v)) }
	index := c.Interface(CustomerInterface).Index
	c.lab.Must(c.Netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: index, Handle: netlink.MakeHandle(0xFFFF, 0), Parent: netlink.HANDLE_CLSACT,
	}}))
	for hook, code := range map[uint32]asm.Instructions{
		netlink.HANDLE_MIN_EGRESS: {
			asm.Mov.Imm(asm.R2, int32(networkOrder(unix.ETH_P_8021Q))),
			asm.Mov.Imm(asm.R3, int32(id)),
			asm.FnSkbVlanPush.Call(),
			verdict(netlink.TC_ACT_OK), asm.Return(),
		},
		netlink.HANDLE_MIN_INGRESS: {
			asm.LoadMem(asm.R2, asm.R1, vlanTCI, asm.Word),
			asm.JNE.Imm(asm.R2, int32(id), "drop"),
			asm.FnSkbVlanPop.Call(),
			verdict(netlink.TC_ACT_OK), asm.Return(),
			verdict(netlink.TC_ACT_SHOT).WithSymbol("drop"), asm.Return(),
		},
	} {
		program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: code})
		c.lab.Must(err)
		err = c.Netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: hook, Protocol: unix.ETH_P_ALL, Priority: 1},
			Fd:          program.FD(), Name: "vlan", DirectAction: true,
		})
		program.Close()
		c.lab.Must(err)
	}
}

// mac is the address of the customer's end of a Stream.
func (c *Customer) mac() net.HardwareAddr {
	return append(net.HardwareAddr{2, 0}, c.Address.AsSlice()...)
}
