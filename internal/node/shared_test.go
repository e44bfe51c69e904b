package node

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/fitness"
	"github.com/mspw/mspw/internal/report"
	"github.com/mspw/mspw/stitch"
)

var someMACs = []stitch.RemoteMAC{
	{Interface: "eth0", MAC: [6]byte{2, 0, 0, 0, 0, 1}},
	{Interface: "fifteen-letters", TPID: 0x88A8, VLAN: 4094, MAC: [6]byte{2, 0, 0, 0, 0, 2}},
}

func TestAListOfMACsIsReadBack(t *testing.T) {
	list := encodeMACs(someMACs)
	if got, err := decodeMACs(list); err != nil || !slices.Equal(got, someMACs) {
		t.Errorf("got %v, %v", got, err)
	}
	if got, err := decodeMACs(list[:len(list)-1]); err == nil {
		t.Errorf("a cut list gave %v", got)
	}
}

func FuzzDecodeMACs(f *testing.F) {
	f.Add(encodeMACs(someMACs))
	f.Fuzz(func(t *testing.T, list []byte) {
		if addresses, err := decodeMACs(list); err == nil && !bytes.Equal(encodeMACs(addresses), list) {
			t.Errorf("%x was read as %v", list, addresses)
		}
	})
}

func FuzzDecodeProfile(f *testing.F) {
	f.Add([]byte(`{"settings":{"labels":"16-99"},"machine":{"tunnels":1,"unreached_peers":["198.51.100.1"],"failed_ports":["b","a"]}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		p := decodeProfile(data)
		if p.Settings != nil && report.Differences(p.Settings, []report.Member{{Settings: p.Settings}}) != nil {
			t.Errorf("%+v differs from itself", p.Settings)
		}
		if p.Machine == nil {
			return
		}
		if named := fitnessReport(p.Machine); len(named.FailedPorts) > maxNamed {
			t.Errorf("it names %v", named.FailedPorts)
		}
		fitness.Choose(nil, p.Machine, map[string]*fitness.Machine{"other": p.Machine})
	})
}

func FuzzParseARP(f *testing.F) {
	f.Add(slices.Concat(arpHeader, []byte{0, 2, 2, 0, 0, 0, 0, 1, 192, 0, 2, 1}, make([]byte, 10)))
	f.Fuzz(func(t *testing.T, packet []byte) {
		mac, address, ok := parseARP(packet)
		if ok && (!bytes.Contains(packet, append(mac, address.AsSlice()...)) || address == netip.Addr{}) {
			t.Errorf("%x was read as %v at %v", packet, address, mac)
		}
	})
}
