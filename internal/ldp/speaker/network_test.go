package speaker

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
)

func newLab(t *testing.T) *lab.Lab {
	nstest.NeedRoot(t)
	t.Parallel()
	return lab.New(t, lab.Options{})
}

// listenOn starts a speaker whose every socket is in the host's namespace.
func listenOn(t *testing.T, h *lab.Host, id pw.RouterID, peers ...Peer) (s *Speaker) {
	t.Helper()
	must(t, h.Do(func() (err error) {
		s, err = Listen(Config{RouterID: id, Restart: pw.Restart{Capable: true, Reconnect: time.Minute}})
		return err
	}))
	t.Cleanup(s.Close)
	s.dial = func(d *net.Dialer, ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = h.Do(func() error {
			conn, err = d.DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}
	s.SetPeers(peers)
	return s
}

// eachRole runs a test with our speaker in each TCP role, with and without a password.
func eachRole(t *testing.T, test func(t *testing.T, ours, theirs pw.RouterID, password string)) {
	t.Parallel()
	for _, password := range []string{"", "secret"} {
		t.Run(fmt.Sprintf("passive,md5=%t", password != ""), func(t *testing.T) { test(t, lab.ID(1), lab.ID(2), password) })
		t.Run(fmt.Sprintf("active,md5=%t", password != ""), func(t *testing.T) { test(t, lab.ID(2), lab.ID(1), password) })
	}
}

func TestTakeover(t *testing.T) {
	eachRole(t, func(t *testing.T, ours, theirs pw.RouterID, password string) {
		l := newLab(t)
		a, old, successor := l.Router("a", ours), l.Router("old", theirs), l.Router("new", theirs)
		link := l.Connect(a, old)
		s := listenOn(t, a, ours, Peer{Address: theirs, Password: password})
		listenOn(t, old, theirs, Peer{Address: ours, Password: password})
		session := next(t, s, Up).Session

		// The old leader goes silent, and TCP backs off until it would not notice a reset for a long while.
		link.Silence()
		session.Send(new(ldptest.Mapping(1, 16)))
		session.Flush()
		time.Sleep(2 * time.Second)

		l.Connect(a, successor)
		start := time.Now()
		next(t, listenOn(t, successor, theirs, Peer{Address: ours, Password: password}), Up)
		if e := next(t, s, Down); e.Shutdown || strings.Contains(e.Reason, "KeepAlive") {
			t.Errorf("the old session ended with %q", e.Reason)
		}
		next(t, s, Up)
		t.Logf("up after %s", time.Since(start))
	})
}

func TestAddressComesLater(t *testing.T) {
	l := newLab(t)
	a, b := l.Router("a", lab.ID(1)), l.Router("b", lab.ID(2))
	l.Connect(a, b)
	b.Output("ip", "address", "del", b.ID.String()+"/32", "dev", "lo")
	listenOn(t, a, a.ID, Peer{Address: b.ID})
	s := listenOn(t, b, b.ID, Peer{Address: a.ID})
	awaitError(t, s, a.ID, "cannot send Hellos")
	b.Output("ip", "address", "add", b.ID.String()+"/32", "dev", "lo")
	b.RouteTo(a.ID, a)
	next(t, s, Up)
}
