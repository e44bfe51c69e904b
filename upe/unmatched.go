package upe

import (
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

// addNearMisses names the Mappings that nearly match, in the reason of a pseudowire that lacks a far end's label.
// The search takes time, so only a report on one pseudowire has them.
func (w *pseudowire) addNearMisses(r *report.Pseudowire) {
	if w.config.Disabled {
		return
	}
	role, isProvisioned := w.role.(*provisioned)
	if !isProvisioned {
		if w.active == nil {
			w.table().AddNearMisses(&r.Condition, w.expectedForwardMapping())
		}
		return
	}
	for i := range role.pws {
		p := &role.pws[i]
		if p.key.Kind() == segment.Static || p.segment != nil && p.segment.RemoteLabel() != 0 {
			continue
		}
		expected := p.key.Expected()
		if p.routable() && !p.singleSided() {
			expected.Remote = 0
		}
		w.table().AddNearMisses(&r.Condition, expected)
	}
}

func (w *pseudowire) expectedForwardMapping() segment.Expected {
	c := w.config
	expected := segment.Expected{Signaling: c.Signaling, Remote: c.Remote, ID: c.ID}
	if c.SAII != "" {
		expected.AI = pw.NewAI(c.AGI, c.SAII, c.TAII)
	}
	return expected
}

// passiveCondition says what an end that waits to be signalled knows about why it has not been.
func (w *pseudowire) passiveCondition(waiting report.Condition) report.Condition {
	t := w.table()
	switch configured, inSession := t.CountPeers(); {
	case configured == 0:
		return segment.Down(report.NoPeer, t.RouterID, "passive, but this PE has no peer that could signal to it: add one with 'mspw peer add'")
	case inSession == 0:
		return segment.Down(report.PeerDown, t.RouterID, "passive, but this PE has no LDP session that could signal to it: see 'mspw peer list'")
	}
	return waiting
}
