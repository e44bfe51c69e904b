// Package lab builds networks of real daemons in network namespaces, for the
// end-to-end tests, the benchmarks and the demo. It needs only root.
//
// Any failure ends the test, so most methods return no error. Call them
// from the test's own goroutine.
//
// The demo links this package into the mspw program. Tools that only tests need
// therefore go in packages of their own, such as frr, tshark and baddisk.
package lab

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	"github.com/mspw/mspw/internal/lab/ns"
)

// T is what a lab needs of testing.TB. Run provides one outside tests.
type T interface {
	Helper()
	Context() context.Context
	Cleanup(func())
	Failed() bool
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
}

// Options is how a lab is built.
type Options struct {
	Binary    string // the mspw program; only PEs need it
	Dataplane string // default: auto
	// StreamInterval slows streams down for a machine that cannot keep up.
	StreamInterval time.Duration
	// BackToBack makes links between two hosts plain veth pairs, for measuring
	// forwarding speed. Such links cannot be given faults.
	BackToBack bool
}

// Lab is a network that is removed when its test ends. Labs do not see each other.
type Lab struct {
	// Dir holds the lab's sockets, data directories, logs and captures.
	Dir string

	t         T
	options   Options
	cables    *ns.Namespace // holds a bridge for each link, where faults are made
	pes       []*PE
	links     []*Link
	adjacent  [][2]*PE
	customers int
	streams   uint32
	nextNet   int // the first free address of 192.0.2.0/24
}

// Patience is the timeout of every wait. It is long because an emulated, busy machine is slow.
const Patience = 60 * time.Second

// New returns an empty lab.
func New(t T, options Options) *Lab {
	t.Helper()
	options.StreamInterval = cmp.Or(options.StreamInterval, StreamInterval)
	l := &Lab{t: t, options: options}
	var err error
	l.Dir, err = os.MkdirTemp("", "mspw-lab-")
	l.Must(err)
	t.Cleanup(func() {
		if err := os.RemoveAll(l.Dir); err != nil {
			t.Errorf("remove the lab: %v", err)
		}
	})
	l.Must(os.Chmod(l.Dir, 0o711)) // FRR's daemons do not run as root.
	l.cables = l.Host("cables").Namespace
	return l
}

// T returns the test that the lab belongs to.
func (l *Lab) T() T { return l.t }

// Must ends the test if err is not nil.
func (l *Lab) Must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatalf("%v", err)
	}
}

// Wait calls check until it returns nil. After Patience it fails the test with check's last error.
func (l *Lab) Wait(what string, check func() error) {
	l.t.Helper()
	start := time.Now()
	for {
		err := check()
		if err == nil {
			return
		}
		for _, pe := range l.pes {
			l.Must(pe.Process.crashed())
		}
		waited := time.Since(start)
		if waited > Patience {
			l.t.Fatalf("waited %v for %s: %v", Patience, what, err)
		}
		l.pause(min(5*time.Millisecond+waited/4, 250*time.Millisecond))
	}
}

func (l *Lab) pause(d time.Duration) {
	l.t.Helper()
	select {
	case <-time.After(d):
	case <-l.t.Context().Done():
		l.Must(context.Cause(l.t.Context()))
	}
}

// File writes a file that only root can read, and returns its path.
func (l *Lab) File(name, content string) string {
	l.t.Helper()
	path := filepath.Join(l.Dir, name)
	l.Must(os.WriteFile(path, []byte(content), 0o600))
	return path
}

// subnet returns an unused prefix with room for the given number of hosts.
func (l *Lab) subnet(hosts int) netip.Prefix {
	l.t.Helper()
	size, bits := 4, 30
	for size-2 < hosts {
		size *= 2
		bits--
	}
	base := (l.nextNet + size - 1) / size * size
	l.nextNet = base + size
	if l.nextNet > 256 {
		l.t.Fatalf("the lab's links do not fit in 192.0.2.0/24")
	}
	return netip.MustParsePrefix(fmt.Sprintf("192.0.2.%d/%d", base, bits))
}
