package lab

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/mspw/mspw/internal/api"
	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// PE is a machine that runs mspw.
type PE struct {
	*Host
	AS pw.ASN
	// Flags are added to mspw run at each start, and override the lab's own.
	Flags []string
	// Binary is the program that the next start runs.
	Binary  string
	Socket  string
	DataDir string
	API     *api.Client
	Process *Process
	// TunnelFlags holds what AddPeer adds for each peer beyond a P router.
	TunnelFlags map[pw.RouterID][]string
	// PopLabel is the tunnel label that the PE pops itself, or 0.
	PopLabel pw.Label
}

// PE adds a PE of one machine. It does not start it.
func (l *Lab) PE(name string, id pw.RouterID, as pw.ASN) *PE {
	l.t.Helper()
	return l.newPE(l.Router(name, id), as)
}

// Member adds one machine of a cluster. No interface has the router ID until a daemon puts it there.
func (l *Lab) Member(name string, id pw.RouterID, as pw.ASN) *PE {
	l.t.Helper()
	h := l.Host(name)
	h.ID = id
	return l.newPE(h, as)
}

func (l *Lab) newPE(h *Host, as pw.ASN) *PE {
	base := filepath.Join(l.Dir, h.Name)
	pe := &PE{
		Host: h, AS: as, Binary: l.options.Binary, Socket: base + ".sock", DataDir: base, API: api.NewClient(base + ".sock"),
		Process: h.NewProcess(h.Name), TunnelFlags: map[pw.RouterID][]string{},
	}
	l.pes = append(l.pes, pe)
	return pe
}

// PEs returns the lab's PEs, in the order in which they were added.
func (l *Lab) PEs() []*PE { return slices.Clone(l.pes) }

// ByID returns the first PE with a router ID.
func (l *Lab) ByID(id pw.RouterID) *PE {
	l.t.Helper()
	i := slices.IndexFunc(l.pes, func(pe *PE) bool { return pe.ID == id })
	if i < 0 {
		l.t.Fatalf("no PE has the router ID %s", id)
	}
	return l.pes[i]
}

// Labels is the PE's label range, unless Flags has another. No two PEs share a
// label, so one that is used in the wrong place cannot work by luck.
func (pe *PE) Labels() pw.LabelRange {
	const size = 10000
	lo := size * pw.Label(1+(uint8(pe.ID)-1)%100)
	return pw.LabelRange{Lo: lo, Hi: lo + size - 1}
}

// RunArgs returns the arguments that start the daemon.
func (pe *PE) RunArgs() []string {
	args := []string{
		"--socket", pe.Socket, "run", "--router-id", pe.ID.String(), "--as", fmt.Sprint(pe.AS),
		"--data-dir", pe.DataDir, "--labels", pe.Labels().String(),
	}
	if dataplane := pe.lab.options.Dataplane; dataplane != "" {
		args = append(args, "--dataplane", dataplane)
	}
	if pe.PopLabel != 0 {
		args = append(args, "--pop-labels", fmt.Sprint(pe.PopLabel))
	}
	return append(args, pe.Flags...)
}

// Launch starts the daemon and does not wait for it.
func (pe *PE) Launch() {
	pe.lab.t.Helper()
	pe.Process.Start(exec.Command(pe.Binary, pe.RunArgs()...))
}

// Start starts the daemon and waits until it is ready.
func (pe *PE) Start() {
	pe.lab.t.Helper()
	pe.Launch()
	pe.WaitReady()
}

// Start starts every daemon that is not running, and waits until all are ready.
func (l *Lab) Start() {
	l.t.Helper()
	for _, pe := range l.pes {
		if !pe.Running() {
			pe.Launch()
		}
	}
	for _, pe := range l.pes {
		pe.WaitReady()
	}
}

// Running reports whether the daemon was started and has not been stopped or killed.
func (pe *PE) Running() bool { return pe.Process.cmd != nil }

// PID returns the daemon's process ID.
func (pe *PE) PID() int {
	pe.lab.t.Helper()
	pe.Process.MustRun()
	return pe.Process.cmd.Process.Pid
}

// Stop ends the daemon with SIGTERM, and checks that its exit status is 0.
func (pe *PE) Stop() {
	pe.lab.t.Helper()
	state := pe.Process.End(syscall.SIGTERM)
	if !state.Success() {
		pe.lab.t.Fatalf("%s stopped with %v", pe.Name, state)
	}
}

// Kill ends the daemon with SIGKILL.
func (pe *PE) Kill() {
	pe.lab.t.Helper()
	pe.Process.End(syscall.SIGKILL)
}

// Restart kills the daemon and starts it again.
func (pe *PE) Restart() {
	pe.lab.t.Helper()
	pe.Kill()
	pe.Start()
}

// Purge kills the daemon and removes its state from the kernel, so that the machine answers IP and forwards nothing.
func (pe *PE) Purge() {
	pe.lab.t.Helper()
	pe.Kill()
	pe.Run("purge")
}

// Rebuild purges the PE and starts it with an empty disk. It returns the lost provisioning, without passwords, for Provision.
func (pe *PE) Rebuild() config.Document {
	l := pe.lab
	l.t.Helper()
	lost, err := pe.API.Export(l.t.Context())
	l.Must(err)
	pe.Purge()
	l.Must(os.RemoveAll(pe.DataDir))
	pe.Start()
	return lost
}

// Provision adds the document's objects to those that the PE has.
func (pe *PE) Provision(document config.Document) {
	pe.lab.t.Helper()
	_, err := pe.API.Edit(pe.lab.t.Context(), config.Edit{Put: document})
	pe.lab.Must(err)
}

// Freeze suspends the daemon.
func (pe *PE) Freeze() { pe.lab.Must(syscall.Kill(pe.PID(), syscall.SIGSTOP)) }

// Thaw undoes Freeze.
func (pe *PE) Thaw() { pe.lab.Must(syscall.Kill(pe.PID(), syscall.SIGCONT)) }

// Log returns all that the daemon has written, over all its runs.
func (pe *PE) Log() string { return pe.Process.log() }

// Try runs an mspw command against the daemon. Each part is printed and split
// at spaces, as in Try("peer add", id, "--bfd 10ms").
func (pe *PE) Try(parts ...any) Result {
	pe.lab.t.Helper()
	return pe.Exec(pe.Binary, pe.commandArgs(parts)...)
}

// Run is Try for a command that must succeed. It returns the output.
func (pe *PE) Run(parts ...any) string {
	pe.lab.t.Helper()
	return pe.Output(pe.Binary, pe.commandArgs(parts)...)
}

// JSON is Run with --json, decoded into v.
func (pe *PE) JSON(v any, parts ...any) {
	pe.lab.t.Helper()
	out := pe.Run(append(slices.Clip(parts), "--json")...)
	if err := json.Unmarshal([]byte(out), v); err != nil {
		pe.lab.t.Fatalf("%s: %v: %v in %q", pe.Name, parts, err, out)
	}
}

func (pe *PE) commandArgs(parts []any) []string {
	return append([]string{"--socket", pe.Socket}, strings.Fields(fmt.Sprintln(parts...))...)
}

// AddPeer provisions one side of a peering, with the other's AS and any tunnel to it.
func (pe *PE) AddPeer(other *PE, flags ...any) {
	pe.lab.t.Helper()
	pe.Run(append([]any{"peer add", other.ID, "--as", other.AS, strings.Join(pe.TunnelFlags[other.ID], " ")}, flags...)...)
}

// PlanPeers notes that AddPeers should make peers of two machines. It does nothing unless they are different PEs.
func (l *Lab) PlanPeers(a, b Machine) {
	x, xIsPE := a.(*PE)
	y, yIsPE := b.(*PE)
	if !xIsPE || !yIsPE || x.ID == y.ID {
		return
	}
	planned := slices.ContainsFunc(l.adjacent, func(pair [2]*PE) bool {
		return pair[0].ID == x.ID && pair[1].ID == y.ID || pair[0].ID == y.ID && pair[1].ID == x.ID
	})
	if !planned {
		l.adjacent = append(l.adjacent, [2]*PE{x, y})
	}
}

// AddPeers makes peers of every two PEs that a link or tunnel joins.
func (l *Lab) AddPeers(flags ...any) {
	l.t.Helper()
	for _, pair := range l.adjacent {
		pair[0].AddPeer(pair[1], flags...)
		pair[1].AddPeer(pair[0], flags...)
	}
}

// Wrap runs every later start of the daemon, and every command, under another command such as prlimit.
func (pe *PE) Wrap(command string) {
	pe.Binary = pe.lab.File(pe.Name+"-wrapper", fmt.Sprintf("#!/bin/sh\nexec %s %s \"$@\"\n", command, pe.Binary))
	pe.lab.Must(os.Chmod(pe.Binary, 0o700))
}
