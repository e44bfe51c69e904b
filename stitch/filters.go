package stitch

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// The programs are attached as cls_bpf filters, which need no bpffs and outlive the process.
// Every version of mspw must use these values, to find and replace another version's filters.
const (
	filterPriority = 10
	filterHandle   = 1
)

// role says which program an interface has. The values are stored in the kernel.
type role uint8

const (
	noRole role = iota
	coreRole
	borderRole
	customerRole
	segmenterRole
)

var programNames = [...]string{
	coreRole:      bpfProgMspwCore,
	borderRole:    bpfProgMspwBorder,
	customerRole:  bpfProgMspwCustomer,
	segmenterRole: bpfProgMspwSegmenter,
}

// roleOf returns the role whose program has this name, or noRole.
func roleOf(name string) role {
	return role(max(slices.Index(programNames[:], name), 0))
}

// isOurs reports whether a filter or a map with this name is mspw's.
func isOurs(name string) bool { return strings.HasPrefix(name, "mspw_") }

// ingressFilter returns our filter on an interface, or nil, and whether another program's filter has our priority.
func ingressFilter(handle *netlink.Handle, index int) (ours *netlink.BpfFilter, taken bool, err error) {
	filters, err := retryDump(func() ([]netlink.Filter, error) { return handle.FilterList(device(index), netlink.HANDLE_MIN_INGRESS) })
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

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}}
}

// setFilter gives an interface the program of a role, or none.
func (h *host) setFilter(index int, r role) error {
	if r == noRole {
		return detach(h.netlink, index)
	}
	return h.attach(index, r)
}

// attach puts a role's program on an interface. If one of ours is there, the kernel replaces it between two packets.
func (h *host) attach(index int, r role) error {
	program := h.tables.collection.Programs[programNames[r]]
	old, taken, err := ingressFilter(h.netlink, index)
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
		filter.Protocol = unix.ETH_P_MPLS_UC // so that the program does not slow the host's local IP traffic
	}
	if err := h.netlink.FilterReplace(filter); err != nil {
		return fmt.Errorf("add a tc filter (the kernel needs cls_bpf): %w", err)
	}
	return nil
}

// detach removes our filter from an interface, and the qdisc if that leaves it empty.
func detach(handle *netlink.Handle, index int) error {
	filter, _, err := ingressFilter(handle, index)
	if err != nil || filter == nil {
		return err
	}
	if err := handle.FilterDel(filter); err != nil {
		return fmt.Errorf("delete a tc filter: %w", err)
	}
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		if others, err := handle.FilterList(device(index), parent); err != nil || len(others) > 0 {
			return nil // a qdisc that stays does no harm, also if the listing failed
		}
	}
	// This fails for a plain ingress qdisc, which is not ours.
	_ = handle.QdiscDel(clsact(index))
	return nil
}
