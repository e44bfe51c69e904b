package bfd

import (
	"log/slog"
	"maps"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const (
	settleTime  = 3 * time.Second  // A reason is logged only when it has lasted this long.
	logInterval = 30 * time.Second // One peer gets at most one line in this time.
)

// reasonLog logs why sessions are not up, once for each reason.
type reasonLog struct {
	log   *slog.Logger
	peers map[pw.RouterID]loggedReason
}

type loggedReason struct {
	current  string
	since    time.Time
	logged   string
	loggedAt time.Time
}

// logReasons runs until the server is closed. It has a goroutine of its own, so that a slow log delays no packet.
func (s *Server) logReasons() {
	reasons := reasonLog{log: s.config.Log, peers: map[pw.RouterID]loggedReason{}}
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		select {
		case <-s.done:
			return
		case now := <-ticker.C:
			reasons.observe(*s.states.Load(), now)
		}
	}
}

func (l *reasonLog) observe(states map[pw.RouterID]State, now time.Time) {
	maps.DeleteFunc(l.peers, func(peer pw.RouterID, _ loggedReason) bool { return states[peer].Name == "" })
	for peer, state := range states {
		r := l.peers[peer]
		if state.Reason != r.current {
			r.current = state.Reason
			r.since = now
		}
		switch {
		case state.Up:
			r.logged = ""
		case r.current != r.logged && now.Sub(r.since) >= settleTime && now.Sub(r.loggedAt) >= logInterval:
			l.log.Warn("BFD is not up", "peer", peer, "reason", r.current)
			r.logged = r.current
			r.loggedAt = now
		}
		l.peers[peer] = r
	}
}
