package speaker

import (
	"context"
	"net"
	"net/netip"

	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// endpoint is LDP's two sockets on one of our addresses: the router ID, or the local address of some peers.
type endpoint struct {
	address pw.RouterID
	udp     *net.UDPConn
	tcp     *net.TCPListener
	users   int // counts the peers, and for the router ID the Speaker too; guarded by the Speaker's lock
}

// acquireEndpoint returns the endpoint on an address, and opens it if need be. The host need not have that address yet.
func (s *Speaker) acquireEndpoint(address pw.RouterID) (*endpoint, error) {
	if e := s.endpoints[address]; e != nil {
		e.users++
		return e, nil
	}
	local := netip.AddrPortFrom(address.Addr(), s.config.Port).String()
	// We bind TCP first. If another speaker is running, that fails, whereas the UDP bind would succeed and take its Hellos.
	tcp, err := sockopt.Listener().Listen(context.Background(), "tcp4", local)
	if err != nil {
		return nil, err
	}
	udp, err := sockopt.Listener().ListenPacket(context.Background(), "udp4", local)
	if err != nil {
		_ = tcp.Close()
		return nil, err
	}
	e := &endpoint{address: address, udp: udp.(*net.UDPConn), tcp: tcp.(*net.TCPListener), users: 1}
	s.endpoints[address] = e
	s.running.Go(func() { s.readHellos(e.udp) })
	s.running.Go(func() { s.acceptConnections(e.tcp) })
	return e, nil
}

func (s *Speaker) releaseEndpoint(e *endpoint) {
	e.users--
	if e.users == 0 {
		e.close()
		delete(s.endpoints, e.address)
	}
}

func (e *endpoint) close() {
	_ = e.tcp.Close()
	_ = e.udp.Close()
}
