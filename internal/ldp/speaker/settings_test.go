package speaker

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/report"
)

func TestLocalAddress(t *testing.T) {
	w := newWorld(t)
	ours, theirs := w.high+2, w.high+1
	a, b, bystander := w.speaker(w.low), w.speaker(w.high), w.speaker(w.middle, w.low)
	set := func(atA, atB Peer) {
		a.SetPeers([]Peer{atA, {Address: w.middle}})
		b.SetPeers([]Peer{atB})
	}
	plain := func() { set(Peer{Address: w.high, Password: "key"}, Peer{Address: w.low, Password: "key"}) }
	plain()
	next(t, bystander, Up)
	next(t, b, Up)

	set(Peer{Address: w.high, HelloAddress: theirs, LocalAddress: ours, Password: "key"},
		Peer{Address: w.low, HelloAddress: ours, LocalAddress: theirs, Password: "key"})
	next(t, b, Down)
	if got := next(t, b, Up).Session.Transport(); got != ours.Addr() || b.Info(w.low).Role != "passive" {
		t.Errorf("the session is with %s: %+v", got, b.Info(w.low))
	}

	plain()
	next(t, b, Down)
	next(t, b, Up)
	w.speaker(ours) // The port is free again.
	if info := bystander.Info(w.low); info.Flaps != 0 {
		t.Errorf("another peer's session has noticed: %+v", info)
	}
}

func TestLocalAddressInUse(t *testing.T) {
	w := newWorld(t)
	other, s := w.speaker(w.middle), w.speaker(w.low)
	s.SetPeers([]Peer{{Address: w.high, LocalAddress: w.middle}})
	awaitError(t, s, w.high, "address already in use")
	other.Close()
	w.speaker(w.high).SetPeers([]Peer{{Address: w.low, HelloAddress: w.middle}})
	next(t, s, Up)
}

func TestConnectionToAnotherOfOurAddresses(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.low)
	s.SetPeers([]Peer{{Address: w.high, LocalAddress: w.middle, Password: "key"}})
	_, err := w.script(ldptest.Config{RouterID: w.high, Remote: w.low}).Connect()
	must(t, err)
	awaitError(t, s, w.high, "our transport address is "+w.middle.String())
}

func TestHellosKeepToTheirInterval(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.low)
	const interval = 10 * time.Second
	s.SetPeers([]Peer{{Address: w.high, HelloInterval: interval}})
	w.speaker(w.high, w.low)
	next(t, s, Up)
	await(t, s, w.high, func(report.Session) (settled bool) {
		s.locked(func() {
			p := s.peers[w.high]
			// A Hello may go up to a second early, to share a wake-up. The back-off alone would take 36 s to reach that gap.
			gap := p.nextHello().Sub(p.helloSent)
			settled = gap > interval-time.Second && gap <= interval
		})
		return settled
	})
}

func TestTimers(t *testing.T) {
	w := newWorld(t)
	a, b := w.speaker(w.low, w.high), w.speaker(w.high, w.low)
	next(t, a, Up)
	timers := func(s *Speaker, interval, hold, keepAlive time.Duration) report.Session {
		t.Helper()
		other := w.low + w.high - s.config.RouterID
		return await(t, s, other, func(info report.Session) bool {
			return time.Duration(info.HelloInterval) == interval && time.Duration(info.HelloHold) == hold && time.Duration(info.KeepAlive) == keepAlive
		})
	}

	ours := Peer{Address: w.high, HelloInterval: 2 * time.Second, HelloHold: 9 * time.Second}
	a.SetPeers([]Peer{ours})
	timers(a, 2*time.Second, 9*time.Second, 15*time.Second)
	if info := timers(b, 3*time.Second, 9*time.Second, 15*time.Second); info.Flaps != 0 {
		t.Errorf("the Hello timers have ended the session: %+v", info)
	}

	ours = Peer{Address: w.high, HelloInterval: 20 * time.Second, HelloHold: 2 * time.Minute, KeepAlive: 3 * time.Minute}
	a.SetPeers([]Peer{ours})
	expectDown(t, a, "the KeepAlive time changed", false)
	b.SetPeers([]Peer{{Address: w.low, HelloHold: 90 * time.Second, KeepAlive: time.Minute}})
	timers(a, 20*time.Second, 90*time.Second, time.Minute)
}
