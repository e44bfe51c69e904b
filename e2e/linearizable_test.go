package e2e

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const firstRegister, registers = 100, 300

// access reads or writes a register, which is a pseudowire's description.
type access struct {
	name  string
	write bool
	value string // empty if the pseudowire does not exist
}

var registerModel = porcupine.Model{
	Partition: func(history []porcupine.Operation) (parts [][]porcupine.Operation) {
		byName := map[string][]porcupine.Operation{}
		for _, op := range history {
			name := op.Input.(access).name
			byName[name] = append(byName[name], op)
		}
		for _, part := range byName {
			parts = append(parts, part)
		}
		return parts
	},
	Init: func() any { return "" },
	Step: func(state, input, _ any) (bool, any) {
		a := input.(access)
		return a.write || a.value == state, a.value
	},
}

// operators provision a cluster through all its members at once, and record the answers.
type operators struct {
	start time.Time

	mu           sync.Mutex
	history      []porcupine.Operation
	unanswered   []porcupine.Operation
	acknowledged int
}

// one reads or writes once. Writes keep moving to new registers, so that labels are allocated throughout the test.
func (o *operators) one(ctx context.Context, m *lab.PE, value string) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	stale, client := false, api.NewClient(m.Socket)
	client.OnStale = func(string) { stale = true }
	number := firstRegister + (o.progress()/4+rand.IntN(4))%registers
	a, call := access{name: fmt.Sprint("r", number)}, time.Since(o.start)
	var err error
	a.write = rand.IntN(2) == 0
	if a.write {
		a.value = value
		_, err = client.Edit(ctx, config.Edit{Put: config.Document{Pseudowires: []config.Pseudowire{{
			Name: a.name, Interface: "ce1", VLAN: pw.VLAN(number), Signaling: config.PWid, Remote: lab.ID(2), ID: pw.ID(1000 + number),
			Description: value,
		}}}})
	} else {
		var found []report.Pseudowire
		found, err = client.Pseudowires(ctx, report.Filter{Name: a.name})
		if len(found) > 0 {
			a.value = found[0].Config.Description
		}
	}
	op := porcupine.Operation{Input: a, Call: int64(call), Return: int64(time.Since(o.start))}

	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case err == nil && !stale:
		o.history = append(o.history, op)
		if a.write {
			o.acknowledged++
		}
	case a.write && !strings.Contains(err.Error(), "nothing was done"): // if that was untrue, a read will show it
		o.unanswered = append(o.unanswered, op)
	}
}

func (o *operators) progress() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.acknowledged
}

// complete returns the history. A write without an answer may take effect at any later time, or never if nobody read its value.
func (o *operators) complete() []porcupine.Operation {
	history := slices.Clone(o.history)
	for _, op := range o.unanswered {
		read := access{name: op.Input.(access).name, value: op.Input.(access).value}
		if slices.ContainsFunc(o.history, func(other porcupine.Operation) bool { return other.Input == read }) {
			op.Return = math.MaxInt64
			history = append(history, op)
		}
	}
	return history
}

func TestProvisioningIsLinearizable(t *testing.T) {
	c := newClusterChain(t, newLab(t), deployment{edge: true}).up()
	c.apply(c.middle, switchesForRegisters())
	o := &operators{start: time.Now()}
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	defer wg.Wait()
	defer cancel()
	for i, m := range slices.Concat(c.cluster, c.cluster) {
		wg.Go(func() {
			for n := 0; ctx.Err() == nil; n++ {
				o.one(ctx, m, fmt.Sprint(i, "-", n))
				time.Sleep(20 * time.Millisecond)
			}
		})
	}

	// We check the labels at the S-PE, which receives every label that any leader advertises.
	owners, labels := map[pw.Label]string{}, map[string]pw.Label{}
	checkLabels := func() {
		for _, x := range c.middle[0].Switches() {
			label := x.Segments[0].Remote.Label
			if label == 0 || !strings.HasPrefix(x.Name, "r") {
				continue
			}
			if cmp.Or(owners[label], x.Name) != x.Name || cmp.Or(labels[x.Name], label) != label {
				t.Fatalf("%s has the label %d. It had %d, and that label was %q's", x.Name, label, labels[x.Name], owners[label])
			}
			owners[label], labels[x.Name] = x.Name, label
		}
	}
	work := func() {
		goal := o.progress() + 20
		c.Wait("writes to succeed", func() error {
			checkLabels()
			if o.progress() < goal {
				return fmt.Errorf("%d of %d did", o.progress(), goal)
			}
			return nil
		})
	}
	allAtOnce := leaderFailure{"kill all", func(c *chain, _ *lab.PE) func() {
		c.restartCluster()
		return nil
	}}
	for _, m := range append(slices.Clone(leaderFailures), allAtOnce) {
		work()
		if restore := m.cause(c, c.leader(c.cluster)); restore != nil {
			work()
			restore()
		}
		c.waitVoters(c.cluster)
	}
	work()
	cancel()
	wg.Wait()

	// A last read of every register shows that no acknowledged write is lost.
	var final config.Document
	call := time.Since(o.start)
	c.Must(json.Unmarshal([]byte(c.retry(c.cluster[0], "export --json")), &final))
	values := map[string]string{}
	for _, op := range o.history {
		values[op.Input.(access).name] = ""
	}
	for _, p := range final.Pseudowires {
		if strings.HasPrefix(p.Name, "r") {
			values[p.Name] = p.Description
		}
	}
	for name, value := range values {
		o.history = append(o.history, porcupine.Operation{Input: access{name: name, value: value}, Call: int64(call), Return: int64(time.Since(o.start))})
	}
	if result := porcupine.CheckOperationsTimeout(registerModel, o.complete(), lab.Patience); result != porcupine.Ok {
		t.Errorf("the verdict is %s on %+v", result, o.complete())
	}
	c.Wait("the S-PE to hear of every pseudowire", func() error {
		checkLabels()
		if len(labels) < len(final.Pseudowires)-len(kinds) {
			return fmt.Errorf("it has %d labels", len(labels))
		}
		return nil
	})
	t.Logf("%d operations, %d writes without an answer, %d labels", len(o.history), len(o.unanswered), len(labels))
}

// switchesForRegisters gives the S-PE a segment for each register, on which it shows the label that it was sent.
func switchesForRegisters() string {
	document := "switches:\n"
	for number := firstRegister; number < firstRegister+registers; number++ {
		document += fmt.Sprintf("- {name: r%d, segments: ['198.51.100.1:%d', '198.51.100.3:%[2]d']}\n", number, 1000+number)
	}
	return document
}
