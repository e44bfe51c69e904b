package speaker

import (
	"net"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/ldp"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

const testTimeout = 30 * time.Second

var everything = pw.Capabilities{MultiSegment: true, Echo: true, PathSummary: true, TypedWildcard: true, EndOfLIB: true}

// world is three loopback addresses, in rising order, and a port that no other test has.
type world struct {
	testing.TB
	port              uint16
	low, middle, high pw.RouterID
}

func newWorld(t testing.TB) *world {
	if t, ok := t.(*testing.T); ok {
		t.Parallel()
	}
	// Holding a port on 127.0.0.1 reserves the addresses that are named after it.
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	base := pw.RouterID(127<<24 | l.Addr().(*net.TCPAddr).Port<<8)
	return &world{TB: t, port: 10646, low: base + 1, middle: base + 2, high: base + 3}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (w *world) speaker(id pw.RouterID, peers ...pw.RouterID) *Speaker {
	w.Helper()
	s, err := Listen(Config{RouterID: id, Port: w.port})
	must(w, err)
	w.Cleanup(s.Close)
	var list []Peer
	for _, p := range peers {
		list = append(list, Peer{Address: p})
	}
	s.SetPeers(list)
	return s
}

func (w *world) script(c ldptest.Config) *ldptest.Peer {
	w.Helper()
	c.Port = w.port
	p, err := ldptest.Listen(c)
	must(w, err)
	w.Cleanup(p.Close)
	return p
}

// open returns a speaker in the middle, and its session with a scripted peer above it.
func (w *world) open(c ldptest.Config) (*Speaker, *Session, *ldptest.Conn) {
	w.Helper()
	s := w.speaker(w.middle, w.low, w.high)
	c.RouterID, c.Remote = w.high, w.middle
	conn, err := w.script(c).Open()
	must(w, err)
	return s, next(w, s, Up).Session, conn
}

// next returns the next event, which must be of the given kind. It passes over Addresses events, unless it wants one.
func next(t testing.TB, s *Speaker, kind EventKind) Event {
	t.Helper()
	select {
	case e := <-s.Events():
		if e.Kind == Addresses && kind != Addresses {
			return next(t, s, kind)
		}
		if e.Kind != kind {
			t.Fatalf("got the event %s %q %v, want %s", e.Kind, e.Reason, e.Messages, kind)
		}
		return e
	case <-time.After(testTimeout):
		t.Fatalf("no %s event", kind)
		panic("unreachable")
	}
}

func receive(t testing.TB, s *Speaker, n int) (messages []pw.Message) {
	t.Helper()
	for len(messages) < n {
		e := next(t, s, Messages)
		messages = append(messages, e.Messages...)
		e.Done()
	}
	return messages
}

func await(t testing.TB, s *Speaker, peer pw.RouterID, ok func(report.Session) bool) report.Session {
	t.Helper()
	for deadline := time.Now().Add(testTimeout); ; time.Sleep(5 * time.Millisecond) {
		info := s.Info(peer)
		if ok(info) {
			return info
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up with the session at %+v", info)
		}
	}
}

func awaitError(t testing.TB, s *Speaker, peer pw.RouterID, part string) report.Session {
	t.Helper()
	return await(t, s, peer, func(info report.Session) bool { return strings.Contains(info.LastError, part) })
}

func expectStatus(t testing.TB, c *ldptest.Conn, code pw.Code, fatal bool) ldp.Status {
	t.Helper()
	m, err := c.Expect(ldp.TypeNotification)
	must(t, err)
	if m.Status.Code != code || m.Status.Fatal != fatal {
		t.Fatalf("got %q, fatal %t; want %q, fatal %t", m.Status.Code, m.Status.Fatal, code, fatal)
	}
	return m.Status
}

func expectDown(t testing.TB, s *Speaker, part string, shutdown bool) {
	t.Helper()
	if e := next(t, s, Down); !strings.Contains(e.Reason, part) || e.Shutdown != shutdown {
		t.Fatalf("down for %q, shutdown %t; want %q, shutdown %t", e.Reason, e.Shutdown, part, shutdown)
	}
}

func numbered(i int, m *pw.Message) {
	*m = ldptest.Mapping(pw.ID(i+1), pw.MinLabel+pw.Label(i%1000000))
}
