package report

// Counters is a pseudowire's traffic. Sent is towards the far end.
type Counters struct {
	SentPackets     uint64 `json:"sent_packets"`
	SentBytes       uint64 `json:"sent_bytes"`
	SentDrops       uint64 `json:"sent_drops"`
	ReceivedPackets uint64 `json:"received_packets"`
	ReceivedBytes   uint64 `json:"received_bytes"`
	ReceivedDrops   uint64 `json:"received_drops"`
	// ReceivedFragments counts those of ReceivedDrops that were pieces of frames (RFC 4623).
	ReceivedFragments uint64 `json:"received_fragments,omitzero"`
}
