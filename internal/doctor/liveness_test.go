package doctor

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
	"github.com/mspw/mspw/internal/report"
)

func TestLivenessChecks(t *testing.T) {
	standby, down := report.Condition{State: report.Standby}, report.Condition{State: report.Down}
	watched := report.Path{Condition: standby, Watch: report.NewWatch(pw.ByEcho, time.Second)}
	slow := report.Path{Condition: standby, Watch: report.NewWatch(0, 3*time.Minute)}
	withPeer := func(p report.Peer) *machine { return &machine{peers: []report.Peer{p}} }
	withPaths := func(count int, protection string, paths ...report.Path) *machine {
		return &machine{pseudowires: slices.Repeat([]report.Pseudowire{{Protection: protection, Paths: paths}}, count)}
	}
	for name, c := range map[string]struct {
		got    findings
		result Result
		text   string
	}{
		"echo answered":       {withPeer(report.Peer{Echo: "up"}).echo(), OK, "1 of 1"},
		"echo failed":         {withPeer(report.Peer{Echo: "down", EchoReason: "no answer"}).echo(), Warning, "no answer"},
		"echo off":            {withPeer(report.Peer{Echo: "off"}).echo(), Skipped, ""},
		"BFD up":              {withPeer(report.Peer{Config: config.Peer{BFD: 1}, BFD: "up"}).bfd(), OK, ""},
		"BFD down":            {withPeer(report.Peer{Config: config.Peer{BFD: 1}, BFD: "down", BFDReason: "silent"}).bfd(), Warning, "silent"},
		"VCCV BFD down":       {withPaths(1, "", report.Path{Condition: standby, VCCVBFD: "down", VCCVBFDReason: "silent"}).bfd(), Warning, "silent"},
		"VCCV BFD, no path":   {withPaths(1, "", report.Path{Condition: down, VCCVBFD: "down"}).bfd(), Skipped, ""},
		"only LDP":            {withPaths(1, report.Protected, watched, slow).backups(), Warning, "3m0s"},
		"not even LDP":        {withPaths(1, report.Protected, report.Path{Condition: standby}).backups(), Warning, "never"},
		"a path that is down": {withPaths(1, report.Unprotected, watched, report.Path{Condition: down}).backups(), OK, ""},
		"no backup wanted":    {withPaths(1, "", slow).backups(), Skipped, ""},
		"many":                {withPaths(maxNamed+7, report.Protected, slow).backups(), Warning, "7 more"},
	} {
		if last := c.got[len(c.got)-1]; last.Result != c.result || !strings.Contains(last.Detail, c.text) {
			t.Errorf("%s: got %+v, want %s with %q", name, c.got, c.result, c.text)
		}
	}
}
