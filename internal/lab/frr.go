package lab

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// FRRDir is where Debian's frr package keeps its daemons.
const FRRDir = "/usr/lib/frr"

// FRRConfig holds each daemon's configuration file. zebra always runs; the others run if they have one.
type FRRConfig struct{ Zebra, LDP, BFD, BGP, OSPF string }

// FRR is Debian's FRRouting on one host.
type FRR struct {
	host    *Host
	dir     string
	daemons []frrDaemon // zebra first
}

type frrDaemon struct {
	*process
	program string
}

// FRR starts FRRouting on the host.
func (h *Host) FRR(config FRRConfig) *FRR {
	l := h.lab
	l.t.Helper()
	f := &FRR{host: h, dir: filepath.Join(l.Dir, h.Name+"-frr")}
	owner, err := user.Lookup("frr")
	l.Must(err)
	uid, err := strconv.Atoi(owner.Uid)
	l.Must(err)
	l.Must(os.Mkdir(f.dir, 0o755))
	l.Must(os.Chown(f.dir, uid, -1))
	l.Must(os.WriteFile(filepath.Join(f.dir, "vtysh.conf"), nil, 0o644))
	for _, d := range [][2]string{{"zebra", config.Zebra + "\n"}, {"ldpd", config.LDP}, {"bfdd", config.BFD}, {"bgpd", config.BGP}, {"ospfd", config.OSPF}} {
		if program, text := d[0], d[1]; text != "" {
			l.Must(os.WriteFile(filepath.Join(f.dir, program+".conf"), []byte(text), 0o644))
			f.daemons = append(f.daemons, frrDaemon{h.newProcess(h.Name + "-" + program), program})
		}
	}
	f.Start()
	return f
}

// A daemon that gives up root no longer dies with its parent, so each runs under a shell
// that does, as the first process of a PID namespace. The trap makes that shell wait out
// a SIGTERM, and the mounts keep what FRR writes elsewhere off this machine.
const frrShell = `mount -t tmpfs tmpfs /run && mkdir -m 777 /run/frr && mount -t tmpfs tmpfs /var/tmp || exit; trap : TERM; "$@"; exit`

// Start starts the daemons again after Stop or Kill, with their first configuration.
func (f *FRR) Start() {
	l := f.host.lab
	l.t.Helper()
	for _, d := range f.daemons {
		base := filepath.Join(f.dir, d.program)
		l.Must(os.RemoveAll(base + ".vty"))
		cmd := exec.Command("/bin/sh", "-c", frrShell, "sh", filepath.Join(FRRDir, d.program), "-P", "0", "--log", "stdout",
			"-f", base+".conf", "-i", base+".pid", "-z", filepath.Join(f.dir, "zserv"), "--vty_socket", f.dir)
		if d.program == "ldpd" {
			cmd.Args = append(cmd.Args, "--ctl_socket", f.dir)
		}
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
		d.start(cmd)
		l.Wait(d.name+" to start", func() error {
			d.mustRun()
			_, err := os.Stat(base + ".vty")
			return err
		})
	}
}

// Stop ends the daemons in an orderly way, so that ldpd sends Shutdown.
func (f *FRR) Stop() { f.end(syscall.SIGTERM) }

// Kill ends the daemons at once.
func (f *FRR) Kill() { f.end(syscall.SIGKILL) }

func (f *FRR) end(sig syscall.Signal) {
	f.host.lab.t.Helper()
	for i := len(f.daemons) - 1; i >= 0; i-- {
		f.daemons[i].end(sig)
	}
}

// Vtysh runs commands in one vtysh session and returns their output.
func (f *FRR) Vtysh(commands ...string) string {
	f.host.lab.t.Helper()
	args := []string{"--vty_socket", f.dir, "--config_dir", f.dir}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	return f.host.Output("vtysh", args...)
}

// Show decodes the JSON of a command such as "show bfd peers json" into v.
func (f *FRR) Show(command string, v any) {
	f.host.lab.t.Helper()
	out := f.Vtysh(command)
	if err := json.Unmarshal([]byte(out), v); err != nil {
		f.host.lab.Must(fmt.Errorf("%s: %w in %q", command, err, out))
	}
}
