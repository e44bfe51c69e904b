package e2e

import (
	"debug/elf"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/demo"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/report"
)

// build runs a command that may take longer than a lab's usual timeout, and may fetch modules.
func build(t *testing.T, program string, args ...string) string {
	t.Helper()
	out, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %s: %v\n%s", program, strings.Join(args, " "), err, out)
	}
	return string(out)
}

// runsTheDemo runs a binary in an empty directory, with no other program on its PATH.
func runsTheDemo(t *testing.T, l *lab.Lab, program string) {
	t.Helper()
	file, err := elf.Open(program)
	l.Must(err)
	defer file.Close()
	equal(t, "the binary is static", file.Section(".interp") == nil, true)

	var out, log strings.Builder
	cmd := exec.CommandContext(t.Context(), program, "demo", "--json")
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = t.TempDir(), []string{"TMPDIR=" + l.Dir}, &out, &log
	l.Must(l.Host("laptop").Start(cmd))
	if err := cmd.Wait(); err != nil {
		t.Fatalf("%v\n%s%s", err, &out, &log)
	}
	var result demo.Result
	l.Must(json.Unmarshal([]byte(out.String()), &result))
	equal(t, "ping", result.PingBytes, 1500)
}

func TestDebianPackage(t *testing.T) {
	nstest.NeedTool(t, "systemd-analyze")
	nstest.NeedTool(t, "man")
	l := newLab(t)
	build(t, "../cmd/mspw/packaging/build", l.Dir, runtime.GOARCH)
	debs, _ := filepath.Glob(filepath.Join(l.Dir, "*.deb"))
	equal(t, "packages", len(debs), 1)
	root := filepath.Join(l.Dir, "root")
	build(t, "dpkg-deb", "--raw-extract", debs[0], root)
	mspw := root + "/usr/bin/mspw"
	runsTheDemo(t, l, mspw)

	mentions(t, build(t, "man", "--warnings", "-l", root+"/usr/share/man/man8/mspw.8.gz"), "MSPW(8)", "mspw pw switchover NAME", "--router-id ADDRESS")
	_, err := os.Stat(root + "/usr/share/doc/mspw/alerts.yml")
	l.Must(err)
	equal(t, "completions", build(t, "bash", "-c", `. "$0"; COMP_LINE='mspw pw sw' COMP_POINT=10 _mspw "$1" sw; echo "${COMPREPLY[@]}"`,
		root+"/usr/share/bash-completion/completions/mspw", mspw), "switchover\n")

	unit, err := os.ReadFile(root + "/lib/systemd/system/mspw.service")
	l.Must(err)
	unpacked := l.File("mspw.service", strings.Replace(string(unit), "/usr/bin/mspw", mspw, 1))
	if out := build(t, "systemd-analyze", "verify", "--man=no", unpacked); strings.Contains(out, "mspw") {
		t.Errorf("systemd finds fault with the unit:\n%s", out)
	}

	// As shipped, the settings do not start the daemon. With their comment marks removed, they are all valid.
	host, settings := l.Host("pe"), root+"/etc/mspw/mspw.yaml"
	run := func(file string) lab.Result {
		return host.Exec(mspw, "run", "--config", file, "--socket", l.Dir+"/sock", "--data-dir", l.Dir+"/data")
	}
	refuses(t, "the example as it is", run(settings), 2, "router-id")
	example, err := os.ReadFile(settings)
	l.Must(err)
	refuses(t, "the whole example", run(l.File("all.yaml", regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(string(example), "$1"))), 1, "eth0")
}

func TestBuildFromAClone(t *testing.T) {
	nstest.NeedTool(t, "git")
	l := newLab(t)
	checkout, err := filepath.Abs("..")
	l.Must(err)
	clone, mspw := filepath.Join(l.Dir, "clone"), filepath.Join(l.Dir, "mspw")
	// Under sudo the checkout is another user's, which git distrusts unless a file says otherwise.
	trust := "GIT_CONFIG_GLOBAL=" + l.File("gitconfig", "[safe]\ndirectory = *\n")
	build(t, "env", trust, "git", "clone", "--quiet", "--depth=1", "file://"+checkout, clone)
	build(t, "env", "CGO_ENABLED=0", "go", "build", "-C", clone, "-trimpath", "-buildvcs=true", "-o", mspw, "./cmd/mspw")
	commit := build(t, "git", "-C", clone, "rev-parse", "HEAD")
	l.Must(os.RemoveAll(clone))
	mentions(t, build(t, mspw, "version"), commit[:12])
	runsTheDemo(t, l, mspw)
}

// TestWithTheUnitsCapabilities runs every PE with only the capabilities that systemd gives it, and waits for its ready notification.
func TestWithTheUnitsCapabilities(t *testing.T) {
	l := newLab(t)
	unit, err := os.ReadFile("../cmd/mspw/packaging/mspw.service")
	l.Must(err)
	granted := regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.*)`).FindStringSubmatch(string(unit))[1]
	set := "-all" + strings.NewReplacer("cap_", ",+", " ", "").Replace(strings.ToLower(granted))
	systemd, err := net.ListenPacket("unixgram", filepath.Join(l.Dir, "notify"))
	l.Must(err)
	defer systemd.Close()
	confined := l.File("confined", fmt.Sprintf("#!/bin/sh\nNOTIFY_SOCKET=%s exec setpriv --no-new-privs --inh-caps=-all --bounding-set=%s %s \"$@\"\n",
		systemd.LocalAddr(), set, binary))
	l.Must(os.Chmod(confined, 0o700))

	n := l.Line(lab.Direct)
	for _, pe := range l.PEs() {
		pe.Binary = confined
	}
	n.Up("--bfd 1s --password-file", l.File("md5", "correct horse")).Add("acme", "--id 42")
	carries(n, "acme")
	n.U1.WaitPeer(n.S[0].ID, "BFD", func(p report.Peer) bool { return p.BFD == "up" })

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.U1.PID()))
	l.Must(err)
	mentions(t, string(status), "CapEff:\t0000000000a03400") // so a wider grant is a change to this test too
	l.Must(systemd.SetDeadline(time.Now().Add(lab.Patience)))
	for range l.PEs() {
		message := make([]byte, 100)
		size, _, err := systemd.ReadFrom(message)
		l.Must(err)
		equal(t, "what systemd hears", string(message[:size]), "READY=1")
	}

	hitless(t, n, "restarts", func() {
		n.S[0].Restart()
		n.U1.Restart()
		n.WaitPeers()
		n.WaitUp("acme")
	})
	n.U1.Run("pw ping acme --count 1")
}
