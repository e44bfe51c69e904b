package stitch

import (
	"fmt"
	"maps"
	"slices"

	"github.com/mspw/mspw/internal/pw"
)

// plan is how an interface should be configured.
type plan struct {
	bpfPort
	holdDown bool
	refusal  string // why it cannot have the circuits that are provisioned on it
}

func (p bpfPort) role() role                { return role(p.Role) }
func (p bpfPort) has(flag bpfPortFlag) bool { return bpfPortFlag(p.Flags)&flag != 0 }

// planLinks returns the plan for each interface, by index.
func (h *host) planLinks(needs map[string]portNeeds) map[int]plan {
	tunnels := h.tunnelsByLink()
	plans := make(map[int]plan, len(h.links))
	for index, l := range h.links {
		plans[index] = h.planLink(l, needs, tunnels[index])
	}
	return plans
}

// tunnelsByLink returns the tunnels that may leave by each interface, sorted by peer.
func (h *host) tunnelsByLink() map[int][]*tunnel {
	byLink := make(map[int][]*tunnel)
	for _, peer := range slices.Sorted(maps.Keys(h.tunnels)) {
		t := h.tunnels[peer]
		for _, index := range t.links {
			byLink[index] = append(byLink[index], t)
		}
	}
	return byLink
}

// planLink decides an interface's role, and so whose labelled packets it accepts (RFC 8077 §9.1).
func (h *host) planLink(l *link, needs map[string]portNeeds, tunnels []*tunnel) (want plan) {
	p := h.ports[l.index]
	if l.isSegmenter() {
		_, out := h.segmenterEnds()
		want.Role = uint8(flagIf(l == out, segmenterRole))
		return want
	}
	if need, ok := needs[l.name]; ok && (l.isEthernet() || l.isLayer3()) {
		// A pseudowire with a mistyped interface must not take over a core link.
		if len(tunnels) == 0 || p.role() == customerRole {
			return h.planCustomer(l, need)
		}
		want.refusal = fmt.Sprintf("%s carries the tunnel to %s", l.name, tunnels[0].Peer)
	}
	// Paths need not be symmetric, so a link keeps its role after a tunnel has moved off it.
	if last := h.tunnels[pw.RouterID(p.Peer)]; len(tunnels) == 0 && last != nil {
		tunnels = []*tunnel{last}
	}
	if len(tunnels) > 0 {
		want.Peer = uint32(tunnels[0].Peer)
	}
	operatorSetInput := l.mplsInput && !p.has(bpfPortFlagSET_INPUT)
	declaredCore := l.isEthernet() && (operatorSetInput || slices.Contains(h.cfg.CoreInterfaces, l.name))
	switch {
	case slices.ContainsFunc(tunnels, func(t *tunnel) bool { return t.External }):
		want.Role = uint8(borderRole)
		want.Flags = uint8(flagIf(operatorSetInput, bpfPortFlagPASS_LABELS))
		if len(tunnels) == 1 {
			want.Owner = tunnels[0].slot
		}
	case len(tunnels) > 0, declaredCore:
		want.Role = uint8(coreRole)
	case l.index == loopbackIndex:
		want.Role = uint8(coreRole) // its filter keeps the tables alive when no other interface has one
	}
	return want
}

func (h *host) planCustomer(l *link, need portNeeds) (want plan) {
	want.Role = uint8(customerRole)
	if !need.wholePort {
		want.Flags |= uint8(flagIf(l.hasAddress || l.enslaved, bpfPortFlagPASS_UNTAGGED))
		want.Flags |= uint8(flagIf(l.hasVLANs || l.enslaved, bpfPortFlagPASS_TAGGED))
	}
	// A port that the host uses too is never held down: it may lead to the rest of the cluster.
	usedByHost := want.Flags != 0
	switch {
	case usedByHost:
		want.holdDown = false
	case h.tables.onStandby():
		want.holdDown = h.holdsDownOnStandby(l)
	default:
		want.holdDown = need.holdDown
	}
	return want
}
