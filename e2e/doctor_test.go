package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"slices"
	"testing"

	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
	"github.com/mspw/mspw/internal/lab/inspect"
	"github.com/mspw/mspw/internal/lab/ns"
	"github.com/mspw/mspw/internal/report"
)

// expectFinding checks one of the doctor's findings, and that the exit status agrees with all of them.
func expectFinding(t *testing.T, r lab.Result, check string, want doctor.Result, parts ...any) {
	t.Helper()
	var findings []doctor.Finding
	if err := json.Unmarshal([]byte(r.Stdout), &findings); err != nil {
		t.Fatalf("%v in %+v", err, r)
	}
	equal(t, "it failed", r.Status == 1, slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Result == doctor.Failed }))
	i := slices.IndexFunc(findings, func(f doctor.Finding) bool { return f.Check == check && f.Result == want })
	if i < 0 {
		t.Fatalf("%s is not %s:\n%s", check, want, r.Stdout)
	}
	mentions(t, findings[i].Detail+" "+findings[i].Remedy, parts...)
}

// runDoctor runs the doctor. It ignores the settings of any mspw that is installed on this machine.
func runDoctor(pe *lab.PE, flags ...any) lab.Result {
	return pe.Try(append([]any{"doctor --json --config", os.DevNull, "--data-dir", pe.DataDir}, flags...)...)
}

func TestDoctorBeforeTheDaemon(t *testing.T) {
	l := newLab(t)
	pe := l.PE("pe", lab.ID(1), lab.West)
	well := runDoctor(pe, "--router-id", pe.ID)
	for _, check := range []string{"privileges", "data-plane", "router-id", "ldp-port", "labels"} {
		expectFinding(t, well, check, doctor.OK)
	}
	equal(t, "exit status", well.Status, 0)
	equal(t, "entries left in the kernel", len(inspect.Bindings(pe)), 0)

	expectFinding(t, runDoctor(pe, "--router-id 198.51.100.9"), "router-id", doctor.Failed, "ip address add 198.51.100.9/32")
	expectFinding(t, pe.Exec("setpriv", asNobody("doctor", "--json", "--config", os.DevNull, "--socket", "/nosuch")...), "privileges", doctor.Failed, "CAP_NET_ADMIN", "root")
	if !ns.HasMPLS() {
		expectFinding(t, runDoctor(pe, "--dataplane kernel"), "data-plane", doctor.Failed, "mpls_router")
	}

	var otherListener net.Listener
	l.Must(pe.Do(func() (err error) {
		otherListener, err = net.Listen("tcp", ":646")
		return err
	}))
	defer otherListener.Close()
	expectFinding(t, runDoctor(pe, "--router-id", pe.ID), "ldp-port", doctor.Failed, fmt.Sprint("process ", os.Getpid()))
}

func TestDoctorWithTheDaemon(t *testing.T) {
	l := newLab(t)
	n := l.Line(lab.Direct)
	n.Up("--password-file", l.File("md5", "correct horse")).Add("acme", "--id 42")
	carries(n, "acme")
	s1 := n.S[0]
	hitless(t, n, "the doctor", func() {
		for _, pe := range []*lab.PE{n.U1, s1} {
			r := runDoctor(pe)
			for _, check := range []string{"data-plane", "sysctls", "router-id", "ldp-port", "labels", "daemon", "md5", "mtu"} {
				expectFinding(t, r, check, doctor.OK)
			}
		}
	})

	// The MTU that the doctor asks for is the smallest that lets a full frame through.
	for pe, next := range map[*lab.PE]*lab.PE{n.U1: s1, s1: n.S[1]} {
		core := l.Link(pe, next).Interface(pe)
		setMTU := func(mtu int) {
			pe.SetMTU(core, mtu)
			pe.WaitPeer(next.ID, "the new MTU", func(p report.Peer) bool { return p.Tunnel.MTU == mtu })
		}
		setMTU(1521)
		expectFinding(t, runDoctor(pe), "mtu", doctor.Failed, "ip link set "+core+" mtu 1522")
		setMTU(1522)
		expectFinding(t, runDoctor(pe), "mtu", doctor.OK, " 0 bytes to spare")
		carries(n, "acme")
	}

	l.Must(n.U1.Sysctl("net/ipv4/conf/all/rp_filter", "1"))
	expectFinding(t, runDoctor(n.U1), "sysctls", doctor.Warning, "rp_filter=2")
	n.U1.Run("peer add 198.51.100.99")
	expectFinding(t, runDoctor(n.U1), "daemon", doctor.Warning, "198.51.100.99")
}
