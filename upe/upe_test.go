package upe

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/rig"
	"github.com/mspw/mspw/internal/segment"
)

const a, b, c, low, self, high = rig.A, rig.B, rig.C, rig.Low, rig.Self, rig.High

// tested is a UPE as the rig sees it. Its only pseudowire is named x.
type tested struct {
	*UPE
	err error // This is why the last switchover was refused.
}

func run(t *testing.T, rows []rig.Row) {
	t.Helper()
	newRole := func(table *segment.Table) rig.Role {
		u := New(table)
		u.SetInterfaces(map[string]pw.Port{"eth0": {MTU: 1500}})
		return &tested{UPE: u}
	}
	rig.Run(t, newRole, rows)
}

// Offer refuses what is not for this PE, in place of the S-PE.
func (u *tested) Offer(s *segment.Segment) {
	forUs := u.Accept(s)
	if !forUs {
		u.table.Close(s, u.table.Refusal(pw.Policy))
	}
}

// State gives the pseudowire's role, its condition, and the label that its frames leave with.
func (u *tested) State() string {
	w := u.byName["x"]
	if w == nil {
		return "none"
	}
	parts := []string{roleOf(w), rig.Brief(w.condition())}
	if w.circuit.Out != 0 {
		parts = append(parts, fmt.Sprintf("sends on %d", w.circuit.Out))
	}
	if w.circuit.Out != 0 && !w.circuit.ControlWord {
		parts = append(parts, "no control word")
	}
	for _, s := range w.vccvSessions {
		parts = append(parts, fmt.Sprintf("BFD %#x on %d with TTL %d", s.Type, s.ID.Out, s.TTL))
	}
	if u.err != nil {
		parts = append(parts, u.err.Error())
	}
	return strings.Join(parts, ", ")
}

func roleOf(w *pseudowire) string {
	switch r := w.role.(type) {
	case *source:
		return "source" + [...]string{needsPath: " needs a path", needsBackup: " needs a backup", needsLargerTunnels: " needs larger tunnels"}[r.need]
	case *provisioned:
		return "provisioned" + [...]string{cBitAwaitingRelease: " awaits a Release", cBitAwaitingMapping: " awaits a Mapping"}[r.primary().cBit.step]
	}
	return "target"
}

// do makes a step of a call to the UPE.
func do(call func(*tested)) rig.Step { return func(r *rig.Rig) { call(r.Role.(*tested)) } }

// put adds or changes the pseudowire.
func put(c config.Pseudowire) rig.Step {
	c.Name = "x"
	c.Interface = "eth0"
	return do(func(u *tested) {
		u.Vacate(&c)
		u.Put(1, &c)
	})
}

var (
	portFails  = do(func(u *tested) { u.SetInterfaces(nil) })
	deleted    = do(func(u *tested) { u.Delete("x") })
	switchover = do(func(u *tested) { _, u.err = u.Switchover("x") })
)
