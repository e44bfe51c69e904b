package speaker

import "time"

// What we propose to a peer.
const (
	helloHold     = 45 * time.Second // also RFC 5036's default for targeted Hellos
	keepAliveTime = 15 * time.Second
)

// Hellos and connection attempts start fast when something has changed, and slow down from there.
const (
	minHelloGap       = 20 * time.Millisecond
	firstRetry        = 100 * time.Millisecond
	lastRetry         = time.Second
	helloInterval     = 5 * time.Second // once the session is up
	guessAfter        = 250 * time.Millisecond
	firstDialTimeout  = 400 * time.Millisecond
	lastDialTimeout   = 3 * time.Second
	firstBackOff      = 15 * time.Second // after a rejected Initialization (RFC 5036 §2.5.3)
	lastBackOff       = 2 * time.Minute
	acknowledgeWithin = 300 * time.Millisecond // or a session's far end is taken to have gone
)

// What a peer or a stranger can cost us.
const (
	maxStrangers     = 16
	strangerWait     = 250 * time.Millisecond // for the Hello that names a connection's address
	helloWait        = 3 * time.Second        // likewise, for a configured peer's connection
	handshakeTimeout = 10 * time.Second
	sessionBurst     = 10 // new sessions at once, and after that
	sessionGap       = 500 * time.Millisecond

	eventBacklog   = 16
	batchSize      = 1024
	batchesPerPeer = 8
	maxAddresses   = 16384

	maxQueue     = 192 << 20 // 500,000 ms-pw Mappings and their Withdraws
	maxReplies   = 16384     // of the speaker's own that are unsent; then the peer is not read from
	stallTimeout = time.Minute
	closeTimeout = 250 * time.Millisecond // for a session's last octets
)
