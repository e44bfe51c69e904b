package e2e

import (
	"fmt"
	"net"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/lab/ovs"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

// openVSwitchAt joins a host with Open vSwitch to a running PE, with a static pseudowire for a new customer.
// The PE receives that pseudowire with the label local, and sends it with the label remote.
func openVSwitchAt(t *testing.T, pe *lab.PE, id pw.RouterID, local, remote pw.Label) *lab.Customer {
	t.Helper()
	l := pe.Lab()
	host := l.Router(fmt.Sprint("ovs", uint8(id)), id)
	l.Connect(pe, host)
	customer := l.Customer("ce-"+host.Name, host)
	ovs.Start(host).AddPseudowire(customer, pe.Host, remote, local)
	pe.Run("peer add", id, "--ldp off --tunnel-labels", pw.ImplicitNull)
	return customer
}

// carriesEveryFrame sends frames each way that a pseudowire without a control word might mistake or alter, and then TCP.
func carriesEveryFrame(t *testing.T, a, b *lab.Customer) {
	t.Helper()
	a.Lab().Wait("the first ping", func() error { return a.Ping(b) })
	for _, ends := range [][2]*lab.Customer{{a, b}, {b, a}} {
		from, to := ends[0], ends[1]
		crosses(t, from, to, lab.NewFrame(46))
		crosses(t, from, to, lab.NewFrame(1500))
		crosses(t, from, to, lab.NewFrame(1500, 7), 7)
		crosses(t, from, to, lab.NewFrame(100, 7, 8), 7, 8)
		for _, first := range []byte{0x46, 0x62, 0x10} { // like IPv4, IPv6 and an ACH
			frame := lab.NewFrame(100)
			frame.Destination = net.HardwareAddr{first, 0, 0, 0, 0, 1}
			crosses(t, from, to, frame)
		}
		_, err := from.Transfer(to, 1<<20)
		from.Lab().Must(err)
	}
}

func TestOpenVSwitchToOurUPE(t *testing.T) {
	l := newLab(t)
	nstest.NeedTool(t, ovs.Daemon)
	u := l.PE("u", lab.ID(1), lab.West)
	ours := l.Customer("ce", u)
	u.Start()
	theirs := openVSwitchAt(t, u, lab.ID(2), 100, 200)
	u.Run("pw add acme --interface ce --signaling static --control-word off --local-label 100 --remote-label 200 --remote", lab.ID(2))
	u.WaitUp("acme")
	carriesEveryFrame(t, ours, theirs)

	// The customer's own tags cross under a service tag, which Open vSwitch never sees.
	u.Run("pw set acme --vlan 10")
	u.WaitUp("acme")
	crosses(t, ours, theirs, lab.NewFrame(100, 10, 7), 7)
	crosses(t, theirs, ours, lab.NewFrame(100, 7), 10, 7)
}

func TestOpenVSwitchThroughOurSPE(t *testing.T) {
	l := newLab(t)
	nstest.NeedTool(t, ovs.Daemon)
	s := l.PE("s", lab.ID(2), lab.West)
	s.Start()
	west := openVSwitchAt(t, s, lab.ID(1), 101, 201)
	east := openVSwitchAt(t, s, lab.ID(3), 103, 203)
	s.Run("switch add x --control-word off",
		fmt.Sprint(lab.ID(1), "/local-label=101/remote-label=201"), fmt.Sprint(lab.ID(3), "/local-label=103/remote-label=203"))
	waitSwitch(s, "x", report.Up, "")
	carriesEveryFrame(t, west, east)

	hitless(t, &lab.Network{Lab: l, CE1: west, CE2: east}, "a restart of the S-PE", func() {
		s.Restart()
		waitSwitch(s, "x", report.Up, "")
	})
}
