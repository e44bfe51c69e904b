// Package bfd detects the loss of a peer within milliseconds (RFC 5880).
package bfd

import (
	"errors"
	"log/slog"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

type Config struct {
	RouterID pw.RouterID
	Log      *slog.Logger
}
type Peer struct {
	Address  pw.RouterID
	Interval time.Duration
}
type State struct {
	Name       string
	Up, Failed bool
	Reason     string
}
type Server struct{}

func Listen(Config) (*Server, error)          { return nil, errors.ErrUnsupported }
func (*Server) SetPeers([]Peer)               {}
func (*Server) Changed() <-chan struct{}      { return nil }
func (*Server) Close()                        {}
func (*Server) States() map[pw.RouterID]State { return nil }
