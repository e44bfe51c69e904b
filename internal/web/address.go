package web

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"

	"golang.org/x/net/netutil"
)

// maxConnections keeps clients, who need no credentials, from using up the daemon's descriptors.
const maxConnections = 256

// Address is where to serve: IP:PORT, localhost:PORT, or :PORT for every address. If it is empty, nothing is served.
type Address string

// UnmarshalText reads an address. It accepts no host name but localhost, so that the daemon's start never waits for DNS.
func (a *Address) UnmarshalText(text []byte) error {
	if len(text) > 0 {
		host, port, _ := net.SplitHostPort(string(text))
		number, portErr := strconv.ParseUint(port, 10, 16)
		_, hostErr := netip.ParseAddr(host)
		validPort := portErr == nil && number != 0
		validHost := hostErr == nil || host == "" || host == "localhost"
		if !validPort || !validHost {
			return fmt.Errorf("%q is not an address and port, such as 127.0.0.1:9646, or :9646 for every address", text)
		}
	}
	*a = Address(text)
	return nil
}

// Listen opens the address.
func (a Address) Listen() (net.Listener, error) {
	listener, err := net.Listen("tcp", string(a))
	if err != nil {
		return nil, fmt.Errorf("--http: %w", err)
	}
	return netutil.LimitListener(listener, maxConnections), nil
}
