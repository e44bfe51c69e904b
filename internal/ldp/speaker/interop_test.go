package speaker

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/frr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
)

func startFRR(t *testing.T, h *lab.Host, peer pw.RouterID, password string) *frr.Router {
	nstest.NeedTool(t, frr.Dir+"/ldpd")
	if password != "" {
		password = "neighbor PEER password " + password
	}
	return frr.Start(h, frr.Config{LDP: strings.NewReplacer("SELF", h.ID.String(), "PEER", peer.String()).Replace(`
mpls ldp
 router-id SELF
 ` + password + `
 address-family ipv4
  discovery transport-address SELF
l2vpn v type vpls
 member pseudowire mpw1
  neighbor lsr-id PEER
  pw-id 7
`)})
}

// nextOf skips to the next message of a kind.
func nextOf(t *testing.T, s *Speaker, kind pw.Kind) pw.Message {
	t.Helper()
	for timeout := time.After(testTimeout); ; {
		select {
		case e := <-s.Events():
			if e.Kind == Down {
				t.Fatalf("down: %s", e.Reason)
			}
			messages := slices.Clone(e.Messages)
			e.Done()
			if i := slices.IndexFunc(messages, func(m pw.Message) bool { return m.Kind == kind }); i >= 0 {
				return messages[i]
			}
		case <-timeout:
			t.Fatalf("no %s", kind)
		}
	}
}

func TestFRR(t *testing.T) {
	eachRole(t, func(t *testing.T, ours, theirs pw.RouterID, password string) {
		l := newLab(t)
		a, b := l.Router("a", ours), l.Router("b", theirs)
		l.Connect(a, b)
		s := listenOn(t, a, ours, Peer{Address: theirs, Password: password})
		ldpd := startFRR(t, b, ours, password)
		up := next(t, s, Up)
		if want := (pw.Capabilities{TypedWildcard: true, EndOfLIB: true, KeepAlive: config.DefaultKeepAlive}); up.Capabilities != want {
			t.Errorf("capabilities %+v", up.Capabilities)
		}
		send := func(m pw.Message) {
			up.Session.Send(&m)
			up.Session.Flush()
		}
		theirMapping := nextOf(t, s, pw.KindMapping)
		if theirMapping.FEC.ID != 7 || theirMapping.Params.Uint16(pw.ParamMTU) != 1500 || !slices.Contains(s.Info(theirs).Addresses, theirs.Addr()) {
			t.Errorf("got %+v on %+v", theirMapping, s.Info(theirs))
		}

		m := ldptest.Mapping(7, 4321)
		m.SwitchPoints = m.SwitchPoints.With(pw.SwitchPoint{ID: 8, Address: ours})
		send(m)
		l.Wait("FRR to bind our label", func() error {
			if out := ldpd.Vtysh("show l2vpn atom binding"); !strings.Contains(out, "Remote Label: 4321") {
				return errors.New(out)
			}
			return nil
		})
		send(pw.Message{Kind: pw.KindNotification, Code: pw.PWStatus, Mapping: pw.Mapping{FEC: m.FEC, HasStatus: true, Status: pw.ACFault}})
		send(pw.Message{Kind: pw.KindRequest, Request: 55, Mapping: pw.Mapping{FEC: m.FEC}})
		if got := nextOf(t, s, pw.KindMapping); got.FEC.Scope != pw.ByGroup || got.Request != 55 || got.Label != theirMapping.Label {
			t.Errorf("the Request drew %+v", got)
		}
		send(pw.Message{Kind: pw.KindWithdraw, Code: pw.WrongCBit, Mapping: pw.Mapping{FEC: m.FEC, Label: m.Label}})
		if got := nextOf(t, s, pw.KindRelease); got.FEC.ID != 7 || got.Label != m.Label {
			t.Errorf("the Withdraw drew %+v", got)
		}
		if problem := s.Info(theirs).LastError; problem != "" {
			t.Error(problem)
		}

		// FRR drops what follows FEC 129 in a PDU, and looks at the next PDU only when more arrives.
		request := pw.Message{Kind: pw.KindRequest, Request: 56, Mapping: pw.Mapping{FEC: m.FEC}}
		m.FEC = pw.FEC{Form: pw.Generalized, Type: pw.Ethernet}
		up.Session.Send(&m)
		send(request)
		awaitError(t, s, theirs, "unknown FEC")
		request.Request++
		send(request)
		if got := nextOf(t, s, pw.KindMapping); got.Request != 56 {
			t.Errorf("the Request behind a FEC 129 Mapping was lost: the first answer is %+v", got)
		}

		s.Close()
		start := time.Now()
		s = listenOn(t, a, ours, Peer{Address: theirs, Password: password})
		next(t, s, Up)
		t.Logf("up %s after our restart", time.Since(start))
	})
}

func TestBesideFRR(t *testing.T) {
	for _, first := range []string{"ldpd", "mspw"} {
		t.Run(first+" first", func(t *testing.T) {
			l := newLab(t)
			h, id := l.Router("h", lab.ID(1)), lab.ID(2)
			h.Output("ip", "address", "add", id.String()+"/32", "dev", "lo")
			if first == "ldpd" {
				startFRR(t, h, id, "")
				l.Wait("ldpd to bind", func() error {
					if out := h.Output("ss", "-uan"); !strings.Contains(out, "0.0.0.0:646") {
						return errors.New(out)
					}
					return nil
				})
			}
			s := listenOn(t, h, id, Peer{Address: h.ID})
			if first == "mspw" {
				startFRR(t, h, id, "")
			}
			next(t, s, Up)
		})
	}
}

func TestTshark(t *testing.T) {
	l := newLab(t)
	nstest.NeedTool(t, "tshark")
	a, b := l.Router("a", lab.ID(1)), l.Router("b", lab.ID(2))
	capture := tshark.RecordLink(l.Connect(a, b))
	s, far := listenOn(t, a, a.ID, Peer{Address: b.ID}), listenOn(t, b, b.ID, Peer{Address: a.ID})
	session := next(t, s, Up).Session
	next(t, far, Up)

	aii := pw.AII{GlobalID: 65001, Prefix: a.ID, ACID: 9}
	placed, generalized := ldptest.Mapping(11, 1011), ldptest.Mapping(0, 1012)
	placed.FEC.Type = pw.MultiSegment
	placed.SwitchPoints = placed.SwitchPoints.With(pw.SwitchPoint{ID: 5, Address: a.ID, Previous: lab.ID(3)})
	placed.Placement = &pw.Placement{
		MS: pw.MSPW{Instance: 11, Source: a.ID, Target: b.ID}, Path: pw.Hops("").With(a.ID), ASPath: pw.ASPath("").With(65001), Excluding: true,
		Requested: pw.Rates{Forward: 1e9}, Available: pw.Rates{Forward: pw.Unlimited},
		ExplicitRoute: pw.NewExplicitRoute([]pw.Hop{{Prefix: pw.Prefix{Base: pw.AII{Prefix: b.ID}, Bits: 32}}}),
	}
	generalized.FEC = pw.FEC{Form: pw.Generalized, Type: pw.Ethernet, Group: 4, AI: pw.NewAI("", aii.Identifier(), aii.Identifier())}
	generalized.SwitchPoints = generalized.SwitchPoints.With(pw.SwitchPoint{L2: aii})
	messages := []pw.Message{
		placed, generalized,
		{Kind: pw.KindRelease, Code: pw.TTLExpired, Mapping: placed.Mapping},
		{Kind: pw.KindNotification, Code: pw.PWStatus, Mapping: pw.Mapping{FEC: generalized.FEC, HasStatus: true, Status: pw.Standby}},
		{Kind: pw.KindRequest, Mapping: pw.Mapping{FEC: placed.FEC}},
		{Kind: pw.KindAbort, Request: 1, Mapping: pw.Mapping{FEC: placed.FEC}},
		{Kind: pw.KindWithdraw, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.PWid, Scope: pw.ByGroup, Type: pw.Ethernet, Group: 4}}},
		{Kind: pw.KindWithdraw, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.Wildcard}}},
		{Kind: pw.KindNotification, Code: pw.EndOfLIB, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.PWid, Scope: pw.ByType, Type: pw.AnyType}}},
	}
	for i := range messages { // a frame each
		session.Send(&messages[i])
		session.Flush()
		receive(t, far, 1)
	}
	s.SetPeers(nil)
	next(t, far, Down)

	// tshark 4.0 cannot read any typed wildcard, so it may complain of End-of-LIB's FEC.
	const faulty = "ldp && (_ws.malformed || (_ws.expert.severity >= error && !(ldp.msg.tlv.status.data == 0x2f)))"
	if bad := capture.Decode(faulty, "ldp.msg.type", "_ws.expert.message", "tcp.payload"); len(bad) > 0 {
		t.Errorf("tshark objects to %q", bad)
	}
	got := capture.Decode("ldp.msg.type == 0x400", "ldp.msg.tlv.generic.label", "ldp.msg.tlv.fec.pw.pwtype", "ldp.msg.tlv.fec.pw.infolength")
	if want := []string{"1011 0x7ffe 8", "1012 0x0005 30"}; !slices.Equal(got, want) {
		t.Errorf("tshark reads the Mappings as %q, want %q", got, want)
	}
}
