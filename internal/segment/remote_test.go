package segment

import "testing"

const rejection = "Release label=100 (misconfiguration) at 198.51.100.1"

func TestRemoteTransitions(t *testing.T) {
	reach := map[RemoteState]string{
		Bound:        "Mapping",
		Stale:        "Mapping, session down, session up",
		Withdrawn:    "Mapping, Withdraw",
		ReleasedByUs: "Mapping, we release",
		Rejected:     "Mapping, we reject",
		Requested:    "Mapping, we release, we request",
	}
	testTransitions(t, (*Segment).RemoteState, reach, []transition[RemoteState]{
		{None, "Mapping", Bound, ""},
		{Bound, "Mapping", Bound, ""},
		{Bound, "Mapping 101", Bound, "Release label=100"},
		{Stale, "Mapping", Bound, ""},
		{Stale, "Mapping 101", Bound, ""},
		{Withdrawn, "Mapping", Bound, ""},
		{ReleasedByUs, "Mapping", Bound, ""},
		{Rejected, "Mapping", Bound, ""},
		{Requested, "Mapping", Bound, ""},
		{Requested, "Mapping of no PW ID", Bound, ""},
		{ReleasedByUs, "Mapping of no PW ID", ReleasedByUs, ""},
		{None, "Mapping 3", None, "Release label=3 (misconfiguration)"},
		{None, "session down, Mapping", None, ""},

		// Every Withdraw is answered.
		{Bound, "Withdraw", Withdrawn, "Release label=100"},
		{Bound, "Withdraw of all", Withdrawn, "Release every FEC"},
		{Bound, "Withdraw 101", Bound, "Release label=101"},
		{Stale, "Withdraw", None, "Release label=100"},
		{None, "Withdraw", None, "Release label=100"},

		{Bound, "we release", ReleasedByUs, "Release label=100"},
		{Bound, "we relay a Release", ReleasedByUs, "Release label=100 (misconfiguration) at 198.51.100.3"},
		{Stale, "we release", ReleasedByUs, "Release label=100"},
		{Bound, "we reject", Rejected, rejection},
		{Stale, "we reject", Rejected, rejection},
		{Withdrawn, "we release", Withdrawn, ""},

		{ReleasedByUs, "we request", Requested, "Request"},
		{ReleasedByUs, "session down, we request", None, ""},
		{Rejected, "we request", Rejected, "Request"},
		{Requested, "2s, we request", Requested, ""},
		{Requested, "3s, we request", Requested, "Request"},

		{Bound, "session down", Stale, ""},
		{Bound, "session down, 30s", None, ""},
		{Bound, "shutdown", None, ""},
		{Bound, "session down, session up with state lost", None, ""},
		{Stale, "session down", Stale, ""},
		{Stale, "20s", None, ""},
		{Stale, "Mapping, 20s", Bound, ""},
		{Stale, "End-of-LIB 128", None, ""},
		{Stale, "End-of-LIB 129", Stale, ""},
		{Withdrawn, "session down", None, ""},
		{ReleasedByUs, "session down", None, ""},
		{Rejected, "session down", None, ""},
		{Requested, "session down", None, ""},
	})
}
