package inspect

import (
	"encoding/binary"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/pw"
)

// binding is an entry of the eBPF label table, as stitch/bpf/tables.h lays it out.
type binding struct {
	Value    uint32
	From, To uint16
}

// RemoveEntry deletes a label's entry from the kernel without telling the daemon, until undo is called.
func RemoveEntry(pe *lab.PE, in pw.Label) (undo func()) {
	pe.Lab().T().Helper()
	return tamper(pe, in, func(b *binding) { *b = binding{} })
}

// MisdirectEntry makes the kernel swap the label in for the wrong label out, until undo is called.
func MisdirectEntry(pe *lab.PE, in, out pw.Label) (undo func()) {
	pe.Lab().T().Helper()
	return tamper(pe, in, func(b *binding) { b.Value = uint32(out)<<12 | b.Value&0xFFF })
}

func tamper(pe *lab.PE, in pw.Label, change func(*binding)) (undo func()) {
	pe.Lab().T().Helper()
	table := labelTable(pe)
	var old binding
	pe.Lab().Must(table.Lookup(uint32(in), &old))
	changed := old
	change(&changed)
	pe.Lab().Must(table.Put(uint32(in), changed))
	return func() {
		defer table.Close()
		pe.Lab().Must(table.Put(uint32(in), old))
	}
}

// echoFlag marks the entries of the tunnel echo's labels.
const echoFlag = 1 << 10

// Bindings returns the pseudowires' labels that have an entry in the machine's eBPF table, in order.
// It asks the kernel, not the daemon.
func Bindings(pe *lab.PE) []pw.Label {
	pe.Lab().T().Helper()
	return labelsWith(pe, 0)
}

// EchoLabels returns the tunnel echo's labels in that table, in order.
func EchoLabels(pe *lab.PE) []pw.Label {
	pe.Lab().T().Helper()
	return labelsWith(pe, echoFlag)
}

// labelsWith returns the labels whose entries have the given value of echoFlag.
func labelsWith(pe *lab.PE, flag uint32) (labels []pw.Label) {
	pe.Lab().T().Helper()
	table := labelTable(pe)
	if table == nil {
		return nil
	}
	defer table.Close()
	const size = 8
	entries, err := unix.Mmap(table.FD(), 0, size*int(table.MaxEntries()), unix.PROT_READ, unix.MAP_SHARED)
	pe.Lab().Must(err)
	for label := range pw.Label(table.MaxEntries()) {
		value := binary.NativeEndian.Uint32(entries[size*label:])
		if value != 0 && value&echoFlag == flag && label >= pw.MinLabel && label != pe.PopLabel {
			labels = append(labels, label)
		}
	}
	pe.Lab().Must(unix.Munmap(entries))
	return labels
}

// labelTable finds the table through the filters that use it. It returns nil if there is none.
func labelTable(pe *lab.PE) *ebpf.Map {
	l := pe.Lab()
	l.T().Helper()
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

// MPLSRoutes returns the kernel's AF_MPLS routes, as ip -M route shows them.
func MPLSRoutes(h *lab.Host) []netlink.Route {
	h.Lab().T().Helper()
	var routes []netlink.Route
	if ns.HasMPLS() { // Without AF_MPLS, the kernel would list every family's routes.
		h.Lab().Wait("a whole listing of MPLS routes", func() (err error) {
			routes, err = h.Netlink.RouteList(nil, netlink.FAMILY_MPLS)
			return err
		})
	}
	return routes
}
