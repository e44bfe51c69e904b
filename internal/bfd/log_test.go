package bfd

import (
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

func TestReasonsAreLoggedOnceTheyHaveLasted(t *testing.T) {
	var out strings.Builder
	l := reasonLog{log: slog.New(slog.NewTextHandler(&out, nil)), peers: map[pw.RouterID]loggedReason{}}
	now := time.Now()
	for _, step := range []struct {
		reason         string
		seconds, lines int
	}{{"brief", 2, 0}, {"silent", 5, 1}, {"one-sided", 10, 1}, {"one-sided", 100, 2}, {"", 1, 2}, {"one-sided", 5, 3}} {
		for range step.seconds {
			now = now.Add(time.Second)
			l.observe(map[pw.RouterID]State{far: {Name: "any", Up: step.reason == "", Reason: step.reason}}, now)
		}
		if strings.Count(out.String(), "\n") != step.lines {
			t.Fatalf("after %+v:\n%s", step, out.String())
		}
	}
}
