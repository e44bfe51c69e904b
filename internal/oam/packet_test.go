package oam

import (
	"bytes"
	"net/netip"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// The vectors follow the figures of RFC 8029 §3 and RFC 6478 §5.1.
var (
	requestVector = octets(`10000021
		4600 0058 0000 0000 0111 7b5b c6336401 7f000001 94040000
		0daf 0daf 0040 40a6
		0001 0001 01 04 00 00 00000007 00000001 ed003780 80000000 00000000 00000000
		0001 0014 000a 000e c6336401 c6336402 00000007 0005 0000`)
	statusVector = octets(`10000027 000a 12 00  096a 0004 00000018  096d 0006 0304 c6336403`)

	// These follow RFC 5885 §3.2 and RFC 792.
	bfdControl   = octets(`2040 0318 00000001 00000000 000f4240 000f4240 00000000`)
	rawBFDVector = append(octets(`10000007`), bfdControl...)
	udpBFDVector = append(octets(`10000021 4500 0034 0000 0000 ff11 1282 c6336402 7f000001 c066 0ec8 0020 df50`), bfdControl...)
	icmpVector   = octets(`10000021 4500 001f 0000 0000 0101 6574 c6336401 c6336402 0800 3395 0007 0001 616263`)
)

func sampleRequest() *Echo {
	return &Echo{
		from: netip.AddrPortFrom(west.Addr(), Port), to: netip.MustParseAddrPort("127.0.0.1:3503"), inChannel: true,
		flags: validateFEC, typ: echoRequest, mode: replyInChannel, handle: 7, sequence: 1, sent: ntpTime(epoch.Add(time.Second / 2)),
		target: fec{sender: west, remote: self, typ: pw.Ethernet, id: 7},
	}
}

func TestVectors(t *testing.T) {
	equal(t, "a request", sampleRequest().payload(), requestVector)
	if got := parse[*Echo](t, append(bytes.Clone(requestVector), 0, 0, 0)); *got != *sampleRequest() {
		t.Errorf("with padding it is read as %+v", got)
	}
	status := &Status{status: pw.PSNFault, origin: east, refresh: 10 * time.Second}
	equal(t, "a status", status.payload(), statusVector)
	equal(t, "the status as read", parse[*Status](t, statusVector), status)
	equal(t, "a status after an unknown TLV, with the reserved bits set",
		parse[*Status](t, octets("10000027 0258 0d ff  0999 0001 00  c96a 0004 00000001")), &Status{status: 1, refresh: longRefresh, ack: true})
}

func TestBFDEncapsulations(t *testing.T) {
	for _, c := range []struct {
		typ         uint16
		controlWord bool
		want        []byte
	}{{pw.CVBFDRaw, true, rawBFDVector}, {pw.CVBFDOverUDP, true, udpBFDVector}, {pw.CVBFDOverUDP, false, udpBFDVector[achSize:]}} {
		session := pw.VCCVSession{ID: pw.VCCVSessionID{In: 102, Out: 1102}, Peer: west, TTL: 3, Type: c.typ, ControlWord: c.controlWord}
		equal(t, "the packet", BFDPacket(self, &session, bfdControl), Packet{To: west, Label: 1102, TTL: 3, Payload: c.want})
		equal(t, "the packet as read", parse[BFD](t, c.want), BFD(bfdControl))
	}
}

func TestICMPAnswers(t *testing.T) {
	responder, request := newRig(t).responder(), parse[*ICMPRequest](t, icmpVector)
	reply := octets(`10000021 4500 001f 0000 0000 ff01 6773 c6336402 c6336401 0000 3b95 0007 0001 616263`)
	for at, want := range map[Arrival]*Packet{
		{Label: fromWest, From: west}: {To: west, Label: 1103, TTL: 255, Payload: reply},
		{Label: offLabel}:             {To: west, Label: 1102, TTL: 1, Payload: reply[achSize:]},
		{Label: fromWest, From: east}: nil,
		{Label: unusedLabel}:          nil,
	} {
		equal(t, "the answer", responder.AnswerICMP(request, at).Packet, want)
	}
	damaged := bytes.Clone(icmpVector)
	damaged[len(damaged)-1]++
	if _, err := Parse(damaged); err == nil {
		t.Error("a wrong ICMP checksum goes unnoticed")
	}
}

func TestDamageIsRefused(t *testing.T) {
	for _, vector := range [][]byte{requestVector, statusVector, udpBFDVector, icmpVector} {
		for n := range vector {
			if m, err := Parse(vector[:n]); err == nil {
				t.Errorf("%x is read as %+v", vector[:n], m)
			}
		}
	}
	for i := 2; i < len(requestVector); i++ { // the ACH's second octet is reserved
		hasMalformedTLV := bytes.Clone(requestVector)
		hasMalformedTLV[i] ^= 0x40
		if _, err := Parse(hasMalformedTLV); err == nil {
			t.Errorf("a wrong bit in octet %d goes unnoticed", i)
		}
	}
}

// FuzzParse reads anything, as a payload and as the body of a datagram, and acts on what it accepts.
func FuzzParse(f *testing.F) {
	wide := sampleRequest()
	wide.target, wide.pad, wide.locator = fec{sender: west, remote: self, ai: pw.NewAI("", "\x01\x01a", "\x01\x02bc")}, "\x02pad", locator{2, 3, "why"}
	for _, seed := range [][]byte{requestVector, requestVector[achSize:], statusVector, rawBFDVector, udpBFDVector, icmpVector, sampleRequest().body(), wide.body()} {
		f.Add(seed, uint8(2))
	}
	r := newRig(f)
	responder := r.responder()
	f.Fuzz(func(t *testing.T, b []byte, label uint8) {
		if len(b) > report.MaxProbeSize+achSize {
			return // the data plane hands over no more
		}
		at := Arrival{Label: onLabel + pw.Label(label%5), TTL: 1, Time: epoch}
		message, err := Parse(b)
		if err != nil {
			message, err = ParseEcho(sampleRequest().from, b)
			if err != nil {
				return
			}
		}
		switch m := message.(type) {
		case *Status:
			equal(t, "the status, written and read", parse[*Status](t, m.payload()), m)
			r.statics.Receive(m, at, r.now)
			r.settle()
			r.sent = nil
		case *ICMPRequest:
			if packet := responder.AnswerICMP(m, at).Packet; packet != nil {
				if again, err := Parse(packet.Payload); err == nil || !bytes.HasSuffix(packet.Payload, m.rest) {
					t.Errorf("%+v is answered with %x, which is read as %+v", m, packet.Payload, again)
				}
			}
		case *Echo:
			if packet := responder.Answer(m, at).Packet; packet != nil {
				if reply := parse[*Echo](t, packet.Payload); reply.IsRequest() || reply.hasMalformedTLV || reply.code == 0 || reply.handle != m.handle {
					t.Errorf("%+v is answered with %+v", m, reply)
				}
			}
		}
	})
}
