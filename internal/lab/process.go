package lab

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

// process is a daemon that may be started many times, with one log.
type process struct {
	host *Host
	name string
	cmd  *exec.Cmd     // nil unless it should be running
	done chan struct{} // closed once cmd has ended

	onThread func(start func() error) error // picks the thread that starts it
}

func (h *Host) newProcess(name string) *process {
	p := &process{host: h, name: name, onThread: func(start func() error) error { return start() }}
	t := h.lab.t
	t.Cleanup(func() {
		if err := p.crashed(); err != nil && !t.Failed() {
			t.Errorf("%v", err)
		}
		if strings.Contains(p.log(), "WARNING: DATA RACE") {
			t.Errorf("%s has a data race", name)
		}
		if p.cmd != nil {
			p.signal(syscall.SIGKILL)
			<-p.done
		}
		if log := strings.TrimSpace(p.log()); t.Failed() && log != "" {
			t.Logf("the log of %s:\n%s", name, excerpt(log))
		}
	})
	return p
}

// excerpt returns the lines around the start of a crash, or else the last ones.
func excerpt(log string) string {
	const shown = 80
	lines := strings.Split(log, "\n")
	end := len(lines)
	if i := slices.IndexFunc(lines, crash.MatchString); i >= 0 {
		end = min(end, i+shown*3/4)
	}
	return strings.Join(lines[max(0, end-shown):end], "\n")
}

var crash = regexp.MustCompile(`^(panic:|fatal error:|WARNING: DATA RACE)`)

func (p *process) logPath() string { return filepath.Join(p.host.lab.Dir, p.name+".log") }

func (p *process) log() string {
	b, _ := os.ReadFile(p.logPath()) // there is none until the first start
	return string(b)
}

func (p *process) start(cmd *exec.Cmd) {
	l := p.host.lab
	l.t.Helper()
	if p.cmd != nil {
		l.t.Fatalf("%s is already running", p.name)
	}
	log, err := os.OpenFile(p.logPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	l.Must(err)
	defer log.Close()
	cmd.Env, cmd.Stdout, cmd.Stderr = environment(), log, log
	l.Must(p.onThread(func() error { return p.host.Start(cmd) }))
	done := make(chan struct{})
	p.cmd, p.done = cmd, done
	go func() {
		defer close(done)
		_ = cmd.Wait() // ProcessState tells more
	}()
}

// crashed returns an error if the process ended without being asked to.
func (p *process) crashed() error {
	if p.cmd == nil {
		return nil
	}
	select {
	case <-p.done:
		return fmt.Errorf("%s ended by itself: %v", p.name, p.cmd.ProcessState)
	default:
		return nil
	}
}

func (p *process) signal(sig syscall.Signal) {
	if p.crashed() == nil {
		_ = syscall.Kill(-p.cmd.Process.Pid, sig) // it fails only if the process has just ended
	}
}

func (p *process) mustRun() {
	l := p.host.lab
	l.t.Helper()
	if p.cmd == nil {
		l.t.Fatalf("%s is not running", p.name)
	}
	l.Must(p.crashed())
}

// end sends sig, waits for the process to end and returns how it did.
func (p *process) end(sig syscall.Signal) *os.ProcessState {
	p.host.lab.t.Helper()
	p.mustRun()
	p.signal(sig)
	select {
	case <-p.done:
	case <-time.After(Patience):
		p.host.lab.t.Fatalf("%s is still running %v after the signal %q", p.name, Patience, sig)
	}
	state := p.cmd.ProcessState
	p.cmd = nil
	return state
}
