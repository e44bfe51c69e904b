package segment

import (
	"testing"

	"github.com/mspw/mspw/internal/pw"
)

func TestStatusWaitsOnlyBehindAPendingBatch(t *testing.T) {
	const fault, repair = "Notification (not forwarding)", "Notification (forwarding)"
	for _, row := range []struct{ before, input, atOnce, afterCommit string }{
		{"we advertise", "we send a fault", fault, ""},
		{"we advertise", "we send a fault, we send a fault, we clear the fault", fault + ", " + repair, ""},
		{"we advertise", "we clear the fault", "", ""},
		{"", "we send a fault", "", ""},
		{"we advertise, Mapping without status", "we send a fault", "", ""},
		{"we advertise, session down, we send a fault", "session up", "Mapping label=16 (not forwarding)", ""},

		{"", "we advertise, we send a fault", "", "Mapping label=16, " + fault},
		{"we advertise", "Mapping, we send a fault", "", fault},
		{"we advertise", "Mapping, a commit starts, we send a fault", "", fault},
		{"we advertise, Mapping, we release", "we request, we send a fault", "", "Request, " + fault},
		{"", "we advertise, a commit, we send a fault", "Mapping label=16, " + fault, ""},
	} {
		t.Run(row.input, func(t *testing.T) {
			b := newRig(t)
			b.prepare(row.before)
			b.play(row.input)
			b.expectSent("at once", row.atOnce)
			b.commit()
			b.expectSent("after the commit", row.afterCommit)
		})
	}
}

func TestRemoteStatusTransitions(t *testing.T) {
	reach := map[pw.Status]string{0: "Mapping", pw.NotForwarding: "Mapping, fault"}
	testTransitions(t, (*Segment).RemoteStatus, reach, []transition[pw.Status]{
		{0, "fault", pw.NotForwarding, ""},
		{pw.NotForwarding, "Mapping", 0, ""},
		{pw.NotForwarding, "Withdraw", 0, "Release label=100"},
		{pw.NotForwarding, "session down", pw.NotForwarding, ""},
	})
}
