// Package e2e tests mspw as its users run it: real daemons, the real command
// line and real frames, in network namespaces. See docs/testing.md.
package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
)

var (
	binary    = os.Getenv("MSPW_E2E_BINARY")
	emulated  = os.Getenv("MSPW_VM") != ""
	dataplane = "ebpf" // "kernel" with the build tag mpls
)

func TestMain(m *testing.M) {
	if err := runTests(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runTests(m *testing.M) error {
	// Daemons and namespaces end with this process, but on Ctrl-C we must remove the files ourselves.
	dir, err := os.MkdirTemp("", "mspw-e2e-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	interrupted := make(chan os.Signal, 1)
	signal.Notify(interrupted, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-interrupted
		os.RemoveAll(dir)
		os.Exit(1)
	}()
	if err := os.Chmod(dir, 0o711); err != nil { // some tests give up root
		return err
	}
	if err := os.Setenv("TMPDIR", dir); err != nil {
		return err
	}

	// A copy, for the same reason.
	source := binary
	binary = filepath.Join(dir, "mspw")
	build := exec.Command("go", "build", "-o", binary, "../cmd/mspw")
	if source != "" {
		build = exec.Command("cp", source, binary)
	}
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", build, err, out)
	}
	m.Run()
	return nil
}

// newLab returns an empty lab, and lets the test run beside the others.
func newLab(t *testing.T) *lab.Lab {
	t.Helper()
	nstest.NeedRoot(t)
	t.Parallel()
	options := lab.Options{Binary: binary, Dataplane: dataplane}
	if emulated {
		options.StreamInterval = 10 * time.Millisecond
	}
	return lab.New(t, options)
}
