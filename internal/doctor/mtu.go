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

const word = 4 // a label, a VLAN tag or a control word

// packetSize returns the length, with the pseudowire's label, of a full frame from that end.
func packetSize(e report.End) int {
	const ethernetHeader = 14
	size := int(e.MTU) + word
	switch e.Type {
	case pw.Ethernet:
		size += ethernetHeader
	case pw.EthernetTagged:
		size += ethernetHeader + word
	}
	if e.ControlWord {
		size += word
	}
	if strings.Contains(e.FlowLabel, "transmit") {
		size += word
	}
	return size
}

// demand is the largest packet that an interface has to send.
type demand struct {
	size, mtu int
	of        string
}

func (m *machine) mtu() (fs findings) {
	tunnels := map[pw.RouterID]report.Tunnel{}
	for _, peer := range m.peers {
		tunnels[peer.Address] = peer.Tunnel
	}
	largest := map[string]demand{}
	send := func(from report.End, to pw.RouterID, of string) {
		t := tunnels[to]
		if size := packetSize(from) + word*len(t.Labels); from.MTU != 0 && t.MTU != 0 && size > largest[t.Interface].size {
			largest[t.Interface] = demand{size, t.MTU, of}
		}
	}
	for i := range m.pseudowires {
		w := &m.pseudowires[i]
		for _, path := range w.Paths {
			send(w.Local, path.Peer, "pseudowire "+w.Name)
		}
	}
	for _, x := range m.switches {
		for _, s := range x.Segments {
			send(s.Local, s.Peer, "switch "+x.Name) // what we advertise to one side is what the other side sends
		}
	}
	if len(largest) == 0 {
		return findings{found(Skipped, "no pseudowire is known to use a tunnel")}
	}
	names := slices.Sorted(maps.Keys(largest))
	for _, name := range names {
		if d := largest[name]; d.size > d.mtu {
			fs = append(fs, found(Failed, "%s has MTU %d, but a full frame of %s needs %d", name, d.mtu, d.of, d.size).
				mend("ip link set %s mtu %d, and the same at the link's other end; add 4 for each VLAN tag of the customer's", name, d.size))
		}
	}
	spare := func(name string) int { return largest[name].mtu - largest[name].size }
	tightest := slices.MinFunc(names, func(a, b string) int { return cmp.Compare(spare(a), spare(b)) })
	return fs.or(found(OK, "full frames fit every tunnel, with %d bytes to spare on %s", spare(tightest), tightest))
}
