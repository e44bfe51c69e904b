package stitch

import (
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/lab/ns"
)

func TestAConfiguredIPv6AddressGivesTheHostTheUntaggedSide(t *testing.T) {
	r := newRig(t, EBPF)
	must(t, r.net.Sysctl("net/ipv6/conf/ce/disable_ipv6", "0"))
	learned := &netlink.Addr{IPNet: ns.IPNet(netip.MustParsePrefix("2001:db8:1::1/64")), ValidLft: 3600, PreferedLft: 3600}
	must(t, r.net.Netlink.AddrAdd(r.link("ce"), learned))
	r.host.update(&events{links: true})
	r.apply(pseudowire(vlan10, raw))
	must(t, differ(r.hostSends("ce", ipv6Frame), false))

	must(t, r.net.AddAddress("ce", netip.MustParsePrefix("2001:db8:2::1/64")))
	r.awaitSilence("ce", false)
	r.StandBy()
	r.wantUp("ce", true)
}
