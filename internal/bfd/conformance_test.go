package bfd

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/sockopt"
)

// RFC 5881 §6 would have any source accepted on a point-to-point link.
func TestAnotherSourceOnTheLinkIsIgnored(t *testing.T) {
	l, a, b, link := newPair(t)
	s := serve(t, a, b)
	send := func(from netip.Addr, p packet) {
		l.Must(b.Do(func() error {
			conn, err := net.DialUDP("udp4", &net.UDPAddr{IP: from.AsSlice()}, &net.UDPAddr{IP: a.ID.Addr().AsSlice(), Port: singleHopPort})
			if err != nil {
				return err
			}
			defer conn.Close()
			l.Must(sockopt.Control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TTL, 255) }))
			_, err = conn.Write(p.appendTo(nil))
			return err
		}))
	}
	hasHeardPeer := func() error {
		if state := s.States()[b.ID]; state.Name != "init" {
			return fmt.Errorf("the session is at %+v", state)
		}
		return nil
	}
	l.Wait("the peer to be heard", func() error {
		send(b.ID.Addr(), downPacket) // The first packet may be lost.
		return hasHeardPeer()
	})

	shutDown := downPacket
	shutDown.state = adminDown
	send(link.Address(b), shutDown)
	time.Sleep(200 * time.Millisecond)
	l.Must(hasHeardPeer())
}
