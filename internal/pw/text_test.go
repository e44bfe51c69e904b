package pw_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/pw"
)

func TestBandwidthForms(t *testing.T) {
	for _, text := range []string{"100M", "100m", "100Mbps", "100 Mbit/s", "100MBPS", "0.1G", ".1g", "1e8", "1.0E+8", "100000k", "0100000000"} {
		if got, err := pw.ParseBandwidth(text); got != 100e6 || err != nil {
			t.Errorf("%q is %d, %v; want 100M", text, got, err)
		}
	}
	for _, text := range []string{"", "-1", "100MB", "100MBps", "100MB/s", "1.5", "1e99", "1e999999999", "0x10", "1,5G", "1/2G", "M"} {
		if got, err := pw.ParseBandwidth(text); err == nil {
			t.Errorf("%q is %d; want an error", text, got)
		}
	}
	for rate, want := range map[pw.Bandwidth]string{0: "0", 999: "999", 1000: "1k", 2500e6: "2.5G", 1000001: "1.000001M", 5e15: "5000T"} {
		if got := rate.String(); got != want {
			t.Errorf("%d is written %q; want %q", rate, got, want)
		}
	}
	var rates []pw.Bandwidth
	if err := json.Unmarshal([]byte(`[100000000, "100M"]`), &rates); err != nil || rates[0] != 100e6 || rates[1] != 100e6 {
		t.Errorf("JSON gave %v, %v", rates, err)
	}
}

func TestIdentifierForms(t *testing.T) {
	for text, wire := range map[string]pw.Identifier{
		"65001:198.51.100.1:7": "\x02\x0c\x00\x00\xfd\xe9\xc6\x33\x64\x01\x00\x00\x00\x07",
		"100":                  "\x01\x04\x00\x00\x00\x64",
		"198.51.100.1":         "\x01\x04\xc6\x33\x64\x01",
		"65001:10":             "\x01\x08\x00\x00\xfd\xe9\x00\x00\x00\x0a",
		"198.51.100.1:10":      "\x01\x08\x00\x01\xc6\x33\x64\x01\x00\x0a",
		"65536:10":             "\x01\x08\x00\x02\x00\x01\x00\x00\x00\x0a",
		"acme-east":            "\x01\x09acme-east",
		"3:0x1b5b":             "\x03\x02\x1b[",
	} {
		if got, err := pw.ParseIdentifier(text); got != wire || err != nil || wire.String() != text {
			t.Errorf("%q is %x, %v, and is written %q; want %x", text, string(got), err, wire, string(wire))
		}
	}
	for _, text := range []string{"65536:65536", "198.51.100.1:65536", "1:2:3", "256:0x00", "1:0x", "1:0x1", "a b", "4294967296", strings.Repeat("a", 256)} {
		if got, err := pw.ParseIdentifier(text); err == nil {
			t.Errorf("%q is %q; want an error", text, got)
		}
	}
}

func TestPrefixForms(t *testing.T) {
	const network = 198<<24 | 51<<16 | 100<<8
	for text, want := range map[string]pw.Prefix{
		"0.0.0.0/0":                 {},
		"198.51.100.0/24":           {Base: pw.AII{Prefix: network}, Bits: 24},
		"0:0.0.0.0:0/0":             {IsAII: true},
		"65002:0.0.0.0/0":           {IsAII: true, Base: pw.AII{GlobalID: 65002}, Bits: 32},
		"65002:198.51.100.0/24":     {IsAII: true, Base: pw.AII{GlobalID: 65002, Prefix: network}, Bits: 56},
		"65002:198.51.100.4:256/88": {IsAII: true, Base: pw.AII{GlobalID: 65002, Prefix: network + 4, ACID: 256}, Bits: 88},
		"65002:198.51.100.4:7":      {IsAII: true, Base: pw.AII{GlobalID: 65002, Prefix: network + 4, ACID: 7}, Bits: 96},
	} {
		if got, err := pw.ParsePrefix(text); got != want || err != nil || want.String() != text {
			t.Errorf("%q is %#v, %v, and is written %q", text, got, err, want)
		}
	}
	for _, text := range []string{"", "198.51.100.1/24", "198.51.100.0/33", "65002:198.51.100.0/33", "1:0.0.0.0:0/31", "2001:db8::/32", "198.051.100.0/24"} {
		if got, err := pw.ParsePrefix(text); err == nil {
			t.Errorf("%q is %s; want an error", text, got)
		}
	}
}

// FuzzText checks that whatever is read is written in a form that reads back the same.
func FuzzText(f *testing.F) {
	for _, seed := range []string{"2.5G", "65001:198.51.100.1:7", "loose:65002:198.51.100.0/24", "198.51.100.2", "ethernet", "0x0020", "16-99", "1:0x0002000000010001"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		roundTrip[pw.Identifier](t, text)
		roundTrip[pw.Prefix](t, text)
		roundTrip[pw.Hop](t, text)
		roundTrip[pw.Type](t, text)
		roundTrip[pw.LabelRange](t, text)
		if rate, err := pw.ParseBandwidth(text); err == nil && rate != pw.Unlimited {
			roundTrip[pw.Bandwidth](t, text)
		}
		if len(text) > 1 && len(text) < 256 { // as a peer may send it
			sent := pw.NewIdentifier(text[0], []byte(text[1:]))
			if got, err := pw.ParseIdentifier(sent.String()); got != sent {
				t.Errorf("%x is written %q, which is %x, %v", string(sent), sent, string(got), err)
			}
		}
	})
}

func roundTrip[T interface {
	comparable
	String() string
}, P interface {
	*T
	UnmarshalText([]byte) error
}](t *testing.T, text string) {
	var first, second T
	if P(&first).UnmarshalText([]byte(text)) != nil {
		return
	}
	if err := P(&second).UnmarshalText([]byte(first.String())); err != nil || first != second {
		t.Errorf("%T %q is written %q, which is %q, %v", first, text, first, second, err)
	}
}
