package ldp_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/pw"
)

const (
	hexNoAddresses = "0101 0002 0001 "
	hexOneMAC      = "8404 0006 020000000001 "
	oneMAC         = "\x02\x00\x00\x00\x00\x01"
)

func macWithdraw(macs pw.MACList) pw.Message {
	return pw.Message{Kind: pw.KindMACWithdraw, Peer: pe1, Mapping: pw.Mapping{FEC: fec128}, MACs: &macs}
}

var macWithdraws = []struct {
	name, tlvs string
	want       []pw.Message
}{
	{"with an empty Address List", hexNoAddresses + hex128 + hexOneMAC, []pw.Message{macWithdraw(pw.MACList{Addresses: oneMAC})}},
	{"without one", hex128 + hexOneMAC, []pw.Message{macWithdraw(pw.MACList{Addresses: oneMAC})}},
	{"of all addresses", hex128 + "8404 0000", []pw.Message{macWithdraw(pw.MACList{})}},
	{"with a TLV to relay", hex128 + "8404 0000 c406 0001 40", []pw.Message{macWithdraw(pw.MACList{Transitive: "\xc4\x06\x00\x01\x40"})}},
	{"with part of an address", hex128 + "8404 0005 0200000000", nil},
	{"without a MAC List", hexNoAddresses + hex128, nil},
}

func TestMACAddressWithdraw(t *testing.T) {
	for _, c := range macWithdraws {
		if diff := cmp.Diff(c.want, decode(t, pdu(ldp.TypeAddressWithdraw, c.tlvs))); diff != "" {
			t.Errorf("%s: %s", c.name, diff)
		}
	}
	got := encode(macWithdraw(pw.MACList{Addresses: oneMAC}))
	if want := pdu(ldp.TypeAddressWithdraw, hexNoAddresses+hex128+hexOneMAC); !bytes.Equal(got, want) {
		t.Errorf("wrote % x, want % x", got, want)
	}
}

// The next segment's FEC may be longer than the one that the list came with.
func TestALongMACListIsSplit(t *testing.T) {
	all := strings.Repeat(oneMAC, 700)
	parts := decode(t, encode(macWithdraw(pw.MACList{Addresses: all})))
	if len(parts) != 2 || parts[0].MACs.Addresses+parts[1].MACs.Addresses != all {
		t.Errorf("got %d messages, and want two with every address", len(parts))
	}
}

func FuzzAddressWithdraw(f *testing.F) {
	for _, c := range macWithdraws {
		f.Add(pdu(ldp.TypeAddressWithdraw, c.tlvs))
	}
	f.Fuzz(func(t *testing.T, stream []byte) {
		_ = decodeAll(bytes.NewReader(stream), func(m *ldp.Message) { // Most streams end in an error.
			for _, first := range m.Pseudowires {
				if first.Kind != pw.KindMACWithdraw {
					continue
				}
				var relayed string
				parts := decode(t, encode(first))
				for _, part := range parts {
					relayed += part.MACs.Addresses
				}
				if len(parts) > 0 && relayed != first.MACs.Addresses {
					t.Fatalf("relayed % x, want % x", relayed, first.MACs.Addresses)
				}
			}
		})
	})
}
