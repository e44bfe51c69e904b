package config

import "strings"

// The sections of a Document, as a Fault names them.
const (
	PeersSection       = "peers"
	RoutesSection      = "routes"
	PseudowiresSection = "pseudowires"
	SwitchesSection    = "switches"
)

// nouns gives the word for one object of each section.
var nouns = map[string]string{
	PeersSection: "peer", RoutesSection: "route", PseudowiresSection: "pseudowire", SwitchesSection: "switch",
}

// FaultKind says why a change is refused.
type FaultKind uint8

// The kinds of fault.
const (
	Invalid  FaultKind = iota // the object is wrong in itself
	NotFound                  // there is no such object
	Conflict                  // it conflicts with another object
)

func (k FaultKind) String() string { return faultKinds[k] }

// MarshalText writes the keyword.
func (k FaultKind) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText reads the keyword.
func (k *FaultKind) UnmarshalText(text []byte) error { return faultKinds.read(k, text) }

// Fault is one reason for refusing a change.
type Fault struct {
	Section string    `json:"section,omitzero"`
	Name    string    `json:"name,omitzero"` // the object's name, address or prefix
	Message string    `json:"message"`       // printed after the name
	Kind    FaultKind `json:"kind"`
	Key     string    `json:"key,omitzero"` // the key that is wrong, if there is just one
}

func (f Fault) String() string {
	if object := strings.TrimSpace(nouns[f.Section] + " " + f.Name); object != "" {
		return object + ": " + f.Message
	}
	return f.Message
}

// Faults is all the reasons for refusing a change.
type Faults []Fault //nolint:errname // callers use it mainly as a list

// Error has a line for each fault.
func (fs Faults) Error() string {
	lines := make([]string, len(fs))
	for i, f := range fs {
		lines[i] = f.String()
	}
	return strings.Join(lines, "\n")
}

// Err returns the faults as an error, or nil if there are none.
func (fs Faults) Err() error {
	if len(fs) == 0 {
		return nil
	}
	return fs
}
