package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
)

// figures gathers a benchmark's measurements over its runs.
type figures map[string][]float64

func (f figures) add(unit string, value float64) { f[unit] = append(f[unit], value) }

func (f figures) median(unit string) float64 {
	return slices.Sorted(slices.Values(f[unit]))[len(f[unit])/2]
}

func (f figures) report(b *testing.B) {
	b.ReportMetric(0, "ns/op")
	for unit := range f {
		b.ReportMetric(f.median(unit), unit)
	}
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }

// scope is one run of a benchmark. Its cleanups are called when that run ends, so that the next has the machine to itself.
type scope struct {
	*testing.B
	cleanups []func()
}

func (s *scope) Cleanup(f func()) { s.cleanups = append(s.cleanups, f) }

// inLabs calls run several times, each with a new lab.
func inLabs(b *testing.B, runs int, run func(*scope, *lab.Lab)) {
	nstest.NeedRoot(b)
	for range runs {
		func() {
			s := &scope{B: b}
			defer func() {
				for _, f := range slices.Backward(s.cleanups) {
					f()
				}
			}()
			run(s, lab.New(s, lab.Options{Binary: binary, Dataplane: dataplane}))
		}()
	}
}

// program holds the IDs of a host's processes that have the same name.
type program struct {
	*lab.Lab
	pids []int
}

func running(l *lab.Lab, h *lab.Host, name string) program {
	namespace, err := os.Stat(h.Path())
	l.Must(err)
	dirs, err := filepath.Glob("/proc/[0-9]*")
	l.Must(err)
	p := program{Lab: l}
	for _, dir := range dirs {
		// A process that has ended meanwhile is not one of ours.
		its, _ := os.Stat(dir + "/ns/net")
		comm, _ := os.ReadFile(dir + "/comm")
		if its != nil && os.SameFile(its, namespace) && strings.TrimSpace(string(comm)) == name {
			pid, err := strconv.Atoi(filepath.Base(dir))
			l.Must(err)
			p.pids = append(p.pids, pid)
		}
	}
	if len(p.pids) == 0 {
		l.Must(fmt.Errorf("%s runs no %s", h.Name, name))
	}
	return p
}

func daemonOf(l *lab.Lab, machines ...*lab.PE) program {
	p := program{Lab: l}
	for _, m := range machines {
		p.pids = append(p.pids, m.PID())
	}
	return p
}

// sum adds up the first number after a heading, in the processes' files that match a pattern.
func (p program) sum(pattern, heading string) (total float64) {
	for _, pid := range p.pids {
		files, err := filepath.Glob(fmt.Sprintf("/proc/%d/%s", pid, pattern))
		p.Must(err)
		for _, file := range files {
			text, err := os.ReadFile(file)
			p.Must(err)
			_, rest, _ := strings.Cut(string(text), heading)
			n, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
			p.Must(err)
			total += n
		}
	}
	return total
}

// megabytes returns the proportional set size.
func (p program) megabytes() float64 { return p.sum("smaps_rollup", "Pss:") * 1024 / 1e6 }

// load returns the share of a core that is used over the next span, in percent.
func (p program) load(span time.Duration) float64 {
	before := p.sum("task/*/schedstat", "")
	time.Sleep(span)
	return 100 * (p.sum("task/*/schedstat", "") - before) / float64(span)
}

// waitIdle waits until the program has finished its work and stopped using the CPU.
func (p program) waitIdle() {
	p.Wait("a daemon to be idle", func() error {
		if load := p.load(700 * time.Millisecond); load > 10 {
			return fmt.Errorf("it uses %.0f%% of a core", load)
		}
		return nil
	})
}

func (p program) signal(s syscall.Signal) {
	for _, pid := range p.pids {
		p.Must(syscall.Kill(pid, s))
	}
}
