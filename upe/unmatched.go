package upe

import (
	"fmt"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// These bound the Mappings that are remembered for a passive end's reason.
const (
	maxUnmatchedSources   = 4096
	maxUnmatchedPerSource = 4
)

// unmatchedMappings is the latest Mappings from each far end that are for this PE, and that no pseudowire has taken.
type unmatchedMappings map[pw.RouterID][]*segment.Segment

func isOwnedOrClosed(s *segment.Segment) bool { return s.Closed() || s.Owned() }

func (all unmatchedMappings) remember(source pw.RouterID, s *segment.Segment) {
	if all[source] == nil && len(all) >= maxUnmatchedSources {
		clear(all)
	}
	// The copies of one forward Mapping all name the same pseudowire, so one of them is enough.
	service := s.Remote().Service()
	latest := slices.DeleteFunc(all[source], func(other *segment.Segment) bool {
		return isOwnedOrClosed(other) || other.Remote().Service() == service
	})
	if len(latest) == maxUnmatchedPerSource {
		latest = slices.Delete(latest, 0, 1)
	}
	all[source] = append(latest, s)
}

// describe names the pseudowires that a far end has signalled and we do not have, or returns "".
func (all unmatchedMappings) describe(source pw.RouterID) string {
	var names []string
	for _, s := range all[source] {
		switch service := s.Remote().Service(); {
		case isOwnedOrClosed(s):
		case service.AI != "":
			names = append(names, service.AI.Swapped().String())
		default:
			names = append(names, fmt.Sprintf("ID %d", service.ID))
		}
	}
	return strings.Join(names, ", ")
}

// passiveCondition says what an end that waits to be signalled knows about why it has not been. farEnd is zero if any may signal.
func (w *pseudowire) passiveCondition(farEnd pw.RouterID, waiting report.Condition) report.Condition {
	t := w.table()
	if held := w.upe.unmatched.describe(farEnd); held != "" {
		waiting.Reason += fmt.Sprintf("; this PE holds its Mapping for %s, which no pseudowire here matches", held)
		return waiting
	}
	switch configured, inSession := t.CountPeers(); {
	case configured == 0:
		return segment.Down(report.NoPeer, t.RouterID, "passive, but this PE has no peer that could signal to it: add one with 'mspw peer add'")
	case inSession == 0:
		return segment.Down(report.PeerDown, t.RouterID, "passive, but this PE has no LDP session that could signal to it: see 'mspw peer list'")
	}
	return waiting
}
