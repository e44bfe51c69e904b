package oam

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pe"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// The tests in this file show statements of docs/conformance.md.

func TestWhatARequestAsksForInVain(t *testing.T) {
	answer := func(mode replyMode, tlvs string) Answer {
		e := sampleRequest()
		e.mode = mode
		request, err := ParseEcho(e.from, append(e.body(), octets(tlvs)...))
		must(t, err)
		return newRig(t).responder().Answer(request, Arrival{Label: fromWest, TTL: 1, Time: epoch})
	}
	plain := answer(replyByUDP, "")
	equal(t, "with a Downstream Detailed Mapping", answer(replyByUDP, "0014 0010 05dc 0100 e0000002 00000000 0000 0000").Datagram, plain.Datagram)
	equal(t, "with a Reply TOS Byte", answer(replyByUDP, "000a 0004 b8000000").Datagram, plain.Datagram)
	equal(t, "with the Router Alert option", ways(t, answer(replyWithAlert, "")), "8 to 198.51.100.1:3503")
}

// signalledTo returns a PE that has a pseudowire to a router which offers the given VCCV types.
func signalledTo(t *testing.T, controlWord bool, vccv uint16) (*rig, report.Pseudowire) {
	const router = east + 1
	r := newRig(t)
	must(t, r.step(pe.Edit{Put: config.Document{
		Peers:       []config.Peer{{Address: router}},
		Pseudowires: []config.Pseudowire{{Name: "ldp", Interface: "eth1", VLAN: 9, Signaling: config.PWid, Remote: router, ID: 9}},
	}}).Err)
	r.step(pe.SessionUp{Peer: router})
	r.step(pe.Messages{{Kind: pw.KindMapping, Peer: router, Mapping: pw.Mapping{
		FEC:   pw.FEC{Form: pw.PWid, Type: pw.Ethernet, ControlWord: controlWord, ID: 9},
		Label: 900, HasStatus: true, Params: pw.Params("").WithUint16(pw.ParamVCCV, vccv),
	}}})
	r.settle()
	w, _ := r.pe.PseudowireReports(report.Filter{Name: "ldp"})[0]()
	return r, w
}

func TestProbesGoOnlyWhereTheyAreOffered(t *testing.T) {
	for name, c := range map[string]struct {
		controlWord bool
		vccv        uint16
		probed      bool
	}{
		"type 1":                        {true, pw.CCControlWord | pw.CVLSPPing, true},
		"type 3":                        {false, pw.CCTTLExpiry | pw.CVLSPPing, true},
		"type 3 beside a control word":  {true, pw.CCTTLExpiry | pw.CVLSPPing, false},
		"type 1 without a control word": {false, pw.CCControlWord | pw.CVLSPPing, false},
		"type 2":                        {false, pw.CCRouterAlert | pw.CVLSPPing, false},
		"only ICMP ping":                {true, pw.CCControlWord | pw.CVICMPPing, false},
		"no VCCV":                       {true, 0, false},
	} {
		r, w := signalledTo(t, c.controlWord, c.vccv)
		if _, err := NewRoute(r.pe.Segments(), &w, report.Probe{}); (err == nil) != c.probed {
			t.Errorf("%s: got %v, want a probe: %t", name, err, c.probed)
		}
	}
}

func TestAPingIsAnsweredAlthoughItsTypeWasNotAgreed(t *testing.T) {
	r, w := signalledTo(t, true, 0)
	answer := r.responder().AnswerICMP(parse[*ICMPRequest](t, icmpVector), Arrival{Label: w.Local.Label})
	if answer.Packet == nil || answer.Packet.Label != 900 {
		t.Errorf("the answer is %+v", answer.Packet)
	}
}

func TestBFDInAPseudowireMayHaveAnyIPTTL(t *testing.T) {
	ip := newUDP(netip.AddrPortFrom(west.Addr(), firstBFDSourcePort), netip.AddrPortFrom(localhost, bfdPort), bfdControl)
	ip.ttl = 1
	if got := parse[BFD](t, ip.payload()); !bytes.Equal(got, bfdControl) {
		t.Errorf("it is read as %x", got)
	}
}
