package speaker

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// routedSpeaker returns a speaker in the middle. Its routes to the given addresses share a next hop, and any other address is on a link.
func (w *world) routedSpeaker(peer Peer, sameWay ...pw.RouterID) *Speaker {
	w.Helper()
	nextHops := func(to netip.Addr) []netip.Addr {
		if slices.Contains(sameWay, pw.RouterIDFrom(to)) {
			return []netip.Addr{netip.MustParseAddr("192.0.2.1")}
		}
		return []netip.Addr{to}
	}
	s, err := Listen(Config{RouterID: w.middle, Port: w.port, NextHops: nextHops})
	must(w, err)
	w.Cleanup(s.Close)
	s.SetPeers([]Peer{peer})
	return s
}

// at returns a scripted peer that uses one address for its Hellos and its transport, and another as its LSR ID.
func (w *world) at(address, lsr pw.RouterID, password string) *ldptest.Peer {
	return w.script(ldptest.Config{RouterID: lsr, Source: address, Transport: address, Remote: w.middle, Password: password})
}

func TestHellosFromTheTransportAddress(t *testing.T) {
	for _, role := range []string{"active", "passive"} {
		t.Run(role, func(t *testing.T) {
			w := newWorld(t)
			lsr, transport := w.high, w.low
			if role == "passive" {
				lsr, transport = transport, lsr
			}
			s := w.routedSpeaker(Peer{Address: lsr, Password: "key"}, lsr, transport)
			p := w.at(transport, lsr, "key")
			_, err := p.Open()
			must(t, err)
			session := next(t, s, Up).Session
			info := s.Info(lsr)
			if info.Role != role || !info.MD5 || info.HelloSource != transport || session.Transport() != transport.Addr() {
				t.Errorf("info %+v", info)
			}
			// The peer listens only where its Hellos come from.
			_, err = p.NextHello()
			must(t, err)
		})
	}
}

func TestHellosFromAnotherAddress(t *testing.T) {
	w := newWorld(t)
	s := w.routedSpeaker(Peer{Address: w.low})
	_, err := w.script(ldptest.Config{RouterID: w.low, Source: w.high, Remote: w.middle}).Open()
	must(t, err)
	info := await(t, s, w.low, func(info report.Session) bool { return info.State == "operational" })
	if info.HelloSource != w.high || info.TransportAddress != w.low {
		t.Errorf("info %+v", info)
	}
}

func TestHostOnAnotherRouteIsNotThePeer(t *testing.T) {
	w := newWorld(t)
	s := w.routedSpeaker(Peer{Address: w.low})
	host := w.at(w.high, w.low, "")
	awaitError(t, s, w.low, "--address "+w.high.String())
	conn, err := host.Connect()
	must(t, err)
	expectStatus(t, conn, ldp.NoHello, true)

	s.SetPeers([]Peer{{Address: w.low, HelloAddress: w.high}})
	_, err = host.Open()
	must(t, err)
	next(t, s, Up)
}

func TestHelloAddressShutsOutOtherHosts(t *testing.T) {
	w := newWorld(t)
	s := w.routedSpeaker(Peer{Address: w.low, HelloAddress: w.low}, w.low, w.high)
	w.at(w.high, w.low, "")
	if info := awaitError(t, s, w.low, "it came from "+w.high.String()); info.Role != "" {
		t.Errorf("info %+v", info)
	}
}

func TestOtherHostDoesNotDisturbASession(t *testing.T) {
	w := newWorld(t)
	transport, other := w.high, w.high+1
	s := w.routedSpeaker(Peer{Address: w.low}, w.low, transport, other)
	conn, err := w.at(transport, w.low, "").Open()
	must(t, err)
	next(t, s, Up)

	host := w.script(ldptest.Config{RouterID: w.low, Source: other, Transport: other, Remote: w.middle, Quiet: true})
	for i, named := range []pw.RouterID{0, other, transport, w.low} {
		must(t, host.SendHello(ldp.Hello{Targeted: true, Transport: named, Hold: time.Second, Sequence: 9}))
		info := await(t, s, w.low, func(info report.Session) bool { return info.Refusals == uint64(i+1) })
		if info.HelloSource != transport || info.TransportAddress != transport || time.Duration(info.HelloHold) != defaultHold {
			t.Errorf("after a Hello that names %s: %+v", named, info)
		}
	}
	must(t, conn.Send(ldptest.Mapping(1, 16)))
	receive(t, s, 1)
}

func TestLSRIDTakesTheSessionFromAnotherAddress(t *testing.T) {
	w := newWorld(t)
	s := w.routedSpeaker(Peer{Address: w.low}, w.low, w.high)
	_, err := w.at(w.high, w.low, "").Open()
	must(t, err)
	next(t, s, Up)
	_, err = w.script(ldptest.Config{RouterID: w.low, Remote: w.middle}).Open()
	must(t, err)
	expectDown(t, s, "its transport address is now "+w.low.String(), false)
	if got := next(t, s, Up).Session.Transport(); got != w.low.Addr() {
		t.Errorf("the session is with %s", got)
	}
}

func TestPeerMovesToAnAddressThatItListed(t *testing.T) {
	w := newWorld(t)
	s := w.routedSpeaker(Peer{Address: w.low}, w.low, w.high+1)
	before := w.script(ldptest.Config{RouterID: w.low, Remote: w.middle, Quiet: true})
	must(t, before.SendHello(ldp.Hello{Targeted: true}))
	conn, err := before.Open()
	must(t, err)
	next(t, s, Up)
	must(t, conn.Write(func(writer *ldp.Writer) { writer.Addresses(ldp.TypeAddress, []netip.Addr{w.high.Addr()}) }))
	next(t, s, Addresses)
	before.Close()
	next(t, s, Down)

	// While the peer restarts, the same next hop is not evidence enough.
	w.at(w.high+1, w.low, "")
	awaitError(t, s, w.low, "it came from "+(w.high+1).String())
	_, err = w.at(w.high, w.low, "").Open()
	must(t, err)
	next(t, s, Up)
}

func TestTransportAddressIsBelievedAfterOurRestart(t *testing.T) {
	w := newWorld(t)
	s := w.routedSpeaker(Peer{Address: w.low, LastTransport: w.high})
	_, err := w.at(w.high, w.low, "").Open()
	must(t, err)
	next(t, s, Up)
}

func TestNobodyIsCalledAStrangerBeforeThePeersAreSet(t *testing.T) {
	w := newWorld(t)
	var log bytes.Buffer
	s, err := Listen(Config{RouterID: w.low, Port: w.port, Log: slog.New(slog.NewTextHandler(&log, nil))})
	must(t, err)
	defer s.Close()
	conn, err := w.script(ldptest.Config{RouterID: w.high, Remote: w.low}).Connect()
	must(t, err)
	if m, err := conn.Next(); !errors.Is(err, io.EOF) {
		t.Errorf("the connection was answered with %+v, %v", m, err)
	}
	s.Close()
	if log.Len() > 0 {
		t.Errorf("the log has %s", &log)
	}
}
