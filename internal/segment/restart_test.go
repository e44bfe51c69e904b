package segment

import "testing"

// In these rows the peer asks for 30s to reconnect and 20s to recover. We allow a minute for each.
func TestSessionTransitions(t *testing.T) {
	const mapping = "Mapping label=16"
	endOfLIB := func(fec string) string { return ", Notification every FEC " + fec + " of type any (End-of-LIB)" }
	reach := map[sessionState]string{
		operational:  "we advertise",
		sessionDown:  "we advertise, shutdown",
		reconnecting: "we advertise, session down",
		recovering:   "we advertise, session down, session up",
	}
	state := func(s *Segment) sessionState { return s.peer.state }
	testTransitions(t, state, reach, []transition[sessionState]{
		{sessionDown, "session up", operational, mapping},
		{sessionDown, "session up with End-of-LIB", operational, mapping + endOfLIB("128") + endOfLIB("129")},
		{sessionDown, "session down", sessionDown, ""},
		{sessionDown, "session up without restart, session down", sessionDown, mapping},

		{operational, "session down", reconnecting, ""},
		{operational, "shutdown", sessionDown, ""},
		{operational, "session up", recovering, mapping},

		{reconnecting, "29s", reconnecting, ""},
		{reconnecting, "30s", sessionDown, ""},
		{reconnecting, "29s, session down, 1s", sessionDown, ""},
		{reconnecting, "shutdown", sessionDown, ""},
		{reconnecting, "session up", recovering, mapping},
		{reconnecting, "session up with state lost", operational, mapping},
		{reconnecting, "session up without restart, 9s", recovering, mapping},
		{reconnecting, "session up without restart, 10s", operational, mapping},
		{reconnecting, "session up with long timers, 1m", operational, mapping},
		{reconnecting, "session up with long timers, session down, 1m", sessionDown, mapping},

		{recovering, "19s", recovering, ""},
		{recovering, "20s", operational, ""},
		{recovering, "End-of-LIB 128", recovering, ""},
		{recovering, "End-of-LIB 128, End-of-LIB 129", operational, ""},
		{recovering, "session down", reconnecting, ""},
		{recovering, "shutdown", sessionDown, ""},
	})
}
