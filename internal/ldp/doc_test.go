package ldp_test

import (
	"os"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/ldp/ldptest"
	"github.com/mspw/mspw/internal/pw"
)

func TestTheManualsExample(t *testing.T) {
	page, err := os.ReadFile("../../docs/wire-format.md")
	if err != nil {
		t.Fatal(err)
	}
	const commentColumn = 43
	var wire []byte
	for line := range strings.Lines(strings.Split(string(page), "```")[1]) {
		wire = append(wire, ldptest.Hex(line[:min(len(line), commentColumn)])...)
	}
	got := decode(t, wire)
	if len(got) != 1 || got[0].Peer != pe2 || got[0].FEC.Type != pw.MultiSegment || got[0].MS().ID != 42 || got[0].MS().Target != pe3 {
		t.Errorf("it decodes as %+v", got)
	}
}
