package node

import (
	"fmt"

	"github.com/mspw/mspw/internal/oam"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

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
		path.VCCVBFDReason = state.Reason
		if state.Up && state.Lengthened != 0 {
			path.VCCVBFDReason = fmt.Sprintf("its interval is lengthened to %v, because there are so many sessions", state.Lengthened)
		}
	}
}
