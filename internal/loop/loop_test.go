package loop

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/internal/segment"
)

const (
	self      pw.RouterID = 198<<24 | 51<<16 | 100<<8 | 1
	neighbour             = self + 1
	farPE                 = self + 2
)

// testHost notes what the loop asks of it. Its kernel routes everything through the neighbour.
type testHost struct {
	*Loop
	t     *testing.T
	now   engine.Time
	calls []string
	sent  []pw.Message
}

func (h *testHost) note(call string) { h.calls = append(h.calls, call) }

func (h *testHost) Now() engine.Clock             { return engine.Clock{Now: h.now} }
func (h *testHost) ReplaceEntries([]pw.Circuit)   {}
func (h *testHost) ChangeCircuits(*pw.Forwarding) { h.note("circuits") }
func (h *testHost) SetEchoes([]pw.EchoTarget)     {}

func (h *testHost) SetVCCVSessions([]pw.VCCVSession) {}

func (h *testHost) Commit(*engine.Batch)    { h.note("commit") }
func (h *testHost) Observed([]report.Event) { h.note("observe") }

func (h *testHost) Send(messages []pw.Message) {
	h.note("send")
	h.sent = append(h.sent, messages...)
}

func (h *testHost) NextHops(target pw.RouterID) []netip.Addr {
	h.note("route to " + target.String())
	return []netip.Addr{neighbour.Addr()}
}

// newHost starts a PE that has a session with the neighbour, and nothing left to do.
func newHost(t *testing.T) *testHost {
	c := pe.Config{
		Config:     segment.Config{RouterID: self, Labels: pw.LabelRange{Lo: 16, Hi: 9999}},
		Interfaces: map[string]pw.Port{"eth0": {MTU: 1500}},
	}
	p, err := pe.Load(c, slices.Values([]record.Change{}))
	if err != nil {
		t.Fatal(err)
	}
	h := &testHost{t: t}
	h.Loop = Start(p, h, nil)
	h.put(config.Document{Peers: []config.Peer{{Address: neighbour}}})
	h.Step(pe.SessionUp{Peer: neighbour, Capabilities: pw.Capabilities{MultiSegment: true}})
	h.settle()
	return h
}

func (h *testHost) put(d config.Document) {
	h.t.Helper()
	result := h.Step(pe.Edit{Put: d})
	if result.Err != nil {
		h.t.Fatal(result.Err)
	}
}

// settle commits what has gathered, and forgets the calls.
func (h *testHost) settle() {
	h.EndTurn(false)
	h.Installed()
	h.calls = nil
	h.sent = nil
}

// expect compares the calls since the last comparison with a list.
func (h *testHost) expect(when, want string) {
	h.t.Helper()
	if got := strings.Join(h.calls, ", "); got != want {
		h.t.Errorf("%s the host was asked for %q, want %q", when, got, want)
	}
	h.calls = nil
}

func message(kind pw.Kind, id pw.ID) pw.Message {
	fec := pw.FEC{Form: pw.PWid, Type: pw.Ethernet, ControlWord: true, ID: id}
	return pw.Message{Kind: kind, Peer: neighbour, Mapping: pw.Mapping{FEC: fec, Label: 100 + pw.Label(id)}}
}

func mapping(id pw.ID) pw.Message {
	m := message(pw.KindMapping, id)
	m.HasStatus = true
	m.Params = m.Params.WithUint16(pw.ParamMTU, 1500)
	return m
}

func pseudowire(id pw.ID) config.Pseudowire {
	return config.Pseudowire{Name: fmt.Sprint("pw", id), Interface: "eth0", VLAN: pw.VLAN(id), Signaling: config.PWid, Remote: neighbour, ID: id}
}

// gather adds so many Releases to the next batch, by having the neighbour withdraw a label that nothing uses.
func (h *testHost) gather(releases int) {
	h.Step(slices.Repeat(pe.Messages{message(pw.KindWithdraw, 9999)}, releases))
}

// bringUp provisions pseudowires with the PW IDs from 1 to n, and has the neighbour advertise them.
func (h *testHost) bringUp(n pw.ID) {
	var d config.Document
	var mappings pe.Messages
	for id := pw.ID(1); id <= n; id++ {
		d.Pseudowires = append(d.Pseudowires, pseudowire(id))
		mappings = append(mappings, mapping(id))
	}
	h.put(d)
	h.Step(mappings)
	h.settle()
}

func (h *testHost) failTunnel() {
	h.Step(pe.Reachability{Tunnels: map[pw.RouterID]pw.TunnelState{neighbour: {Fault: "no route"}}})
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestMessagesWaitForTheirBatch(t *testing.T) {
	h := newHost(t)
	h.EndTurn(false)
	h.expect("with nothing to commit", "observe")
	h.gather(1)
	h.EndTurn(false)
	h.expect("at the end of the turn", "commit, observe")
	h.Installed()
	h.expect("once the batch is installed", "send")
}

func TestThirdBatchGoesOnlyWhenFull(t *testing.T) {
	h := newHost(t)
	for _, turn := range []struct {
		when     string
		releases int
		want     string
	}{
		{"for the first batch", 1, "commit, observe"},
		{"for the second", 1, "commit, observe"},
		{"while the third is not full", FullBatch - 1, "observe"},
		{"when it is full", 1, "commit, observe"},
	} {
		h.gather(turn.releases)
		h.EndTurn(false)
		h.expect(turn.when, turn.want)
	}
}

func TestFullBatchesInFlightAreLimited(t *testing.T) {
	h := newHost(t)
	for range MaxInFlight {
		h.gather(FullBatch)
		h.EndTurn(true)
		h.expect("below the limit", "commit, observe")
	}
	h.gather(FullBatch)
	h.EndTurn(false)
	h.expect("at the limit", "observe")
	h.Installed()
	h.EndTurn(false)
	h.expect("once a batch is installed", "send, commit, observe")
}

func TestWaitingInputPutsOffACommitForALimitedTime(t *testing.T) {
	h := newHost(t)
	for range 2 {
		h.gather(1)
		h.now += maxGather - 1
		h.EndTurn(true)
		h.expect("within the limit", "")
		h.now++
		h.EndTurn(true)
		h.expect("at the limit", "commit, observe")
	}
}

func TestBarrierWaitsForTheNextBatchEvenIfItIsEmpty(t *testing.T) {
	h := newHost(t)
	h.gather(1)
	h.EndTurn(false)
	h.expect("before the barrier", "commit, observe")
	first, second := h.Barrier(), h.Barrier()
	h.EndTurn(false)
	h.expect("for the barrier", "commit, observe")

	h.Installed()
	h.expect("after the earlier batch", "send")
	if isClosed(first) {
		t.Error("the earlier batch has closed the barrier")
	}
	h.Installed()
	h.expect("after the barrier's batch", "observe")
	if !isClosed(first) || !isClosed(second) || isClosed(h.Barrier()) {
		t.Error("the batch must close the barriers from before it, and no later one")
	}
}

func TestMassFailoverHoldsBackCommitsAndEvents(t *testing.T) {
	for name, resume := range map[string]func(*testHost){
		"until it ends":   func(h *testHost) { h.now += time.Second },
		"until a barrier": func(h *testHost) { h.Barrier() },
	} {
		t.Run(name, func(t *testing.T) {
			h := newHost(t)
			h.bringUp(300)
			h.failTunnel()
			h.calls = nil
			h.gather(1)
			h.EndTurn(false)
			h.expect("during the fail-over", "")
			resume(h)
			h.Step(pe.Tick{})
			h.EndTurn(false)
			h.expect("afterwards", "commit, observe")
		})
	}
}

func TestCircuitsChangeBeforeMessagesAreSent(t *testing.T) {
	h := newHost(t)
	w := pseudowire(1)
	w.BackupID = 2
	h.put(config.Document{Pseudowires: []config.Pseudowire{w}})
	h.Step(pe.Messages{mapping(1), mapping(2)})
	h.settle()

	fault := message(pw.KindNotification, 1)
	fault.Code = pw.PWStatus
	fault.Status = pw.PSNTransmitFault
	fault.HasStatus = true
	h.Step(pe.Messages{fault})
	h.expect("when the primary pseudowire fails", "circuits, send")
}

func TestPausedPEIsResumedUntilAllIsSent(t *testing.T) {
	h := newHost(t)
	h.bringUp(600)
	h.failTunnel()
	h.expect("when the tunnel fails", "send, send")
	if len(h.sent) != 600 {
		t.Errorf("%d statuses were sent, want 600", len(h.sent))
	}
}

func TestRouteQueriesAreAnswered(t *testing.T) {
	h := newHost(t)
	w := config.Pseudowire{Name: "far", Interface: "eth0", Signaling: config.MSPW, Role: config.Active, Remote: farPE, ID: 1}
	h.put(config.Document{Pseudowires: []config.Pseudowire{w}})
	h.expect("during the edit", "circuits, route to 198.51.100.3")
	h.EndTurn(false)
	h.Installed()
	if len(h.sent) != 1 || h.sent[0].Kind != pw.KindMapping || h.sent[0].Peer != neighbour {
		t.Errorf("sent %v, want a Mapping to the kernel's next hop", h.sent)
	}
}

func TestLookupAsksTheKernel(t *testing.T) {
	h := newHost(t)
	got := h.Lookup(pw.Prefix{Base: pw.AII{Prefix: farPE}, Bits: 32}).NextHops
	if !slices.Equal(got, []pw.RouterID{neighbour}) {
		t.Errorf("the next hops are %v, want %v", got, neighbour)
	}
}
