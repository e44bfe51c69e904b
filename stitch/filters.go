package stitch

import (
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The programs hang on cls_bpf filters, which need no bpffs and outlive the process.
const (
	filterPriority = 10
	filterHandle   = 1
)

// role says which program an interface has. The values are stored in the kernel.
type role uint8

const (
	noRole role = iota
	core
	border
	customer
	segmenting
)

var programNames = [...]string{
	core: bpfProgMspwCore, border: bpfProgMspwBorder, customer: bpfProgMspwCustomer, segmenting: bpfProgMspwSegmenter,
}

// isOurs judges the name of a filter or a map.
func isOurs(name string) bool { return strings.HasPrefix(name, "mspw_") }

// ingress returns our filter on an interface, or nil, and whether another holds its place.
func ingress(handle *netlink.Handle, index int) (ours *netlink.BpfFilter, taken bool, err error) {
	filters, err := whole(func() ([]netlink.Filter, error) { return handle.FilterList(device(index), netlink.HANDLE_MIN_INGRESS) })
	if err != nil {
		return nil, false, fmt.Errorf("list the tc filters: %w", err)
	}
	for _, f := range filters {
		if f.Attrs().Priority != filterPriority {
			continue
		}
		if program, ok := f.(*netlink.BpfFilter); ok && isOurs(program.Name) {
			return program, false, nil
		}
		taken = true
	}
	return nil, taken, nil
}

// runningProgram returns one of the programs that an earlier run left, or zero.
func runningProgram(handle *netlink.Handle, links map[int]*link) (ebpf.ProgramID, error) {
	for index := range links {
		filter, _, err := ingress(handle, index)
		if err != nil {
			return 0, err
		}
		if filter != nil {
			return ebpf.ProgramID(filter.Id), nil
		}
	}
	return 0, nil
}

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}}
}

// attach puts a role's program on an interface. It takes another's place between two packets.
func (h *host) attach(index int, r role) error {
	program := h.tables.collection.Programs[programNames[r]]
	old, taken, err := ingress(h.netlink, index)
	if err != nil {
		return err
	}
	if taken {
		return fmt.Errorf("another tc ingress filter has priority %d", filterPriority)
	}
	if old != nil && ebpf.ProgramID(old.Id) == h.programIDs[r] {
		return nil
	}
	if err := h.netlink.QdiscAdd(clsact(index)); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add a clsact qdisc (the kernel needs sch_ingress): %w", err)
	}
	filter := &netlink.BpfFilter{Fd: program.FD(), Name: programNames[r], DirectAction: true}
	filter.FilterAttrs = netlink.FilterAttrs{
		LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Priority: filterPriority, Handle: filterHandle, Protocol: unix.ETH_P_ALL,
	}
	if index == loopbackIndex {
		filter.Protocol = unix.ETH_P_MPLS_UC // local traffic should not pay for us
	}
	if err := h.netlink.FilterReplace(filter); err != nil {
		return fmt.Errorf("add a tc filter (the kernel needs cls_bpf): %w", err)
	}
	return nil
}

// detach removes our filter from an interface, and the qdisc if that leaves it empty.
func detach(handle *netlink.Handle, index int) error {
	filter, _, err := ingress(handle, index)
	if err != nil || filter == nil {
		return err
	}
	if err := handle.FilterDel(filter); err != nil {
		return fmt.Errorf("delete a tc filter: %w", err)
	}
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		if others, err := handle.FilterList(device(index), parent); err != nil || len(others) > 0 {
			return nil // in doubt the qdisc stays, which does no harm
		}
	}
	// This fails for a plain ingress qdisc, which is not ours.
	_ = handle.QdiscDel(clsact(index))
	return nil
}
