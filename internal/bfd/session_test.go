package bfd

import (
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

const interval = 10 * time.Millisecond

// end is a session in a simulation.
type end struct {
	*session
	waiting        []packet
	muted, stalled bool
	sent           int
	everFailed     bool
}

// pair is two sessions on a link with a delay of one tick.
type pair struct {
	a, b end
	now  time.Time
}

func (p *pair) run(d time.Duration) {
	for stop := p.now.Add(d); p.now.Before(stop); p.now = p.now.Add(time.Millisecond / 2) {
		p.a.step(&p.b, p.now)
		p.b.step(&p.a, p.now)
	}
}

func (e *end) step(far *end, now time.Time) {
	if e.stalled {
		return
	}
	for i := range e.waiting {
		e.receive(&e.waiting[i], now)
	}
	e.waiting = nil
	e.expire(now)
	for next, due := e.transmit(now); due; next, due = e.transmit(now) {
		e.sent++
		if !e.muted {
			far.waiting = append(far.waiting, next)
		}
	}
	e.everFailed = e.everFailed || e.failed()
}

func (s *session) failed() bool { return s.verdict == pw.Failed }

func upPair(t *testing.T) *pair {
	p := &pair{a: end{session: newSession(interval)}, b: end{session: newSession(interval)}, now: time.Now()}
	p.run(2 * interval)
	p.expect(t, up, up)
	return p
}

func (p *pair) expect(t *testing.T, a, b state) {
	t.Helper()
	if p.a.state != a || p.b.state != b {
		t.Fatalf("%s (%s) and %s (%s), want %s and %s", p.a.state, p.a.reason, p.b.state, p.b.reason, a, b)
	}
}

func TestRates(t *testing.T) {
	alone := &pair{a: end{session: newSession(interval)}, b: end{stalled: true}, now: time.Now()}
	alone.run(10 * time.Second)
	if alone.a.sent < 10 || alone.a.sent > 14 || alone.a.everFailed {
		t.Errorf("alone: %d packets in 10 s, failed %t", alone.a.sent, alone.a.everFailed)
	}
	p := upPair(t)
	for _, c := range []struct {
		a, b        time.Duration
		least, most int
	}{{interval, interval, 1000, 1334}, {100 * interval, interval, 10, 16}, {interval / 2, 2 * interval, 500, 668}} {
		p.a.setInterval(c.a)
		p.b.setInterval(c.b)
		p.run(3 * time.Second)
		p.a.sent = 0
		p.run(10 * time.Second)
		if p.a.sent < c.least || p.a.sent > c.most {
			t.Errorf("%s and %s: %d packets in 10 s", c.a, c.b, p.a.sent)
		}
	}
	if p.a.everFailed || p.b.everFailed || p.a.polling || p.b.polling {
		t.Errorf("changing the intervals left %+v and %+v", p.a.session, p.b.session)
	}
}

func TestOneWayLossFailsBothEnds(t *testing.T) {
	p := upPair(t)
	p.a.muted = true
	p.run(2 * interval)
	p.expect(t, up, up)
	p.run(interval + 2*time.Millisecond)
	if !p.a.failed() || !p.b.failed() || p.b.reason != "no BFD packet for 30ms" {
		t.Fatalf("%+v and %+v", p.a.session, p.b.session)
	}
	p.run(time.Minute)
	if !p.a.failed() || !p.b.failed() {
		t.Fatal("the failure was forgotten")
	}
	p.a.muted = false
	p.run(slowInterval)
	p.expect(t, up, up)
	if p.a.failed() || p.b.failed() {
		t.Error("the failure outlasts the fault")
	}
}

func TestOurStallIsNotThePeersFailure(t *testing.T) {
	for _, stall := range []time.Duration{4 * interval, 5 * time.Second} {
		for _, both := range []bool{false, true} {
			p := upPair(t)
			p.a.stalled, p.b.stalled = true, both
			p.run(stall)
			p.a.stalled, p.b.stalled = false, false
			p.run(time.Second)
			p.expect(t, up, up)
			if p.a.everFailed || p.b.everFailed == both {
				t.Errorf("stall of %s, both %t: failed %t and %t", stall, both, p.a.everFailed, p.b.everFailed)
			}
		}
	}
}

func TestAStallDoesNotHideAFailure(t *testing.T) {
	for _, dies := range []time.Duration{0, 5 * interval} {
		p := upPair(t)
		p.a.stalled = true
		p.run(dies)
		p.b.stalled = true
		p.run(5 * interval)
		p.a.stalled = false
		p.run(minRecovery + interval)
		if !p.a.failed() {
			t.Errorf("a peer that died %s into our stall: %+v", dies, p.a.session)
		}
	}
}

func TestAdminDownIsNoFailure(t *testing.T) {
	p := upPair(t)
	p.b.enter(adminDown, disabled, "")
	p.run(interval)
	p.b.stalled = true
	p.run(time.Minute)
	p.expect(t, down, adminDown)
	if p.a.everFailed || !strings.Contains(p.a.reason, "turned BFD off") {
		t.Errorf("%+v", p.a.session)
	}
}

func TestSessionThatNeverComesUpSaysWhy(t *testing.T) {
	for want, arrange := range map[string]func(*pair){
		"silent":    func(p *pair) { p.b.stalled = true },
		"one-sided": func(p *pair) { p.a.muted = true },
		"authentication": func(p *pair) {
			p.b.stalled = true
			p.a.discard(errAuthenticated, p.now)
		},
	} {
		p := &pair{a: end{session: newSession(interval)}, b: end{session: newSession(interval)}, now: time.Now()}
		p.a.expectUpBy(p.now.Add(5 * time.Second))
		arrange(p)
		p.run(4 * time.Second)
		if got := p.a.summarize(nil).describe(); got.Liveness.Verdict != pw.Undecided || !strings.Contains(got.Reason, want) {
			t.Errorf("%s: %+v", want, got)
		}
		p.run(2 * time.Second)
		failed := p.a.summarize(nil).describe().Liveness
		if failed.Verdict != pw.Failed || !strings.Contains(failed.Reason, want) || p.b.failed() {
			t.Errorf("%s, once it is overdue: %+v", want, failed)
		}
		p.b.stalled = true
		p.run(time.Minute)
		if got := p.a.summarize(nil).describe(); got.Liveness != failed || got.Reason != reasonSilent {
			t.Errorf("%s, once the peer has stopped: %+v", want, got)
		}
	}
}

func TestOurStallDoesNotFailAnExpectedSession(t *testing.T) {
	p := &pair{a: end{session: newSession(interval)}, b: end{session: newSession(interval), stalled: true}, now: time.Now()}
	p.a.expectUpBy(p.now.Add(5 * time.Second))
	p.run(interval)
	p.a.stalled = true
	p.run(time.Minute)
	p.a.stalled, p.b.stalled = false, false
	p.run(interval)
	if p.a.everFailed || p.a.verdict != pw.Working {
		t.Errorf("%+v", p.a.session)
	}
}

func TestRestart(t *testing.T) {
	p := upPair(t)
	p.b = end{session: newSession(interval)}
	p.run(interval)
	p.expect(t, up, up)
	if !p.a.everFailed || p.b.everFailed {
		t.Errorf("failed %t and %t", p.a.everFailed, p.b.everFailed)
	}
}

func TestPeerMayAskForSilence(t *testing.T) {
	for name, change := range map[string]func(*packet){
		"demand mode": func(p *packet) { p.flags |= demand },
		"no rate":     func(p *packet) { p.minRx = 0 },
	} {
		p := upPair(t)
		asking := p.a.remote
		change(&asking)
		p.b.stalled, p.a.sent = true, 0
		for range 20 {
			p.a.waiting = []packet{asking}
			p.run(interval)
		}
		if p.a.sent != 0 || p.a.state != up {
			t.Errorf("%s: %d packets, %s", name, p.a.sent, p.a.state)
		}
	}
}

const goodPacket = "21e00318" + "00000001" + "00000002" + "000f4240" + "00002710" + "00000000"

func TestPacket(t *testing.T) {
	want := packet{diagnostic: detectionExpired, state: up, flags: poll, multiplier: 3, myDiscriminator: 1, yourDiscriminator: 2, minTx: time.Second, minRx: interval}
	wire := want.appendTo(nil)
	if got, err := parse(wire); err != nil || got != want || hex.EncodeToString(wire) != goodPacket {
		t.Errorf("%x parses as %+v, %v", wire, got, err)
	}
	for name, change := range map[string][2]byte{
		"version": {0, 0x41}, "authenticated": {1, 0xC4}, "multipoint": {1, 0xC1}, "no multiplier": {2, 0},
		"short": {3, 23}, "long": {3, 25}, "no discriminator": {7, 0}, "up without ours": {11, 0},
	} {
		bad := want.appendTo(nil)
		bad[change[0]] = change[1]
		if _, err := parse(bad); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
}

// FuzzPackets feeds a session any packets. It must answer only with valid ones, and never spin.
func FuzzPackets(f *testing.F) {
	good, _ := hex.DecodeString(goodPacket)
	f.Add(append((&packet{state: down, multiplier: 1, myDiscriminator: 1, minRx: 1000}).appendTo(nil), good...))
	f.Fuzz(func(t *testing.T, b []byte) {
		s, now := newSession(interval), time.Now()
		for s.discriminator = 2; len(b) >= packetSize; b = b[packetSize:] {
			if p, err := parse(b); err == nil {
				s.receive(&p, now)
			}
			now = now.Add(time.Duration(b[packetSize-1]) * time.Millisecond)
			s.expire(now)
			for p, due := s.transmit(now); due; p, due = s.transmit(now) {
				if got, err := parse(p.appendTo(nil)); err != nil || got != p {
					t.Fatalf("sent %+v: %v", p, err)
				}
			}
			if wait := s.wait(now, time.Hour); wait <= 0 {
				t.Fatalf("%+v waits %s", s, wait)
			}
		}
	})
}
