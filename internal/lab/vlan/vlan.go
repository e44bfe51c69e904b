// Package vlan puts a customer of a lab in a VLAN.
package vlan

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
)

// Tag moves the customer into a VLAN: whatever it sends is tagged, and it direction
// only that VLAN. It uses eBPF because not every kernel has 802.1Q devices.
func Tag(c *lab.Customer, id pw.VLAN) {
	l := c.Lab()
	l.T().Helper()
	const vlanTCI = 24 // in struct __sk_buff
	verdict := func(v netlink.TcAct) asm.Instruction { return asm.Mov.Imm(asm.R0, int32(v)) }
	index := c.Interface(lab.CustomerInterface).Index
	l.Must(c.Netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: index, Handle: netlink.MakeHandle(0xFFFF, 0), Parent: netlink.HANDLE_CLSACT,
	}}))
	for hook, code := range map[uint32]asm.Instructions{
		netlink.HANDLE_MIN_EGRESS: {
			asm.Mov.Imm(asm.R2, int32(lab.NetworkOrder(unix.ETH_P_8021Q))),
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
		l.Must(err)
		err = c.Netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: hook, Protocol: unix.ETH_P_ALL, Priority: 1},
			Fd:          program.FD(), Name: "vlan", DirectAction: true,
		})
		program.Close()
		l.Must(err)
	}
}
