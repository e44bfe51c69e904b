package node

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

func addresses(text string) (list []netip.Addr) {
	for _, word := range strings.Fields(text) {
		list = append(list, netip.MustParseAddr(word))
	}
	return list
}

func assign(name, prefix string) stitch.Assigned {
	p := netip.MustParsePrefix(prefix)
	return stitch.Assigned{Interface: name, Address: p.Addr(), Subnet: p.Masked()}
}

func exampleMachine() *ownAddresses {
	return newOwnAddresses([]stitch.Assigned{
		assign("lo", "127.0.0.1/8"),
		assign("core", "192.0.2.1/30"),
		assign("core", "192.0.2.65/28"),
		assign("parallel", "192.0.2.5/30"),
		assign("lan", "192.0.2.33/28"),
		assign("unnumbered", "198.51.100.101/32"),
		assign("containers", "192.0.2.129/28"),
		assign("management", "203.0.113.10/24"),
	}, addresses("203.0.113.1"))
}

func TestAddressesToAnnounce(t *testing.T) {
	own := exampleMachine()
	exit := func(name, nextHop, fault string) pw.TunnelState {
		return pw.TunnelState{Fault: fault, Exits: []pw.Exit{{Interface: name, NextHop: netip.MustParseAddr(nextHop)}}}
	}
	for name, c := range map[string]struct {
		got  []netip.Addr
		want string
	}{
		"the next hop's subnet":           {own.onExits(exit("core", "192.0.2.2", "no label"), false), "192.0.2.1"},
		"an unnumbered link":              {own.onExits(exit("unnumbered", "fe80::1", ""), false), "198.51.100.101"},
		"a lost route":                    {own.onExits(exit("management", "203.0.113.1", "no label"), false), ""},
		"a session by the default route":  {own.onExits(exit("management", "203.0.113.1", "no label"), true), "203.0.113.10"},
		"a tunnel by the default route":   {own.onExits(exit("management", "203.0.113.1", ""), false), "203.0.113.10"},
		"links that the peer announces":   {own.sharedWith(addresses("192.0.2.6 192.0.2.34 198.51.100.2")), "192.0.2.5 192.0.2.33"},
		"the rest of a first-release PE":  {own.sharedWith(addresses("127.0.0.1 127.0.0.2 192.0.2.129 203.0.113.11")), ""},
		"the loopback as core interface":  {own.onInterfaces("lo"), ""},
		"a target's gateway":              {own.facing(netip.MustParseAddr("192.0.2.6")), "192.0.2.5"},
		"a target's gateway on some LAN":  {own.facing(netip.MustParseAddr("192.0.2.34")), ""},
		"a target's gateway that is gone": {gatewaySet{netip.MustParseAddr("192.0.2.10"): true}.addresses(own), ""},
	} {
		if got, want := fmt.Sprint(c.got), fmt.Sprint(addresses(c.want)); got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}

func TestSingleHopSource(t *testing.T) {
	id := func(text string) pw.RouterID { return pw.RouterIDFrom(netip.MustParseAddr(text)) }
	for _, c := range [][3]string{
		{"192.0.2.66", "198.51.100.1", "192.0.2.65"},
		{"192.0.2.34", "192.0.2.40", "192.0.2.40"},
		{"198.51.100.2", "198.51.100.1", "198.51.100.1"},
	} {
		if got := exampleMachine().singleHopSource(id(c[0]), id(c[1])); got != id(c[2]) {
			t.Errorf("towards %s with the transport address %s: got %s, want %s", c[0], c[1], got, c[2])
		}
	}
}

func TestWhichLocalAddressesFloat(t *testing.T) {
	f := &floatingAddress{link: "lan", address: netip.MustParseAddr("198.51.100.1"), locals: &floatingLocals{}}
	f.setLocals(addresses("198.51.100.1 192.0.2.33 192.0.2.34 192.0.2.40 192.0.2.41"))
	own := []stitch.Assigned{assign("lan", "192.0.2.33/28"), assign("lan", "192.0.2.41/32")}
	for _, assigned := range [][]stitch.Assigned{own, append(own, assign("lan", "192.0.2.40/32"))} {
		f.setTaken(addresses("192.0.2.34"), assigned)
		if got := fmt.Sprint(f.locals.wanted); got != "[192.0.2.40]" {
			t.Errorf("with %v, %s float", assigned, got)
		}
	}
}
