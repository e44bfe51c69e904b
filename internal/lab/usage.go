package lab

import (
	"encoding/binary"
	"fmt"
	"os"
	"strings"
	"syscall"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/pw"
)

// memory returns one of the sizes in the daemon's /proc/PID/status, in bytes.
func (pe *PE) memory(field string) (size int) {
	pe.lab.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pe.PID()))
	pe.lab.Must(err)
	_, value, _ := strings.Cut(string(status), "\n"+field+":")
	_, err = fmt.Sscan(value, &size)
	pe.lab.Must(err)
	return size << 10
}

// Memory returns the size of the daemon's resident heap and stacks, in bytes.
func (pe *PE) Memory() int {
	pe.lab.t.Helper()
	return pe.memory("RssAnon")
}

// CapMemory makes the running daemon crash if it grows by more than so many bytes.
func (pe *PE) CapMemory(growth int) {
	pe.lab.t.Helper()
	limit := uint64(pe.memory("VmData") + growth)
	pe.lab.Must(unix.Prlimit(pe.PID(), unix.RLIMIT_DATA, &unix.Rlimit{Cur: limit, Max: limit}, nil))
}

// Descriptors returns how many files and sockets the daemon has open.
func (pe *PE) Descriptors() int {
	pe.lab.t.Helper()
	files, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pe.PID()))
	pe.lab.Must(err)
	return len(files)
}

// Quit ends the daemon with SIGQUIT, and returns how many goroutines it had, the runtime's aside.
func (pe *PE) Quit() (goroutines int) {
	pe.lab.t.Helper()
	before := len(pe.Log())
	pe.process.end(syscall.SIGQUIT)
	dump := pe.Log()[before:]
	pe.lab.Must(os.Truncate(pe.process.logPath(), int64(before))) // it would bury the log
	return strings.Count(dump, "\ncreated by ") - strings.Count(dump, "\ncreated by runtime.")
}

// Bindings returns the labels that have an entry in the machine's eBPF table, in order.
// It asks the kernel, not the daemon.
func (pe *PE) Bindings() (labels []pw.Label) {
	pe.lab.t.Helper()
	table := pe.labelTable()
	if table == nil {
		return nil
	}
	defer table.Close()
	const size = 8
	entries, err := unix.Mmap(table.FD(), 0, size*int(table.MaxEntries()), unix.PROT_READ, unix.MAP_SHARED)
	pe.lab.Must(err)
	for label := range pw.Label(table.MaxEntries()) {
		if binary.NativeEndian.Uint64(entries[size*label:]) != 0 && label >= pw.MinLabel && label != PopLabel(pe.ID) {
			labels = append(labels, label)
		}
	}
	pe.lab.Must(unix.Munmap(entries))
	return labels
}

// labelTable finds the table through the filters that use it. It returns nil if there is none.
func (pe *PE) labelTable() *ebpf.Map {
	l := pe.lab
	l.t.Helper()
	links, err := pe.Netlink.LinkList()
	l.Must(err)
	for _, link := range links {
		filters, err := pe.Netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS)
		l.Must(err)
		for _, filter := range filters {
			attached, ok := filter.(*netlink.BpfFilter)
			if !ok {
				continue
			}
			program, err := ebpf.NewProgramFromID(ebpf.ProgramID(attached.Id))
			l.Must(err)
			info, err := program.Info()
			program.Close()
			l.Must(err)
			ids, _ := info.MapIDs()
			for _, id := range ids {
				table, err := ebpf.NewMapFromID(id)
				l.Must(err)
				if info, err := table.Info(); err == nil && info.Name == "mspw_labels" {
					return table
				}
				table.Close()
			}
		}
	}
	return nil
}
