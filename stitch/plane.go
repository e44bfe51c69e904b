package stitch

import (
	"errors"
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// Plane is the data plane of one network namespace.
type Plane struct{}

// Open adopts what an earlier run left.
func Open(Config) (*Plane, error) { return nil, errors.ErrUnsupported }

// Purge removes all our kernel state in this namespace.
func Purge() error { return errors.ErrUnsupported }

func (*Plane) Backend() Backend                 { return EBPF }
func (*Plane) Close() error                     { return nil }
func (*Plane) SetTunnels([]pw.Tunnel)           {}
func (*Plane) Apply(*pw.Forwarding) error       { return errors.ErrUnsupported }
func (*Plane) Replace(*pw.Forwarding) error     { return errors.ErrUnsupported }
func (*Plane) Changed() <-chan struct{}         { return nil }
func (*Plane) State() State                     { return State{} }
func (*Plane) NextHops(netip.Addr) []netip.Addr { return nil }
func (*Plane) Counters(pw.Attachment) (pw.Counters, error) {
	return pw.Counters{}, errors.ErrUnsupported
}
func (*Plane) Drops() map[string]uint64                          { return nil }
func (*Plane) Serve(time.Time)                                   {}
func (*Plane) ServeAlways()                                      {}
func (*Plane) StandBy()                                          {}
func (*Plane) Probes() <-chan Probe                              { return nil }
func (*Plane) Inject(pw.RouterID, pw.Label, uint8, []byte) error { return errors.ErrUnsupported }
