package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/report"
)

func TestShowing(t *testing.T) {
	n := working(newLab(t).Line(lab.Direct))
	s1, s2 := n.S[0], n.S[1]
	path := activeSegments(n)

	mentions(t, strings.ToLower(n.U1.Run("pw show acme")), "up", "local", "remote", path[0].Forward, path[0].Back, 1500, s1.ID, s2.ID, n.U2.ID)
	mentions(t, n.U1.Run("pw list"), "acme", "up", n.U2.ID)
	mentions(t, n.U1.Run("peer list"), s1.ID, "up")
	mentions(t, s1.Run("peer show", s2.ID), "operational", lab.East, "to-s2")
	mentions(t, n.U1.Run("route list"), n.U2.ID, s1.ID)
	mentions(t, n.U1.Run("route show", n.U2.ID.String()+"/32"), s1.ID)
	mentions(t, s1.Run("switch list"), "up", n.U1.ID, s2.ID)
	mentions(t, s1.Run("status"), s1.ID, dataplane)

	// Spelled out here, so that renaming a field in the product fails this test.
	type count struct{ Total, Up int }
	type status struct {
		Ready                        bool
		Role, Dataplane              string
		Peers, Pseudowires, Switched count
	}
	var got status
	n.U1.JSON(&got, "status")
	equal(t, "u1's status", got, status{true, "leader", dataplane, count{1, 1}, count{1, 1}, count{}})
	s1.JSON(&got, "status")
	equal(t, "s1's status", got, status{true, "leader", dataplane, count{2, 2}, count{}, count{1, 1}})

	var shown struct {
		Name, State, Reason string
		Paths               []struct {
			State  string
			Active bool
			Hops   []string
		}
	}
	n.U1.JSON(&shown, "pw show acme")
	equal(t, "pw show", fmt.Sprint(shown), fmt.Sprintf("{acme up  [{up true [%s %s]}]}", s1.ID, s2.ID))
}

// refuses checks that a command ended with the given status and one line that holds the parts.
func refuses(t *testing.T, what string, r lab.Result, status int, parts ...any) {
	t.Helper()
	if r.Status != status || r.Stdout != "" || strings.Count(r.Stderr, "\n") != 1 {
		t.Errorf("%s: got %+v, want status %d and one line of error", what, r, status)
	}
	mentions(t, r.Stderr, parts...)
}

func TestMistakesChangeNothing(t *testing.T) {
	n := working(newLab(t).Pair(lab.Direct))
	n.Customer("spare", n.U1)
	before := n.U1.Run("export")
	hitless(t, n, "mistakes", func() {
		for _, c := range []struct {
			command string
			status  int
			names   string
		}{
			{"pw add x --interface ce1 --remote 198.51.100.2 --id 7 --colour red", 2, "colour"},
			{"pw add x --interface ce1 --remote 198.51.100.256 --id 7", 2, "198.51.100.256"},
			{"pw add x --interface ce1 --remote 198.51.100.2 --id 7 --vlan 5000", 2, "5000"},
			{"pw add x --remote 198.51.100.2 --id 7", 2, "interface"},
			{"pw add x --interface nosuch0 --remote 198.51.100.2 --id 7", 1, "nosuch0"},
			{"pw add acme --interface spare --remote 198.51.100.2 --id 7", 1, "acme"},
			{"pw add x --interface ce1 --remote 198.51.100.2 --id 7", 1, "acme"},
			{"pw add x --interface spare --remote 198.51.100.2 --id 42", 1, "acme"},
			{"pw show nosuch", 1, "nosuch"},
			{"pw delete nosuch", 1, "nosuch"},
			{"pw frobnicate", 2, "frobnicate"},
			{"peer add 198.51.100.2", 1, "198.51.100.2"},
			{"peer add 198.51.100.1", 1, "198.51.100.1"},
			{"peer add router7", 2, "router7"},
			{"peer add 198.51.100.7 --password-file /nosuch", 1, "/nosuch"},
			{"route add 198.51.100.0/33 --via 198.51.100.2", 2, "198.51.100.0/33"},
		} {
			refuses(t, c.command, n.U1.Try(c.command), c.status, c.names)
		}
	})
	equal(t, "provisioning", n.U1.Run("export"), before)
}

// asNobody returns the arguments of setpriv that run mspw without privileges.
func asNobody(args ...string) []string {
	return append([]string{"--reuid=65534", "--regid=65534", "--clear-groups", binary}, args...)
}

func TestDaemonMistakes(t *testing.T) {
	l := newLab(t)
	pe := l.PE("pe", lab.ID(1), lab.West)
	run := func(flags ...string) lab.Result { return pe.Exec(binary, append(pe.RunArgs(), flags...)...) }

	refuses(t, "no daemon", pe.Try("status"), 1, pe.Socket, "mspw run")
	refuses(t, "no router ID", pe.Try("run"), 2, "--router-id")
	refuses(t, "a foreign router ID", run("--router-id", "198.51.100.9"), 1, "198.51.100.9")
	refuses(t, "a bad data plane", run("--dataplane", "dpdk"), 2, "dpdk", "ebpf")
	refuses(t, "run without root", pe.Exec("setpriv", asNobody(pe.RunArgs()...)...), 1, "root")
	if !ns.HasMPLS() {
		refuses(t, "no AF_MPLS", run("--dataplane", "kernel"), 1, "AF_MPLS", "ebpf")
	}

	pe.Start()
	refuses(t, "a second daemon", run(), 1, "already")
	refuses(t, "status without root", pe.Exec("setpriv", asNobody("--socket", pe.Socket, "status")...), 1, "permission", "root")
	equal(t, "the first daemon's peers", pe.Status().Peers, report.Count{})

	pe.Kill()
	refuses(t, "a killed daemon", pe.Try("pw list"), 1, pe.Socket, "mspw run")
}
