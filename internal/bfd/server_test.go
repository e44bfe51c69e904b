package bfd

import (
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/frr"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/sockopt"
)

// Long enough for a loaded machine.
const relaxed = 300 * time.Millisecond

func newPair(t *testing.T) (l *lab.Lab, a, b *lab.Host, link *lab.Link) {
	nstest.NeedRoot(t)
	t.Parallel()
	l = lab.New(t, lab.Options{})
	a, b = l.Router("a", lab.ID(1)), l.Router("b", lab.ID(2))
	return l, a, b, l.Connect(a, b)
}

// serve starts a Server whose thread is in the host's namespace.
func serve(t *testing.T, h *lab.Host, peers ...*lab.Host) *Server {
	s, err := newServer(Config{RouterID: h.ID})
	if err != nil {
		t.Fatal(err)
	}
	go func() {
		if err := h.Do(func() error { s.run(); return nil }); err != nil {
			t.Error(err)
		}
	}()
	t.Cleanup(s.Close)
	var list []Peer
	for _, p := range peers {
		list = append(list, Peer{Address: p.ID, Interval: relaxed})
	}
	s.SetPeers(list)
	return s
}

// await looks at the state only when Changed is signalled, so a missing signal fails the test.
func await(t testing.TB, s *Server, peer pw.RouterID, ok func(State) bool) {
	t.Helper()
	for timeout := time.After(30 * time.Second); ; {
		if ok(s.States()[peer]) {
			return
		}
		select {
		case <-s.Changed():
		case <-timeout:
			t.Fatalf("gave up with the sessions at %+v", s.States())
		}
	}
}

func isUp(s State) bool      { return s.Up && !s.Failed }
func hasFailed(s State) bool { return s.Failed && !s.Up }

func says(part string) func(State) bool {
	return func(s State) bool { return !s.Up && !s.Failed && strings.Contains(s.Reason, part) }
}

func TestServers(t *testing.T) {
	l, a, b, link := newPair(t)
	c := l.Router("c", lab.ID(3))
	l.Connect(a, c)
	s := serve(t, a)
	if out := a.Output("ss", "-Huan"); out != "" {
		t.Errorf("bound without a peer: %s", out)
	}
	a.DeleteRouteTo(b.ID)
	s.SetPeers([]Peer{{Address: b.ID, Interval: relaxed}, {Address: c.ID, Interval: relaxed}})
	await(t, s, b.ID, says("unreachable"))
	a.RouteTo(b.ID, b)
	far, other := serve(t, b, a), serve(t, c, a)
	await(t, s, b.ID, isUp)
	await(t, s, c.ID, isUp)

	link.DropTo(b)
	await(t, s, b.ID, hasFailed)
	await(t, far, a.ID, hasFailed)
	link.Repair()
	await(t, s, b.ID, isUp)

	far.SetPeers(nil)
	await(t, s, b.ID, says("turned BFD off"))
	if states := far.States(); len(states) != 0 {
		t.Errorf("a removed peer is shown: %v", states)
	}
	far.SetPeers([]Peer{{Address: a.ID, Interval: relaxed}})
	await(t, s, b.ID, isUp)

	await(t, s, c.ID, isUp)
	other.Close()
	await(t, s, c.ID, hasFailed)
	s.SetPeers(nil)
	l.Wait("the ports to be free", func() error {
		if out := a.Output("ss", "-Huan"); out != "" {
			return errors.New(out)
		}
		return nil
	})
}

func TestSessionKeepsToItsInterface(t *testing.T) {
	l, a, b, first := newPair(t)
	second := l.LAN("second", a, b)
	a.Output("ip", "route", "replace", b.ID.String(),
		"nexthop", "via", first.Address(b).String(), "nexthop", "via", second.Address(b).String())
	s, far := serve(t, a), serve(t, b, a)
	use := func(link *lab.Link) {
		s.SetPeers([]Peer{{Address: b.ID, Interval: relaxed, Interface: link.Interface(a)}})
	}
	for _, links := range [][2]*lab.Link{{first, second}, {second, first}} {
		broken, other := links[0], links[1]
		use(broken)
		await(t, far, a.ID, isUp)
		broken.DropTo(b)
		await(t, far, a.ID, hasFailed)
		use(other)
		await(t, far, a.ID, isUp)
		broken.Repair()
	}
}

func TestStalledServerReadsBeforeItDeclaresAFailure(t *testing.T) {
	_, a, b, _ := newPair(t)
	s, far := serve(t, a, b), serve(t, b, a)
	await(t, s, b.ID, isUp)
	await(t, far, a.ID, isUp)
	func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		await(t, far, a.ID, hasFailed)
	}()
	await(t, far, a.ID, isUp)
	await(t, s, b.ID, func(state State) bool {
		if state.Failed {
			t.Errorf("%+v", state)
		}
		return state.Up
	})
}

func TestSingleHopNeedsTTL255(t *testing.T) {
	l, a, b, _ := newPair(t)
	s := serve(t, a, b)
	var conn *net.UDPConn
	l.Must(b.Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: b.ID.Addr().AsSlice(), Port: singleHopPort})
		return err
	}))
	defer conn.Close()
	l.Wait("an answer", func() error {
		for _, ttl := range []int{255, 254} { // the answer names the last one that was accepted
			l.Must(sockopt.Control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TTL, ttl) }))
			p := packet{state: down, flags: poll, multiplier: 3, myDiscriminator: uint32(ttl), minTx: time.Second, minRx: time.Second}
			_, err := conn.WriteToUDP(p.appendTo(nil), &net.UDPAddr{IP: a.ID.Addr().AsSlice(), Port: singleHopPort})
			l.Must(err)
		}
		l.Must(conn.SetReadDeadline(time.Now().Add(relaxed)))
		_, err := conn.Read(make([]byte, 64))
		return err
	})
	await(t, s, b.ID, func(state State) bool { return state.Name == "init" })
	l.Must(conn.SetReadDeadline(time.Now().Add(30 * time.Second)))
	buf := make([]byte, 64)
	n, from, err := conn.ReadFromUDP(buf)
	l.Must(err)
	if p, err := parse(buf[:n]); err != nil || p.yourDiscriminator == 254 || from.Port < firstSourcePort {
		t.Errorf("%+v from %s, %v", p, from, err)
	}
}

func startBFDD(t *testing.T, l *lab.Lab, h *lab.Host, peer string) (bfdd *frr.Router, wait func(status string)) {
	nstest.NeedTool(t, frr.Dir+"/bfdd")
	bfdd = frr.Start(h, frr.Config{BFD: "bfd\n peer " + peer + "\n"})
	return bfdd, func(status string) {
		t.Helper()
		l.Wait("bfdd", func() error {
			if out := bfdd.Vtysh("show bfd peers"); !strings.Contains(out, status) {
				return errors.New(out)
			}
			return nil
		})
	}
}

func TestFRR(t *testing.T) {
	for name, mode := range map[string]string{"multihop": "multihop", "single hop": ""} {
		t.Run(name, func(t *testing.T) {
			l, a, b, link := newPair(t)
			s := serve(t, a, b)
			peer := fmt.Sprintf("%s %s local-address %s", a.ID, mode, b.ID)
			bfdd, wait := startBFDD(t, l, b, peer)
			await(t, s, b.ID, isUp)
			wait("Status: up")
			s.SetPeers([]Peer{{Address: b.ID, Interval: 444 * time.Millisecond}})
			wait("Transmission interval: 444ms")

			link.Silence()
			await(t, s, b.ID, hasFailed)
			wait("Status: down")
			link.Repair()
			await(t, s, b.ID, isUp)

			bfdd.Vtysh("configure terminal", "bfd", "peer "+peer, "shutdown")
			await(t, s, b.ID, says("turned BFD off"))
		})
	}
}

func TestBesideFRR(t *testing.T) {
	for _, first := range []string{"bfdd", "mspw"} {
		t.Run(first+" first", func(t *testing.T) {
			l, a, b, link := newPair(t)
			serve(t, b, a)
			var s *Server
			if first == "mspw" {
				s = serve(t, a, b)
				await(t, s, b.ID, isUp)
			}
			c := l.Router("c", lab.ID(3))
			l.Connect(a, c)
			serve(t, c, a)
			_, wait := startBFDD(t, l, a, fmt.Sprintf("%s multihop local-address %s", c.ID, a.ID))
			wait("Status: up")
			if first == "bfdd" {
				s = serve(t, a, b)
			}
			await(t, s, b.ID, isUp)
			link.Silence()
			await(t, s, b.ID, hasFailed)
			wait("Status: up")
		})
	}
}
