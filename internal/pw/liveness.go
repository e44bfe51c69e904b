package pw

import (
	"strings"
	"time"
)

// Verdict is what the tunnel echo or a BFD session has found out about its path.
type Verdict uint8

// The verdicts. Records store these numbers.
const (
	Undecided Verdict = iota // It has only just started, or has never come up.
	Working
	Failed
	TurnedOff // The other end has said that it stops, which is no failure (RFC 5882 §3.2).
)

// Watching reports whether the path is being watched: it has been found to work or to have failed.
func (v Verdict) Watching() bool { return v == Working || v == Failed }

// Liveness is a verdict, with the reason for it unless it is Working.
type Liveness struct {
	Verdict Verdict
	Reason  string
	// Detection is the detection time that a BFD session has negotiated, or zero.
	Detection time.Duration
}

// DetectMultiplier is how many packets in a row must be lost before the echo or BFD finds a failure.
const DetectMultiplier = 3

// Watchers is a set of the mechanisms that find a silent failure sooner than LDP's timers do.
type Watchers uint8

// The mechanisms. Records and the Path Summary TLV hold these numbers.
const (
	ByEcho Watchers = 1 << iota
	ByBFD
	ByVCCVBFD
)

// Names returns the mechanisms' names, in a list that is never nil.
func (w Watchers) Names() []string {
	names := []string{}
	for i, name := range [...]string{"echo", "bfd", "vccv-bfd"} {
		if w&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return names
}

func (w Watchers) String() string { return strings.Join(w.Names(), ",") }

// EchoLabels is the labels that a PE gives a peer for the tunnel echo. All are zero if it offers none.
type EchoLabels struct {
	// Return is the label that the peer's kernel puts on the sender's own probes, to send them back.
	Return Label
	// Echo is the label for the peer's probes. The sender's kernel swaps it for PeerReturn, which is the
	// peer's return label. Both are zero until the sender has that label, and has installed the swap.
	Echo, PeerReturn Label
}

// EchoEntry is the data plane's entry for one of the two labels that we give a peer for the tunnel echo.
// With Out, In is our echo label: its packets go straight back through the tunnel to the peer, with Out.
// Without Out, In is our return label, with which our own probes come back.
type EchoEntry struct {
	Peer    RouterID
	In, Out Label
}

// EchoTarget says how to probe the tunnel to a peer.
type EchoTarget struct {
	Peer     RouterID
	Label    Label // The peer's echo label.
	Interval time.Duration
	// Grace is how long the first answer may take, if that is to be more than a second.
	Grace time.Duration
}

// VCCVSessionID names the BFD session of one path of a pseudowire, by the labels that we receive and send with.
// At the source of an ms-pw several paths may share In, and at its target Out.
type VCCVSessionID struct{ In, Out Label }

// VCCVSession is a BFD session that should run in a pseudowire's control channel (RFC 5885).
type VCCVSession struct {
	ID VCCVSessionID
	// Interval is the same in both directions. Zero says that the session is no longer wanted.
	Interval time.Duration

	Peer RouterID
	// TTL takes a packet to the far end. Without the control word, it must expire exactly there (RFC 6073 §9.4).
	TTL         uint8
	ControlWord bool
	FlowLabel   bool
	Type        uint16 // It is CVBFDOverUDP or CVBFDRaw.

	// Expected says that the far end has agreed to BFD, or has run it before a restart.
	// A session that does not come up is then a failure.
	Expected bool
}

// VCCVVerdict is what the BFD session of one path has found.
type VCCVVerdict struct {
	ID      VCCVSessionID
	Verdict Verdict
}
