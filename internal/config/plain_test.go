package config

import (
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"go.yaml.in/yaml/v4"
)

var plainForms = []string{
	clean,
	"# top\n---\npeers:   [{address: 198.51.100.2, as: 65001, bfd: 10ms}] # one\nroutes: []\nswitches:\n---\npeers: null\n",
	"routes:\n- to: 198.51.100.0/24\n  via:\n  - 198.51.100.2\n\n  - '198.51.100.3'\n- via:\n     - 198.51.100.2\n  to: 0.0.0.0/0",
	"switches:\n  - {name: x1, segments: [\"198.51.100.2:100\", 198.51.100.3/local-label=16/remote-label=17], mtu: NULL}\n  - { }\n",
	"peers:\n  -   address: 198.51.100.2\n      description: \"a \\\"b\\\" \\\\ \\u00fc\"\n      colour: dark red\n      as: {a: [1]}\n",
}

func TestPlainFormsNeedNoLibrary(t *testing.T) {
	for _, text := range plainForms {
		if !new(reader).plainDocuments(text, func(*yaml.Node) {}) {
			t.Errorf("gave up on:\n%s", text)
		}
	}
}

// FuzzPlain checks that whatever the plain parser takes, the library takes to mean the same.
func FuzzPlain(f *testing.F) {
	for _, text := range plainForms {
		f.Add(text)
		for _, swap := range [][2]string{{"\n  ", "\n   "}, {": ", ":"}, {", ", " #, "}, {"\n", "\n      more\n"}, {"'", "''"}, {`\u00`, `\x`}} {
			f.Add(strings.Replace(text, swap[0], swap[1], 2))
		}
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, plain := newFile("f")
		data := plain.read(strings.NewReader(text), maxFile)
		if plain.stopped || !plain.plainDocuments(string(data), got.visitor(plain)) || plain.stopped {
			return
		}
		want, library := newFile("f")
		library.documents(data, want.visitor(library))
		if diff := difference(want.Document, got.Document) + cmp.Diff(library.faults, plain.faults); diff != "" || want.Blank != got.Blank {
			t.Errorf("%q:\n%s", text, diff)
		}
	})
}
