package doctor

import (
	"strings"
	"testing"

	"github.com/mspw/mspw/internal/report"
)

func TestWhatACrashWouldCost(t *testing.T) {
	var (
		live     = report.Member{Name: "live", Voter: true, Alive: true}
		dead     = report.Member{Name: "dead", Voter: true}
		stopped  = report.Member{Name: "stopped"}
		witness  = report.Member{Name: "witness", Voter: true, Alive: true, Witness: true}
		forwards = report.Member{Name: "forwards", Voter: true, Alive: true, Leader: true, WithoutQuorum: report.Forward}
	)
	for _, tc := range []struct {
		members []report.Member
		want    Result
		text    string
	}{
		{[]report.Member{live}, Skipped, "no other member"},
		{[]report.Member{live, live}, Warning, "a crash of any one loses the quorum"},
		{[]report.Member{forwards, live}, Warning, "a crash of another makes the PE read-only"},
		{[]report.Member{live, stopped}, Warning, "start stopped"},
		{[]report.Member{live, live, witness}, OK, "any one may crash"},
		{[]report.Member{live, witness, dead}, Warning, "reconnect dead"},
		{[]report.Member{live, witness, witness}, Warning, "only witnesses"},
		{[]report.Member{stopped, dead}, Failed, "dead is the only voter"},
		{[]report.Member{live, dead, dead}, Failed, "no quorum"},
	} {
		got := (&machine{members: tc.members}).quorum()[0]
		if got.Result != tc.want || !strings.Contains(got.Detail+" "+got.Remedy, tc.text) {
			t.Errorf("got %+v; want %s with %q", got, tc.want, tc.text)
		}
	}
}
