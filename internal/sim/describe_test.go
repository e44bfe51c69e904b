package sim

import (
	"strings"

	"github.com/mspw/mspw/internal/pw"
)

// named replaces the router IDs in a text with the PEs' names.
func (n *network) named(text string) string {
	var pairs []string
	for digits := 3; digits > 0; digits-- { // the longest first, as one may begin another
		for _, p := range n.nodes {
			if id := p.id.String(); len(id) == len("198.51.100.")+digits {
				pairs = append(pairs, id, p.name)
			}
		}
	}
	return strings.NewReplacer(pairs...).Replace(text)
}

func (n *network) describe(m *pw.Message) string { return n.named(m.Notation()) }
