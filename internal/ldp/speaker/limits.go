package speaker

import "time"

// defaultHold is what a hold time of zero means in a targeted Hello (RFC 5036 §3.5.2).
const defaultHold = 45 * time.Second

// Hellos and connection attempts are repeated quickly after a change, and then ever more slowly.
const (
	minHelloGap      = 20 * time.Millisecond
	minRetryInterval = 100 * time.Millisecond
	maxRetryInterval = time.Second
	earlyDialAfter   = 250 * time.Millisecond // see peer.mayDialEarly
	minDialTimeout   = 400 * time.Millisecond
	maxDialTimeout   = 3 * time.Second
	minBackOff       = 15 * time.Second // after a rejected Initialization (RFC 5036 §2.5.3)
	maxBackOff       = 2 * time.Minute

	// When we suspect that a peer has restarted, its TCP must acknowledge a KeepAlive within this time, or we connect again.
	acknowledgeWithin = 300 * time.Millisecond
)

// These limit the time and memory that a peer or an unconfigured host can cost us.
const (
	maxUnmatched     = 16                     // connections from addresses that no peer has announced
	unmatchedWait    = 250 * time.Millisecond // how long one of those waits for a Hello that announces its address
	helloWait        = 3 * time.Second        // how long a configured peer's connection waits for its Hello
	handshakeTimeout = 10 * time.Second

	// A flapping peer gets sessionBurst sessions at once, and then one for each sessionGap.
	sessionBurst = 10
	sessionGap   = 500 * time.Millisecond

	eventBacklog   = 16
	batchSize      = 1024
	batchesPerPeer = 8
	maxAddresses   = 16384

	maxQueue     = 192 << 20 // unsent octets: enough for 500,000 ms-pw Mappings and their Withdraws
	maxReplies   = 16384     // with this many of the speaker's own messages unsent, we stop reading from the peer
	stallTimeout = time.Minute
	closeTimeout = 250 * time.Millisecond // to write a session's last Notification
)
