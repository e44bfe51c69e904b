package upe

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// settingsNotInEffect names the settings of a working pseudowire that do not apply to it, and says why. It returns "" if all do.
func (w *pseudowire) settingsNotInEffect() string {
	const refused = "a change is not in effect yet: "
	switch r := w.role.(type) {
	case *source:
		if r.changeRefused() {
			return refused + r.noPathCondition().Reason
		}
	case *target:
		switches := switchesOf(w.active)
		return w.leftToFarEnd(w.active.Forward().Requested(), switches.List(), w.config.TTL != 0 && int(w.config.TTL) <= switches.Len())
	case *provisioned:
		p := r.holder(w.active)
		refusal := p.changeRefusal()
		switch {
		case p.passive():
			return w.leftToFarEnd(w.active.Remote().Requested(), w.active.Remote().SwitchPoints.Nearest(), false)
		case refusal != segment.Refusal{} && p.change.state == changeRolledBack:
			return "a change is not in effect, and is not tried again: " + refusal.Condition().Reason
		case refusal != segment.Refusal{}:
			return refused + refusal.Condition().Reason
		case len(w.config.ExplicitRoute) > 0 && !p.routable():
			return "--explicit-route has no effect, since it needs AIIs of the form AS:ADDRESS:NUMBER"
		case len(w.config.ExplicitRoute) > 0 && !p.active():
			return "--explicit-route has no effect, since this end is passive"
		}
	}
	return ""
}

// leftToFarEnd names the settings that only the end which signals first applies, and that its choice does not meet (draft §4).
func (w *pseudowire) leftToFarEnd(signalled pw.Rates, switches []pw.RouterID, exceedsTTL bool) string {
	c := w.config
	var ignored []string
	// The far end's forward direction is towards us. If neither end gives a reverse rate, both directions are the same.
	if c.Bandwidth != 0 && c.Bandwidth != signalled.Reverse {
		ignored = append(ignored, fmt.Sprintf("--bandwidth %v (%s)", c.Bandwidth, describeReserved(signalled.Reverse)))
	}
	if c.ReverseBandwidth != 0 && c.ReverseBandwidth != signalled.Forward {
		ignored = append(ignored, fmt.Sprintf("--reverse-bandwidth %v (%s)", c.ReverseBandwidth, describeReserved(signalled.Forward)))
	}
	if !w.crossesEveryHop(switches) {
		ignored = append(ignored, "--explicit-route")
	}
	if exceedsTTL {
		ignored = append(ignored, fmt.Sprintf("--ttl %d", c.TTL))
	}
	if len(ignored) == 0 {
		return ""
	}
	remedy := "set it there, or give this end --role active"
	if c.Role == config.Active {
		remedy = "set it there, or give that end --role passive"
	}
	return "no effect at this end, since the far end signals first: " + strings.Join(ignored, ", ") + "; " + remedy
}

func describeReserved(rate pw.Bandwidth) string {
	if rate == 0 {
		return "nothing is reserved"
	}
	return rate.String() + " is reserved"
}

// crossesEveryHop reports whether a path happens to cross each hop of our explicit route.
func (w *pseudowire) crossesEveryHop(switches []pw.RouterID) bool {
	if len(w.config.ExplicitRoute) == 0 {
		return true
	}
	crossed := append([]pw.RouterID{w.table().RouterID, w.role.farEnd(w.active)}, switches...)
	return !slices.ContainsFunc(w.config.ExplicitRoute, func(hop pw.Hop) bool {
		return !slices.ContainsFunc(crossed, func(id pw.RouterID) bool {
			// An S-PE's TLV need not give its Global ID, so we compare only the address.
			aii := hop.Prefix.Base
			aii.Prefix = id
			return hop.Prefix.ContainsAddress(id) || hop.Prefix.ContainsAII(aii)
		})
	})
}
