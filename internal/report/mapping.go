package report

import "github.com/mspw/mspw/internal/pw"

// MappingState is what has become of a peer's Mapping that carries no frames.
type MappingState string

// The states.
const (
	MappingRefused    MappingState = "refused"    // we have released it
	MappingMismatched MappingState = "mismatched" // its pseudowire or switch cannot use it
	MappingRetained   MappingState = "retained"   // nothing here has its identifiers
)

// UnusedMapping is a peer's Mapping that this PE has refused, or cannot match.
type UnusedMapping struct {
	FEC    string       `json:"fec"` // as the peer wrote it
	Label  pw.Label     `json:"label"`
	State  MappingState `json:"state"`
	Reason string       `json:"reason"`
}
