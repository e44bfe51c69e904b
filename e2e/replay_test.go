package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/tshark"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// TestSwitchOtherRoutersMappings sends an S-PE Mappings that our encoder did not write: always some that
// follow the RFCs, and Cisco's own if there are captures. Only the LSR ID in each PDU's header is changed.
func TestSwitchOtherRoutersMappings(t *testing.T) {
	const frameRelay pw.Type = 1
	nstest.NeedTool(t, "tshark")
	t.Run("written from the RFCs", func(t *testing.T) {
		mappings := func(firstLabel pw.Label) []byte {
			return ldptest.PDU(0,
				ldptest.PrefixMapping(101, lab.ID(200), firstLabel),
				ldptest.RouterMapping(102, pw.Ethernet, 7, firstLabel+1),
				ldptest.RouterMapping(103, frameRelay, 8, firstLabel+2))
		}
		switchReplayed(t, mappings(30), mappings(40), map[pw.ID]pw.Type{7: pw.Ethernet, 8: frameRelay})
	})

	dir := os.Getenv(ldptest.CapturesVariable)
	if dir == "" {
		return
	}
	for _, c := range []struct {
		file         string
		fromA, fromB []int // frame numbers
		types        map[pw.ID]pw.Type
	}{
		{"packetlife-EoMPLS.pcap", []int{11}, []int{13}, map[pw.ID]pw.Type{10: pw.Ethernet}},
		{"packetlife-LDP_Ethernet_FrameRelay.pcap", []int{10, 12}, []int{9}, map[pw.ID]pw.Type{10: pw.Ethernet, 20: frameRelay}},
	} {
		t.Run(c.file, func(t *testing.T) {
			packets, err := ldptest.Capture(filepath.Join(dir, c.file))
			if err != nil {
				t.Fatal(err)
			}
			var fromA, fromB []byte
			for _, p := range packets {
				if slices.Contains(c.fromA, p.Frame) {
					fromA = append(fromA, p.Payload...)
				} else if slices.Contains(c.fromB, p.Frame) {
					fromB = append(fromB, p.Payload...)
				}
			}
			switchReplayed(t, fromA, fromB, c.types)
		})
	}
}

// switchReplayed has two peers send PDUs that map the given pseudowires. It checks that
// the S-PE relays each Mapping, and swaps the label of a frame on each pseudowire.
func switchReplayed(t *testing.T, fromA, fromB []byte, types map[pw.ID]pw.Type) {
	s, a, b := vendorsAcross(t)
	for id := range types {
		s.Run("switch add", fmt.Sprint("x", id), pwid(a.ID, id), pwid(b.ID, id))
	}
	a.replay(fromA)
	b.replay(fromB)
	capture := tshark.Record(b.Host, "to-s")
	var want []string
	for range types {
		b.expect(pw.KindMapping, 0)
		m := a.expect(pw.KindMapping, 0)
		equal(t, "the FEC", m.FEC, pw.FEC{Form: pw.PWid, ControlWord: true, Type: types[m.FEC.ID], ID: m.FEC.ID})
		equal(t, "MTU, and VCCV without the router alert", m.Params, pw.Params(ldptest.Hex("0104 05dc 0c04 0102")))
		x := waitSwitch(s, fmt.Sprint("x", m.FEC.ID), report.Up, "")

		const controlWordAndPayload = "00000000 03cc 4500"
		frame := lab.Frame{Destination: s.Interface("to-a").HardwareAddr, Source: a.Interface("to-s").HardwareAddr, Type: 0x8847}
		frame.Payload = ldptest.Hex(fmt.Sprintf("%05x1ff", m.Label) + controlWordAndPayload)
		a.Send("to-s", frame.Bytes())
		want = append(want, fmt.Sprint(x.Segments[1].Remote.Label, " 254"))
	}
	b.expectNothing()
	equal(t, "labels and TTLs at b", capture.Decode("mpls", "mpls.label", "mpls.ttl"), want)
}

// replay sends another router's PDUs as our own.
func (v *vendor) replay(pdus []byte) {
	v.t.Helper()
	pdus = bytes.Clone(pdus)
	for rest := pdus; len(rest) > 0; rest = rest[4+int(rest[2])<<8+int(rest[3]):] {
		copy(rest[4:], v.ID.Addr().AsSlice())
	}
	v.l.Must(v.conn.SendRaw(pdus))
}
