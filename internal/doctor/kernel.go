package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/stitch"
)

func kernelVersion() findings {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only for a bad pointer
	return findings{checkRelease(unix.ByteSliceToString(name.Release[:]))}
}

func checkRelease(release string) Finding {
	var major, minor int
	_, err := fmt.Sscanf(release, "%d.%d", &major, &minor)
	tooOld := major < 6 || major == 6 && minor < 1
	if err != nil || tooOld {
		return found(Warning, "Linux %s is older than any that mspw is tested on", release).withRemedy("install Linux 6.1 or later")
	}
	return found(OK, "Linux %s", release)
}

// missingCapabilities returns those that the daemon needs and this process lacks.
func missingCapabilities() (names []string) {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // after a failure, every capability counts as missing
	for _, c := range []struct {
		bit  uint
		name string
	}{
		{unix.CAP_NET_ADMIN, "CAP_NET_ADMIN"}, {unix.CAP_NET_BIND_SERVICE, "CAP_NET_BIND_SERVICE"},
		{unix.CAP_NET_RAW, "CAP_NET_RAW"}, {unix.CAP_SYS_ADMIN, "CAP_SYS_ADMIN"},
	} {
		if sets[0].Effective&(1<<c.bit) == 0 {
			names = append(names, c.name)
		}
	}
	return names
}

func privileges() findings {
	if missing := missingCapabilities(); missing != nil {
		return findings{found(Failed, "this process lacks %s", strings.Join(missing, ", ")).withRemedy("run mspw as root, or grant those capabilities")}
	}
	return findings{found(OK, "this process has the capabilities that the daemon needs")}
}

// dataPlane opens a real data plane in a temporary network namespace.
func (m *machine) dataPlane() findings {
	if missingCapabilities() != nil {
		return findings{found(Skipped, "testing it needs privileges")}
	}
	namespace, err := ns.New()
	if err != nil {
		return findings{found(Skipped, "cannot make a network namespace to test it in: %v", err)}
	}
	defer namespace.Close()
	var backend stitch.Backend
	err = namespace.Do(func() error {
		plane, err := stitch.Open(stitch.Config{Backend: m.Dataplane, Labels: pw.LabelRange{Lo: pw.MinLabel, Hi: pw.MinLabel}})
		if err != nil {
			return err
		}
		backend = plane.Backend()
		return plane.Close()
	})
	if err != nil {
		return findings{found(Failed, "%v", err).withRemedy("use a kernel with sch_ingress and cls_bpf, and mpls_router for --dataplane kernel; " +
			"in a container, allow the bpf system call and writes to /proc/sys/net")}
	}
	if err := ns.Veth(namespace, "a", namespace, "b", 1500); err != nil {
		return findings{found(Warning, "this PE can switch pseudowires but not end them: %v", err).withRemedy("modprobe veth")}
	}
	if backend == stitch.Kernel {
		return findings{found(OK, "the eBPF programs load, and AF_MPLS swaps labels")}
	}
	return findings{found(OK, "the eBPF programs load, and swap labels too")}
}

// sysctl returns a setting, or -1 if this namespace has none of that name.
func sysctl(path string) int {
	text, _ := os.ReadFile("/proc/sys/" + path) // a missing file gives empty text, which is not a number
	if n, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
		return n
	}
	return -1
}

func (m *machine) sysctls() (fs findings) {
	if sysctl("net/core/bpf_jit_enable") == 0 {
		fs = append(fs, found(Warning, "eBPF is interpreted, which slows every frame").withRemedy("sysctl -w net.core.bpf_jit_enable=1"))
	}
	const strict = 1
	for _, link := range m.coreInterfaces() {
		if max(sysctl("net/ipv4/conf/all/rp_filter"), sysctl("net/ipv4/conf/"+link+"/rp_filter")) == strict {
			fs = append(fs, found(Warning, "%s has a strict reverse-path filter, which drops LDP and BFD packets if the route back to their sender uses another interface", link).
				withRemedy("sysctl -w net/ipv4/conf/%s/rp_filter=2", link))
		}
	}
	return fs.orElse(found(OK, "no setting is known to be harmful"))
}

func (m *machine) disk() findings {
	const low = 256 << 20
	var stat unix.Statfs_t
	dir := m.DataDir
	err := unix.Statfs(dir, &stat)
	for errors.Is(err, fs.ErrNotExist) && dir != filepath.Dir(dir) { // the daemon will make it
		dir = filepath.Dir(dir)
		err = unix.Statfs(dir, &stat)
	}
	switch free := stat.Bavail * uint64(stat.Bsize); {
	case err != nil:
		return findings{found(Skipped, "%s: %v", dir, err)}
	case stat.Flags&unix.ST_RDONLY != 0:
		return findings{found(Failed, "%s is read-only", m.DataDir).withRemedy("give --data-dir a writable directory")}
	case free < low:
		return findings{found(Warning, "%s has only %d MiB free, and a full disk stops all changes", m.DataDir, free>>20).withRemedy("make room, or move --data-dir")}
	default:
		return findings{found(OK, "%s has %d MiB free", m.DataDir, free>>20)}
	}
}
