package ldp_test

import (
	"testing"

	"github.com/mspw/mspw/internal/ldp"
)

func BenchmarkEncode(b *testing.B) {
	for _, v := range vectors[:3] {
		b.Run(v.name, func(b *testing.B) {
			b.ReportAllocs()
			w, spare := ldp.Writer{}, []byte(nil)
			for b.Loop() {
				w.Message(&v.message)
				if w.Len() > 64<<10 {
					spare = w.Take(spare)
				}
			}
		})
	}
}

// endless repeats one PDU.
type endless []byte

func (e endless) Read(b []byte) (n int, _ error) {
	for n+len(e) <= len(b) {
		n += copy(b[n:], e)
	}
	return n, nil
}

func BenchmarkDecode(b *testing.B) {
	for _, v := range vectors[:3] {
		b.Run(v.name, func(b *testing.B) {
			b.ReportAllocs()
			r, d := ldp.NewReader(endless(pdu(v.typ, v.tlvs))), ldp.Decoder{}
			for b.Loop() {
				f, err := r.Next()
				if _, fault := d.Decode(f); err != nil || fault != nil {
					b.Fatal(err, fault)
				}
			}
		})
	}
}
