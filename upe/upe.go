// Package upe is the ultimate PE, where a pseudowire meets its attachment
// circuit. It signals provisioned pseudowires (RFC 8077, RFC 7267) and is the
// source or target of ms-pw ones. It does no I/O and reads no clock.
package upe

import (
	"cmp"
	"slices"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/segment"
)

// retryInterval spaces the retries that changes in the network cause.
const retryInterval = 100 * time.Millisecond

// UPE holds a PE's pseudowires.
type UPE struct {
	table      *segment.Table
	all        []*pseudowire
	byName     map[string]*pseudowire
	byIdentity map[Identity]*pseudowire
	byCircuit  map[pw.Attachment]*pseudowire
	interfaces map[string]pw.Port
	ports      map[string]*port
	up         int

	prompted  map[pw.RouterID]bool // the targets that may be in reach again; zero stands for all
	nextRetry segment.Time
}

// port is an interface that has attachment circuits. They form one group (RFC 8077 §6.1).
type port struct {
	pw.Port
	group   pw.GroupID
	members []segment.Owner
}

// New returns a U-PE with no pseudowires.
func New(table *segment.Table) *UPE {
	return &UPE{
		table: table, byName: map[string]*pseudowire{}, byIdentity: map[Identity]*pseudowire{},
		byCircuit: map[pw.Attachment]*pseudowire{}, ports: map[string]*port{}, prompted: map[pw.RouterID]bool{},
	}
}

// SetInterfaces gives the state of every interface.
func (u *UPE) SetInterfaces(interfaces map[string]pw.Port) {
	u.interfaces = interfaces
	var changed []*port
	for name, p := range u.ports {
		if now := u.interfaceState(name); now != p.Port {
			p.Port, changed = now, append(changed, p)
		}
	}
	slices.SortFunc(changed, func(a, b *port) int { return cmp.Compare(a.group, b.group) })
	for _, p := range changed {
		u.table.RunGroup(p.members)
	}
}

// Interface returns an interface's state, and whether it exists.
func (u *UPE) Interface(name string) (pw.Port, bool) {
	state, exists := u.interfaces[name]
	return state, exists
}

func (u *UPE) interfaceState(name string) pw.Port {
	if state, exists := u.interfaces[name]; exists {
		return state
	}
	return pw.Port{Fault: "there is no interface " + name}
}

// Accept gives a Mapping that no segment expects to the pseudowire that it is
// for. It reports whether it is for this PE; if it is and has no pseudowire
// yet, it is retained, so that the order of provisioning does not matter.
func (u *UPE) Accept(s *segment.Segment) bool {
	m := &s.Remote
	id, ms := Identity{signaling: config.AII, ai: m.FEC.AI.Swapped()}, m.MS()
	if ms != nil {
		id.signaling = config.MSPW
	}
	mine := ms != nil && ms.Target == u.table.RouterID
	agi, local, _ := id.ai.Split()
	aii, _ := local.AII()
	switch {
	case ms != nil && !mine && aii.Prefix != ms.Target:
		return false // the S-PEs' policy has judged it by another target
	case s.Form == pw.Generalized:
	case mine:
		id.remote, id.id = ms.Source, ms.ID
	default:
		return ms == nil // liberal retention (RFC 8077 §4)
	}
	w := u.byIdentity[id]
	if w == nil && local != "" {
		id.ai = pw.NewAI(agi, local, "") // single-sided provisioning
		w = u.byIdentity[id]
	}
	switch {
	case w == nil:
		// RFC 7267 §4.2.3 retains what RFC 8077 §6.2.3 releases.
		placed := u.table.Routes.HasAIIRoutes() || m.SwitchPoints.Last().L2 != pw.AII{}
		return mine || ms == nil && placed && aii.Prefix == u.table.RouterID
	case w.config.Disabled:
	case ms != nil:
		w.acceptCopy(s)
	default:
		w.acceptLeg(s)
	}
	return true
}

// Prompt says that a target may be in reach again, or with zero that any may.
func (u *UPE) Prompt(target pw.RouterID) {
	if len(u.prompted) > len(u.all) {
		target = 0
	}
	u.prompted[target] = true
}

// PromptAII does the same for the pseudowire whose Mapping has the given identifiers.
func (u *UPE) PromptAII(ai pw.AI) {
	if w := u.byIdentity[Identity{signaling: config.AII, ai: ai}]; w != nil {
		u.Prompt(w.remote)
	}
}

// Deadline returns when Tick next has work.
func (u *UPE) Deadline() segment.Time {
	if len(u.prompted) == 0 {
		return segment.Never
	}
	return u.nextRetry
}

// Tick cuts short the back-off of the pseudowires that have been prompted.
func (u *UPE) Tick() {
	t := u.table
	if u.Deadline() > t.Now {
		return
	}
	for _, w := range u.all {
		if (u.prompted[0] || u.prompted[w.remote]) && w.hurry() {
			t.Due(w, t.Now+1) // the timers run a few at a time
		}
	}
	clear(u.prompted)
	u.nextRetry = t.Now + retryInterval
}

// Adopt keeps the paths that the data plane was found sending on, where the
// records missed a fail-over just before a restart.
func (u *UPE) Adopt(circuits []pw.Circuit) {
	for _, c := range circuits {
		w := u.byCircuit[c.Attachment]
		if w == nil || w.active == nil {
			continue
		}
		for s := range w.paths {
			if s != w.active && s.Peer == c.To && s.Tx().Label == c.Out && c.Out != 0 {
				w.active.Remote.Status |= pw.NotForwarding // until its peer says otherwise
				w.activate(s)
			}
		}
	}
}
