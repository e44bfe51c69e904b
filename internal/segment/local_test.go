package segment

import "testing"

func TestLocalTransitions(t *testing.T) {
	reach := map[LocalState]string{Advertised: "we advertise", ReleasedByPeer: "we advertise, Release"}
	testTransitions(t, (*Segment).LocalState, reach, []transition[LocalState]{
		{Idle, "we advertise", Advertised, "Mapping label=16"},
		{Idle, "we advertise a fault", Advertised, "Mapping label=16 (not forwarding)"},
		{Idle, "session down, we advertise", Advertised, ""},
		{Idle, "we withdraw", Idle, ""},
		{Idle, "Release of no label", Idle, ""},

		// A Label Request waits three seconds for a label.
		{Idle, "Request, 2s, we advertise, 5s", Advertised, "Mapping label=16"},
		{Idle, "Request, 3s", Idle, "Notification (no route)"},
		{Idle, "Request, Abort, 3s", Idle, "Notification (label request aborted)"},
		{Idle, "Request, session down, session up, 3s", Idle, ""},
		{Advertised, "Request", Advertised, "Mapping label=16"},
		{Advertised, "Abort", Advertised, ""},

		// Only a change to the frames needs a new label.
		{Advertised, "we advertise", Advertised, ""},
		{Advertised, "we advertise a description", Advertised, "Mapping label=16"},
		{Advertised, "we advertise an MTU", Advertised, "Withdraw label=16, Mapping label=17"},
		{Advertised, "Mapping C=0, we advertise C=0", Advertised, "Withdraw label=16 (wrong C-bit), Mapping label=17 C=0"},
		{Advertised, "session down, session up", Advertised, "Mapping label=16"},

		{Advertised, "we withdraw", Idle, "Withdraw label=16"},
		{Advertised, "session down, we withdraw", Idle, ""},
		{Advertised, "we withdraw, session down", Idle, ""},
		{Advertised, "Mapping without status, we advertise a fault", Idle, "Withdraw label=16"},
		{Advertised, "Mapping without status, Withdraw, we advertise a fault", Idle, "Release label=100, Withdraw label=16"},
		{Advertised, "Mapping without status, shutdown, we advertise a fault", Advertised, ""},

		// The Release that answers a Withdraw leaves the next label alone.
		{Advertised, "we withdraw, we advertise, Release of no label", Advertised, "Withdraw label=16, Mapping label=17"},
		{Advertised, "we withdraw, we advertise, Release, Release of no label", ReleasedByPeer, "Withdraw label=16, Mapping label=17"},
		{Advertised, "Release", ReleasedByPeer, ""},
		{Advertised, "Release of no label", ReleasedByPeer, ""},
		{Advertised, "Release 17", Advertised, ""},

		// A Release may have crossed a Mapping that we repeated, so the peer may hold the label again.
		{Advertised, "session down, session up, Release", ReleasedByPeer, "Mapping label=16, Withdraw label=16"},
		{Advertised, "Request, Release", ReleasedByPeer, "Mapping label=16, Withdraw label=16"},
		{Advertised, "Request, 3s, Release", ReleasedByPeer, "Mapping label=16"},

		// The back-off is at most one second at first, and doubles.
		{ReleasedByPeer, "700ms, we advertise", ReleasedByPeer, ""},
		{ReleasedByPeer, "1s", Idle, ""},
		{ReleasedByPeer, "1s, we advertise, Release 17, 1400ms", ReleasedByPeer, "Mapping label=17"},
		{ReleasedByPeer, "1s, we advertise, Release 17, 2s", Idle, "Mapping label=17"},
		{ReleasedByPeer, "1s, we advertise, 2m, Release 17, 1s", Idle, "Mapping label=17"},
		{ReleasedByPeer, "Request", Idle, ""},
		{ReleasedByPeer, "Mapping", Idle, ""},
		{ReleasedByPeer, "session down, session up", Idle, ""},
		{Advertised, "Mapping, we reject, Release, Mapping", ReleasedByPeer, rejection},
	})
}
