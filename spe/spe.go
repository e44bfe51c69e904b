// Package spe is the switching PE. It joins segments into cross-connects, of
// which there are three kinds: provisioned (RFC 6073), routed by AII (RFC 7267),
// and flooded (ms-pw). The kind decides only which segments are stitched to each
// other; all three share one relay. The package does no I/O and reads no clock.
//
// "The draft" is draft-shah-bocci-pwe3-ms-pw-signaling-01, which defines ms-pw.
package spe

import (
	"errors"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// maxRelayed bounds the variable parts of a Mapping that we relay. It leaves
// room in a 4096-byte PDU for the fixed TLVs and our own SP-PE TLV.
const maxRelayed = 3400

var errNotJoined = errors.New("its segments are not joined")

// SPE holds a PE's cross-connects.
type SPE struct {
	table   *segment.Table
	transit bool
	all     map[record.ID]*relay
	byName  map[string]*provisioned
	// byIdentifiers has the routed cross-connects, by the canonical identifiers of their first Mapping.
	byIdentifiers map[pw.AI]*routed
	up            int

	attempts attempts
	waiters  waiters
}

// New returns an S-PE with no cross-connects. Without transit, it switches only what is provisioned.
func New(table *segment.Table, transit bool) *SPE {
	return &SPE{
		table:         table,
		transit:       transit,
		all:           map[record.ID]*relay{},
		byName:        map[string]*provisioned{},
		byIdentifiers: map[pw.AI]*routed{},
		waiters:       waiters{crossConnects: map[record.ID]*relay{}},
		attempts:      attempts{byKey: map[attemptKey]*attempt{}},
	}
}

// Load restores a cross-connect from its state record. c is nil if signalling made it.
func (p *SPE) Load(id record.ID, c *config.Switch, state []byte) error {
	if c != nil {
		return p.newProvisioned(id, c).loadPair(state)
	}
	first, err := segment.FirstKey(state)
	switch {
	case err != nil:
		return err
	case first.Side == segment.Standard:
		return p.newRouted(id).load(state)
	}
	return p.newFlooded(id).load(state)
}

// Accept decides on a Mapping that no provisioning expects and that is not for
// this PE. It makes a cross-connect for it, or releases it.
func (p *SPE) Accept(s *segment.Segment) {
	if s.Side == segment.Standard {
		p.acceptRouted(s)
	} else {
		p.acceptFlooded(s)
	}
}

// refuse releases a Mapping that has no cross-connect.
func (p *SPE) refuse(s *segment.Segment, code pw.Code) {
	p.table.RememberFailure(s)
	p.table.Close(s, p.table.Refusal(code))
}

// checkMapping makes the checks that all kinds of cross-connect share. It returns why the peer's Mapping may not be relayed, or zero.
func (p *SPE) checkMapping(s *segment.Segment) pw.Code {
	m := s.Remote()
	for point := range m.SwitchPoints.All() {
		if p.isSwitchPointOf(point, p.table.RouterID) {
			return pw.PWLoopDetected // RFC 6073 §7.6
		}
	}
	switch {
	case m.FEC.Type.NeedsControlWord() && !m.FEC.ControlWord:
		return pw.IllegalCBit // RFC 8077 §7.1
	case m.VariableSize() > maxRelayed:
		return pw.NoResources
	}
	return 0
}

// isSwitchPointOf reports whether an SP-PE TLV names this PE or the given peer. A PE in another AS may have the same address.
func (p *SPE) isSwitchPointOf(point pw.SwitchPoint, id pw.RouterID) bool {
	return point.Name() == id && (point.L2.Prefix != id || p.table.Routes.IsAddressOf(point.L2, id))
}

// Deadline returns when Tick next has work.
func (p *SPE) Deadline() segment.Time { return min(p.attempts.deadline(), p.waiters.deadline()) }

// Tick forgets old attempts, and runs what has waited for the network to change.
func (p *SPE) Tick() {
	p.attempts.expire(p.table.Now())
	if p.waiters.deadline() <= p.table.Now() {
		p.runWaiters()
	}
}
