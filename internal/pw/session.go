package pw

import "time"

// Capabilities is what a peer announced in its Initialization.
type Capabilities struct {
	MultiSegment  bool // ms-pw signalling
	TypedWildcard bool // RFC 5918
	EndOfLIB      bool // Unrecognized Notification (RFC 5919 §3)
	Echo          bool // the tunnel echo
	PathSummary   bool // the Path Summary TLV
	Restart       Restart
	// KeepAlive is the KeepAlive time in force. Only an operational session has one.
	KeepAlive time.Duration
}

// Restart is the FT Session TLV's timers (RFC 3478 §2).
type Restart struct {
	Capable   bool
	Reconnect time.Duration // how long to wait for the sender; zero if it keeps nothing
	Recovery  time.Duration // how long it keeps the state it preserved; zero if that was lost
}
