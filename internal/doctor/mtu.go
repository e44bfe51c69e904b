package doctor

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func (m *machine) coreInterfaces() []string {
	names := slices.Clone(m.CoreInterfaces)
	for _, peer := range m.peers {
		if peer.Tunnel.Interface != "" {
			names = append(names, peer.Tunnel.Interface)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// packetSize returns the MTU that a tunnel's link needs for a full frame from that end.
func packetSize(from report.End, tunnel report.Tunnel) int {
	encapsulation := pw.Encapsulation{Type: from.Type, ControlWord: from.ControlWord, FlowLabel: strings.Contains(from.FlowLabel, "transmit")}
	return pw.MPLSTunnel.Overhead(len(tunnel.Labels)) + encapsulation.Overhead() + int(from.MTU)
}

// largestPacket is the largest packet that an interface has to send.
type largestPacket struct {
	size   int
	mtu    int    // the interface's
	sender string // the pseudowire or switch
}

func (m *machine) mtu() (fs findings) {
	tunnels := map[pw.RouterID]report.Tunnel{}
	for _, peer := range m.peers {
		tunnels[peer.Address] = peer.Tunnel
	}
	largest := map[string]largestPacket{}
	consider := func(from report.End, to pw.RouterID, sender string) {
		t := tunnels[to]
		size := packetSize(from, t)
		if from.MTU != 0 && t.MTU != 0 && size > largest[t.Interface].size {
			largest[t.Interface] = largestPacket{size: size, mtu: t.MTU, sender: sender}
		}
	}
	for i := range m.pseudowires {
		w := &m.pseudowires[i]
		for _, path := range w.Paths {
			consider(w.Local, path.Peer, "pseudowire "+w.Name)
		}
	}
	for _, x := range m.switches {
		for _, s := range x.Segments {
			consider(s.Local, s.Peer, "switch "+x.Name) // what we advertise to one side is what the other side sends
		}
	}
	if len(largest) == 0 {
		return findings{found(Skipped, "no pseudowire is known to use a tunnel")}
	}
	names := slices.Sorted(maps.Keys(largest))
	for _, name := range names {
		if d := largest[name]; d.size > d.mtu {
			fs = append(fs, found(Failed, "%s has MTU %d, but a full frame of %s needs %d", name, d.mtu, d.sender, d.size).
				withRemedy("ip link set %s mtu %d, and the same at the link's other end; add 4 for each VLAN tag of the customer's", name, d.size))
		}
	}
	spare := func(name string) int { return largest[name].mtu - largest[name].size }
	tightest := slices.MinFunc(names, func(a, b string) int { return cmp.Compare(spare(a), spare(b)) })
	return fs.orElse(found(OK, "full frames fit every tunnel, with %d bytes to spare on %s", spare(tightest), tightest))
}
