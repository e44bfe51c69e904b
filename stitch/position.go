package stitch

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/mspw/mspw/internal/pw"
)

// rank says how our program on an interface stands towards other programs that may hide it.
type rank uint8

const (
	rankUnknown rank = iota // The interface has no program of ours, or could not be examined.
	rankAlone               // The main filter is in place, and nothing before it may hide it.
	rankAhead               // The front attachment runs before everything that may hide the main filter.
	rankBehind              // Another program runs first, and we cannot tell which packets it hands on.
	rankHidden              // Another program runs first, and hands on no packet.
)

// position is where our program runs among the classifiers of an interface.
type position struct {
	rank  rank
	other string           // the program that we are ahead of, behind or hidden by
	tcx   []ebpf.ProgramID // the interface's TCX programs when it was last examined
}

func positionIn(listed classifiers, r role) position {
	p := position{tcx: listed.tcxPrograms()}
	beforeUs := listed.before(classifier.isOurs).thatMayHide(r)
	hiding := beforeUs.where(func(c classifier) bool { return c.hides(r) })
	beforeMain := listed.before(classifier.isMain).thatMayHide(r)
	switch {
	case len(hiding) > 0:
		p.rank = rankHidden
		p.other = hiding[0].String()
	case len(beforeUs) > 0:
		p.rank = rankBehind
		p.other = beforeUs[0].String()
	case len(beforeMain) > 0:
		p.rank = rankAhead
		p.other = beforeMain[0].String()
	case slices.ContainsFunc(listed, classifier.isMain):
		p.rank = rankAlone
	default:
		p.rank = rankAhead
		p.other = fmt.Sprintf("the tc filter or shared block that keeps mspw from priority %d", filterPriority)
	}
	return p
}

// hiddenError says that our main filter is in place, but that another program runs before it.
type hiddenError struct{ error }

// fault returns an error if the interface's packets are sure not to reach our program. That they
// only may not is no fault, since most filters hand on what they do not know.
func (p position) fault() error {
	if p.rank != rankHidden {
		return nil
	}
	return hiddenError{fmt.Errorf("%s takes every packet before mspw's program", p.other)}
}

func (h *host) noteSuspects() {
	suspects := make(map[pw.RouterID]string)
	for peer, t := range h.tunnels {
		for _, index := range t.links {
			if p := h.ports[index]; p != nil && (p.position.rank == rankBehind || p.position.rank == rankHidden) {
				suspects[peer] = fmt.Sprintf("%s has %s ahead of mspw's program", h.links[index].name, p.position.other)
			}
		}
	}
	h.suspects.Store(&suspects)
}

// blame returns what to add to the reason why a peer's tunnel echo has failed. Where we cannot
// tell from a filter whether it hides our program, the loss of the answers is the evidence.
func (h *host) blame(peer pw.RouterID) string {
	suspects := h.suspects.Load()
	if suspects == nil || (*suspects)[peer] == "" {
		return ""
	}
	return ", and " + (*suspects)[peer]
}

func (h *host) logPosition(l *link, last, now position) {
	if now.rank == last.rank && now.other == last.other {
		return
	}
	switch now.rank {
	case rankAhead:
		h.cfg.Log.Info("attached ahead of another program", "interface", l.name, "program", now.other)
	case rankBehind, rankHidden:
		h.cfg.Log.Warn("cannot get ahead of another program", "interface", l.name, "program", now.other)
	}
}

// pollTCX adds an event for each of our interfaces whose TCX programs have changed, since the kernel announces no such change.
// It compares the programs, because the kernel's revision number starts again whenever an interface has none.
func (h *host) pollTCX(e *events) {
	if h.tcx == nil || h.migrating {
		return
	}
	err := h.tcx.inNamespace(func() error {
		for index, p := range h.ports {
			if p.role() == noRole {
				continue
			}
			ids, err := queryTCX(index)
			// We are behind only if another program came first while we were attaching ours.
			if err != nil || !slices.Equal(ids, p.position.tcx) || p.position.rank == rankBehind {
				e.filters = addToSet(e.filters, index)
			}
		}
		return nil
	})
	if err != nil {
		h.cfg.Log.Debug("cannot look for TCX programs", "error", err)
	}
}
