// Package nstest gives tests network namespaces, and skips those that the machine cannot run.
package nstest

import (
	"net/netip"
	"os"
	"os/exec"
	"testing"

	"github.com/mspw/mspw/internal/lab/ns"
)

// Missing skips a test that lacks something. In CI it fails the test, because CI must run everything.
func Missing(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") != "" {
		tb.Fatalf("needs %s, and CI skips nothing", what)
	}
	tb.Skipf("needs %s", what)
}

// NeedRoot skips the test unless it runs as root.
func NeedRoot(tb testing.TB) {
	tb.Helper()
	if os.Geteuid() != 0 {
		Missing(tb, "root, to make network namespaces: run sudo e2e/run")
	}
}

// NeedTool returns a program's path, or skips the test.
func NeedTool(tb testing.TB, name string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(tb, name+": run e2e/install")
	}
	return path
}

// NeedMPLS skips the test unless the kernel has AF_MPLS. Such a test belongs in
// a file with the build tag "mpls", which e2e/run sets for QEMU alone.
func NeedMPLS(tb testing.TB) {
	tb.Helper()
	if !ns.HasMPLS() {
		Missing(tb, "a kernel with AF_MPLS: run it under e2e/vm")
	}
}

// New returns a namespace that lasts as long as the test, with the given addresses on lo.
func New(tb testing.TB, loopbacks ...string) *ns.Namespace {
	tb.Helper()
	NeedRoot(tb)
	n, err := ns.New()
	must(tb, err)
	tb.Cleanup(n.Close)
	for _, addr := range loopbacks {
		must(tb, n.AddAddress("lo", netip.MustParsePrefix(addr+"/32")))
	}
	return n
}

// End is one end of a veth pair.
type End struct {
	In      *ns.Namespace
	Name    string
	Address string // such as "192.0.2.1/30"; may be empty
}

// Veth joins two namespaces.
func Veth(tb testing.TB, a, b End, mtu int) {
	tb.Helper()
	must(tb, ns.Veth(a.In, a.Name, b.In, b.Name, mtu))
	for _, end := range []End{a, b} {
		if end.Address != "" {
			must(tb, end.In.AddAddress(end.Name, netip.MustParsePrefix(end.Address)))
		}
	}
}

// Do calls f inside n, on the test's own goroutine, and fails the test if f does.
func Do(tb testing.TB, n *ns.Namespace, f func() error) {
	tb.Helper()
	must(tb, n.Do(f))
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
