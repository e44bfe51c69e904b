package pe

import (
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/engine"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/segment"
)

const (
	self pw.RouterID = 198<<24 | 51<<16 | 100<<8 | 1
	west             = self + 1
	east             = self + 2
	far              = self + 3

	laterFormat = record.LatestFormat + 1
)

var addPseudowire = Edit{Put: config.Document{Pseudowires: []config.Pseudowire{
	{Name: "acme", Interface: "eth0", Signaling: config.PWid, Remote: west, ID: 1},
}}}

// newTestPE returns a transit PE that has sessions with west and east.
func newTestPE(t *testing.T) *PE {
	p := newPE(Config{
		Config:     segment.Config{RouterID: self, Labels: pw.LabelRange{Lo: 16, Hi: 99}},
		Transit:    true,
		Interfaces: map[string]pw.Port{"eth0": {MTU: 1500}},
	})
	step(t, p, Edit{Put: config.Document{Peers: []config.Peer{{Address: west}, {Address: east}}}})
	step(t, p, SessionUp{Peer: west})
	step(t, p, SessionUp{Peer: east})
	p.Advance(step(t, p, TakeBatch{}).Batch)
	return p
}

// step gives the PE an input that it must accept, and returns the effects.
func step(t *testing.T, p *PE, input Input) Ready {
	t.Helper()
	result := p.Step(engine.Clock{}, input)
	if result.Err != nil {
		t.Fatal(result.Err)
	}
	return p.Ready()
}

func withdraw(label pw.Label) pw.Message {
	fec := pw.FEC{Form: pw.PWid, Type: pw.Ethernet, ID: 7}
	return pw.Message{Kind: pw.KindWithdraw, Peer: west, Mapping: pw.Mapping{FEC: fec, Label: label}}
}

// mappingToRoute returns a FEC 129 Mapping whose target only the kernel has a route to.
func mappingToRoute() pw.Message {
	source, target := pw.AII{Prefix: west, ACID: 1}, pw.AII{Prefix: far, ACID: 1}
	fec := pw.FEC{Form: pw.Generalized, Type: pw.Ethernet, AI: pw.NewAI("", source.Identifier(), target.Identifier())}
	return pw.Message{Kind: pw.KindMapping, Peer: west, Mapping: pw.Mapping{FEC: fec, Label: 200, HasStatus: true}}
}

func TestPauseForAKernelRouteKeepsTheOrderOfMessages(t *testing.T) {
	p := newTestPE(t)
	ready := step(t, p, Messages{withdraw(101), mappingToRoute(), withdraw(102), withdraw(103)})
	if !ready.Paused || !slices.Equal(ready.RouteQueries, []pw.RouterID{far}) {
		t.Fatalf("paused is %v with the queries %v, want a pause for %v", ready.Paused, ready.RouteQueries, far)
	}
	ready = step(t, p, KernelRoutes{far: {east.Addr()}})
	if ready.Paused {
		t.Fatal("the PE is still paused after the answer")
	}

	p.Advance(step(t, p, TakeBatch{}).Batch)
	type summary struct {
		Kind  pw.Kind
		To    pw.RouterID
		Label pw.Label
	}
	var sent []summary
	for _, m := range p.Ready().Messages {
		sent = append(sent, summary{m.Kind, m.Peer, m.Label})
	}
	want := []summary{{pw.KindRelease, west, 101}, {pw.KindMapping, east, 16}, {pw.KindRelease, west, 102}, {pw.KindRelease, west, 103}}
	if diff := cmp.Diff(want, sent); diff != "" {
		t.Errorf("the messages differ (-want +got):\n%s", diff)
	}
	if err := p.Check(); err != nil {
		t.Error(err)
	}
}

func TestPausedPETakesNoOtherInput(t *testing.T) {
	p := newTestPE(t)
	step(t, p, Messages{mappingToRoute()})
	defer func() {
		reason, _ := recover().(string)
		if !strings.Contains(reason, "unfinished") {
			t.Errorf("the panic is %q, want one about the unfinished input", reason)
		}
	}()
	p.Step(engine.Clock{}, Tick{})
}

func TestEditThatNeedsALaterFormat(t *testing.T) {
	type members = map[string]record.Format
	const old = record.LatestFormat
	for _, row := range []struct {
		name    string
		formats Formats
		refusal string
	}{
		{"two members are old", Formats{old, members{"c": old, "b": laterFormat, "a": old}}, "upgrade a, c first"},
		{"all have just been upgraded", Formats{old, members{"a": laterFormat}}, "try again"},
		{"the format is in use", Formats{laterFormat, members{"a": laterFormat}}, ""},
	} {
		t.Run(row.name, func(t *testing.T) {
			p := newTestPE(t)
			p.neededFormat = func(config.Object) (record.Format, string) { return laterFormat, "id" }
			step(t, p, row.formats)
			err := p.Step(engine.Clock{}, addPseudowire).Err
			accepted := row.refusal == ""
			if accepted != (err == nil) || err != nil && !strings.Contains(err.Error(), row.refusal) {
				t.Errorf("the edit returns %v, want %q", err, row.refusal)
			}
			if dirty := p.Workload().Dirty; dirty != accepted {
				t.Errorf("dirty is %v, want %v", dirty, accepted)
			}
		})
	}
}

func TestRecordsStartWithTheClustersFormat(t *testing.T) {
	for want, input := range map[record.Format]Input{record.FirstFormat: Tick{}, laterFormat: Formats{Write: laterFormat}} {
		p := newTestPE(t)
		step(t, p, input)
		step(t, p, addPseudowire)
		formats := map[record.Table]record.Format{}
		for _, r := range step(t, p, TakeBatch{}).Batch.Records {
			formats[r.Table] = record.Format(r.Value[0])
		}
		state, counters := formats[record.PseudowireStates], formats[record.Counters]
		if state != want || counters != want {
			t.Errorf("after %T the state has format %d and the counters %d, want %d", input, state, counters, want)
		}
	}
}
