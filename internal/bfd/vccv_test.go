package bfd

import (
	"bytes"
	"encoding/hex"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// uPE is one end of some pseudowires in a simulation.
type uPE struct {
	*VCCV
	waiting  []labelled
	stalled  bool
	lose     map[pw.Label]bool // Packets that come with these labels are lost.
	limiter  time.Time         // It follows the data plane's limit on probes.
	dropped  int
	verdicts map[pw.VCCVSessionID]pw.Verdict
	failures int
	logged   strings.Builder
}

type labelled struct {
	label   pw.Label
	control []byte
}

type uPEs struct {
	source, target *uPE
	now            time.Time
}

func newUPEs() *uPEs {
	n := &uPEs{source: &uPE{}, target: &uPE{}, now: time.Now()}
	n.start(n.source, n.target)
	n.start(n.target, n.source)
	return n
}

func (n *uPEs) start(u, other *uPE) {
	u.lose, u.verdicts = map[pw.Label]bool{}, map[pw.VCCVSessionID]pw.Verdict{}
	u.VCCV = NewVCCV(func(s *pw.VCCVSession, control []byte) error {
		const gap, burst, ring = time.Second / 2000, 256, 500
		switch due := later(other.limiter, n.now); {
		case other.lose[s.ID.Out]:
		case due.Sub(n.now) >= burst*gap, len(other.waiting) >= ring:
			other.dropped++
		default:
			other.limiter = due.Add(gap)
			other.waiting = append(other.waiting, labelled{s.ID.Out, bytes.Clone(control)})
		}
		return nil
	}, slog.New(slog.NewTextHandler(&u.logged, nil)))
}

func (n *uPEs) run(d time.Duration) {
	for stop := n.now.Add(d); n.now.Before(stop); n.now = n.now.Add(time.Millisecond) {
		for _, u := range []*uPE{n.source, n.target} {
			if u.stalled {
				continue
			}
			u.step(n.now) // After a stall, the timers may run before the packets are read.
			for _, p := range u.waiting {
				u.receive(p.label, far, p.control, n.now)
			}
			u.waiting = nil
			for _, v := range u.TakeVerdicts() {
				u.verdicts[v.ID] = v.Verdict
				if v.Verdict == pw.Failed {
					u.failures++
				}
			}
		}
	}
}

func always(pw.VCCVSessionID) bool { return true }

func (n *uPEs) set(u *uPE, in, out pw.Label, d time.Duration) {
	u.watch([]pw.VCCVSession{{ID: pw.VCCVSessionID{In: in, Out: out}, Interval: d, Peer: far, Expected: true}}, always, n.now)
}

// setBoth sets a path, by its labels at the source.
func (n *uPEs) setBoth(in, out pw.Label, d time.Duration) {
	n.set(n.source, in, out, d)
	n.set(n.target, out, in, d)
}

func (n *uPEs) expect(t *testing.T, in, out pw.Label, source, target pw.Verdict) {
	t.Helper()
	a, b := n.source.verdicts[pw.VCCVSessionID{In: in, Out: out}], n.target.verdicts[pw.VCCVSessionID{In: out, Out: in}]
	if a != source || b != target {
		t.Fatalf("the path with labels %d and %d has the verdicts %d and %d, want %d and %d", in, out, a, b, source, target)
	}
}

func (n *uPEs) expectNoFailure(t *testing.T) {
	t.Helper()
	if n.source.failures+n.target.failures != 0 {
		t.Fatalf("%d and %d failures", n.source.failures, n.target.failures)
	}
}

func TestPathsThatShareALabel(t *testing.T) {
	n := newUPEs()
	n.setBoth(100, 201, interval)
	n.setBoth(100, 202, interval)
	n.run(interval)
	n.expect(t, 100, 201, pw.Working, pw.Working)
	n.expect(t, 100, 202, pw.Working, pw.Working)

	n.target.lose[202] = true
	n.run(4 * interval)
	n.expect(t, 100, 202, pw.Failed, pw.Failed)

	// The target's session goes on saying Down with the shared label, also when the source has only the other path.
	n.set(n.source, 100, 202, 0)
	n.run(10 * time.Second)
	n.set(n.target, 202, 100, 0)
	n.run(10 * time.Second)
	n.expect(t, 100, 201, pw.Working, pw.Working)
	if n.source.failures != 1 || n.target.failures != 1 || len(n.source.byID) != 1 || len(n.target.byID) != 1 {
		t.Errorf("%d and %d failures, %d and %d sessions", n.source.failures, n.target.failures, len(n.source.byID), len(n.target.byID))
	}
}

func TestPacketNeedsItsSessionsLabelAndPeer(t *testing.T) {
	n := newUPEs()
	n.setBoth(100, 200, interval)
	n.setBoth(101, 201, interval)
	n.run(interval)
	p := n.source.byID[pw.VCCVSessionID{In: 100, Out: 200}]
	goingDown := p.remote
	goingDown.state = down
	for _, c := range []struct {
		label pw.Label
		peer  pw.RouterID
		want  state
	}{{101, far, up}, {100, near, up}, {100, far, down}} {
		n.source.receive(c.label, c.peer, goingDown.appendTo(nil), n.now)
		if p.state != c.want {
			t.Errorf("with label %d from %v, the session is %v", c.label, c.peer, p.state)
		}
	}
}

func TestPathsComeAndGo(t *testing.T) {
	n := newUPEs()
	n.set(n.source, 100, 200, interval)
	n.run(pathStartTime - interval)
	n.expect(t, 100, 200, pw.Undecided, pw.Undecided)
	n.run(2 * interval)
	n.expect(t, 100, 200, pw.Failed, pw.Undecided)
	n.source.failures = 0

	for _, d := range []time.Duration{interval, time.Second, interval} {
		n.setBoth(100, 200, d)
		n.run(5 * time.Second)
		n.expect(t, 100, 200, pw.Working, pw.Working)
	}
	n.set(n.target, 200, 100, 0)
	n.run(10 * time.Second)
	n.expect(t, 100, 200, pw.TurnedOff, pw.Working)
	n.set(n.target, 200, 100, interval)
	n.run(interval)
	n.expect(t, 100, 200, pw.Working, pw.Working)

	n.target.stop(n.now)
	n.run(10 * time.Second)
	n.expect(t, 100, 200, pw.TurnedOff, pw.Working)
	n.start(n.target, n.source)
	n.set(n.target, 200, 100, interval)
	n.run(interval)
	n.expect(t, 100, 200, pw.Working, pw.Working)
	n.expectNoFailure(t)

	n.target.watch([]pw.VCCVSession{{ID: pw.VCCVSessionID{In: 200, Out: 100}}}, func(pw.VCCVSessionID) bool { return false }, n.now)
	n.run(4 * interval)
	n.expect(t, 100, 200, pw.Failed, pw.Working)
}

func TestManySessionsDoNotFailEachOther(t *testing.T) {
	const many = 1500
	n := newUPEs()
	for i := range pw.Label(many) {
		n.setBoth(10000+i, 20000+i, interval)
		if i == 4 || i == 300 {
			n.run(time.Second)
		}
	}
	n.run(20 * time.Second)
	first := pw.VCCVSessionID{In: 10000, Out: 20000}
	state, _ := n.source.State(first)
	if state.Lengthened != 3072*time.Millisecond || state.Detection != 3*state.Lengthened || !strings.Contains(n.source.logged.String(), "longer intervals") {
		t.Errorf("%+v, with the log %q", state, n.source.logged.String())
	}

	// After this stall every session has a packet due at once.
	n.source.stalled = true
	n.run(state.Lengthened)
	n.source.stalled = false
	n.run(20 * time.Second)
	n.expectNoFailure(t)

	for _, lost := range []bool{true, false} {
		for i := range pw.Label(many - 1) {
			n.target.lose[20001+i] = lost
		}
		n.run(20 * time.Second)
	}
	for i := range pw.Label(many - 1) {
		n.expect(t, 10001+i, 20001+i, pw.Working, pw.Working)
		n.setBoth(10001+i, 20001+i, 0)
	}
	n.run(30 * time.Second)
	state, _ = n.source.State(first)
	if state.Detection != 3*interval || n.source.failures != many-1 || n.target.failures != many-1 || n.target.dropped != 0 {
		t.Errorf("%+v, with %d and %d failures and %d drops", state, n.source.failures, n.target.failures, n.target.dropped)
	}
}

func TestOurStallFailsNoPath(t *testing.T) {
	for _, sessions := range []pw.Label{1, 200, 1000} {
		n := newUPEs()
		for i := range sessions {
			n.setBoth(10000+i, 20000+i, interval)
		}
		n.run(10 * time.Second)
		n.source.stalled = true
		n.run(10 * time.Second)
		n.source.stalled = false
		n.run(20 * time.Second)
		n.expect(t, 10000, 20000, pw.Working, pw.Working)
		if n.source.failures != 0 || n.target.failures != int(sessions) {
			t.Errorf("%d sessions: %d and %d failures", sessions, n.source.failures, n.target.failures)
		}
	}
}

// FuzzVCCV feeds any packets to paths, two of which share a label, and removes some. No timer may be left overdue.
func FuzzVCCV(f *testing.F) {
	good, _ := hex.DecodeString(goodPacket)
	f.Add(append((&packet{state: down, multiplier: 1, myDiscriminator: 1, minRx: 1000}).appendTo(nil), good...))
	f.Fuzz(func(t *testing.T, b []byte) {
		n := newUPEs()
		for i := range pw.Label(3) {
			n.set(n.source, i/2, i, interval)
			p := n.source.byID[pw.VCCVSessionID{In: i / 2, Out: i}]
			delete(n.source.byDiscriminator, p.discriminator)
			p.discriminator = uint32(i + 1)
			n.source.byDiscriminator[p.discriminator] = p
		}
		for ; len(b) >= packetSize; b = b[packetSize:] {
			label, remove, pause := pw.Label(b[20]%3), pw.Label(b[21]), time.Duration(b[22])*10*time.Millisecond
			n.source.receive(label, far, b, n.now)
			n.set(n.source, (remove-1)/2, remove-1, 0)
			n.now = n.now.Add(pause)
			if wait, sessions := n.source.step(n.now); wait <= 0 || sessions != len(n.source.timers) {
				t.Fatalf("%d sessions with %d timers wait %v", sessions, len(n.source.timers), wait)
			}
		}
	})
}
