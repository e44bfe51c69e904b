package e2e

import (
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
)

func TestAnotherFilterOnACoreLink(t *testing.T) {
	l := newLab(t)
	n := l.Line(lab.Direct)
	n.Up().Add("acme", "--id 42")
	s1 := n.S[0]
	core := l.Link(s1, n.U1).Interface(s1)
	expectFinding(t, runDoctor(s1), "tc", doctor.OK, "no other")

	added := s1.Exec("tc", strings.Fields("filter add dev "+core+" ingress prio 2 protocol all u32 match u32 0 0 flowid 1:1")...)
	equal(t, "tc's exit status", added.Status, 0)
	carries(n, "acme")
	expectFinding(t, runDoctor(s1), "tc", doctor.OK, core+" has another tc filter (u32, priority 2)", "is ahead of it")
}
