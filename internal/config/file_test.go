package config

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"go.yaml.in/yaml/v4"

	"github.com/mspw/mspw/internal/pw"
)

const clean = `peers:
  - address: 198.51.100.2
    description: Zürich 🚠
    bandwidth: 100M
    gateway: true
pseudowires:
  - name: "010"
    interface: eth1
    vlan: 10
    agi: "65001:10"
    saii: "1"
    control-word: "off"
    backup: disjoint
`

var cleanDocument = Document{
	Peers: []Peer{{Address: 0xC6336402, Description: "Zürich 🚠", Bandwidth: 100e6, Gateway: true}},
	Pseudowires: []Pseudowire{{
		Name: "010", Interface: "eth1", VLAN: 10, ControlWord: Off, Backup: DisjointBackup,
		AGI: "\x01\x08\x00\x00\xfd\xe9\x00\x00\x00\x0a", SAII: "\x01\x04\x00\x00\x00\x01",
	}},
}

func read(text string) *File { return ReadFile("f", strings.NewReader(text)) }

func difference(want, got Document) string {
	return cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.EquateComparable(netip.Addr{}))
}

func inUTF16(order binary.AppendByteOrder, text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	with := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, text := range map[string]string{
		"clean":             clean,
		"byte-order mark":   "\ufeff" + clean,
		"UTF-16 LE":         inUTF16(binary.LittleEndian, "\ufeff"+with("\n", "\r\n")),
		"UTF-16 BE":         inUTF16(binary.BigEndian, "\ufeff"+clean),
		"UTF-16, no mark":   inUTF16(binary.LittleEndian, clean),
		"CRLF and Ctrl-Z":   with("\n", "\r\n") + "\x1a",
		"CR":                with("\n", "\r"),
		"comments":          "# top\n" + with("\n", "  # note\n"),
		"several documents": "---\n" + with("pseudowires:", "...\n---\n# nothing\n---\nroutes:\npseudowires:") + "---\n",
		"joined files":      "\ufeff" + with("pseudowires:", "\ufeffpseudowires:"),
		"letter case":       with("peers", "Peers", "vlan", "VLAN", "disjoint", "DISJOINT", "control-word", "Control_Word", "true", "Yes"),
		"no quotes":         with(`"`, "", "vlan: 10", "vlan: 010"),
		"all quotes":        with("vlan: 10", `"vlan": ' 10 '`, "true", `"true"`),
		"YAML 1.1 tool":     with(`"off"`, "false", "100M", "1.0e+8"),
		"floating point":    with("vlan: 10", "vlan: 10.0"),
		"units":             with("100M", "0.1 Gbps"),
		"nulls":             clean + "    mtu:\n    ttl: ~\n    explicit-route: []\n",
		"anchors":           "x-all: &all {interface: eth1, vlan: 99}\n" + with("interface: eth1", "<<: *all"),
		"JSON with comments, twice": `// top
			{"peers": [{"address": "198.51.100.2", /* "a" */ "description": "Zürich 🚠", "bandwidth": "100M", "gateway": true, "x-url": "a//b"}]}
			{"pseudowires": [{"name": "010", "interface": "eth1", "vlan": 10, "agi": "65001:10", "saii": 1, "control-word": false, "backup": "disjoint"}]}`,
		"flow": "{peers: [{address: 198.51.100.2, description: Zürich 🚠, bandwidth: 100M, gateway: on},],\n" +
			"pseudowires: [{name: 010, interface: eth1, vlan: 10, agi: 65001:10, saii: 1, control-word: off, backup: disjoint}]}",
		"JSON": "{\n\t\"peers\":[{\"address\":\"198.51.100.2\",\"description\":\"Z\\u00fcrich \\ud83d\\udea0\",\"bandwidth\":1e8,\"gateway\":true}],\n" +
			"\t\"pseudowires\":[{\"name\":\"010\",\"interface\":\"eth1\",\"vlan\":10,\"agi\":\"65001:10\",\"saii\":1,\"control-word\":\"off\",\"backup\":\"disjoint\",\"mtu\":null}]\n}",
	} {
		file := read(text)
		if diff := difference(cleanDocument, file.Document); diff != "" || file.Faults != nil {
			t.Errorf("%s: %v\n%s", name, file.Faults, diff)
		}
	}
}

func TestFaultsNameTheirLine(t *testing.T) {
	for text, want := range map[string]string{
		"{\"peers\": [\n/*\n*/{\"address\": 1}]}":                                   `f:3: address: "1" is not an IPv4 address such as 198.51.100.2`,
		"peers:\n- address:\u00a0198.51.100.2\n  as: 1\n":                           "line 2 has a no-break space, so type it again",
		"```yaml\npeers: []\n```\n":                                                 "take out the lines of backquotes",
		"peer:\n":                                                                   `f:1: unknown key "peer": did you mean "peers"?`,
		"peers:\n  address: 198.51.100.2\n":                                         `f:2: peers is a list: start each item with "- "`,
		"peers: []\nroutes: []\npeers: []\n":                                        "f:3: peers is given twice, first on line 1",
		"peers:\n- 198.51.100.2\n":                                                  `f:2: expected keys and values, such as "address: ..."`,
		"peers:\n- address: 198.51.100.2\n  as: 1\n  AS: 2\n":                       "f:4: as is given twice, first on line 3",
		"peers:\n- address: 198.51.100.2\n  as: 0x10\n":                             `f:3: as: "0x10" is not a whole number from 0 to 4294967295`,
		"peers:\n- address: 198.51.100.2\n  bfd: 10\n":                              `f:3: bfd: "10" is not a duration such as 10ms, 30s or 5m`,
		"peers:\n- address: 198.51.100.2\n  as: [1]\n":                              "f:3: as: expected a single value",
		"peers:\n- address: 198.51.100.2\n\tas: 1\n":                                "indent with spaces, not tabs",
		"peers:\n- description: Z\xfcrich\n":                                        "f: line 2 is neither UTF-8 nor UTF-16 text: save the file as UTF-8",
		"routes:\n- to:\n  via: 198.51.100.2\n":                                     `f:2: a route needs the key "to"`,
		"routes:\n- to: 0.0.0.0/0\n  via:\n  -\n":                                   "f:4: via: the list has an empty item",
		"switches:\n- name: x\n  segments: [a, b, c]\n":                             "f:3: segments: there must be 2, not 3",
		"peers: [{address: 198.51.100.2}]\n---\npeers: [{address: 198.51.100.2}]\n": "f:3: peer 198.51.100.2 is given twice, first on line 1",
	} {
		if faults := read(text).Faults; len(faults) != 1 || !strings.HasSuffix(faults.Error(), want) {
			t.Errorf("%q:\n got %v\nwant %s", text, faults, want)
		}
	}
}

func TestReadSettings(t *testing.T) {
	type settings struct {
		Labels  pw.LabelRange `json:"labels"`
		Transit bool          `json:"transit"`
	}
	got := settings{Transit: true}
	err := ReadSettings("f", strings.NewReader("\ufeffLABELS: 100 - 0200\r\n"), &got)
	if want := (settings{pw.LabelRange{Lo: 100, Hi: 200}, true}); got != want || err != nil {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
	err = ReadSettings("f", strings.NewReader("transit: no\n---\ntransit: yes\npeers: []\n"), &got)
	want := "f:3: transit is given twice, first on line 1\n" +
		"f:4: unknown key \"peers\": sections of provisioning go at the top of a file for `mspw apply`"
	if err == nil || err.Error() != want {
		t.Errorf("got %v\nwant %s", err, want)
	}
}

// FuzzReadFile checks that whatever is accepted survives storage and both forms of export.
func FuzzReadFile(f *testing.F) {
	f.Add(clean)
	f.Add(everyKey)
	f.Add(`{"peers": [{"address": "198.51.100.2", "description": "\u0085\u007f", "bandwidth": 1e8}]} // end`)
	f.Add("x-a: &a {via: 198.51.100.2}\nroutes: [{<<: [*a], to: 0.0.0.0/0}]")
	f.Fuzz(func(t *testing.T, text string) {
		doc := read(text).Document
		if err := doc.Validate(); err != nil {
			t.Fatalf("accepted, but %v", err)
		}
		stored, err := json.Marshal(doc)
		if err != nil {
			t.Fatal(err)
		}
		var loaded Document
		if err := json.Unmarshal(stored, &loaded); err != nil || difference(doc, loaded) != "" {
			t.Errorf("%s: %v\n%s", stored, err, difference(doc, loaded))
		}
		var exported strings.Builder
		if err := doc.WriteYAML(&exported); err != nil {
			t.Fatal(err)
		}
		if doc.Len() > 0 && !new(reader).yamlPieces([]byte(exported.String()), 1, func(*yaml.Node) {}) {
			t.Errorf("a large export like this would be refused: %q", &exported)
		}
		for _, export := range []string{exported.String(), string(stored)} {
			if again := read(export); again.Faults != nil || difference(doc, again.Document) != "" {
				t.Errorf("%q: %v\n%s", export, again.Faults, difference(doc, again.Document))
			}
		}
	})
}

func BenchmarkReadFile(b *testing.B) {
	text := []byte("pseudowires:\n")
	for i := range 10_000 {
		text = fmt.Appendf(text, "  - {name: pw%d, interface: eth%d, vlan: %d, remote: 198.51.100.4, id: %d}\n", i, i/4000, i%4000+1, i+1)
	}
	asJSON, _ := json.Marshal(read(string(text)).Document)
	for name, text := range map[string][]byte{"split": text, "whole": append(text, "x-anchor: &a 1\n"...), "JSON": asJSON} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if file := ReadFile("f", bytes.NewReader(text)); file.Len() != 10_000 {
					b.Fatal(file.Faults)
				}
			}
		})
	}
}

func TestTheManualsExample(t *testing.T) {
	page, err := os.ReadFile("../../docs/provisioning.md")
	if err != nil {
		t.Fatal(err)
	}
	_, example, _ := strings.Cut(string(page), "```yaml\n")
	example, _, _ = strings.Cut(example, "```")
	if file := read(example); file.Faults != nil || file.Len() != 6 {
		t.Errorf("read %d objects: %v", file.Len(), file.Faults)
	}
}
