package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/api/apitest"
)

func TestEvents(t *testing.T) {
	socket := apitest.Serve(t, api.Handler(&apitest.Backend{State: busy()}))
	for flag, want := range map[string]string{
		"--json=false": `  pseudowire acme down: far\x1b[2J\u009b\u202e\nend` + "\n",
		"--json":       `{"time":"2026-03-01T12:00:00Z","kind":"pseudowire","name":"acme","state":"down","reason":"far\u001b[2J\u009b\u202e\nend"}` + "\n",
	} {
		ctx, interrupt := context.WithCancel(t.Context())
		out, in := io.Pipe()
		status := make(chan int)
		go func() {
			code := execute(ctx, []string{"events", flag, "--socket", socket}, nil, in, in)
			_ = in.Close()
			status <- code
		}()
		first, _ := bufio.NewReader(out).ReadString('\n')
		interrupt()
		_, _ = io.Copy(io.Discard, out)
		if code := <-status; code != 0 || !strings.HasSuffix(first, want) {
			t.Errorf("%s: status %d after %q; want 0 after %q", flag, code, first, want)
		}
	}
}

func TestProgressOnATerminal(t *testing.T) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer screen.Close()
	n, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	if err != nil || unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0) != nil {
		t.Fatal("cannot open a terminal", err)
	}
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Fatal(err)
	}
	// The daemon answers only once the wait has been shown.
	seen := make(chan struct{})
	socket := apitest.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		<-seen
		api.Handler(&apitest.Backend{}).ServeHTTP(w, r)
	}))
	go func() {
		defer terminal.Close()
		execute(t.Context(), []string{"apply", "-f", "-", "--socket", socket}, strings.NewReader("peers: [{address: 198.51.100.2}]"), terminal, terminal)
	}()
	shown := bufio.NewReader(screen)
	for text := ""; !strings.Contains(text, "applying"); {
		text, err = shown.ReadString(':')
		if err != nil {
			t.Fatalf("no progress was shown: %v", err)
		}
	}
	close(seen)
	if rest, _ := io.ReadAll(shown); !strings.Contains(string(rest), "\r\x1b[K+ peer 198.51.100.2") {
		t.Errorf("the progress was not erased: %q", rest)
	}
}

// BenchmarkApply takes 10,000 pseudowires from text to a daemon that only stores them, and prints the answer.
func BenchmarkApply(b *testing.B) {
	socket := apitest.Serve(b, api.Handler(&apitest.Backend{}))
	var file strings.Builder
	file.WriteString("pseudowires:\n")
	for i := range 10_000 {
		fmt.Fprintf(&file, "  - {name: pw%d, interface: eth%d, vlan: %d, remote: 198.51.100.4, id: %d}\n", i, i/4000, i%4000+1, i+1)
	}
	for b.Loop() {
		if execute(b.Context(), []string{"apply", "-f", "-", "--dry-run", "--socket", socket}, strings.NewReader(file.String()), io.Discard, os.Stderr) != 0 {
			b.Fatal("apply failed")
		}
	}
}
