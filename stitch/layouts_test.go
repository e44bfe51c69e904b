package stitch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"github.com/vishvananda/netlink"

	"github.com/mspw/mspw/internal/lab/nstest"
)

// This file makes the tables that other versions of mspw would leave.

// layout turns the tables of a closed data plane into another version's. They go on forwarding.
type layout func(*machine)

// numbered changes only the number of the layout.
func numbered(number uint64) layout {
	return func(m *machine) { m.setLayoutNumber("lo", number) }
}

// setLayoutNumber changes the tables that an interface's filter uses.
func (m *machine) setLayoutNumber(link string, number uint64) {
	m.tb.Helper()
	found := m.findTables()
	defer found.close()
	set := found.filters[m.link(link).Attrs().Index].tables
	set.array(bpfMapMspwSettings, "settings", "layout").at(0).set("layout", number)
}

func (m *machine) findTables() *found {
	m.tb.Helper()
	links, _, err := listLinks(m.net.Netlink, nil)
	must(m.tb, err)
	var c cleanup
	defer c.run()
	found, err := findTables(m.openReader(&c), links)
	must(m.tb, err)
	return found
}

// edited loads today's programs with changed maps. It keeps the layout's number.
func edited(edit func(maps map[string]*ebpf.MapSpec)) layout {
	return func(m *machine) {
		spec, err := loadBpf()
		must(m.tb, err)
		m.install(spec, edit)
	}
}

var (
	smallerMaps = edited(func(maps map[string]*ebpf.MapSpec) {
		maps[bpfMapMspwCircuits].MaxEntries = 1000
		maps[bpfMapMspwLabels].MaxEntries = 1000
	})
	extraMap = edited(func(maps map[string]*ebpf.MapSpec) {
		maps["mspw_extra"] = &ebpf.MapSpec{Name: "mspw_extra", Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1}
	})
	missingMap = edited(func(maps map[string]*ebpf.MapSpec) { maps[bpfMapMspwProbes].Name = "other" })
	// In withoutMACs, the tables of MAC addresses are not found.
	withoutMACs = edited(func(maps map[string]*ebpf.MapSpec) {
		maps[bpfMapMspwMacs].Name = "other"
		maps[bpfMapMspwMacOwners].Name = "other"
	})
	// In unreadable, no map tells its types.
	unreadable = edited(func(maps map[string]*ebpf.MapSpec) {
		for name, spec := range maps {
			if isOurs(name) {
				spec.Key = nil
				spec.Value = nil
			}
		}
	})
)

// otherStructs has programs that are compiled with moved, added and widened fields, and with another
// format for the mark that packets carry through the segmenter. It keeps the layout's number.
func otherStructs(m *machine) {
	m.tb.Helper()
	if otherStructsObject == nil {
		otherStructsObject = compileWith(m.tb,
			"struct circuit {\n", "struct circuit {\n__u64 added[3];\n",
			"struct tunnel {\n", "struct tunnel {\n__u64 added;\n",
			"struct hop {\n", "struct hop {\n__u32 added;\n",
			"struct settings {\n", "struct settings {\n__u64 added;\n",
			"__u8 role;\n\t__u8 flags;", "__u32 added;\n__u32 flags;\n__u16 role;",
			"__u64 packets, bytes, drops;", "__u64 drops, added, bytes, packets;",
			"HOP_VERSIONS = 4", "HOP_VERSIONS = 8",
			"CIRCUITS = 1 << 16", "CIRCUITS = 1 << 10",
			"MARK_TUNNEL_SHIFT 16", "MARK_TUNNEL_SHIFT 10",
		)
	}
	spec, err := ebpf.LoadCollectionSpecFromReader(bytes.NewReader(otherStructsObject))
	must(m.tb, err)
	m.install(spec, func(map[string]*ebpf.MapSpec) {})
}

var otherStructsObject []byte

// compileWith compiles the programs after replacing each text of their source by the next argument.
func compileWith(tb testing.TB, replacements ...string) []byte {
	tb.Helper()
	clang := nstest.NeedTool(tb, "clang")
	dir := tb.TempDir()
	files, err := filepath.Glob("bpf/*.[ch]")
	must(tb, err)
	var all string
	for _, file := range files {
		text, err := os.ReadFile(file)
		must(tb, err)
		all += string(text)
		changed := strings.NewReplacer(replacements...).Replace(string(text))
		must(tb, os.WriteFile(filepath.Join(dir, filepath.Base(file)), []byte(changed), 0o600))
	}
	for i := 0; i < len(replacements); i += 2 {
		if !strings.Contains(all, replacements[i]) {
			tb.Fatalf("the programs' source no longer has %q", replacements[i])
		}
	}
	object := filepath.Join(dir, "programs.o")
	output, err := exec.Command(clang, "-O2", "-g", "-target", "bpfel", "-mcpu=v3", "-I/usr/include/x86_64-linux-gnu",
		"-I/usr/include/aarch64-linux-gnu", "-c", filepath.Join(dir, "programs.c"), "-o", object).CombinedOutput()
	if err != nil {
		tb.Fatalf("%v: %s", err, output)
	}
	compiled, err := os.ReadFile(object)
	must(tb, err)
	return compiled
}

// install loads spec, fills its maps from the machine's tables, and puts its programs in all the filters.
func (m *machine) install(spec *ebpf.CollectionSpec, edit func(map[string]*ebpf.MapSpec)) {
	m.tb.Helper()
	today, err := loadBpf()
	must(m.tb, err)
	edited := spec.Copy()
	edit(edited.Maps)
	other, err := ebpf.NewCollection(edited)
	must(m.tb, err)
	defer other.Close()

	found := m.findTables()
	defer found.close()
	for name, from := range found.sets[0].maps {
		copyTable(m.tb, other.Maps[name], spec.Maps[name].Value, from, today.Maps[name].Value)
	}
	for _, program := range other.Programs {
		for _, table := range other.Maps {
			must(m.tb, program.BindMap(table))
		}
	}
	var c cleanup
	defer c.run()
	k := m.openReader(&c)
	for index := range found.filters {
		listed, err := k.listClassifiers(index)
		must(m.tb, err)
		for _, ours := range listed.where(classifier.isOurs) {
			program := other.Programs[ours.name]
			if ours.kind == kindTCX {
				must(m.tb, k.tcx.replace(index, ours.program, program))
				continue
			}
			must(m.tb, m.net.Netlink.FilterReplace(&netlink.BpfFilter{FilterAttrs: ours.attrs(index), Fd: program.FD(), Name: ours.name, DirectAction: true}))
		}
	}
}

// copyTable copies a map's entries. Of an array, it copies the first 1,000, which are all that the tests use.
func copyTable(tb testing.TB, to *ebpf.Map, toType btf.Type, from *ebpf.Map, fromType btf.Type) {
	tb.Helper()
	switch from.Type() {
	case ebpf.PerCPUArray:
		for key := range from.MaxEntries() {
			var counts []uint64
			must(tb, from.Lookup(key, &counts))
			must(tb, to.Put(key, counts))
		}
	case ebpf.Array, ebpf.Hash:
		convert := converter(toType, fromType)
		var key, value []byte
		entries := from.Iterate()
		for range 1000 {
			if !entries.Next(&key, &value) {
				break
			}
			if from.Type() == ebpf.Hash || len(bytes.Trim(value, "\x00")) > 0 {
				must(tb, to.Put(key, convert(value)))
			}
		}
		must(tb, entries.Err())
	}
}

var hopIndex = regexp.MustCompile(`^hops\[(\d)\]`)

// converter returns a function that copies a value field by field. Of a tunnel's hops, it copies only the current one.
func converter(toType, fromType btf.Type) func([]byte) []byte {
	toStruct, isStruct := toType.(*btf.Struct)
	if !isStruct {
		return bytes.Clone
	}
	toFields := fieldsOf(toStruct)
	fromFields := fieldsOf(fromType.(*btf.Struct))
	return func(value []byte) []byte {
		from := rawEntry{fromFields, value}
		to := rawEntry{toFields, make([]byte, toStruct.Size)}
		for path := range toFields {
			copy(to.bytes(path), from.bytes(path))
		}
		if toFields.has("hops[7].ifindex") {
			// The version moves on by 4, so that the current hop is one that today's struct does not have.
			to.set("version", from.get("version")%4+4)
			if from.get("routed") == from.get("version") {
				to.set("routed", to.get("version"))
			}
			for path := range fromFields {
				if match := hopIndex.FindStringSubmatch(path); match != nil {
					copy(to.bytes(fmt.Sprintf("hops[%c]%s", match[1][0]+4, path[len(match[0]):])), from.bytes(path))
					clear(to.bytes(path))
				}
			}
		}
		return to.data
	}
}

// The converter above relies on fieldsOf, so this checks it against the Go compiler.
func TestFieldsByName(t *testing.T) {
	spec, err := loadBpf()
	must(t, err)
	tunnel := bpfTunnel{Version: 6, Peer: 7}
	tunnel.Hops[2] = bpfHop{Ifindex: 3, Mtu: 1600, Depth: 2, Labels: [8]uint32{500, 501}, Addresses: [12]byte{1, 11: 2}, Gateway: [16]byte{15: 9}}
	entry := rawEntry{fieldsOf(spec.Maps[bpfMapMspwTunnels].Value.(*btf.Struct)), bytesOf(t, &tunnel)}
	must(t, errors.Join(differ(oldHop(entry), tunnel.Hops[2]), differ(entry.get("peer"), 7), differ(entry.get("absent"), 0)))
	entry.set("hops[2].depth", 9)
	must(t, differ(oldHop(entry), bpfHop{}))
}

// FuzzOldEntries reads entries with any contents, also ones that are shorter than their types say.
func FuzzOldEntries(f *testing.F) {
	spec, err := loadBpf()
	must(f, err)
	tunnel := fieldsOf(spec.Maps[bpfMapMspwTunnels].Value.(*btf.Struct))
	circuit := fieldsOf(spec.Maps[bpfMapMspwCircuits].Value.(*btf.Struct))
	f.Add(bytes.Repeat([]byte{1}, 400))
	f.Add(bytes.Repeat([]byte{0xff}, 400))
	f.Add([]byte{1, 2, 3})
	f.Fuzz(func(t *testing.T, data []byte) {
		hop := oldHop(rawEntry{tunnel, data})
		must(t, differ(len(hop.header()), 14+4*int(hop.Depth)))
		at := oldAttachment(rawEntry{circuit, data})
		if entry, err := newCircuitEntry(at); err == nil {
			must(t, differ(entry.attachment(), at))
		}
	})
}

func bytesOf(tb testing.TB, value any) []byte {
	tb.Helper()
	data, err := binary.Append(nil, native, value)
	must(tb, err)
	return data
}
