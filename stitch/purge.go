package stitch

import "fmt"

// Purge removes all our kernel state from the calling thread's network namespace, which stops forwarding,
// and undoes our changes to the interfaces. The tables may be any version's. It refuses while a Plane is open.
func Purge() error {
	var c cleanup
	defer c.run()
	k, err := openKernel(false, &c)
	if err != nil {
		return err
	}
	h := &host{kernel: k, publish: func(func(*State) bool) {}} // Nobody reads the state of a purge.
	if err := h.readLinks(); err != nil {
		return err
	}
	found, err := findTables(k, h.links)
	if err != nil {
		return err
	}
	defer found.close()
	ports, err := found.ports(h.links)
	if err != nil {
		return err
	}
	if k.mpls != nil {
		if err := k.mpls.flush(); err != nil {
			return err
		}
	}
	var errs errorSummary
	for index, p := range ports {
		errs.add(h.undoChanges(h.links[index], bpfPortFlag(p.Flags)))
	}
	// After an error the filters stay, since their tables record what is still to undo.
	if err := errs.err(); err != nil {
		return err
	}
	for index, l := range h.links {
		if err := k.detach(index); err != nil {
			errs.add(fmt.Errorf("%s: %w", l.name, err))
		}
	}
	errs.add(h.deleteSegmenters(segmenter{}))
	return errs.err()
}
