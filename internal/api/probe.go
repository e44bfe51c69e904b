package api

import (
	"context"
	"net/http"

	"github.com/mspw/mspw/internal/report"
)

const (
	pingPath  = "/v1/pseudowires/ping"
	tracePath = "/v1/pseudowires/trace"
)

// serveProbe serves a ping or a trace.
func serveProbe[T any](run func(Backend, context.Context, report.Probe) (T, error)) serveFunc {
	return func(b Backend, w http.ResponseWriter, r *http.Request) (any, error) {
		var probe report.Probe
		if err := readJSON(w, r, &probe); err != nil {
			return nil, err
		}
		if err := probe.Validate(); err != nil {
			return nil, statusError(http.StatusBadRequest, "%v", err)
		}
		return run(b, r.Context(), probe)
	}
}

// Ping probes a pseudowire's far end once.
func (c *Client) Ping(ctx context.Context, probe report.Probe) (report.Hop, error) {
	return call[report.Hop](ctx, c, http.MethodPost, pingPath, probe)
}

// Trace probes each PE on a pseudowire's path.
func (c *Client) Trace(ctx context.Context, probe report.Probe) (report.Trace, error) {
	return call[report.Trace](ctx, c, http.MethodPost, tracePath, probe)
}
