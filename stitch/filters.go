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
	noRole        = role(bpfRoleROLE_NONE)
	coreRole      = role(bpfRoleROLE_CORE)
	borderRole    = role(bpfRoleROLE_BORDER)
	customerRole  = role(bpfRoleROLE_CUSTOMER)
	segmenterRole = role(bpfRoleROLE_SEGMENTER)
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

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}}
}

// filterPlace is where a filter is among those of an interface.
type filterPlace struct {
	priority, protocol uint16
	handle             uint32
}

func (p filterPlace) attrs(index int) netlink.FilterAttrs {
	return netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Priority: p.priority, Handle: p.handle, Protocol: p.protocol}
}

// filterProtocol returns the protocol of our filters on an interface.
func filterProtocol(index int) uint16 {
	if index == loopbackIndex {
		return unix.ETH_P_MPLS_UC // so that the program does not slow the host's local IP traffic
	}
	return unix.ETH_P_ALL
}

// setFilter gives an interface the program of a role, or none, and notes where that leaves us among other programs.
func (h *host) setFilter(l *link, p *port, r role) error {
	last := p.position
	p.position = position{}
	if r == noRole {
		return h.detach(l.index)
	}
	if r == customerRole {
		h.silence(l, p)
	} else if err := h.removeEgressFilter(l.index); err != nil {
		return err
	}
	listed, err := h.attach(l.index, r)
	if err != nil {
		return err
	}
	p.position = positionIn(listed, r)
	h.logPosition(l, last, p.position)
	return nil
}

// attach puts a role's program on an interface, ahead of other programs if it can, and returns the interface's classifiers.
// Where a program of ours is there already, the kernel replaces it between two packets.
func (h *host) attach(index int, r role) (classifiers, error) {
	listed, err := h.listClassifiers(index)
	if err != nil {
		return nil, err
	}
	mainErr := h.attachMain(index, r, listed)
	if listed, err = h.listClassifiers(index); err != nil {
		return nil, err
	}
	needsFront := mainErr != nil || len(listed.before(classifier.isMain).thatMayHide(r)) > 0
	if !needsFront && !slices.ContainsFunc(listed, classifier.isFront) {
		return listed, nil
	}
	if needsFront {
		err = h.attachFront(index, r, listed)
	} else {
		err = h.remove(index, listed.where(classifier.isFront))
	}
	if err != nil && mainErr != nil {
		return nil, mainErr
	}
	if err != nil {
		return nil, hiddenError{err}
	}
	if listed, err = h.listClassifiers(index); err != nil {
		return nil, err
	}
	// The front attachment can do without the main filter, but not with one that has another role or other tables.
	hasMain := slices.ContainsFunc(listed, classifier.isMain)
	if !hasMain && slices.ContainsFunc(listed, classifier.isFront) {
		return listed, nil
	}
	return listed, mainErr
}

// attachMain puts a role's program in the filter that every version of mspw looks for.
func (h *host) attachMain(index int, r role, listed classifiers) error {
	others := listed.atPriority(filterPriority)
	ours := others.where(classifier.isMain)
	if len(ours) == 0 && len(others) > 0 {
		return fmt.Errorf("another tc ingress filter has priority %d (%s)", filterPriority, others[0].kind)
	}
	if len(ours) > 0 && ours[0].program == h.programIDs[r] {
		return nil
	}
	return h.putFilter(index, r, filterPlace{filterPriority, filterProtocol(index), filterHandle})
}

// putFilter adds a filter with a role's program, or replaces the one that is in that place.
func (h *host) putFilter(index int, r role, at filterPlace) error {
	if err := h.addQdisc(index); err != nil {
		return err
	}
	err := h.netlink.FilterReplace(&netlink.BpfFilter{FilterAttrs: at.attrs(index), Fd: h.program(r).FD(), Name: programNames[r], DirectAction: true})
	switch {
	case errors.Is(err, unix.EOPNOTSUPP):
		return fmt.Errorf("add a tc filter (the interface must not share an ingress block): %w", err)
	case err != nil:
		return fmt.Errorf("add a tc filter (the kernel needs cls_bpf): %w", err)
	}
	return nil
}

// addQdisc gives an interface a clsact qdisc, unless it has that or a plain ingress qdisc.
func (k *kernel) addQdisc(index int) error {
	if err := k.netlink.QdiscAdd(clsact(index)); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add a clsact qdisc (the kernel needs sch_ingress): %w", err)
	}
	return nil
}

func (h *host) program(r role) *ebpf.Program { return h.tables.collection.Programs[programNames[r]] }

// remove takes classifiers of ours off an interface.
func (k *kernel) remove(index int, ours classifiers) error {
	for _, c := range ours {
		var err error
		if c.kind == kindTCX {
			err = k.tcx.detach(index, c.program)
		} else {
			err = k.netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: c.attrs(index), FilterType: kindBPF})
		}
		if err != nil {
			return fmt.Errorf("remove %s: %w", c.name, err)
		}
	}
	return nil
}

// detach removes our programs from an interface, and the qdisc if that leaves it empty.
func (k *kernel) detach(index int) error {
	listed, err := k.listClassifiers(index)
	if err != nil {
		return err
	}
	if err := k.remove(index, listed.where(classifier.isOurs)); err != nil {
		return err
	}
	if err := k.removeEgressFilter(index); err != nil {
		return err
	}
	if !slices.ContainsFunc(listed, classifier.isMain) {
		return nil
	}
	for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
		if others, err := k.netlink.FilterList(device(index), parent); err != nil || len(others) > 0 {
			return nil // a qdisc that stays does no harm, also if the listing failed
		}
	}
	// This fails for a plain ingress qdisc, which is not ours.
	_ = k.netlink.QdiscDel(clsact(index))
	return nil
}
