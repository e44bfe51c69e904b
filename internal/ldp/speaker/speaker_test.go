package speaker

import (
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func TestTwoSpeakers(t *testing.T) {
	w := newWorld(t)
	restart := pw.Restart{Capable: true, Reconnect: time.Minute, Recovery: 1500 * time.Millisecond}
	a, err := Listen(Config{RouterID: w.low, Port: w.port, Restart: restart})
	must(t, err)
	defer a.Close()
	a.SetPeers([]Peer{{Address: w.high}})
	awaitError(t, a, w.high, "no Hellos heard from "+w.high.String())
	b := w.speaker(w.high, w.low)

	atA, atB := next(t, a, Up), next(t, b, Up)
	wantAtA := everything
	wantAtA.KeepAlive = config.DefaultKeepAlive
	wantAtB := wantAtA
	wantAtB.Restart = restart
	if atA.Capabilities != wantAtA || atB.Capabilities != wantAtB {
		t.Errorf("capabilities %+v and %+v", atA.Capabilities, atB.Capabilities)
	}
	if got := a.Info(w.high); got.State != "operational" || got.Role != "passive" || b.Info(w.low).Role != "active" || got.LastError != "" {
		t.Errorf("info %+v", got)
	}

	m := ldptest.Mapping(7, 100)
	atA.Session.Send(&m)
	atA.Session.Flush()
	m.Peer = w.low
	if receive(t, b, 1)[0] != m {
		t.Error("the Mapping changed on its way")
	}

	a.SetPeers(nil)
	expectDown(t, a, "removed", true)
	expectDown(t, b, "shutdown", true)
	atA.Session.Send(&m) // does nothing
	atA.Session.Flush()

	// The peer's back-off ends with our first Hello.
	awaitError(t, b, w.low, "trying again in")
	a.SetPeers([]Peer{{Address: w.high}})
	next(t, a, Up)
	next(t, b, Up)

	a.Close()
	expectDown(t, b, "connection", false)
	if flaps := b.Info(w.low).Flaps; flaps != 2 {
		t.Errorf("%d flaps, want 2", flaps)
	}
}

func TestAStoppedPeerIsNotBlamedOnItsPassword(t *testing.T) {
	w := newWorld(t)
	a, b := w.speaker(w.low, w.high), w.speaker(w.high, w.low)
	next(t, a, Up)
	b.Close()
	awaitError(t, a, w.high, "no Hello has come from "+w.high.String()+" since the session ended")
}

func TestSecondSpeakerIsRefused(t *testing.T) {
	w := newWorld(t)
	w.speaker(w.low)
	if _, err := Listen(Config{RouterID: w.low, Port: w.port}); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Fatalf("got %v", err)
	}
}

func TestPasswords(t *testing.T) {
	w := newWorld(t)
	a, b := w.speaker(w.low), w.speaker(w.high)
	set := func(ours, theirs string) {
		a.SetPeers([]Peer{{Address: w.high, Password: ours}})
		b.SetPeers([]Peer{{Address: w.low, Password: theirs}})
	}
	for _, wrong := range [][2]string{{"one", "two"}, {"one", ""}, {"", "two"}} {
		set(wrong[0], wrong[1])
		awaitError(t, a, w.high, "MD5")
		awaitError(t, b, w.low, "MD5")
		set("right", "right")
		next(t, a, Up)
		next(t, b, Up)
		if !a.Info(w.high).MD5 {
			t.Error("the session is not shown as signed")
		}
		a.SetPeers([]Peer{{Address: w.high, Password: "interim"}})
		expectDown(t, a, "password changed", false)
		expectDown(t, b, "connection", false)
	}
	set(strings.Repeat("x", 81), "")
	awaitError(t, a, w.high, "81 bytes")
	await(t, a, w.high, func(info report.Session) bool { return info.Refusals > 0 })
	set("", "")
	next(t, a, Up)
}

func TestNegotiation(t *testing.T) {
	w := newWorld(t)
	s, session, conn := w.open(ldptest.Config{KeepAlive: 9 * time.Second, MaxPDU: 256})
	if got := s.Info(w.high); time.Duration(got.KeepAlive) != 9*time.Second || got.Capabilities != nil {
		t.Errorf("info %+v", got)
	}
	if conn.Remote.Capabilities != everything || conn.Remote.Receiver.LSR != w.high {
		t.Errorf("we sent %+v", conn.Remote)
	}

	long, private := ldptest.Mapping(1, 16), ldptest.Mapping(2, 17)
	for range 40 {
		long.SwitchPoints = long.SwitchPoints.With(pw.SwitchPoint{Address: w.low})
	}
	private.Placement = &pw.Placement{MS: pw.MSPW{Instance: 2}}
	for _, m := range []*pw.Message{&long, &private} {
		if !ldp.Fits(m) || session.Fits(m) {
			t.Errorf("PW ID %d should fit any session but this one", m.FEC.ID)
		}
		session.Send(m)
	}
	long.Kind = pw.KindWithdraw
	session.Send(&long)
	for i := range 100 {
		session.Send(new(ldptest.Mapping(pw.ID(10+i), 16)))
	}
	session.Flush()
	must(t, conn.Each(func(m *pw.Message) bool {
		if m.Kind != pw.KindWithdraw || m.SwitchPoints != "" {
			t.Errorf("first came %+v, not the bare Withdraw", m)
		}
		return false
	}))
	must(t, conn.Count(pw.KindMapping, 100)) // it refuses PDUs above 256 octets
	awaitError(t, s, w.high, "dropped a Mapping")
}

func TestTransportAddress(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.middle)
	s.SetPeers([]Peer{{Address: w.low, Password: "key"}})
	_, err := w.script(ldptest.Config{RouterID: w.low, Transport: w.high, Remote: w.middle, Password: "key"}).Open()
	must(t, err)
	next(t, s, Up)
	if s.Info(w.low).Role != "passive" {
		t.Error("the role does not follow the transport address")
	}
}

func TestKeepAliveTimer(t *testing.T) {
	w := newWorld(t)
	s, _, conn := w.open(ldptest.Config{KeepAlive: 2 * time.Second})
	conn.Mute()
	// Part of a PDU, however steadily it comes, is not a PDU.
	go func() {
		for _, b := range ldptest.PDU(w.high, ldptest.Message(ldp.TypeKeepAlive, 1, ldptest.TLV(0x8FFF, make([]byte, 2000)))) {
			time.Sleep(50 * time.Millisecond)
			if conn.SendRaw([]byte{b}) != nil {
				return
			}
		}
	}()
	_, err := conn.Expect(ldp.TypeKeepAlive)
	must(t, err)
	expectStatus(t, conn, ldp.KeepAliveExpired, true)
	expectDown(t, s, "no PDU for 2s", false)
}

func TestHoldTimer(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.middle, w.low)
	p := w.script(ldptest.Config{RouterID: w.low, Remote: w.middle, Quiet: true})
	hello, err := p.NextHello()
	must(t, err)
	if !hello.Targeted || hello.Transport != w.middle || hello.Hold != config.DefaultHelloHold {
		t.Errorf("we sent %+v", hello)
	}
	must(t, p.SendHello(ldp.Hello{Targeted: true}))
	conn, err := p.Open()
	must(t, err)
	next(t, s, Up)
	must(t, p.SendHello(ldp.Hello{Targeted: true, Hold: time.Second}))
	expectStatus(t, conn, ldp.HoldExpired, true)
	expectDown(t, s, "no Hello for 1s", false)
}

func TestSessionDoesNotWaitForThePeersNextHello(t *testing.T) {
	w := newWorld(t)
	p := w.script(ldptest.Config{RouterID: w.low, Remote: w.middle, Quiet: true})
	s := w.speaker(w.middle, w.low)
	_, err := p.Open()
	must(t, err)
	next(t, s, Up)
}

func TestRefusedHellos(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.middle, w.low, w.high)
	p := w.script(ldptest.Config{RouterID: w.high, Remote: w.middle, Quiet: true})
	hello := func(sender pw.RouterID, h ldp.Hello) []byte {
		writer := ldp.Writer{Sender: sender}
		writer.Hello(h)
		return writer.Take(nil)
	}
	for i, c := range []struct {
		datagram []byte
		reason   string
	}{
		{[]byte{0, 1, 0}, "bad PDU length"},
		{hello(w.high, ldp.Hello{}), "link Hello"},
		{hello(w.high+1, ldp.Hello{Targeted: true}), "its LDP identifier is " + (w.high + 1).String()},
		{hello(w.high, ldp.Hello{Targeted: true, Transport: w.low}), "belongs to peer"},
		{hello(w.high, ldp.Hello{Targeted: true, Transport: w.middle}), "is our own"},
		{hello(w.high, ldp.Hello{Targeted: true, Transport: 0xE0000002}), "cannot be a peer's"},
	} {
		must(t, p.SendDatagram(c.datagram))
		if info := awaitError(t, s, w.high, c.reason); info.Refusals != uint64(i+1) || info.Role != "" {
			t.Errorf("after %q: %+v", c.reason, info)
		}
	}
	impostor := w.script(ldptest.Config{RouterID: w.high + 1, Remote: w.middle, Quiet: true})
	must(t, impostor.SendDatagram(hello(w.low, ldp.Hello{Targeted: true})))
	awaitError(t, s, w.low, "it came from")
	must(t, impostor.SendHello(ldp.Hello{Targeted: true}))
	awaitError(t, s, w.low, "Hellos come from "+(w.high+1).String())
}

func TestConnectionsWithoutHellos(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.low, w.middle)
	for _, id := range []pw.RouterID{w.middle, w.high} { // a silent peer, and an unconfigured host
		conn, err := w.script(ldptest.Config{RouterID: id, Remote: w.low, Quiet: id == w.middle}).Connect()
		must(t, err)
		expectStatus(t, conn, ldp.NoHello, true)
	}
	awaitError(t, s, w.middle, "sent no Hello")
}

func TestRefusedInitializations(t *testing.T) {
	parameters := func(text string, receiver pw.RouterID) []byte {
		return ldptest.TLV(0x0500, ldptest.Hex(text), receiver.Addr().AsSlice(), []byte{0, 0})
	}
	const good = "0001 001e 0000 0000"
	for name, c := range map[string]struct {
		typ        ldp.Type
		parameters string
		receiver   pw.RouterID // added to the right one
		more       string
		code       pw.Code
	}{
		"version":          {ldp.TypeInitialization, "0002 001e 0000 0000", 0, "", ldp.BadVersion},
		"no KeepAlive":     {ldp.TypeInitialization, "0001 0000 0000 0000", 0, "", ldp.BadKeepAlive},
		"for another LSR":  {ldp.TypeInitialization, good, 9, "", ldp.NoHello},
		"needs capability": {ldp.TypeInitialization, good, 0, "0508 0001 80", ldp.UnsupportedCapability},
		"capability twice": {ldp.TypeInitialization, good, 0, "850b 0001 80 850b 0001 80", ldp.MalformedTLV},
		"out of turn":      {ldp.TypeKeepAlive, good, 0, "", ldp.Shutdown},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			s := w.speaker(w.low, w.high)
			conn, err := w.script(ldptest.Config{RouterID: w.high, Remote: w.low}).Connect()
			must(t, err)
			must(t, conn.SendRaw(ldptest.PDU(w.high, ldptest.Message(c.typ, 1, parameters(c.parameters, w.low+c.receiver), ldptest.Hex(c.more)))))
			expectStatus(t, conn, c.code, c.code != ldp.UnsupportedCapability)
			if _, err := conn.Next(); err == nil {
				t.Error("the connection stays open")
			}
			awaitError(t, s, w.high, "refused the session: "+c.code.String())
		})
	}
}

func TestBackOff(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.high, w.low)
	p := w.script(ldptest.Config{RouterID: w.low, Remote: w.high})
	conn, err := p.Connect()
	must(t, err)
	must(t, conn.Write(func(w *ldp.Writer) { w.Notification(ldp.Status{Code: ldp.BadKeepAlive, Fatal: true}) }))
	awaitError(t, s, w.low, `bad KeepAlive time"; trying again in 1`)
	s.RetryNow(w.low)
	if info := s.Info(w.low); strings.Contains(info.LastError, "trying again") {
		t.Errorf("after a probe: %s", info.LastError)
	}
	_, err = p.Open()
	must(t, err)
}

func TestNewConnectionReplacesTheSession(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.low, w.high)
	p := w.script(ldptest.Config{RouterID: w.high, Remote: w.low})
	_, err := p.Open()
	must(t, err)
	old := next(t, s, Up).Session
	_, err = p.Open()
	must(t, err)
	expectDown(t, s, "restarted", false)
	if next(t, s, Up).Session == old {
		t.Error("the session is the old one")
	}
}

func TestReconfiguredPeerKeepsItsSession(t *testing.T) {
	w := newWorld(t)
	s := w.speaker(w.high, w.low)
	p := w.script(ldptest.Config{RouterID: w.low, Remote: w.high, Quiet: true})
	must(t, p.SendHello(ldp.Hello{Targeted: true, Sequence: 1}))
	conn, err := p.Open()
	must(t, err)
	next(t, s, Up)
	must(t, p.SendHello(ldp.Hello{Targeted: true, Sequence: 2}))
	await(t, s, w.low, func(report.Session) (settled bool) {
		s.locked(func() { settled = s.peers[w.low].adjacency.sequence == 2 && s.peers[w.low].restartSuspected.IsZero() })
		return settled
	})
	must(t, conn.Send(ldptest.Mapping(1, 16)))
	receive(t, s, 1)
	if s.Info(w.low).LastError != "" {
		t.Errorf("info %+v", s.Info(w.low))
	}
}
