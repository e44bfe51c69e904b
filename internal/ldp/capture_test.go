package ldp_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
)

const frameRelay pw.Type = 1

// routerPacket is LDP that another implementation sent, or might send.
type routerPacket struct {
	name     string
	payload  []byte
	messages int  // how many it holds, or 0 if that is not known
	corrupt  bool // it has an interface parameter of length 0
}

// TestOtherRouters decodes the messages of ordinary LDP, which mspw never sends itself, and other routers' Mappings.
func TestOtherRouters(t *testing.T) {
	t.Run("written from the RFCs", func(t *testing.T) { checkPackets(t, writtenPackets()) })
	if dir := os.Getenv(ldptest.CapturesVariable); dir != "" {
		t.Run("captured", func(t *testing.T) { checkPackets(t, capturedPackets(t, dir)) })
	}
}

func writtenPackets() []routerPacket {
	const (
		prefix     = "0100 0007 02 0001 18 cb0071" // 203.0.113.0/24
		label      = "0200 0004 00000011"
		transport  = "0401 0004 c6336401"
		hopCount   = "0103 0001 02"
		pathVector = "0104 0008 c6336401 c6336403"
	)
	ethernet := ldptest.RouterMapping(4, pw.Ethernet, 7, 20)
	oneSegment := slices.Concat(
		pdu(ldp.TypeKeepAlive, ""),
		ldptest.PDU(pe1,
			ldptest.Message(ldp.TypeAddress, 2, ldptest.Hex("0101 000a 0001 c6336401 c0000201")),
			ldptest.PrefixMapping(3, pe1, pw.ImplicitNull),
			ethernet,
			ldptest.RouterMapping(5, frameRelay, 8, 21)))
	zeroLength := bytes.Replace(ethernet, ldptest.Hex("0c04"), ldptest.Hex("0000"), 1)
	return []routerPacket{
		{"link Hello", pdu(ldp.TypeHello, "0400 0004 000f 0000"+transport), 1, false},
		{"targeted Hello with a sequence number", pdu(ldp.TypeHello, "0400 0004 005a c000"+transport+"0402 0004 00000003"), 1, false},
		{"dual-stack Hello (RFC 7552)", pdu(ldp.TypeHello, "0400 0004 000f 0000"+transport+"8701 0004 40000000"), 1, false},
		{"Initialization with loop detection", pdu(ldp.TypeInitialization, "0500 000e 0001 00b4 40 20 0000 c6336402 0000 850b 0001 80"), 1, false},
		{"two PDUs, with pseudowires after a prefix", oneSegment, 5, false},
		{"prefix Mapping with its path", pdu(ldp.TypeMapping, prefix+label+hopCount+pathVector), 1, false},
		{"prefix Withdraw", pdu(ldp.TypeWithdraw, prefix+label), 1, false},
		{"prefix Release for a loop", pdu(ldp.TypeRelease, prefix+label+"0300 000a 0000000b 00000009 0400"), 1, false},
		{"Shutdown", pdu(ldp.TypeNotification, "0300 000a 8000000a 00000000 0000"), 1, false},
		{"corrupt Mapping", ldptest.PDU(pe1, zeroLength), 1, true},
	}
}

func capturedPackets(t *testing.T, dir string) (all []routerPacket) {
	nstest.NeedTool(t, "tshark")
	files, err := filepath.Glob(filepath.Join(dir, "*.pcap*"))
	if err != nil {
		t.Fatal(err)
	}
	for _, file := range files {
		packets, err := ldptest.Capture(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, p := range packets {
			name := fmt.Sprintf("%s, frame %d", filepath.Base(file), p.Frame)
			corrupt := name == "packetlife-LDP_Ethernet_FrameRelay.pcap, frame 7"
			all = append(all, routerPacket{name, p.Payload, p.Messages, corrupt})
		}
	}
	return all
}

func checkPackets(t *testing.T, packets []routerPacket) {
	types := map[pw.Type]bool{}
	for _, p := range packets {
		decoded := 0
		err := decodeAll(bytes.NewReader(p.payload), func(m *ldp.Message) {
			decoded++
			for _, mapping := range m.Pseudowires {
				types[mapping.FEC.Type] = true
				// These routers order their TLVs as we do, so only the PDU and message headers differ.
				const headers = 18
				tlvs := encode(mapping)[headers:]
				if !bytes.Contains(p.payload, tlvs) || mapping.Params.Uint16(pw.ParamMTU) != 1500 {
					t.Errorf("%s: %+v encodes as %x", p.name, mapping, tlvs)
				}
			}
		})
		if p.corrupt {
			if fault, ok := errors.AsType[*ldp.Error](err); !ok || fault.Code != ldp.MalformedTLV {
				t.Errorf("%s: got %v, want a malformed TLV", p.name, err)
			}
		} else if err != nil || decoded == 0 || p.messages != 0 && decoded != p.messages {
			t.Errorf("%s: decoded %d messages of %d: %v", p.name, decoded, p.messages, err)
		}
	}
	if !types[pw.Ethernet] || !types[frameRelay] {
		t.Errorf("found Mappings of the types %v, want Ethernet and Frame Relay", types)
	}
}
