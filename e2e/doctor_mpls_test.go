//go:build mpls

package e2e

import (
	"testing"

	"github.com/mspw/mspw/internal/doctor"
	"github.com/mspw/mspw/internal/lab"
)

func TestForwardingLabelsOfAnotherDaemon(t *testing.T) {
	l := newLab(t)
	pe := l.PE("pe", lab.ID(1), lab.West)
	l.Must(pe.Sysctl("net/mpls/platform_labels", "1000"))
	pe.Output("ip", "-M", "route", "add", "500", "dev", "lo")
	clash := runDoctor(pe, "--labels 100-500")
	expectFinding(t, clash, "data-plane", doctor.OK, "AF_MPLS")
	expectFinding(t, clash, "labels", doctor.Failed, "from 500 to 500", "--labels")
	expectFinding(t, runDoctor(pe, "--labels 501-900"), "labels", doctor.OK)
}
