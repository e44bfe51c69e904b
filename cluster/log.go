package cluster

import (
	"context"
	"log/slog"

	"github.com/hashicorp/go-hclog"
)

// raftLogger passes Raft's log on at debug level. Raft calls each missed
// heartbeat an error; this package logs what an operator needs itself.
func raftLogger(log *slog.Logger) hclog.Logger {
	if !log.Enabled(context.Background(), slog.LevelDebug) {
		return hclog.NewNullLogger()
	}
	out := slog.NewLogLogger(log.With("library", "raft").Handler(), slog.LevelDebug).Writer()
	return hclog.New(&hclog.LoggerOptions{Level: hclog.Info, Output: out, DisableTime: true})
}
