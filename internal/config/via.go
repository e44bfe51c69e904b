package config

import (
	"net/netip"
	"strings"
	"unicode"
)

// maxInterfaceName is Linux's limit.
const maxInterfaceName = 15

// via checks a tunnel's next hop. The zone of an IPv6 address is the name of an interface.
func (c *checker) via(via netip.Addr) {
	switch {
	case !via.IsValid():
	case strings.ContainsFunc(via.Zone(), unicode.IsControl):
		c.fail("via", "%q has a control character", via)
	case via.IsUnspecified(), via.IsMulticast():
		c.fail("via", "%s is not a unicast address", via)
	case via.Is4In6():
		c.fail("via", "%s is an IPv4 address in IPv6's form: write %s", via, via.Unmap())
	case via.Is6() && via.IsLinkLocalUnicast() && via.Zone() == "":
		c.fail("via", "%s is link-local, so it needs its interface, as in %[1]s%%eth0", via)
	case len(via.Zone()) > maxInterfaceName:
		c.fail("via", "%s names no interface: a name has %d bytes at most", via, maxInterfaceName)
	}
}

func isIPv6(value any) bool {
	address, _ := value.(netip.Addr)
	return address.Is6()
}
