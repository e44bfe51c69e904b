package config

import (
	"fmt"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.yaml.in/yaml/v4"
)

// splittable gives the number of pieces that each file has, if every item is one.
var splittable = map[string]int{
	clean: 4,
	"# top\n---\npeers:   [{address: 198.51.100.2, as: 65001, bfd: 10ms}] # one\nroutes: []\nswitches:\n---\npeers: null\n":           4,
	"routes:\n- to: 198.51.100.0/24\n  via:\n  - 198.51.100.2\n\n  - '198.51.100.3'\n- via:\n     - 198.51.100.2\n  to: 0.0.0.0/0":    3,
	"switches: # x\n  - {name: x1,\n     segments: [\"198.51.100.2:100\", 198.51.100.3:200], mtu: NULL}\n# gone\n\n  - { }\n":         3,
	"peers:\n  -   address: 198.51.100.2\n      description: \"a \\\"b\\\"\n        # c\"\n      colour: &c red\n      as: {a: *c}\n": 2,
}

// Cutting any of these at a line that looks like the start of a section or an item would change its meaning.
var unsplittable = []string{
	"peers:\n- description: 'a\n- b'\n  address: 198.51.100.2\n",
	"peers:\n- description: \"a\nroutes:\n- b\"\n  address: 198.51.100.2\n- address: 198.51.100.3\n",
	"peers:\n- address: 198.51.100.2\n  description: |\n    # 1\n- address: 198.51.100.3\n",
	"peers:\n- &a {address: 198.51.100.2, as: 1}\n- {<<: *a, address: 198.51.100.3}\n",
	"peers:\n- address: 198.51.100.2\u2028routes:\n- {to: 0.0.0.0/0, via: 198.51.100.2}\n",
	"peers: []\n# \x1b\n",
	"peers: []\nroutes: []\npeers: []\n",
	"peers: []\n---\n- address: 198.51.100.2\n",
	"peers: []\n<<: {peers: [{address: 198.51.100.2}]}\n",
}

func TestWhereFilesAreCut(t *testing.T) {
	for text, want := range splittable {
		pieces := 0
		wasSplit := new(reader).yamlPieces([]byte(text), 1, func(*yaml.Node) { pieces++ })
		if !wasSplit || pieces != want {
			t.Errorf("split: %v, into %d pieces, want %d:\n%s", wasSplit, pieces, want, text)
		}
	}
	for _, text := range unsplittable {
		if new(reader).yamlPieces([]byte(text), 1, func(*yaml.Node) {}) {
			t.Errorf("this was split:\n%s", text)
		}
	}
}

// The file is too large to load whole, and so are its comments.
func TestLargeFileKeepsItsLineNumbers(t *testing.T) {
	const objects = maxYAMLItems / 10
	const item = "  - {name: pw%d, interface: eth0, vlan: %d, remote: 198.51.100.4, id: 1}\n"
	var text strings.Builder
	text.WriteString("pseudowires:\n")
	for i := range objects {
		fmt.Fprintf(&text, item, i, 1)
	}
	text.WriteString(strings.Repeat("#"+item, objects))
	fmt.Fprintf(&text, item, 7, 5000)

	file := read(text.String())
	last := 2*objects + 2
	want := fmt.Sprintf("f:%d: pseudowire pw7: vlan 5000 is outside 1-4094\nf:%[1]d: pseudowire pw7 is given twice, first on line 9", last)
	if file.Len() != objects || file.Faults.Error() != want {
		t.Errorf("read %d objects, with the faults\n%v\nwant %d, with\n%s", file.Len(), file.Faults, objects, want)
	}
}

// FuzzSplit checks that a file that is read in pieces has the objects and faults that it has whole.
func FuzzSplit(f *testing.F) {
	for text := range splittable {
		f.Add(text, uint8(0))
		f.Add(text, uint8(60))
	}
	for _, text := range unsplittable {
		f.Add(text, uint8(0))
	}
	f.Fuzz(func(t *testing.T, text string, size uint8) {
		got, inPieces := newFile("f")
		data := inPieces.read(strings.NewReader(text), maxFile)
		wasSplit := inPieces.yamlPieces(data, int(size), got.visitor(inPieces))
		if !wasSplit || inPieces.stopped {
			return
		}
		want, whole := newFile("f")
		whole.documents(data, want.visitor(whole))
		diff := difference(want.Document, got.Document) + cmp.Diff(whole.faults, inPieces.faults)
		if diff != "" || want.Blank != got.Blank {
			t.Errorf("%q:\n%s", text, diff)
		}
	})
}
