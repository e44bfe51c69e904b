package node

import (
	"testing"
	"time"

	"github.com/mspw/mspw/internal/report"
)

func TestFragmentsAreShownForAWhile(t *testing.T) {
	const farEnd, smallHop = 1, 2
	up := report.Condition{State: report.Up}
	for name, c := range map[string]struct {
		last         time.Time
		before, want report.Condition
	}{
		"never":    {time.Time{}, up, up},
		"long ago": {time.Now().Add(-fragmentsShownFor - time.Second), up, up},
		"just now": {time.Now(), up, report.Condition{State: report.Up, Cause: report.PeerFragments, At: farEnd, Reason: fragmentsReason}},
		"with another cause": {
			time.Now(),
			report.Condition{State: report.Up, Cause: report.SmallMTU, At: smallHop, Reason: "too small"},
			report.Condition{State: report.Up, Cause: report.SmallMTU, At: smallHop, Reason: "too small; " + fragmentsReason},
		},
	} {
		p := report.Pseudowire{Condition: c.before, Remote: report.End{Address: farEnd}}
		addFragmentsReason(&p, c.last)
		if p.Condition != c.want {
			t.Errorf("%s: got %+v, want %+v", name, p.Condition, c.want)
		}
	}
}
