//go:build mpls

package e2e

import (
	"fmt"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/nstest"
	"github.com/mspw/mspw/internal/pw"
)

func init() { dataplane = "kernel" }

func TestForwardingWithMPLSRoutes(t *testing.T) {
	nstest.NeedMPLS(t)
	n := newLab(t).Line(lab.Direct)
	s1, s2 := n.S[0], n.S[1]
	s1.Flags = []string{"--dataplane", "auto"}
	s2.Flags = []string{"--dataplane", "ebpf"}
	working(n)
	equal(t, "what auto chose", s1.Status().Dataplane, "kernel")
	equal(t, "AF_MPLS routes with eBPF", swapLabels(s2), nil)

	path := activeSegments(n)
	labels := []pw.Label{path[0].Forward, path[1].Back}
	slices.Sort(labels)
	equal(t, "AF_MPLS routes", swapLabels(s1), labels)
	mentions(t, s1.Output("ip", "-M", "route"),
		fmt.Sprintf("%d as to %d via inet %s dev to-s2", path[0].Forward, path[1].Forward, n.Link(s1, s2).Address(s2)),
		fmt.Sprintf("%d as to %d via inet %s dev to-u1", path[1].Back, path[0].Back, n.Link(s1, n.U1).Address(n.U1)))

	s1.Output("ip", "-M", "route", "add", "500", "dev", "lo")
	survives(t, n, "a route is deleted", func() { s1.Output("ip", "-M", "route", "del", fmt.Sprint(labels[0])) })
	survives(t, n, "a route is deleted while the daemon is down", func() {
		s1.Kill()
		s1.Output("ip", "-M", "route", "del", fmt.Sprint(labels[1]))
		s1.Start()
	})
	equal(t, "AF_MPLS routes after the repairs", swapLabels(s1), labels)
	mentions(t, s1.Output("ip", "-M", "route"), "500 dev lo") // it is not ours to prune
}
