package apitest

import (
	"context"
	"errors"

	"github.com/mspw/mspw/internal/report"
)

var errNoNetwork = errors.New("there is no network to probe")

// Ping implements api.Backend.
func (*Backend) Ping(context.Context, report.Probe) (report.Hop, error) {
	return report.Hop{}, errNoNetwork
}

// Trace implements api.Backend.
func (*Backend) Trace(context.Context, report.Probe) (report.Trace, error) {
	return report.Trace{}, errNoNetwork
}
