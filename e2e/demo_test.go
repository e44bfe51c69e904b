package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/mspw/mspw/internal/demo"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

// demoRun is mspw demo, running with a temporary directory of its own.
type demoRun struct {
	*lab.Lab
	t        *testing.T
	host     *lab.Host
	cmd      *exec.Cmd
	tmp, out string
}

func startDemo(t *testing.T, flags ...string) *demoRun {
	t.Helper()
	l := newLab(t)
	d := &demoRun{Lab: l, t: t, host: l.Host("laptop"), tmp: filepath.Join(l.Dir, "tmp"), out: filepath.Join(l.Dir, "out")}
	l.Must(os.Mkdir(d.tmp, 0o700))
	out, err := os.Create(d.out)
	l.Must(err)
	defer out.Close()
	d.cmd = exec.CommandContext(t.Context(), binary, append([]string{"demo"}, flags...)...)
	d.cmd.Env = []string{"TMPDIR=" + d.tmp} // and no PATH: it needs no other program
	d.cmd.Dir, d.cmd.Stdout, d.cmd.Stderr = l.Dir, out, out
	l.Must(d.host.Start(d.cmd))
	return d
}

func (d *demoRun) output() string {
	b, err := os.ReadFile(d.out)
	d.Must(err)
	return string(b)
}

func (d *demoRun) waitFor(text string) {
	d.Wait("the demo to say "+text, func() error {
		if out := d.output(); !strings.Contains(out, text) {
			return errors.New(out)
		}
		return nil
	})
}

// interrupt does what Ctrl-C does in a terminal.
func (d *demoRun) interrupt() { d.Must(syscall.Kill(-d.cmd.Process.Pid, syscall.SIGINT)) }

// expectExit checks the exit status, and that no file, process or interface is left.
func (d *demoRun) expectExit(status int) {
	d.t.Helper()
	if err := d.cmd.Wait(); d.cmd.ProcessState.ExitCode() != status {
		d.t.Fatalf("the demo ended with %v, want status %d:\n%s", err, status, d.output())
	}
	files, err := os.ReadDir(d.tmp)
	d.Must(err)
	equal(d.t, "files left", len(files), 0)
	links, err := d.host.Netlink.LinkList()
	d.Must(err)
	for _, link := range links {
		if link.Type() == "veth" || link.Type() == "bridge" {
			d.t.Errorf("the interface %s is left", link.Attrs().Name)
		}
	}
	commands, err := filepath.Glob("/proc/[0-9]*/cmdline")
	d.Must(err)
	for _, path := range commands {
		if command, _ := os.ReadFile(path); strings.Contains(string(command), d.tmp) {
			d.t.Errorf("%q is still running", command)
		}
	}
}

func TestForwardingInTheDemo(t *testing.T) {
	d := startDemo(t, "--json")
	d.expectExit(0)
	var result demo.Result
	if err := json.Unmarshal([]byte(d.output()), &result); err != nil {
		t.Fatalf("%v in:\n%s", err, d.output())
	}
	if len(result.Primary) != 3 || len(result.Backup) != 3 {
		t.Fatalf("want two paths of three segments:\n%s", d.output())
	}
	equal(t, "the link that was cut", result.Cut, [2]pw.RouterID{result.Primary[1].From, result.Primary[1].To})
	// The pseudowire soon protects itself again, on the two diagonal links.
	primary, backup := result.Primary[1], result.Backup[1]
	ways := [][]pw.RouterID{{backup.From, backup.To}, {backup.From, primary.To}, {primary.From, backup.To}}
	if !slices.ContainsFunc(ways, func(way []pw.RouterID) bool { return slices.Equal(way, result.After) }) {
		t.Errorf("the path afterwards is %v, want one of %v", result.After, ways)
	}
	equal(t, "ping", result.PingBytes, 1500)
	for _, f := range []lab.Tally{result.Frames, result.Silent.Frames} {
		if f.Lost >= f.Sent || f.Duplicated+f.Misdelivered != 0 {
			t.Errorf("frames: %v", f)
		}
	}
	if silent := result.Silent; silent.Frames.Lost == 0 || len(silent.After) != 2 || slices.Contains(silent.After, silent.PE) {
		t.Errorf("the silent S-PE was not on the path, or still is: %+v", silent)
	}
}

func TestDemoKeepsTheNetwork(t *testing.T) {
	nstest.NeedTool(t, "ping")
	d := startDemo(t, "--keep")
	d.waitFor("Ctrl-C")
	mentions(t, d.output(), "--backup disjoint", "primary", "backup", "1500 bytes", "silently", " lost")

	_, commands, _ := strings.Cut(d.output(), "another terminal:")
	commands, _, _ = strings.Cut(commands, "Ctrl-C")
	mentions(t, d.host.Output("sh", "-ec", commands), fmt.Sprint(lab.ID(6)), "auto:", "3 received")
	d.interrupt()
	d.expectExit(0)
}

func TestDemoIsInterrupted(t *testing.T) {
	d := startDemo(t, "--keep") // so that it cannot have ended by itself
	d.waitFor("Building")
	d.interrupt()
	d.expectExit(1)
	mentions(t, d.output(), "interrupted")
}

func TestDemoNeedsRoot(t *testing.T) {
	refuses(t, "demo", newLab(t).Host("laptop").Exec("setpriv", asNobody("demo")...), 1, "root", "sudo")
}
