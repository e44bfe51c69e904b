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

// Process is a daemon that may be started many times, with one log.
type Process struct {
	host *Host
	name string
	cmd  *exec.Cmd     // nil unless it should be running
	done chan struct{} // closed once cmd has ended

	// OnThread calls start on the thread that is to be the daemon's parent.
	OnThread func(start func() error) error
}

// NewProcess returns a daemon that has not started. When the test ends it is killed, and after a failure its log is shown.
func (h *Host) NewProcess(name string) *Process {
	p := &Process{host: h, name: name, OnThread: func(start func() error) error { return start() }}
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

// LogPath returns the file that holds the daemon's output.
func (p *Process) LogPath() string { return filepath.Join(p.host.lab.Dir, p.name+".log") }

func (p *Process) log() string {
	b, _ := os.ReadFile(p.LogPath()) // There is no log before the first start.
	return string(b)
}

// Start runs cmd as the daemon.
func (p *Process) Start(cmd *exec.Cmd) {
	l := p.host.lab
	l.t.Helper()
	if p.cmd != nil {
		l.t.Fatalf("%s is already running", p.name)
	}
	log, err := os.OpenFile(p.LogPath(), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	l.Must(err)
	defer log.Close()
	cmd.Env = environment()
	cmd.Stdout, cmd.Stderr = log, log
	l.Must(p.OnThread(func() error { return p.host.Start(cmd) }))
	done := make(chan struct{})
	p.cmd = cmd
	p.done = done
	go func() {
		defer close(done)
		_ = cmd.Wait() // Callers read the outcome from ProcessState.
	}()
}

// crashed returns an error if the process ended without being asked to.
func (p *Process) crashed() error {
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

func (p *Process) signal(sig syscall.Signal) {
	if p.crashed() == nil {
		_ = syscall.Kill(-p.cmd.Process.Pid, sig) // This fails only if the process has just ended.
	}
}

// MustRun ends the test unless the daemon is running.
func (p *Process) MustRun() {
	l := p.host.lab
	l.t.Helper()
	if p.cmd == nil {
		l.t.Fatalf("%s is not running", p.name)
	}
	l.Must(p.crashed())
}

// End sends sig, waits for the process to end and returns its exit state.
func (p *Process) End(sig syscall.Signal) *os.ProcessState {
	p.host.lab.t.Helper()
	p.MustRun()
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
