// Package frr runs Debian's FRRouting on a host of a lab.
package frr

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/mspw/mspw/internal/lab"
)

// Dir is where Debian's frr package keeps its daemons.
const Dir = "/usr/lib/frr"

// Config holds each daemon's configuration file. zebra always runs; the others run if they have one.
type Config struct{ Zebra, LDP, BFD, BGP, OSPF string }

// Router is FRRouting on one host.
type Router struct {
	host    *lab.Host
	dir     string
	daemons []daemon // Zebra comes first.
}

type daemon struct {
	*lab.Process
	program string
}

// Start starts FRRouting on a host.
func Start(h *lab.Host, config Config) *Router {
	l := h.Lab()
	l.T().Helper()
	f := &Router{host: h, dir: filepath.Join(l.Dir, h.Name+"-frr")}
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
			f.daemons = append(f.daemons, daemon{h.NewProcess(h.Name + "-" + program), program})
		}
	}
	f.Start()
	return f
}

// The kernel no longer kills a daemon with its parent once the daemon has dropped root. So each
// runs under this shell, which is the first process of a PID namespace and takes the daemon with it.
// The trap makes the shell survive SIGTERM. The mounts keep FRR's files out of this machine's /run and /var/tmp.
const shell = `mount -t tmpfs tmpfs /run && mkdir -m 777 /run/frr && mount -t tmpfs tmpfs /var/tmp || exit; trap : TERM; "$@"; exit`

// Start starts the daemons again after Stop or Kill, with their first configuration.
func (f *Router) Start() {
	l := f.host.Lab()
	l.T().Helper()
	for _, d := range f.daemons {
		base := filepath.Join(f.dir, d.program)
		l.Must(os.RemoveAll(base + ".vty"))
		cmd := exec.Command("/bin/sh", "-c", shell, "sh", filepath.Join(Dir, d.program), "-P", "0", "--log", "stdout",
			"-f", base+".conf", "-i", base+".pid", "-z", filepath.Join(f.dir, "zserv"), "--vty_socket", f.dir)
		if d.program == "ldpd" {
			cmd.Args = append(cmd.Args, "--ctl_socket", f.dir)
		}
		cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWPID, Unshareflags: syscall.CLONE_NEWNS}
		d.Start(cmd)
		l.Wait(d.program+" on "+f.host.Name+" to start", func() error {
			d.MustRun()
			_, err := os.Stat(base + ".vty")
			return err
		})
	}
}

// Stop ends the daemons in an orderly way, so that ldpd sends Shutdown.
func (f *Router) Stop() { f.end(syscall.SIGTERM) }

// Kill ends the daemons at once.
func (f *Router) Kill() { f.end(syscall.SIGKILL) }

func (f *Router) end(sig syscall.Signal) {
	f.host.Lab().T().Helper()
	for i := len(f.daemons) - 1; i >= 0; i-- {
		f.daemons[i].End(sig)
	}
}

// Vtysh runs commands in one vtysh session and returns their output.
func (f *Router) Vtysh(commands ...string) string {
	f.host.Lab().T().Helper()
	args := []string{"--vty_socket", f.dir, "--config_dir", f.dir}
	for _, command := range commands {
		args = append(args, "-c", command)
	}
	return f.host.Output("vtysh", args...)
}

// Show decodes the JSON of a command such as "show bfd peers json" into v.
func (f *Router) Show(command string, v any) {
	f.host.Lab().T().Helper()
	out := f.Vtysh(command)
	if err := json.Unmarshal([]byte(out), v); err != nil {
		f.host.Lab().Must(fmt.Errorf("%s: %w in %q", command, err, out))
	}
}
