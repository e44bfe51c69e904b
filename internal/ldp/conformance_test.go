package ldp_test

import (
	"bytes"
	"errors"
	"testing"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
)

// The tests in this file show statements of docs/conformance.md.

func TestWhatChangesOnItsWayThrough(t *testing.T) {
	const (
		tokenRate    = "00000007 01000006 7f000005 4b3ebc20"
		theirBucket  = tokenRate + "447a0000 4b3ebc20 00000100 000005dc"
		ourBucket    = tokenRate + "47f42400 7f800000 00000040 00002400"
		mapping      = hex129 + hexLabel
		groupSeven   = "096c 0004 00000007"
		statusOfCBit = "8300 000a"
	)
	for name, c := range map[string]struct {
		typ     ldp.Type
		in, out string
	}{
		"a Bandwidth TLV keeps only its token rates": {
			ldp.TypeMapping, mapping + "896e 0040" + theirBucket + theirBucket, mapping + "896e 0040" + ourBucket + ourBucket,
		},
		"draft-martini's Wrong C-Bit becomes RFC 8077's": {
			ldp.TypeWithdraw, hex128 + statusOfCBit + "20000002 00000000 0000", hex128 + statusOfCBit + "00000025 00000000 0000",
		},
		"a Hop Count is dropped":                 {ldp.TypeMapping, mapping + "0103 0001 ff", mapping},
		"an unknown TLV stays only with F set":   {ldp.TypeMapping, mapping + "8123 0001 44 c123 0001 55", mapping + "c123 0001 55"},
		"a Withdraw loses interface parameters":  {ldp.TypeWithdraw, mapping + "096b 0004 0104 05dc", mapping},
		"a Withdraw keeps its PW Group ID TLV":   {ldp.TypeWithdraw, mapping + groupSeven, mapping + groupSeven},
		"an IPv6 hop makes the route a bad one":  {ldp.TypeMapping, mapping + "0800 0018 0802 0014 00000080 20010db8000000000000000000000001", mapping + "0800 0000"},
		"so does a hop that names an AS instead": {ldp.TypeMapping, mapping + "0800 0008 0803 0004 0000fde9", mapping + "0800 0000"},
	} {
		if got, want := encode(decode(t, pdu(c.typ, c.in))...), pdu(c.typ, c.out); !bytes.Equal(got, want) {
			t.Errorf("%s: got\n%x, want\n%x", name, got, want)
		}
	}
}

func TestWhatIsNotUnderstood(t *testing.T) {
	const typeCapability ldp.Type = 0x0202
	for name, c := range map[string]struct {
		wire []byte
		code pw.Code
	}{
		"a Capability message": {pdu(typeCapability, "850b 0001 00"), ldp.UnknownMessage},
		"interface parameters inside FEC 129": {
			ldptest.PDU(pe1, ldptest.Message(ldp.TypeMapping, 1, ldptest.Hex("0100 0010 81 0005 0c 0100 010161 010162 0104 05dc"+hexLabel))), ldp.MalformedTLV,
		},
	} {
		err := decodeAll(bytes.NewReader(c.wire), func(*ldp.Message) {})
		if fault, ok := errors.AsType[*ldp.Error](err); !ok || fault.Code != c.code {
			t.Errorf("%s: got %v, want %q", name, err, c.code)
		}
	}
}
