package ldp_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
)

func TestRealRouters(t *testing.T) {
	dir := os.Getenv(ldptest.CapturesVariable)
	if dir == "" {
		nstest.Missing(t, "a folder of captures in "+ldptest.CapturesVariable)
	}
	nstest.NeedTool(t, "tshark")
	files, err := filepath.Glob(filepath.Join(dir, "*.pcap*"))
	if err != nil {
		t.Fatal(err)
	}
	total, types := 0, map[pw.Type]bool{}
	for _, file := range files {
		packets, err := ldptest.Capture(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, p := range packets {
			n := 0
			err := decodeAll(bytes.NewReader(p.Payload), func(m *ldp.Message) {
				n++
				for _, mapping := range m.Pseudowires {
					types[mapping.FEC.Type] = true
					// Cisco's order of TLVs is ours, so only the headers differ.
					if tlvs := encode(mapping)[18:]; !bytes.Contains(p.Payload, tlvs) || mapping.Params.Uint16(pw.ParamMTU) != 1500 {
						t.Errorf("%s, frame %d: %+v encodes as %x", file, p.Frame, mapping, tlvs)
					}
				}
			})
			total += n
			if corrupt := filepath.Base(file) == "packetlife-LDP_Ethernet_FrameRelay.pcap" && p.Frame == 7; corrupt {
				if fault, ok := errors.AsType[*ldp.Error](err); !ok || fault.Code != ldp.MalformedTLV {
					t.Errorf("the corrupt frame draws %v", err)
				}
			} else if err != nil || n == 0 || !slices.Contains([]int{0, n}, p.Messages) {
				t.Errorf("%s, frame %d: %d messages where tshark has %d; %v", file, p.Frame, n, p.Messages, err)
			}
		}
	}
	const frameRelay = 1
	if !types[pw.Ethernet] || !types[frameRelay] {
		t.Errorf("the captures have Mappings of the types %v", types)
	}
	t.Logf("%d messages in %d files", total, len(files))
}
