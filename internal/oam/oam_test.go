package oam

import (
	"encoding/hex"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

// The PE under test, between its two peers.
const (
	west pw.RouterID = 0xC6336401
	self pw.RouterID = 0xC6336402
	east pw.RouterID = 0xC6336403
)

// rig is a PE with static segments: the pseudowires "on" and "off" to the west,
// named for their control words, and the switch "x" from west to east.
type rig struct {
	pe      *pe.PE
	now     time.Duration
	kernel  map[pw.Label]pw.Swap
	statics *Statics
	sent    []Packet
}

// Our labels. The peer's is 1000 more.
const (
	onLabel, offLabel    pw.Label = 101, 102
	fromWest, fromEast   pw.Label = 103, 104
	unusedLabel, theirOf pw.Label = 105, 1000
)

func newRig(t testing.TB, more ...config.Pseudowire) *rig {
	t.Helper()
	core, err := pe.Load(pe.Config{
		Config:     segment.Config{RouterID: self, Labels: pw.LabelRange{Lo: 50000, Hi: 60000}},
		Interfaces: map[string]pw.Port{"eth1": {MTU: 1500}},
	}, slices.Values([]record.Change{}))
	must(t, err)
	r := &rig{pe: core, kernel: map[pw.Label]pw.Swap{}}
	r.restart()
	off := staticPseudowire("off", offLabel)
	off.ControlWord = config.Off
	result := r.step(pe.Edit{Put: config.Document{
		Peers:       []config.Peer{{Address: west, LDP: config.Off}, {Address: east, LDP: config.Off}},
		Pseudowires: append(more, staticPseudowire("on", onLabel), off),
		Switches: []config.Switch{{Name: "x", Segments: [2]config.Segment{
			{Peer: west, ID: 7, LocalLabel: fromWest, RemoteLabel: theirOf + fromWest},
			{Peer: east, ID: 8, LocalLabel: fromEast, RemoteLabel: theirOf + fromEast},
		}}},
	}})
	must(t, result.Err)
	r.settle()
	return r
}

func staticPseudowire(name string, label pw.Label) config.Pseudowire {
	return config.Pseudowire{
		Name: name, Interface: "eth1", VLAN: pw.VLAN(label), Signaling: config.Static, Remote: west, LocalLabel: label, RemoteLabel: theirOf + label,
	}
}

func (r *rig) restart() {
	r.statics = NewStatics(r.pe.Segments(), func(p Packet) { r.sent = append(r.sent, p) }, r.now)
}

func (r *rig) step(input pe.Input) pe.Result { return r.pe.Step(engine.Clock{Now: r.now}, input) }

func (r *rig) tick() {
	r.now = max(r.now, r.statics.Deadline())
	r.step(pe.Messages(r.statics.Tick(r.now)))
}

func (r *rig) remoteStatus(label pw.Label) pw.Status {
	return r.pe.Segments().ByLabel(label).RemoteStatus()
}

// settle does what the daemon's loop does after an input.
func (r *rig) settle() {
	r.step(pe.TakeBatch{})
	ready := r.pe.Ready()
	r.send(ready.Messages)
	batch := ready.Batch
	for _, swap := range batch.Forwarding.Swaps {
		r.kernel[swap.In] = swap
	}
	for _, end := range batch.Forwarding.Ends {
		r.kernel[end.In] = pw.Swap{In: end.In, From: end.From}
	}
	r.pe.Advance(batch)
	r.send(r.pe.Ready().Messages)
}

func (r *rig) send(messages []pw.Message) {
	for _, m := range messages {
		r.statics.Send(&m, r.now)
	}
}

func (r *rig) responder() *Responder {
	return NewResponder(r.pe.Segments(), func(in pw.Label) (pw.Swap, bool) {
		entry, found := r.kernel[in]
		return entry, found
	})
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[V any](t testing.TB, what string, got, want V) {
	t.Helper()
	if diff := cmp.Diff(want, got, cmp.AllowUnexported(fec{}, Status{})); diff != "" {
		t.Errorf("%s (-want +got):\n%s", what, diff)
	}
}

func octets(text string) []byte {
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		panic(err)
	}
	return b
}

func parse[M Message](t testing.TB, payload []byte) M {
	t.Helper()
	message, err := Parse(payload)
	m, ok := message.(M)
	if !ok || err != nil {
		t.Fatalf("%x is read as %T: %v", payload, message, err)
	}
	return m
}

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
