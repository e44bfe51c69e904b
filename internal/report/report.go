// Package report defines the types in which a PE reports its state. Programs rely on the JSON fields, so they must keep their names.
package report

import (
	"time"

	"github.com/mspw/mspw/internal/config"
	"github.com/mspw/mspw/internal/pw"
)

// State is the state of a peer, pseudowire, path or cross-connect.
type State string

// The states.
const (
	Up       State = "up"
	Down     State = "down"
	Standby  State = "standby"
	Disabled State = "disabled"
)

// Cause classifies a reason, for programs and for the troubleshooting page.
type Cause string

// The causes.
const (
	Waiting             Cause = "waiting"    // for the far end's Mapping
	Installing          Cause = "installing" // being committed and installed
	NoPeer              Cause = "no-peer"
	PeerDown            Cause = "peer-down"
	NoRoute             Cause = "no-route"
	NoTunnel            Cause = "no-tunnel"
	NoLabel             Cause = "no-label"
	NoBandwidth         Cause = "no-bandwidth"
	Refused             Cause = "refused"
	TypeMismatch        Cause = "type-mismatch"
	MTUMismatch         Cause = "mtu-mismatch"
	ControlWordMismatch Cause = "control-word-mismatch"
	AttachmentDown      Cause = "attachment-down"
	RemoteFault         Cause = "remote-fault"
	KernelRefused       Cause = "kernel-refused"
	AdminDown           Cause = "disabled"
	EchoFailed          Cause = "echo-failed"
	VCCVBFDDown         Cause = "vccv-bfd-down"
	AllStandby          Cause = "all-standby" // every far end signals standby

	// These go with a state that is not down.
	Unconfirmed   Cause = "unconfirmed"    // an LDP session on the path is down, and no echo shows that frames cross
	SmallMTU      Cause = "small-mtu"      // a tunnel on the path cannot carry the signalled MTU
	PeerFragments Cause = "peer-fragments" // pieces of frames have lately been dropped
)

// Condition is a state, with the reason for it. One that is up has a reason only if something is wrong.
type Condition struct {
	State  State       `json:"state"`
	Reason string      `json:"reason"`
	Cause  Cause       `json:"cause,omitzero"`
	At     pw.RouterID `json:"at,omitzero"` // the PE where the fault is, if known
}

// Impaired reports whether something is wrong with an object that is neither down nor disabled.
func (c Condition) Impaired() bool { return c.Cause != "" && (c.State == Up || c.State == Standby) }

// Watch says what would find a silent failure, and how soon.
type Watch struct {
	WatchedBy []string `json:"watched_by"` // of echo, bfd and vccv-bfd; empty if only LDP's timers watch
	// DetectionMS is the detection time. It is zero if nothing at all watches.
	DetectionMS int `json:"detection_ms"`
}

// NewWatch describes the given watchers.
func NewWatch(watchers pw.Watchers, detection time.Duration) Watch {
	return Watch{WatchedBy: watchers.Names(), DetectionMS: int(detection.Milliseconds())}
}

// The values of a pseudowire's protection.
const (
	Protected   = "protected"
	Unprotected = "unprotected"
)

// Count is how many there are, and how many of them are up.
type Count struct {
	Total int `json:"total"`
	Up    int `json:"up"`
}

// Status sums up one member of a PE.
type Status struct {
	Ready       bool          `json:"ready"`
	Reason      string        `json:"reason,omitzero"` // why it is not ready, or is stale
	Role        string        `json:"role"`            // of the member that was asked
	Stale       bool          `json:"stale,omitzero"`  // the member found no leader, and answered from its own records
	Dataplane   string        `json:"dataplane"`
	RouterID    pw.RouterID   `json:"router_id"`
	AS          pw.ASN        `json:"as,omitzero"`
	Started     time.Time     `json:"started"`
	Peers       Count         `json:"peers"`
	Pseudowires Count         `json:"pseudowires"`
	Switched    Count         `json:"switched"`
	LabelsUsed  int           `json:"labels_used"`
	LabelsTotal int           `json:"labels_total"`
	LabelRange  pw.LabelRange `json:"label_range,omitzero"`
	Witness     bool          `json:"witness,omitzero"` // the member that was asked only votes
	// WithoutQuorum says that the member that was asked runs the PE, read-only, although it has lost its quorum.
	WithoutQuorum bool `json:"without_quorum,omitzero"`
	// Differences names each setting of a member that is not the one in force.
	Differences []string `json:"differences,omitempty"`
}

// Pseudowire is one end of a circuit.
type Pseudowire struct {
	Name string `json:"name"`
	Condition
	Watch // of the active path
	// PathMTU is the largest MTU that every tunnel of the active path carries, as far as is known.
	PathMTU int               `json:"path_mtu,omitzero"`
	Config  config.Pseudowire `json:"config"`
	Role    string            `json:"role,omitzero"` // active or passive, if it is placed dynamically
	// Protection is "protected" or "unprotected" if a backup is wanted.
	Protection string    `json:"protection,omitzero"`
	Local      End       `json:"local"`  // on the active path
	Remote     End       `json:"remote"` // on the active path; zero until the far end's Mapping arrives
	Paths      []Path    `json:"paths"`
	Counters   *Counters `json:"counters,omitzero"` // only when one pseudowire is asked for
	Events     []Event   `json:"events,omitempty"`  // only when one pseudowire is asked for
}

// End is what one side of a segment advertised.
type End struct {
	Address     pw.RouterID `json:"address,omitzero"`
	Label       pw.Label    `json:"label,omitzero"`
	Type        pw.Type     `json:"type,omitzero"`
	MTU         uint16      `json:"mtu,omitzero"`
	ControlWord bool        `json:"control_word"`
	Group       pw.GroupID  `json:"group,omitzero"`
	Status      string      `json:"status,omitzero"`
	StatusBits  pw.Status   `json:"status_bits"`
	StatusTLV   bool        `json:"status_tlv"`
	Description string      `json:"description,omitzero"`
	FlowLabel   string      `json:"flow_label,omitzero"`
	VCCV        string      `json:"vccv,omitzero"`
}

// Path is one path to the far end. A healthy path that is not active has the state standby.
type Path struct {
	Condition
	Watch
	PathMTU       int           `json:"path_mtu,omitzero"`
	VCCVBFD       string        `json:"vccv_bfd,omitzero"`        // the state of its BFD session, if vccv-bfd is set
	VCCVBFDReason string        `json:"vccv_bfd_reason,omitzero"` // why that is not up
	Active        bool          `json:"active"`
	Priority      int           `json:"priority"`
	Hops          []pw.RouterID `json:"hops"` // the S-PEs, from here outwards
	Peer          pw.RouterID   `json:"peer"`
	LocalLabel    pw.Label      `json:"local_label,omitzero"`
	RemoteLabel   pw.Label      `json:"remote_label,omitzero"`
}

// Switch is a cross-connect, provisioned or made by signalling.
type Switch struct {
	Name string `json:"name"` // "auto:N" if it was made by signalling
	Condition
	Signaling string         `json:"signaling"` // provisioned, ms-pw or aii
	Config    *config.Switch `json:"config,omitzero"`
	Source    pw.RouterID    `json:"source,omitzero"`
	Target    pw.RouterID    `json:"target,omitzero"`
	ID        pw.ID          `json:"id,omitzero"`
	Segments  []Segment      `json:"segments"` // if it was made by signalling, the upstream segment comes first
}

// Segment is the part of a cross-connect that runs to one peer.
type Segment struct {
	Peer   pw.RouterID `json:"peer"`
	FEC    string      `json:"fec"`
	Path   pw.PathID   `json:"path,omitzero"`
	Local  End         `json:"local"`
	Remote End         `json:"remote"`
	Stale  bool        `json:"stale,omitzero"`
}

// Event is a change of state.
type Event struct {
	Time time.Time `json:"time"`
	Kind string    `json:"kind"` // peer, pseudowire, switch or cluster
	Name string    `json:"name"`
	Condition
	Protection string `json:"protection,omitzero"` // of a pseudowire that wants a backup
}

// Lookup explains the choice of next hops for a target.
type Lookup struct {
	NextHops   []pw.RouterID `json:"next_hops"`
	Candidates []Candidate   `json:"candidates"`
}

// Candidate is a peer that was considered as a next hop.
type Candidate struct {
	Peer    pw.RouterID `json:"peer"`
	Source  string      `json:"source"`           // what proposed it, such as "route 198.51.100.0/24"
	Dropped string      `json:"dropped,omitzero"` // why it cannot be the next hop
}

// Filter narrows a list. Zero fields match everything.
type Filter struct {
	Name  string
	State State
	Peer  pw.RouterID
}
