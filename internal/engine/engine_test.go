package engine

import (
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/record"
	"github.com/mspw/mspw/internal/report"
)

// testOwner counts its runs. Its record holds one value and one cross-connect.
type testOwner struct {
	Owner
	runs  int
	value uint32
}

func (o *testOwner) Reconcile()           { o.runs++ }
func (o *testOwner) Code(c *record.Codec) { record.Uint(c, &o.value) }
func (*testOwner) Observe()               {}

func (*testOwner) Entries(f *pw.Forwarding) { f.Swaps = append(f.Swaps, pw.Swap{In: 16, Out: 100}) }

func newOwner(e *Engine) *testOwner {
	o := new(testOwner)
	o.Init(e, record.CrossConnects, e.NewID(), o)
	return o
}

func tickAt(e *Engine, now Time) {
	e.SetClock(Clock{Now: now})
	e.Tick()
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: %v, want %v", what, got, want)
	}
}

func TestTimerKeepsTheEarliestDeadline(t *testing.T) {
	e := New()
	early, late := newOwner(e), newOwner(e)
	late.SetTimer(2 * time.Second)
	early.SetTimer(3 * time.Second)
	early.SetTimer(time.Second)
	early.SetTimer(4 * time.Second)
	expect(t, "the deadline", e.Deadline(), time.Second)

	tickAt(e, time.Second-1)
	expect(t, "runs before the deadline", early.runs, 0)
	tickAt(e, time.Second)
	expect(t, "runs at the deadline", early.runs, 1)
	expect(t, "runs of the other owner", late.runs, 0)
	tickAt(e, time.Minute)
	expect(t, "runs in the end", early.runs, 1)
	expect(t, "runs of the other owner in the end", late.runs, 1)
}

func TestTickRunsALimitedNumberOfOwners(t *testing.T) {
	e := New()
	for range maxOwnersPerTick {
		newOwner(e).RunSoon()
	}
	last := newOwner(e)
	last.SetTimer(time.Second)
	tickAt(e, time.Second)
	expect(t, "runs after one tick", last.runs, 0)
	e.Tick()
	expect(t, "runs after two", last.runs, 1)
}

func TestRunIsSavedWithoutMarkDirty(t *testing.T) {
	e := New()
	newOwner(e).Run()
	expect(t, "the deadline", e.Deadline(), saveDelay)
	tickAt(e, saveDelay-1)
	expect(t, "records before the deadline", len(e.TakeBatch().Records), 0)
	tickAt(e, saveDelay)
	expect(t, "records at the deadline", len(e.TakeBatch().Records), 1)
	expect(t, "the next deadline", e.Deadline(), Never)
}

func TestOnlyChangesAreWritten(t *testing.T) {
	e := New()
	o := newOwner(e)
	for _, step := range []struct {
		name           string
		value          uint32
		records, swaps int
	}{
		{"the first save", 1, 1, 1},
		{"no change", 1, 0, 0},
		{"a change beside the entries", 2, 1, 0},
	} {
		o.value = step.value
		o.MarkDirty()
		b := e.TakeBatch()
		expect(t, "records after "+step.name, len(b.Records), step.records)
		expect(t, "entries after "+step.name, len(b.Forwarding.Swaps), step.swaps)
		e.Advance(b)
	}
}

func TestRemovedOwnerLeavesNothing(t *testing.T) {
	e := New()
	o := newOwner(e)
	o.MarkDirty()
	e.Advance(e.TakeBatch())
	o.SetTimer(time.Second)
	o.Remove()
	o.SetTimer(time.Second)
	o.Run()
	expect(t, "runs", o.runs, 0)
	expect(t, "the deadline", e.Deadline(), Never)

	b := e.TakeBatch()
	if len(b.Records) != 1 || b.Records[0].Value != nil || !slices.Equal(b.Forwarding.Unbound, []pw.Label{16}) {
		t.Errorf("the batch writes %v and unbinds %v, want one deletion and label 16", b.Records, b.Forwarding.Unbound)
	}
}

func TestMessagesOfAnEndedSessionAreDropped(t *testing.T) {
	e := New()
	var ended, live Session
	e.SendAfterCommit(pw.Message{Kind: pw.KindWithdraw}, &ended)
	e.SendAfterCommit(pw.Message{Kind: pw.KindMapping}, &live)
	b := e.TakeBatch()
	ended.End()
	expect(t, "messages before the commit", e.UrgentMessages(), 0)
	expect(t, "the backlog before the commit", e.Backlog(), 2)

	e.Advance(b)
	expect(t, "the backlog after the commit", e.Backlog(), 0)
	if sent := e.TakeUrgent().Messages; len(sent) != 1 || sent[0].Kind != pw.KindMapping {
		t.Errorf("sent %v, want only the Mapping", sent)
	}
}

func countFaults(e *Engine, now Time, faults int) {
	e.SetClock(Clock{Now: now})
	for range faults {
		e.CountPathFault()
	}
}

func TestMassFailoverLimits(t *testing.T) {
	const ms = time.Millisecond
	e := New()
	for _, step := range []struct {
		name   string
		now    Time
		faults int
		want   bool
	}{
		{"one fault too few", 0, massFaults - 1, false},
		{"as many again after a quiet time", 1000 * ms, massFaults - 1, false},
		{"one more starts it", 1100 * ms, 1, true},
		{"it lasts for the quiet time", 1199 * ms, 0, true},
		{"and no longer", 1200 * ms, 0, false},
		{"more faults renew it", 1550 * ms, massFaults, true},
		{"but only up to the limit", 1600 * ms, 1, false},
		{"it cannot recur in the pause", 3600 * ms, massFaults, false},
		{"it can after the pause", 3601 * ms, 1, true},
	} {
		countFaults(e, step.now, step.faults)
		expect(t, step.name, e.InMassFailover(), step.want)
	}
}

func TestTimersWaitForTheEndOfAMassFailover(t *testing.T) {
	e := New()
	o := newOwner(e)
	o.RunSoon()
	countFaults(e, 0, massFaults)
	expect(t, "the deadline", e.Deadline(), quietTime)
	tickAt(e, quietTime-1)
	expect(t, "runs during the fail-over", o.runs, 0)
	tickAt(e, quietTime)
	expect(t, "runs after it", o.runs, 1)
}

func TestTheSummaryCountsLostBackups(t *testing.T) {
	e := New()
	for range maxEvents + 2 {
		e.AnnounceLostBackup(report.Event{Kind: "pseudowire"})
	}
	e.Announce(func() report.Event { return report.Event{Kind: "switch"} })
	events := e.Observe()
	const want = "3 more changes of state at the same moment, in 2 of which a pseudowire lost its backup"
	if last := events[len(events)-1]; len(events) != maxEvents+1 || last.Reason != want || last.Protection != report.Unprotected {
		t.Errorf("the last of %d events is %+v", len(events), last)
	}
}
