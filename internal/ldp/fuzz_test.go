package ldp_test

import (
	"bytes"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
)

// relay checks that whatever we accept, the next of us accepts too, and reads the same.
func relay(t *testing.T, m *ldp.Message) {
	for _, first := range m.Pseudowires {
		if first.Kind == pw.KindMACWithdraw || !ldp.Fits(&first) {
			continue
		}
		again := decode(t, encode(first))
		first.Peer = pe1
		if first.Kind == pw.KindRequest && first.Request == 0 {
			first.Request = 1
		}
		if len(again) != 1 || !again[0].Equal(&first.Mapping) || again[0].Code != first.Code || again[0].Request != first.Request || again[0].Status != first.Status {
			t.Fatal(cmp.Diff([]pw.Message{first}, again))
		}
		if diff := cmp.Diff(first.Summary, again[0].Summary) + cmp.Diff(first.Echo, again[0].Echo); diff != "" {
			t.Fatal(diff)
		}
	}
}

func FuzzStream(f *testing.F) {
	for _, v := range vectors {
		f.Add(pdu(v.typ, v.tlvs))
	}
	for _, c := range faults {
		f.Add(c.wire)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		_ = decodeAll(bytes.NewReader(b), func(m *ldp.Message) { relay(t, m) })
	})
}

// FuzzMessage keeps the outer lengths right, so that more inputs reach the TLVs.
func FuzzMessage(f *testing.F) {
	for _, v := range vectors {
		f.Add(uint16(v.typ), ldptest.Hex(v.tlvs))
	}
	f.Add(uint16(ldp.TypeInitialization), ldptest.Hex("0500 000e 0001 000f 0000 1000 c6336402 0000 8503 000c 0001 0000 0000ea60 000003e8 bf00 0005 f04d5357 80"))
	f.Add(uint16(ldp.TypeAddress), ldptest.Hex("0101 0006 0001 c6336401"))
	f.Add(uint16(ldp.TypeWithdraw), ldptest.Hex("0100 0007 02 0001 18 c63364"+hexLabel))
	f.Fuzz(func(t *testing.T, typ uint16, tlvs []byte) {
		_ = decodeAll(bytes.NewReader(ldptest.PDU(pe1, ldptest.Message(ldp.Type(typ), 1, tlvs))), func(m *ldp.Message) { relay(t, m) })
	})
}

func FuzzHello(f *testing.F) {
	f.Add(pdu(ldp.TypeHello, "0400 0004 002d c000 0401 0004 c6336401 0402 0004 00000007"))
	f.Fuzz(func(t *testing.T, b []byte) {
		_, hello, err := ldp.ParseHello(b)
		if err != nil {
			return
		}
		var w ldp.Writer
		w.Hello(hello)
		if _, again, err := ldp.ParseHello(w.Take(nil)); err != nil || again != hello {
			t.Fatalf("%+v became %+v, %v", hello, again, err)
		}
	})
}
