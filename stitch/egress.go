package stitch

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A customer's port has an egress filter, which keeps the host's own frames out of the circuits (see bpf/egress.h).
// Turning IPv6 off on the port would do less: it stops no other protocol, and it deletes the operator's addresses.

// silence gives a customer's port the egress filter. The circuits work without it, so a failure is only logged.
func (h *host) silence(l *link, p *port) {
	last := p.notSilent
	p.notSilent = ""
	if err := h.putEgressFilter(l.index); err != nil {
		p.notSilent = err.Error()
	}
	if p.notSilent != "" && p.notSilent != last {
		h.cfg.Log.Warn("cannot keep the host's own frames off a customer's port", "interface", l.name, "error", p.notSilent)
	}
}

// putEgressFilter adds the filter, or replaces an earlier daemon's between two packets.
func (h *host) putEgressFilter(index int) error {
	if err := h.addQdisc(index); err != nil {
		return err
	}
	listed, err := h.listEgressFilters(index)
	if err != nil {
		return err
	}
	ours := listed.where(classifier.isEgress)
	if len(ours) > 0 && ours[0].program == h.tables.egressID {
		return nil
	}
	// With a plain ingress qdisc, the kernel would accept the filter and run it on the ingress.
	kind, err := h.qdiscKind(index)
	if err != nil {
		return err
	}
	if kind != clsact(index).Type() {
		return fmt.Errorf("its %s qdisc takes no egress filter: delete that qdisc, and mspw adds clsact", kind)
	}
	place, ok := egressPlace(index, listed)
	if !ok {
		return fmt.Errorf("other tc egress filters have all the priorities up to %d", filterPriority)
	}
	program := h.tables.collection.Programs[bpfProgMspwEgress]
	err = h.netlink.FilterReplace(&netlink.BpfFilter{FilterAttrs: place.egressAttrs(index), Fd: program.FD(), Name: bpfProgMspwEgress, DirectAction: true})
	if err != nil {
		return fmt.Errorf("add a tc egress filter: %w", err)
	}
	return nil
}

// egressPlace returns where our filter is, or else a free place for it. It goes ahead of the
// other filters if it can, since they may take a frame first. They still get every frame that leaves.
func egressPlace(index int, listed classifiers) (_ filterPlace, ok bool) {
	if i := slices.IndexFunc(listed, classifier.isEgress); i >= 0 {
		return listed[i].filterPlace, true
	}
	if len(listed) > 0 && listed[0].priority <= filterPriority {
		if place, ok := freePlace(index, listed, 0, listed[0].priority); ok {
			return place, true
		}
	}
	return freePlace(index, listed, 0, filterPriority+1)
}

// removeEgressFilter lets the host send on an interface again.
func (k *kernel) removeEgressFilter(index int) error {
	listed, err := k.listEgressFilters(index)
	if err != nil {
		return err
	}
	for _, c := range listed.where(classifier.isEgress) {
		if err := k.netlink.FilterDel(&netlink.GenericFilter{FilterAttrs: c.egressAttrs(index), FilterType: kindBPF}); err != nil {
			return fmt.Errorf("remove %s: %w", c.name, err)
		}
	}
	return nil
}

func (c classifier) isEgress() bool { return c.name == bpfProgMspwEgress }

func (p filterPlace) egressAttrs(index int) netlink.FilterAttrs {
	attrs := p.attrs(index)
	attrs.Parent = netlink.HANDLE_MIN_EGRESS
	return attrs
}

// listEgressFilters returns the tc filters on an interface's egress. For a plain ingress qdisc, the kernel lists the ingress instead.
func (k *kernel) listEgressFilters(index int) (classifiers, error) {
	return k.listFilters(index, netlink.HANDLE_MIN_EGRESS)
}

// listFilters returns the tc filters on an interface's ingress or egress, in the order in which they get a packet.
func (k *kernel) listFilters(index int, parent uint32) (classifiers, error) {
	filters, err := retryDump(func() (filters classifiers, err error) {
		err = k.socket.request(unix.RTM_GETTFILTER, unix.NLM_F_DUMP, func(body []byte) {
			if filter, inFirstChain := parseFilter(body); inFirstChain {
				filters = append(filters, filter)
			}
		}, &nl.TcMsg{Ifindex: int32(index), Parent: parent})
		return filters, err
	})
	if err != nil {
		return nil, fmt.Errorf("list the tc filters: %w", err)
	}
	return filters, nil
}

// qdiscKind returns the kind of the qdisc that holds an interface's filters: "clsact" or "ingress".
func (k *kernel) qdiscKind(index int) (kind string, err error) {
	// The kernel answers this request with a notification, which the sender gets only if it asks for an echo.
	err = k.socket.request(unix.RTM_GETQDISC, unix.NLM_F_ECHO, func(body []byte) {
		kind = parseAttributes(body[min(nl.SizeofTcMsg, len(body)):]).text(nl.TCA_KIND)
	}, &nl.TcMsg{Ifindex: int32(index), Parent: netlink.HANDLE_CLSACT})
	if err != nil {
		return "", fmt.Errorf("read the qdisc: %w", err)
	}
	return kind, nil
}
