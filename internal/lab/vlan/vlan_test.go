package vlan

import (
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

func TestTag(t *testing.T) {
	nstest.NeedRoot(t)
	l := lab.New(t, lab.Options{})
	hub := l.Host("hub")
	a, b := l.Customer("a", hub), l.Customer("b", hub)
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = "br0"
	l.Must(hub.Netlink.LinkAdd(bridge))
	l.Must(hub.SetUp(bridge.Name, true))
	for _, port := range []string{a.Name, b.Name} {
		l.Must(hub.Netlink.LinkSetMasterByIndex(&netlink.Veth{LinkAttrs: *hub.Interface(port)}, bridge.Index))
	}

	Tag(a, 9)
	got := lab.ParseFrame(a.Deliver(b, lab.NewFrame(100))).VLANs
	if !slices.Equal(got, []pw.VLAN{9}) {
		t.Errorf("a customer in VLAN 9 sent the tags %v", got)
	}
	Tag(b, 9)
	_, err := a.Transfer(b, 4<<20)
	l.Must(err)
}
