package stitch

import (
	"cmp"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// period is from one millisecond of a scenario until just before another.
type period struct{ from, until int }

const forever = 1 << 30

func (p period) has(t time.Duration) bool { return millis(p.from) <= t && t < millis(p.until) }

func millis(n int) time.Duration { return time.Duration(n) * time.Millisecond }

// echoScenario plays the prober and the network for the rules of one peer. Its times are milliseconds.
type echoScenario struct {
	interval, roundTrip int
	lost                period   // The probes that leave in it are not answered.
	noHop               period   // No probe can leave.
	stalls              []period // The prober does not run.
	paused              bool     // In a stall the kernel stands still too, and sees the answers 1 ms after it.
	longDwell           bool
	end                 int
}

// echoTrace is what the rules did in a scenario.
type echoTrace struct {
	verdicts       []string
	probes, leaves []int
}

func (s *echoScenario) afterStall(t, more time.Duration) time.Duration {
	for _, stall := range s.stalls {
		if stall.has(t) {
			return millis(stall.until) + more
		}
	}
	return t
}

func (s *echoScenario) play() (trace echoTrace) {
	const start = time.Hour // a multiple of every interval here
	e := echo{interval: millis(s.interval)}
	var arrivals []time.Duration
	for t := time.Duration(0); t < millis(cmp.Or(s.end, 5000)); {
		now := start + t
		at := int(t.Milliseconds())
		before := e.verdict
		e.woke(now)
		for len(arrivals) > 0 && arrivals[0] <= t {
			arrivals = arrivals[1:]
			e.answered()
		}
		e.judge(now)
		if e.verdict != before {
			name := [...]string{noFailure: "working", unanswered: "unanswered", unsent: "unsent"}[e.failure]
			trace.verdicts = append(trace.verdicts, fmt.Sprint(name, " ", at))
		}
		if e.leaveDue(now) {
			e.askedToLeave()
			trace.leaves = append(trace.leaves, at)
		}
		switch {
		case !e.probeDue(now):
		case s.noHop.has(t):
			e.blocked(now)
		default:
			e.sent(now, s.longDwell)
			trace.probes = append(trace.probes, at)
			arrival := t + millis(s.roundTrip)
			if s.paused {
				arrival = s.afterStall(arrival, time.Millisecond)
			}
			if !s.lost.has(t) {
				arrivals = append(arrivals, arrival)
			}
		}
		t = s.afterStall(e.sleep(now, false)-start, 0)
	}
	return trace
}

func TestEchoVerdicts(t *testing.T) {
	var alwaysBusy []period
	for from := 101; from < 5000; from += 50 {
		alwaysBusy = append(alwaysBusy, period{from, from + 49})
	}
	for name, c := range map[string]struct {
		echoScenario
		want []string
	}{
		"the first answer is seen soon": {echoScenario{interval: 300, roundTrip: 1}, []string{"working 10"}},
		"so is a slow one":              {echoScenario{interval: 300, roundTrip: 35}, []string{"working 40"}},
		"round trip above the interval": {echoScenario{interval: 10, roundTrip: 200}, []string{"working 200"}},
		"cut just after a probe":        {echoScenario{interval: 10, lost: period{101, forever}}, []string{"working 10", "unanswered 135"}},
		"cut just before a probe":       {echoScenario{interval: 10, lost: period{100, forever}}, []string{"working 10", "unanswered 125"}},
		"two losses are no failure":     {echoScenario{interval: 10, lost: period{100, 120}}, []string{"working 10"}},
		"an answer ends a failure":      {echoScenario{interval: 300, lost: period{1, 2000}}, []string{"working 10", "unanswered 1050", "working 2110"}},
		"a first answer gets a second":  {echoScenario{interval: 10, lost: period{0, forever}}, []string{"unanswered 1000"}},
		"and three probes":              {echoScenario{interval: 1000, lost: period{0, forever}}, []string{"unanswered 2500"}},
		"a stall is not that second":    {echoScenario{interval: 10, lost: period{0, 3500}, stalls: []period{{25, 3000}}}, []string{"working 3510"}},
		"our own stall":                 {echoScenario{interval: 10, stalls: []period{{101, 3000}}}, []string{"working 10"}},
		"a pause after two losses":      {echoScenario{interval: 10, roundTrip: 2, lost: period{100, 120}, stalls: []period{{121, 900}}, paused: true}, []string{"working 10"}},
		"a machine that is always busy": {echoScenario{interval: 10, lost: period{101, forever}, stalls: alwaysBusy}, []string{"working 10", "unanswered 350"}},
		"a moment without a next hop":   {echoScenario{interval: 10, noHop: period{100, 1090}}, []string{"working 10"}},
		"a second without one":          {echoScenario{interval: 10, noHop: period{100, 2000}}, []string{"working 10", "unsent 1100", "working 2010"}},
		"three intervals without one":   {echoScenario{interval: 1000, noHop: period{1, forever}}, []string{"working 10", "unsent 4000"}},
		"a next hop alone ends nothing": {echoScenario{interval: 10, noHop: period{0, 2000}, lost: period{0, forever}}, []string{"unsent 1000"}},
		"a stall while there is no hop": {echoScenario{interval: 10, noHop: period{100, 3100}, stalls: []period{{105, 3000}}}, []string{"working 10"}},
	} {
		if got := c.play().verdicts; !slices.Equal(got, c.want) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestEchoSendsNoBurstAfterAStall(t *testing.T) {
	s := echoScenario{interval: 100, stalls: []period{{150, 990}}, end: 1300}
	if got, want := s.play().probes, []int{0, 100, 990, 1100, 1200}; !slices.Equal(got, want) {
		t.Errorf("probes left at %v, want %v", got, want)
	}
}

func TestEchoDwellsOnEachNextHop(t *testing.T) {
	cut := period{1, forever}
	for name, c := range map[string]struct {
		echoScenario
		want []int
	}{
		"working":           {echoScenario{interval: 10}, nil},
		"one probe":         {echoScenario{interval: 300, lost: cut, end: 2000}, []int{1050, 1500, 1800}},
		"two probes":        {echoScenario{interval: 300, lost: cut, end: 2500, longDwell: true}, []int{1050, 1800, 2400}},
		"longer and longer": {echoScenario{interval: 10, lost: cut, end: 1200}, []int{35, 140, 240, 340, 440, 540, 640, 740, 940, 1140}},
		"until one answers": {echoScenario{interval: 10, lost: period{1, 200}}, []int{35, 140}},
	} {
		if got := c.play().leaves; !slices.Equal(got, c.want) {
			t.Errorf("%s: left at %v, want %v", name, got, c.want)
		}
	}
}

func TestNewEchoIsUndecided(t *testing.T) {
	r := newRig(t, EBPF)
	r.SetEchoes([]pw.EchoTarget{{Peer: eastID, Label: 700, Interval: time.Hour}})
	must(t, differ(r.State().Echoes[eastID], pw.Liveness{Verdict: pw.Undecided, Reason: "no probe has been answered yet"}))
	r.SetEchoes(nil)
	must(t, differ(len(r.State().Echoes), 0))
}
