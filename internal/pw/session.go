package pw

import "time"

// Capabilities is what a peer announced in its Initialization.
type Capabilities struct {
	MultiSegment  bool // ms-pw signalling
	TypedWildcard bool // RFC 5918
	EndOfLIB      bool // Unrecognized Notification (RFC 5919 §3)
	Restart       Restart
}

// Restart is the FT Session TLV's timers (RFC 3478 §2).
type Restart struct {
	Capable   bool
	Reconnect time.Duration // how long to wait for the sender; zero if it keeps nothing
	Recovery  time.Duration // how long it keeps the state it preserved; zero if that was lost
}
