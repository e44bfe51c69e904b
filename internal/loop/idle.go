package loop

import (
	"net/netip"

	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// IdleHost is the Host of a PE that only answers questions. It drops every effect,
// and its time stands still. The function returns the next hops of the kernel's route to an address.
type IdleHost func(netip.Addr) []netip.Addr

// NextHops implements Host.
func (h IdleHost) NextHops(target pw.RouterID) []netip.Addr { return h(target.Addr()) }

// Now implements Host.
func (IdleHost) Now() engine.Clock { return engine.Clock{} }

// ReplaceEntries implements Host.
func (IdleHost) ReplaceEntries([]pw.Circuit) {}

// ChangeCircuits implements Host.
func (IdleHost) ChangeCircuits(*pw.Forwarding) {}

// Send implements Host.
func (IdleHost) Send([]pw.Message) {}

// SetEchoes implements Host.
func (IdleHost) SetEchoes([]pw.EchoTarget) {}

// SetVCCVSessions implements Host.
func (IdleHost) SetVCCVSessions([]pw.VCCVSession) {}

// Commit implements Host.
func (IdleHost) Commit(*engine.Batch) {}

// Observed implements Host.
func (IdleHost) Observed([]report.Event) {}
