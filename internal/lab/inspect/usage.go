// Package inspect looks at a PE of a lab from outside its daemon: at what the process
// uses, and at the kernel's label tables, which it can also damage.
package inspect

import (
	"fmt"
	"os"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
)

// memory returns one of the sizes in the daemon's /proc/PID/status, in bytes.
func memory(pe *lab.PE, field string) (size int) {
	pe.Lab().T().Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pe.PID()))
	pe.Lab().Must(err)
	_, value, _ := strings.Cut(string(status), "\n"+field+":")
	_, err = fmt.Sscan(value, &size)
	pe.Lab().Must(err)
	return size << 10
}

// Memory returns the size of the daemon's resident heap and stacks, in bytes.
func Memory(pe *lab.PE) int {
	pe.Lab().T().Helper()
	return memory(pe, "RssAnon")
}

// CapMemory makes the running daemon crash if it grows by more than growth bytes.
func CapMemory(pe *lab.PE, growth int) {
	pe.Lab().T().Helper()
	limit := uint64(memory(pe, "VmData") + growth)
	pe.Lab().Must(unix.Prlimit(pe.PID(), unix.RLIMIT_DATA, &unix.Rlimit{Cur: limit, Max: limit}, nil))
}

// Descriptors returns how many files and sockets the daemon has open.
func Descriptors(pe *lab.PE) int {
	pe.Lab().T().Helper()
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pe.PID()))
	pe.Lab().Must(err)
	return len(files)
}

// Quit ends the daemon with SIGQUIT, and returns how many goroutines it had, not counting the runtime's own.
func Quit(pe *lab.PE) (goroutines int) {
	pe.Lab().T().Helper()
	before := len(pe.Log())
	pe.Process.End(syscall.SIGQUIT)
	dump := pe.Log()[before:]
	pe.Lab().Must(os.Truncate(pe.Process.LogPath(), int64(before))) // The stack dump would hide the log's last lines.
	return strings.Count(dump, "\ncreated by ") - strings.Count(dump, "\ncreated by runtime.")
}
