package stitch

import (
	"fmt"
	"slices"
)

// This file lets a member on standby find out whether its customer ports would work.

// PortState is what is known of a customer's port.
type PortState uint8

// The states of a customer's port.
const (
	// PortFails is a port that is missing, refused, not configured because of an error, taken down by
	// someone else, or without a carrier. A port that we have just brought up fails until its carrier is seen.
	PortFails PortState = iota
	// PortHeldDown is a port that we hold down, so that its carrier is unknown.
	PortHeldDown
	// PortWorks is a port that is up and has a carrier.
	PortWorks
)

var portStateNames = [...]string{"fails", "held down", "works"}

func (s PortState) String() string {
	if int(s) < len(portStateNames) {
		return portStateNames[s]
	}
	return fmt.Sprintf("port state %d", uint8(s))
}

// CheckPorts keeps these customer ports up on standby, even if their circuits ask for HoldDown, so that State.Customers
// shows their carriers. The list replaces the last one. It has no effect off standby, but it is kept for the next StandBy.
func (p *Plane) CheckPorts(names []string) {
	if !p.lockOpen() {
		return
	}
	defer p.unlockOpen()
	sorted := slices.Compact(slices.Sorted(slices.Values(names)))
	if slices.Equal(sorted, p.host.checkedPorts()) {
		return
	}
	p.host.checked.Store(&sorted)
	if p.tables.onStandby() {
		p.host.refresh()
	}
}

func (h *host) checkedPorts() []string {
	if names := h.checked.Load(); names != nil {
		return *names
	}
	return nil
}

// holdsDownOnStandby reports whether a customer's port must be down on standby. A port without
// a carrier attracts no frames, and while it is up we can see when the fault ends.
func (h *host) holdsDownOnStandby(l *link) bool {
	_, checked := slices.BinarySearch(h.checkedPorts(), l.name)
	lacksCarrier := l.up && !l.carrier
	return !checked && !lacksCarrier
}

// customerStates returns the state of each interface that the circuits need, by name.
func (h *host) customerStates(plans map[int]plan, needs map[string]portNeeds) map[string]PortState {
	states := make(map[string]PortState, len(needs))
	for name := range needs {
		states[name] = PortFails
	}
	for index, l := range h.links {
		if plans[index].role() == customerRole {
			states[l.name] = h.ports[index].state(l)
		}
	}
	return states
}

func (p *port) state(l *link) PortState {
	switch {
	case p.err != nil:
		return PortFails
	case l.up && l.carrier:
		return PortWorks
	case !l.up && p.has(bpfPortFlagHELD_DOWN):
		return PortHeldDown
	}
	return PortFails
}
