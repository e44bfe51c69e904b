package ldp_test

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
)

const (
	pe1 pw.RouterID = 0xC6336401 + iota // 198.51.100.1
	pe2
	pe3
)

var (
	aii1 = pw.AII{GlobalID: 65001, Prefix: pe1, ACID: 1}
	aii3 = pw.AII{GlobalID: 65002, Prefix: pe3, ACID: 3}

	fec128 = pw.FEC{Form: pw.PWid, ControlWord: true, Type: pw.Ethernet, Group: 2, ID: 10}
	fec129 = pw.FEC{Form: pw.Generalized, Type: pw.Ethernet, AI: pw.NewAI("", aii1.Identifier(), aii3.Identifier())}
	mtu    = pw.Params("").WithUint16(pw.ParamMTU, 1500)
	mspw   = pw.MSPW{
		Flags: pw.BackupWanted | pw.DisjointWanted, HopCount: 1, TTL: 15, Priority: 2, Type: pw.Ethernet,
		ID: 42, Instance: 10, Attempt: 3, Path: 4, Source: pe1, Target: pe3,
	}
)

const (
	hex128   = "0100 000c 80 8005 04 00000002 0000000a "
	hex129   = "0100 0022 81 0005 1e 0100 020c 0000fde9 c6336401 00000001 020c 0000fdea c6336403 00000003 "
	hexLabel = "0200 0004 00000010 "
	hexMSPW  = "bf01 0020 f04d5357 60 01 0f 02 0005 0001 0000002a 0000000a 0003 0004 c6336401 c6336403 "
)

// vectors are written out from the specifications' figures.
var vectors = []struct {
	name    string
	typ     ldp.Type
	tlvs    string
	message pw.Message
}{
	{
		"FEC 128 Mapping", ldp.TypeMapping,
		"0100 0010 80 8005 08 00000002 0000000a 0104 05dc" + hexLabel + "0600 0004 00000009 896a 0004 00000001 896d 0006 0304 c6336402",
		pw.Message{Kind: pw.KindMapping, Request: 9, Mapping: pw.Mapping{
			FEC: fec128, Label: 16, Params: mtu, HasStatus: true, Status: pw.NotForwarding,
			SwitchPoints: pw.SwitchPoints("").With(pw.SwitchPoint{Address: pe2}),
		}},
	},
	{
		"FEC 129 Mapping with bandwidth and a route", ldp.TypeMapping,
		hex129 + hexLabel + "096b 0004 0104 05dc" +
			"896e 0040 00000007 01000006 7f000005 4b3ebc20 47f42400 7f800000 00000040 00002400" +
			"          00000007 01000006 7f000005 00000000 46100000 7f800000 00000040 00002400" +
			"0800 0022 0801 0008 80000020 c6336402 0805 0012 00000040 020c 0000fdea c6336403 00000003",
		pw.Message{Kind: pw.KindMapping, Mapping: pw.Mapping{FEC: fec129, Label: 16, Params: mtu, Placement: &pw.Placement{
			Requested: pw.Rates{Forward: 100e6},
			ExplicitRoute: pw.NewExplicitRoute([]pw.Hop{
				{Prefix: pw.Prefix{Base: pw.AII{Prefix: pe2}, Bits: 32}, Loose: true}, {Prefix: pw.Prefix{IsAII: true, Base: aii3, Bits: 64}},
			}),
		}}},
	},
	{
		"ms-pw Mapping", ldp.TypeMapping,
		"0100 000c 80 7ffe 04 00000000 0000000a" + hexLabel + "0104 0008 c6336401 c6336402" + hexMSPW +
			"bf02 0014 f04d5357 ffffffffffffffff 00000000000003e8  bf03 0008 f04d5357 0000fde9  bf04 0004 f04d5357  c123 0001 55",
		pw.Message{Kind: pw.KindMapping, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.PWid, Type: pw.MultiSegment, ID: 10}, Label: 16, Placement: &pw.Placement{
			MS: mspw, Path: pw.Hops("").With(pe1).With(pe2), Available: pw.Rates{Forward: pw.Unlimited, Reverse: 1000},
			ASPath: pw.ASPath("").With(65001), Excluding: true, Transitive: "\xc1\x23\x00\x01\x55",
		}}},
	},
	{
		"refusal", ldp.TypeRelease, hex128 + hexLabel + "8300 000a 3f000001 00000000 0000" + hexMSPW,
		pw.Message{Kind: pw.KindRelease, Code: pw.TTLExpired, Mapping: pw.Mapping{FEC: fec128, Label: 16, Placement: &pw.Placement{MS: mspw}}},
	},
	{"Request", ldp.TypeRequest, hex128, pw.Message{Kind: pw.KindRequest, Request: 1, Mapping: pw.Mapping{FEC: fec128}}},
	{"Abort", ldp.TypeAbort, hex128 + "0600 0004 00000009", pw.Message{Kind: pw.KindAbort, Request: 9, Mapping: pw.Mapping{FEC: fec128}}},
	{"Wildcard", ldp.TypeWithdraw, "0100 0001 01", pw.Message{Kind: pw.KindWithdraw, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.Wildcard}}}},
	{
		"FEC 128 group", ldp.TypeWithdraw, "0100 0008 80 0005 00 00000007",
		pw.Message{Kind: pw.KindWithdraw, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.PWid, Scope: pw.ByGroup, Type: pw.Ethernet, Group: 7}}},
	},
	{
		"FEC 129 group's status", ldp.TypeNotification, "0300 000a 00000028 00000000 0000 896a 0004 00000006 0100 0004 81 0005 00 096c 0004 00000007",
		pw.Message{Kind: pw.KindNotification, Code: pw.PWStatus, Mapping: pw.Mapping{
			FEC: pw.FEC{Form: pw.Generalized, Scope: pw.ByGroup, Type: pw.Ethernet, Group: 7}, HasStatus: true, Status: pw.ACFault,
		}},
	},
	{
		"End-of-LIB", ldp.TypeNotification, "0300 000a 0000002f 00000000 0000 0100 0005 05 81 02 7fff",
		pw.Message{Kind: pw.KindNotification, Code: pw.EndOfLIB, Mapping: pw.Mapping{FEC: pw.FEC{Form: pw.Generalized, Scope: pw.ByType, Type: pw.AnyType}}},
	},
	{
		"echo labels", ldp.TypeNotification, "0300 000a 3f000007 00000000 0000 bf05 0010 f04d5357 00000011 00000010 000fffff",
		pw.Message{Kind: pw.KindNotification, Code: pw.TunnelEcho, Echo: &pw.EchoLabels{Return: 17, Echo: 16, PeerReturn: pw.MaxLabel}},
	},
	{
		"a Mapping with a path summary", ldp.TypeMapping,
		hex128 + hexLabel + "bf06 001c f04d5357 80 03 0000 00003a98 c6336403 05f2 05dc c6336401 c6336402",
		pw.Message{Kind: pw.KindMapping, Mapping: pw.Mapping{FEC: fec128, Label: 16, Summary: &pw.PathSummary{
			Unwatched: true, Watchers: pw.ByEcho | pw.ByBFD, Detection: 15 * time.Second, Unconfirmed: pe3,
			Required: 1522, Smallest: pw.TunnelSize{From: pe1, To: pe2, Size: 1500},
		}}},
	},
	{"No Route", ldp.TypeNotification, "0300 000a 0000000d 00000009 0401", pw.Message{Kind: pw.KindNotification, Code: pw.NoRoute, Request: 9}},
	{
		"Request Aborted", ldp.TypeNotification, "0300 000a 00000015 00000009 0401 0600 0004 00000009",
		pw.Message{Kind: pw.KindNotification, Code: pw.RequestAborted, Request: 9},
	},
}

func pdu(t ldp.Type, tlvs string) []byte {
	return ldptest.PDU(pe1, ldptest.Message(t, 1, ldptest.Hex(tlvs)))
}

func encode(messages ...pw.Message) []byte {
	w := ldp.Writer{Sender: pe1}
	for i := range messages {
		w.Message(&messages[i])
	}
	return w.Take(nil)
}

// decodeAll calls each for every message in a stream, and stops at the first fault.
func decodeAll(stream io.Reader, each func(*ldp.Message)) error {
	var d ldp.Decoder
	for r := ldp.NewReader(stream); ; {
		f, err := r.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		m, fault := d.Decode(f)
		if fault != nil {
			return fault
		}
		each(m)
	}
}

func decode(t testing.TB, b []byte) (messages []pw.Message) {
	t.Helper()
	if err := decodeAll(bytes.NewReader(b), func(m *ldp.Message) { messages = append(messages, m.Pseudowires...) }); err != nil {
		t.Fatal(err)
	}
	return messages
}

func TestVectors(t *testing.T) {
	for _, v := range vectors {
		t.Run(v.name, func(t *testing.T) {
			wire := pdu(v.typ, v.tlvs)
			if got := encode(v.message); !bytes.Equal(got, wire) {
				t.Errorf("encoded\n%x, want\n%x", got, wire)
			}
			v.message.Peer = pe1
			if diff := cmp.Diff([]pw.Message{v.message}, decode(t, wire)); diff != "" {
				t.Error(diff)
			}
		})
	}
}

func TestWhatOthersSend(t *testing.T) {
	release := func(code pw.Code, fecs ...pw.FEC) (list []pw.Message) {
		for _, fec := range fecs {
			list = append(list, pw.Message{Kind: pw.KindRelease, Peer: pe1, Code: code, Mapping: pw.Mapping{FEC: fec}})
		}
		return list
	}
	routed := release(0, fec128)
	routed[0].Placement = &pw.Placement{ExplicitRoute: pw.EmptyExplicitRoute}
	for name, c := range map[string]struct {
		tlvs string
		want []pw.Message
	}{
		"draft-martini's Illegal C-Bit": {hex128 + "0300 000a 20000001 00000000 0000", release(pw.IllegalCBit, fec128)},
		"draft-martini's Wrong C-Bit":   {hex128 + "c300 000a 60000002 00000005 0400", release(pw.WrongCBit, fec128)},
		"parameters outside a Mapping":  {"0100 0010 80 8005 08 00000002 0000000a 0104 05dc", release(0, fec128)},
		"an empty AGI of type 0":        {strings.Replace(hex129, "1e 0100", "1e 0000", 1), release(0, fec129)},
		"TLVs to skip":                  {hex128 + "0103 0001 01 8fff 0000 bf01 0005 f0000000 00 896d 0000", release(0, fec128)},
		"a prefix among pseudowires":    {"0100 001f 80 8005 04 00000002 0000000a 02 0001 18 c63364 80 8005 04 00000002 0000000a", release(0, fec128, fec128)},
		"a typed wildcard with company": {"0100 000f 80 8005 04 00000002 0000000a 05 80 00", release(0, pw.FEC{Form: pw.PWid, Scope: pw.ByType, Type: pw.AnyType})},
		"an AS hop":                     {hex128 + "0800 0008 0803 0004 0000fde9", routed},
		"a hop of no bits":              {hex128 + "0800 000c 0801 0008 00000000 c6336402", routed},
		"no hop":                        {hex128 + "0800 0000", routed},
	} {
		if diff := cmp.Diff(c.want, decode(t, pdu(ldp.TypeRelease, c.tlvs))); diff != "" {
			t.Errorf("%s: %s", name, diff)
		}
	}
}

var faults = []struct {
	name  string
	wire  []byte
	code  pw.Code
	fatal bool
}{
	{"version", ldptest.Hex("0002 000e"), ldp.BadVersion, true},
	{"short PDU", ldptest.Hex("0001 000d"), ldp.BadPDULength, true},
	{"long PDU", ldptest.Hex("0001 1001"), ldp.BadPDULength, true},
	{"long message", ldptest.PDU(pe1, ldptest.Hex("0201 0005 00000001")), ldp.BadMessageLength, true},
	{"short message", ldptest.PDU(pe1, ldptest.Hex("0201 0003 00000001")), ldp.BadMessageLength, true},
	{"stray octets", ldptest.PDU(pe1, ldptest.Hex("0201 0004 00000001 02")), ldp.BadMessageLength, true},
	{"unknown message", pdu(0x0777, ""), ldp.UnknownMessage, false},
	{"long TLV", pdu(ldp.TypeRelease, "0100 0002 01"), ldp.BadTLVLength, true},
	{"unknown TLV", pdu(ldp.TypeRelease, hex128+"4fff 0000"), ldp.UnknownTLV, false},
	{"another experiment", pdu(ldp.TypeRelease, hex128+"3f01 0004 f0000000"), ldp.UnknownTLV, false},
	{"no FEC", pdu(ldp.TypeRelease, hexLabel), ldp.MissingParameters, false},
	{"no label", pdu(ldp.TypeMapping, hex128), ldp.MissingParameters, false},
	{"no request", pdu(ldp.TypeAbort, hex128), ldp.MissingParameters, false},
	{"no status", pdu(ldp.TypeNotification, hex128), ldp.MissingParameters, false},
	{"no PW status", pdu(ldp.TypeNotification, "0300 000a 00000028 00000000 0000"+hex128), ldp.MissingParameters, false},
	{"no addresses", pdu(ldp.TypeAddress, ""), ldp.MissingParameters, false},
	{"address family", pdu(ldp.TypeAddress, "0101 0002 0003"), ldp.UnsupportedFamily, false},
	{"half an address", pdu(ldp.TypeAddress, "0101 0004 0001 c633"), ldp.MalformedTLV, true},
	{"unknown FEC", pdu(ldp.TypeRelease, "0100 0001 06"), pw.UnknownFEC, false},
	{"unknown typed wildcard", pdu(ldp.TypeRelease, "0100 0003 05 06 00"), pw.UnknownFEC, false},
	{"wildcard Mapping", pdu(ldp.TypeMapping, "0100 0001 01"+hexLabel), pw.UnknownFEC, false},
	{"PW ID 0", pdu(ldp.TypeRelease, "0100 000c 80 8005 04 00000002 00000000"), pw.UnknownFEC, false},
	{"empty FEC", pdu(ldp.TypeRelease, "0100 0000"), ldp.MalformedTLV, true},
	{"cut element", pdu(ldp.TypeRelease, "0100 0008 80 8005 04 00000002"), ldp.MalformedTLV, true},
	{"half a PW ID", pdu(ldp.TypeRelease, "0100 000a 80 8005 02 00000002 0001"), ldp.MalformedTLV, true},
	{"two identifiers", pdu(ldp.TypeRelease, "0100 0008 81 0005 04 0100 0100"), ldp.MalformedTLV, true},
	{"long prefix", pdu(ldp.TypeRelease, "0100 0009 02 0001 21 c633640100"), ldp.MalformedTLV, true},
	{"reserved label", pdu(ldp.TypeMapping, hex128+"0200 0004 00000003"), ldp.MalformedTLV, true},
	{"wide label", pdu(ldp.TypeMapping, hex128+"0200 0004 00100000"), ldp.MalformedTLV, true},
	{"short label", pdu(ldp.TypeMapping, hex128+"0200 0003 000010"), ldp.MalformedTLV, true},
	{"empty parameter", pdu(ldp.TypeMapping, hex129+hexLabel+"096b 0002 0300"), ldp.MalformedTLV, true},
	{"long MTU", pdu(ldp.TypeMapping, hex129+hexLabel+"096b 0005 0105 0005dc"), ldp.MalformedTLV, true},
	{"cut SP-PE", pdu(ldp.TypeRelease, hex128+"896d 0003 0304 c6"), ldp.MalformedTLV, true},
	{"ragged path", pdu(ldp.TypeRelease, hex128+"0104 0003 c63364"), ldp.MalformedTLV, true},
	{"short MS-PW", pdu(ldp.TypeRelease, hex128+"bf01 0005 f04d5357 00"), ldp.MalformedTLV, true},
	{"IPv6 MS-PW", pdu(ldp.TypeRelease, hex128+strings.Replace(hexMSPW, "0005 0001", "0005 0002", 1)), ldp.UnsupportedFamily, false},
	{"short echo labels", pdu(ldp.TypeNotification, "0300 000a 3f000007 00000000 0000 bf05 0008 f04d5357 00000011"), ldp.MalformedTLV, true},
	{"reserved echo label", pdu(ldp.TypeNotification, "0300 000a 3f000007 00000000 0000 bf05 0010 f04d5357 00000003 00000000 00000000"), ldp.MalformedTLV, true},
	{"short path summary", pdu(ldp.TypeMapping, hex128+hexLabel+"bf06 0008 f04d5357 80030000"), ldp.MalformedTLV, true},
	{"no rate", pdu(ldp.TypeRelease, hex128+"896e 0040"+strings.Repeat("ff", 64)), ldp.MalformedTLV, true},
}

func TestFaults(t *testing.T) {
	for _, c := range faults {
		err := decodeAll(bytes.NewReader(c.wire), func(*ldp.Message) {})
		if fault, ok := errors.AsType[*ldp.Error](err); !ok || fault.Code != c.code || fault.Fatal != c.fatal {
			t.Errorf("%s: got %v, want %q, fatal %t", c.name, err, c.code, c.fatal)
		}
	}
}

func TestRejectReturnsTheTLV(t *testing.T) {
	fault, _ := errors.AsType[*ldp.Error](decodeAll(bytes.NewReader(pdu(ldp.TypeRelease, hex128+"0fff 0001 aa")), nil))
	w := ldp.Writer{Sender: pe1}
	w.Reject(fault)
	if got, want := w.Take(nil), pdu(ldp.TypeNotification, "0300 000a 00000006 00000001 0403 8304 0005 0fff 0001 aa"); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestSessionMessages(t *testing.T) {
	hello := ldp.Hello{Hold: 45 * time.Second, Targeted: true, Transport: pe1, Sequence: 7}
	in := ldp.Initialization{KeepAlive: 15 * time.Second, MaxPDU: 4096, Receiver: ldp.Identifier{LSR: pe2}, Capabilities: pw.Capabilities{
		MultiSegment: true, TypedWildcard: true, EndOfLIB: true, Restart: pw.Restart{Capable: true, Reconnect: time.Minute, Recovery: time.Second},
	}}
	withEcho := ldp.Initialization{KeepAlive: in.KeepAlive, MaxPDU: in.MaxPDU, Receiver: in.Receiver}
	withEcho.Capabilities = pw.Capabilities{MultiSegment: true, Echo: true, PathSummary: true}
	addrs := []netip.Addr{pe1.Addr(), pe2.Addr()}
	for _, c := range []struct {
		write func(*ldp.Writer)
		wire  []byte
		check func(*ldp.Message) bool
	}{
		{
			func(w *ldp.Writer) { w.Hello(hello) },
			pdu(ldp.TypeHello, "0400 0004 002d c000 0401 0004 c6336401 0402 0004 00000007"),
			func(m *ldp.Message) bool { return m.Hello == hello },
		},
		{
			func(w *ldp.Writer) { w.Initialization(in) },
			pdu(ldp.TypeInitialization, "0500 000e 0001 000f 0000 1000 c6336402 0000 8503 000c 0001 0000 0000ea60 000003e8 850b 0001 80 8603 0001 80 bf00 0005 f04d5357 80"),
			func(m *ldp.Message) bool { return m.Initialization == in },
		},
		{
			func(w *ldp.Writer) { w.Initialization(withEcho) },
			pdu(ldp.TypeInitialization, "0500 000e 0001 000f 0000 1000 c6336402 0000 bf00 0005 f04d5357 e0"),
			func(m *ldp.Message) bool { return m.Initialization == withEcho },
		},
		{
			func(w *ldp.Writer) { w.Addresses(ldp.TypeAddressWithdraw, addrs) },
			pdu(ldp.TypeAddressWithdraw, "0101 000a 0001 c6336401 c6336402"),
			func(m *ldp.Message) bool { return slices.Equal(m.Addresses, addrs) },
		},
	} {
		w := ldp.Writer{Sender: pe1}
		c.write(&w)
		if got := w.Take(nil); !bytes.Equal(got, c.wire) {
			t.Errorf("encoded\n%x, want\n%x", got, c.wire)
		}
		var ok bool
		if err := decodeAll(bytes.NewReader(c.wire), func(m *ldp.Message) { ok = c.check(m) }); err != nil || !ok {
			t.Errorf("%x decodes to something else (%v)", c.wire, err)
		}
	}
}

func TestRatesSurvive(t *testing.T) {
	for _, rate := range []pw.Bandwidth{1, 64e3, 1544e3, 100e6, 155520e3, 1e9, 2.5e9, 9953280e3, 10e9, 40e9, 100e9, 400e9, 1.6e12, pw.Unlimited} {
		m := ldptest.Mapping(1, 16)
		m.Placement = &pw.Placement{Requested: pw.Rates{Forward: rate, Reverse: 1e6}}
		if got := decode(t, encode(m))[0].Placement.Requested; got != m.Placement.Requested {
			t.Errorf("%d became %v", rate, got)
		}
	}
}

func TestStandardPeersSeeNoExperiment(t *testing.T) {
	m := ldptest.Mapping(1, 16)
	m.Placement = &pw.Placement{ASPath: pw.ASPath("").With(1), Available: pw.Rates{Forward: 1}, Excluding: true}
	m.Summary = &pw.PathSummary{Required: 1}
	w := ldp.Writer{Sender: pe1, Standard: true}
	if !w.Message(&m) || !bytes.Equal(w.Take(nil), encode(ldptest.Mapping(1, 16))) {
		t.Error("experimental TLVs were written")
	}
	f, err := ldp.NewReader(bytes.NewReader(pdu(ldp.TypeRelease, hex128+"ff"+hexMSPW[2:]))).Next()
	if err != nil {
		t.Fatal(err)
	}
	if got, fault := (&ldp.Decoder{Standard: true}).Decode(f); fault != nil || got.Pseudowires[0].Placement != nil {
		t.Errorf("decoded %+v, %v", got, fault)
	}
}

func TestFits(t *testing.T) {
	base := len(encode(ldptest.Mapping(1, 16)))
	padded := func(size int) func(*pw.Message) {
		return func(m *pw.Message) {
			m.Placement = &pw.Placement{Transitive: string(ldptest.TLV(0xC123, make([]byte, size-base-4)))}
		}
	}
	for name, c := range map[string]struct {
		change func(*pw.Message)
		fits   bool
	}{
		"a full PDU":           {padded(4096), true},
		"an octet more":        {padded(4097), false},
		"251 octets of params": {func(m *pw.Message) { m.Params = pw.Params("").With(0x70, strings.Repeat("x", 249)) }, true},
		"252 octets of params": {func(m *pw.Message) { m.Params = pw.Params("").With(0x70, strings.Repeat("x", 250)) }, false},
		"identifiers above 255": {func(m *pw.Message) {
			m.FEC = pw.FEC{Form: pw.Generalized, AI: pw.NewAI(pw.NewIdentifier(1, make([]byte, 250)), "", "")}
		}, false},
		"a static segment": {func(m *pw.Message) { m.FEC.Form = pw.Static }, false},
	} {
		m := ldptest.Mapping(1, 16)
		c.change(&m)
		if written := len(encode(m)) > 0; ldp.Fits(&m) != c.fits || written != c.fits {
			t.Errorf("%s: fits %t, written %t", name, ldp.Fits(&m), written)
		}
	}
}

func TestPDUsAreFull(t *testing.T) {
	var messages []pw.Message
	for i := range 5000 {
		m := ldptest.Mapping(pw.ID(i+1), 16)
		m.Peer = pe1
		messages = append(messages, m)
	}
	wire := encode(messages...)
	const size = 44
	perPDU := (ldp.MaxPDU - 10) / size
	if want := size*len(messages) + 10*(len(messages)/perPDU+1); len(wire) != want {
		t.Errorf("%d octets, want %d", len(wire), want)
	}
	for _, stream := range []io.Reader{bytes.NewReader(wire), iotest.OneByteReader(bytes.NewReader(wire))} {
		var got []pw.Message
		if err := decodeAll(stream, func(m *ldp.Message) { got = append(got, m.Pseudowires...) }); err != nil || !slices.Equal(got, messages) {
			t.Errorf("got %d messages, %v", len(got), err)
		}
	}
	if n := testing.AllocsPerRun(1, func() { _ = decodeAll(bytes.NewReader(wire), func(*ldp.Message) {}) }); n > 50 {
		t.Errorf("%v allocations for %d Mappings", n, len(messages))
	}
}
