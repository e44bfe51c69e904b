package node

import (
	"fmt"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/bfd"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/oam"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func (h *host) SetVCCVSessions(changes []pw.VCCVSession) { h.vccv.Watch(changes, h.hasLabels) }

// hasLabels reports whether a path still receives and sends with a session's labels.
func (l *leader) hasLabels(id pw.VCCVSessionID) bool {
	s := l.pe.Segments().ByLabel(id.In)
	if s == nil {
		return false
	}
	// At the source of an ms-pw, all the paths of an instance share our label.
	for path := range s.Paths() {
		if path.HasLabels() && path.TxLabel() == id.Out {
			return true
		}
	}
	return s.HasLabels() && s.TxLabel() == id.Out
}

// sendBFD sends a Control packet in a pseudowire's control channel. It does not use the loop.
func (l *leader) sendBFD(session *pw.VCCVSession, control []byte) error {
	return l.inject(oam.BFDPacket(l.RouterID, session, control))
}

// describeVCCV adds the state of each path's BFD session. The PE has described the paths that have none.
func (l *leader) describeVCCV(w *report.Pseudowire) {
	if w.Config.VCCVBFD == 0 {
		return
	}
	for i := range w.Paths {
		path := &w.Paths[i]
		state, found := l.vccv.State(pw.VCCVSessionID{In: path.LocalLabel, Out: path.RemoteLabel})
		if !found {
			continue
		}
		path.VCCVBFD = state.Name
		path.VCCVBFDReason = vccvReason(&state, w.Config.Signaling)
		// The PE knows only the configured interval. The far end, or the number of sessions, may have lengthened it.
		configured := pw.DetectMultiplier * time.Duration(w.Config.VCCVBFD)
		restsOnSession := slices.Contains(path.WatchedBy, pw.ByVCCVBFD.String()) && path.DetectionMS == int(configured.Milliseconds())
		if state.Up && restsOnSession {
			path.DetectionMS = int(state.Detection.Milliseconds())
		}
		if path.Active {
			w.Watch = path.Watch
		}
	}
}

// vccvReason says why a session is not up, or why it is slower than configured.
func vccvReason(state *bfd.PathState, signaling config.Signaling) string {
	// On ms-pw every S-PE is known, so the TTL cannot be wrong.
	ttlInDoubt := !state.Session.ControlWord && signaling != config.MSPW && state.Liveness.Verdict != pw.TurnedOff
	switch {
	case state.Up && state.Lengthened != 0:
		return fmt.Sprintf("its interval is lengthened to %v, because there are so many sessions", state.Lengthened)
	case !state.Up && ttlInDoubt:
		return fmt.Sprintf("%s; without the control word our packets go exactly to hop %d, which --ttl can change", state.Reason, state.Session.TTL)
	}
	return state.Reason
}
