package stitch

import (
	"errors"
	"fmt"
)

// Purge removes all our kernel state from the calling thread's network namespace, which
// stops forwarding, and gives the interfaces back as they were. It refuses while a Plane is open.
func Purge() error {
	var c cleanup
	defer c.run()
	k, err := openKernel(false, &c)
	if err != nil {
		return err
	}
	h := &host{kernel: k}
	if err := h.readLinks(); err != nil {
		return err
	}
	ports, err := h.recordedPorts()
	if err != nil {
		return err
	}
	if k.mpls != nil {
		if err := k.mpls.flush(); err != nil {
			return err
		}
	}
	var errs errorSummary
	for index, l := range h.links {
		if p := ports[index]; p != nil {
			errs.add(h.undoChanges(l, bpfPortFlag(p.Flags)))
		}
	}
	// The filters hold the record of what is still to undo.
	if err := errs.err(); err != nil {
		return err
	}
	for index, l := range h.links {
		if err := detach(k.netlink, index); err != nil {
			errs.add(fmt.Errorf("%s: %w", l.name, err))
		}
	}
	if l := h.linkNamed(segmenterName0); l != nil && l.isSegmenter() {
		if err := k.netlink.LinkDel(device(l.index)); err != nil {
			errs.add(fmt.Errorf("delete %s: %w", l.name, err))
		}
	}
	return errs.err()
}

// recordedPorts returns what the running programs know of the interfaces, unless they are another version's.
func (h *host) recordedPorts() (map[int]*port, error) {
	running, err := runningProgram(h.netlink, h.links)
	if err != nil || running == 0 {
		return nil, err
	}
	t, err := openTables(running)
	if errors.Is(err, errOtherLayout) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer func() { _ = t.Close() }()
	return readPorts(t.table(bpfMapMspwPorts))
}
