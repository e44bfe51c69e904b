package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/report"
)

// interASBlocks returns the code blocks of one section of docs/inter-as.md.
func interASBlocks(l *lab.Lab, heading string) (blocks []string) {
	page, err := os.ReadFile("../docs/inter-as.md")
	l.Must(err)
	_, section, _ := strings.Cut(string(page), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for i, part := range strings.Split(section, "```") {
		if i%2 == 1 {
			_, block, _ := strings.Cut(part, "\n")
			blocks = append(blocks, block)
		}
	}
	return blocks
}

// typeIn runs each line of a block in a shell on the PE that its prompt names.
func typeIn(l *lab.Lab, block string) {
	pes := l.PEs()
	for line := range strings.Lines(block) {
		name, command, _ := strings.Cut(line, "# ")
		pe := pes[slices.IndexFunc(pes, func(pe *lab.PE) bool { return pe.Name == name })]
		pe.Output("sh", "-ec", `cd "$1"; program=$2; export MSPW_SOCKET=$3; mspw() { "$program" "$@"; }; `+command, "sh", l.Dir, binary, pe.Socket)
	}
}

func TestInterASPage(t *testing.T) {
	n := newLab(t).Line(lab.Direct)
	s1, s2 := n.S[0], n.S[1]
	n.Start()
	n.File("border.key", "sesame\n")
	typeIn(n.Lab, interASBlocks(n.Lab, "Peers")[0])

	provisioned := interASBlocks(n.Lab, "Provisioned switching")
	typeIn(n.Lab, provisioned[0])
	carries(n, "acme")
	waitOn(n, ids(s1, s2))
	typeIn(n.Lab, provisioned[1])
	for _, s := range n.S {
		x := waitSwitch(s, "acme", report.Up, "")
		mentions(t, x.Segments[0].FEC+x.Segments[1].FEC, "static")
	}
	carries(n, "acme")

	routed := interASBlocks(n.Lab, "AII routes")
	typeIn(n.Lab, routed[0])
	carries(n, "acme")
	equal(t, "u2's role", n.U2.Pseudowire("acme").Role, "active")
	typeIn(n.Lab, routed[1])
	waitReserved(s1, s2, 100*megabit)
	waitOn(n, ids(s1, s2))
	carries(n, "acme")
}
