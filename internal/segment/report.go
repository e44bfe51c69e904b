package segment

import (
	"strings"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// LocalReport describes what we advertise for the frames that we receive.
func (s *Segment) LocalReport() report.End {
	return describeEnd(s.peer.table.RouterID, s.rx(), s.LocalStatus())
}

// RemoteReport describes what the PE with the given address advertises for the frames that we send.
func (s *Segment) RemoteReport(address pw.RouterID) report.End {
	return describeEnd(address, s.tx(), s.RemoteStatus())
}

func describeEnd(address pw.RouterID, m *pw.Mapping, status pw.Status) report.End {
	if m.Label == 0 {
		return report.End{Address: address}
	}
	return report.End{
		Address:     address,
		Label:       m.Label,
		Type:        m.FrameType(),
		ControlWord: m.FEC.ControlWord,
		Group:       m.FEC.Group,
		Status:      status.String(),
		StatusBits:  status,
		StatusTLV:   m.HasStatus,
		MTU:         m.Params.Uint16(pw.ParamMTU),
		Description: m.Params.Get(pw.ParamDescription),
		FlowLabel:   bitNames(m.Params.Uint16(pw.ParamFlowLabel), flowNames),
		VCCV:        bitNames(m.Params.Uint16(pw.ParamVCCV), vccvNames),
	}
}

type bitName struct {
	bit  uint16
	name string
}

var (
	flowNames = []bitName{{pw.FlowTransmit, "transmit"}, {pw.FlowReceive, "receive"}}
	vccvNames = []bitName{
		{pw.CCControlWord, "control-word"}, {pw.CCRouterAlert, "router-alert"}, {pw.CCTTLExpiry, "ttl-expiry"}, {pw.CVLSPPing, "lsp-ping"},
		{pw.CVICMPPing, "icmp-ping"}, {pw.CVBFDOverUDP, "bfd-udp"}, {pw.CVBFDRaw, "bfd-raw"},
	}
)

func bitNames(bits uint16, known []bitName) string {
	var names []string
	for _, k := range known {
		if bits&k.bit != 0 {
			names = append(names, k.name)
		}
	}
	return strings.Join(names, ",")
}
