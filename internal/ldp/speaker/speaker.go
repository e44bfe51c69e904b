// Package speaker runs targeted LDP sessions with the configured peers (RFC 5036).
package speaker

import (
	"errors"
	"log/slog"
	"net/netip"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

type Config struct {
	RouterID pw.RouterID
	Restart  pw.Restart
	Log      *slog.Logger
}
type Peer struct {
	Address  pw.RouterID
	Password string
}
type Speaker struct{}
type Session struct{}

func Listen(Config) (*Speaker, error)            { return nil, errors.ErrUnsupported }
func (*Speaker) SetPeers([]Peer)                 {}
func (*Speaker) SetAddresses([]netip.Addr)       {}
func (*Speaker) Close()                          {}
func (*Speaker) Events() <-chan Event            { return nil }
func (*Speaker) Info(pw.RouterID) report.Session { return report.Session{} }
func (*Speaker) Probe(pw.RouterID)               {}
func (*Session) Send(*pw.Message)                {}
func (*Session) Flush()                          {}
