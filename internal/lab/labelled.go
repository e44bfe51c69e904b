package lab

import (
	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// DropLabelledTo drops every MPLS packet to the given machines, or to all, as a broken LSP does. IP and ARP still pass.
func (link *Link) DropLabelledTo(machines ...Machine) {
	l := link.lab
	l.t.Helper()
	// We drop with eBPF, because that is the one classifier which every kernel that runs mspw has.
	drop, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type:         ebpf.SchedCLS,
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_SHOT)), asm.Return()},
	})
	l.Must(err)
	defer drop.Close()
	link.eachPort(machines, func(port netlink.Link) error {
		if err := l.cables.Netlink.QdiscReplace(clsact(port)); err != nil {
			return err
		}
		attrs := netlink.FilterAttrs{LinkIndex: port.Attrs().Index, Parent: netlink.HANDLE_MIN_EGRESS, Handle: 1, Priority: 1, Protocol: unix.ETH_P_MPLS_UC}
		return l.cables.Netlink.FilterReplace(&netlink.BpfFilter{FilterAttrs: attrs, Fd: drop.FD(), Name: "drop", DirectAction: true})
	})
}

func clsact(port netlink.Link) netlink.Qdisc {
	attrs := netlink.QdiscAttrs{LinkIndex: port.Attrs().Index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xFFFF, 0)}
	return &netlink.GenericQdisc{QdiscAttrs: attrs, QdiscType: "clsact"}
}
