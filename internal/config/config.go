// Package config is a PE's provisioning, as operators write it and Raft stores it.
// A field's key is its flag's name, and its zero value is the default.
package config

import (
	"cmp"
	"net/netip"
	"time"

	"github.com/mspw/mspw/internal/pw"
)

// Document is the whole provisioning, or a part of it to apply.
type Document struct {
	Peers       []Peer       `json:"peers,omitempty"`
	Routes      []Route      `json:"routes,omitempty"`
	Pseudowires []Pseudowire `json:"pseudowires,omitempty"`
	Switches    []Switch     `json:"switches,omitempty"`
}

// Peer is another PE, to which this one has an LDP session, a tunnel or both.
type Peer struct {
	Address        pw.RouterID  `json:"address"`
	Description    string       `json:"description,omitzero"`
	AS             pw.ASN       `json:"as,omitzero"` // default: our own
	Gateway        bool         `json:"gateway,omitzero"`
	Bandwidth      pw.Bandwidth `json:"bandwidth,omitzero"` // default: unlimited
	BFD            Duration     `json:"bfd,omitzero"`
	Echo           EchoInterval `json:"echo,omitzero"` // default: BFD if that is set, else DefaultEcho
	PasswordFile   string       `json:"password-file,omitzero"`
	Password       string       `json:"password,omitzero"` // read from the file by the CLI; never shown
	MaxPseudowires int          `json:"max-pseudowires,omitzero"`
	AllowTarget    []pw.Prefix  `json:"allow-target,omitempty"`
	Via            netip.Addr   `json:"via,omitzero"`
	TunnelLabels   []pw.Label   `json:"tunnel-labels,omitempty"`
	LDP            Toggle       `json:"ldp,omitzero"` // off for a peer with static segments only

	// The LDP session.
	HelloAddress  pw.RouterID `json:"hello-address,omitzero"`  // where Hellos go; default: Address
	LocalAddress  pw.RouterID `json:"local-address,omitzero"`  // our transport address; default: our router ID
	HelloInterval Duration    `json:"hello-interval,omitzero"` // default: DefaultHelloInterval
	HelloHold     Duration    `json:"hello-hold,omitzero"`     // default: DefaultHelloHold
	KeepAlive     Duration    `json:"keepalive,omitzero"`      // the KeepAlive time; default: DefaultKeepAlive

	// The BFD session.
	BFDAddress      pw.RouterID `json:"bfd-address,omitzero"` // the peer's address on the link, for single-hop BFD
	BFDPasswordFile string      `json:"bfd-password-file,omitzero"`
	BFDPassword     string      `json:"bfd-password,omitzero"` // read from the file by the CLI; never shown
	BFDAuth         BFDAuth     `json:"bfd-auth,omitzero"`
	BFDKeyID        KeyID       `json:"bfd-key-id,omitzero"`
}

// LDP's timers, unless a peer has others.
const (
	DefaultHelloInterval = 5 * time.Second
	DefaultHelloHold     = 45 * time.Second // also RFC 5036's default for targeted Hellos
	DefaultKeepAlive     = 15 * time.Second
)

// EchoInterval is the time between the probes of the tunnel echo. Zero is the default.
type EchoInterval Duration

// EchoOff turns the tunnel echo off.
const EchoOff EchoInterval = -1

// DefaultEcho is the echo's interval for a peer that has neither an echo nor a BFD interval.
const DefaultEcho = 300 * time.Millisecond

// EchoTime returns the time between the probes of the tunnel echo, or zero if the echo is off.
func (p *Peer) EchoTime() time.Duration {
	if p.Echo == EchoOff || p.LDP == Off {
		return 0
	}
	return cmp.Or(time.Duration(p.Echo), time.Duration(p.BFD), DefaultEcho)
}

// Route names the next hops for a set of targets.
type Route struct {
	To  pw.Prefix     `json:"to"`
	Via []pw.RouterID `json:"via"`
}

// Pseudowire is one end of a circuit.
type Pseudowire struct {
	Name        string      `json:"name"`
	Description string      `json:"description,omitzero"` // signalled; 80 octets at most
	Interface   string      `json:"interface"`
	VLAN        pw.VLAN     `json:"vlan,omitzero"`
	Type        pw.Type     `json:"type,omitzero"` // default: ethernet
	Signaling   Signaling   `json:"signaling,omitzero"`
	Remote      pw.RouterID `json:"remote,omitzero"`
	ID          pw.ID       `json:"id,omitzero"`
	Disabled    bool        `json:"disabled,omitzero"`

	// FEC 129. With SAII alone, the pseudowire is the target of single-sided provisioning.
	// With aii signalling and AIIs of type 2, it may be placed by RFC 7267.
	AGI  pw.Identifier `json:"agi,omitzero"`
	SAII pw.Identifier `json:"saii,omitzero"`
	TAII pw.Identifier `json:"taii,omitzero"`

	// Static signalling.
	LocalLabel  pw.Label `json:"local-label,omitzero"`
	RemoteLabel pw.Label `json:"remote-label,omitzero"`

	// Dynamic placement.
	Role             Role         `json:"role,omitzero"`
	TTL              uint8        `json:"ttl,omitzero"` // default: DefaultTTL
	Bandwidth        pw.Bandwidth `json:"bandwidth,omitzero"`
	ReverseBandwidth pw.Bandwidth `json:"reverse-bandwidth,omitzero"` // towards this end; default: Bandwidth
	ExplicitRoute    []pw.Hop     `json:"explicit-route,omitempty"`

	// Protection. With ms-pw, Backup asks signalling to find a backup path. With pwid and aii, the other
	// keys provision a secondary pseudowire (RFC 6718), and one that is left out has the primary's value.
	Backup       Backup        `json:"backup,omitzero"`
	BackupRemote pw.RouterID   `json:"backup-remote,omitzero"`
	BackupID     pw.ID         `json:"backup-id,omitzero"`
	BackupTAII   pw.Identifier `json:"backup-taii,omitzero"`
	Revert       Duration      `json:"revert,omitzero"`   // default: never
	VCCVBFD      Duration      `json:"vccv-bfd,omitzero"` // the interval of BFD from end to end (RFC 5885); default: off

	MTU            uint16    `json:"mtu,omitzero"` // default: the interface's
	IgnoreMTU      bool      `json:"ignore-mtu,omitzero"`
	ControlWord    Toggle    `json:"control-word,omitzero"`
	Sequencing     bool      `json:"sequencing,omitzero"`
	FlowLabel      FlowLabel `json:"flow-label,omitzero"`
	RequestVLAN    bool      `json:"request-vlan,omitzero"`    // ask the far end to rewrite the tag to our VLAN ID (RFC 4448 §4.3)
	StatusTLV      Toggle    `json:"status-tlv,omitzero"`      // off: use the label withdraw method
	PropagateFault bool      `json:"propagate-fault,omitzero"` // a far-end fault takes the port down
}

// DefaultTTL is the MS-PW TLV's TTL unless one is configured.
const DefaultTTL = 16

// Switch joins two provisioned segments (RFC 6073).
type Switch struct {
	Name     string   `json:"name"`
	Segments Segments `json:"segments"`
	Disabled bool     `json:"disabled,omitzero"`

	// A static segment signals nothing, so these stand for its parameters (RFC 6073 §7.1).
	Type        pw.Type `json:"type,omitzero"` // default: ethernet
	MTU         uint16  `json:"mtu,omitzero"`  // default: 1500
	ControlWord Toggle  `json:"control-word,omitzero"`
}

// Segments is the two sides of a Switch.
type Segments [2]Segment

// Segment is one side of a Switch: static if it has labels, else FEC 129 if it has AI, else FEC 128.
type Segment struct {
	Peer        pw.RouterID
	ID          pw.ID
	AI          pw.AI // as we send it: the TAII is on the peer's side
	LocalLabel  pw.Label
	RemoteLabel pw.Label
}

// Signaling is how a pseudowire's labels are agreed.
type Signaling uint8

// The kinds of signalling.
const (
	MSPW Signaling = iota
	PWid
	AII
	Static
)

// Role is which end signals first (draft §4).
type Role uint8

// The roles.
const (
	Elected Role = iota
	Active
	Passive
)

// Backup is the protection that an ms-pw pseudowire requests. A higher value is stronger.
type Backup uint8

// The kinds of backup.
const (
	NoBackup Backup = iota
	AnyBackup
	DisjointBackup
)

// Toggle is a setting that is on unless turned off.
type Toggle uint8

// The values of a Toggle.
const (
	On Toggle = iota
	Off
)

// FlowLabel is the directions in which flow labels are wanted (RFC 6391).
type FlowLabel uint8

// The directions.
const (
	FlowOff FlowLabel = iota
	FlowTransmit
	FlowReceive
	FlowBoth
)

// Duration is a time.Duration that is written as text, such as "10ms".
type Duration time.Duration

// Edit is one change to the provisioning, made whole or not at all.
type Edit struct {
	Put    Document `json:"put"`
	Delete Names    `json:"delete"`
	Create bool     `json:"create,omitzero"` // nothing in Put may exist yet
	Prune  bool     `json:"prune,omitzero"`  // delete whatever Put does not hold
	DryRun bool     `json:"dry-run,omitzero"`
	Brief  bool     `json:"brief,omitzero"` // the API may answer with Diff.Summary alone
}

// Names selects provisioned objects.
type Names struct {
	Peers       []pw.RouterID `json:"peers,omitempty"`
	Routes      []pw.Prefix   `json:"routes,omitempty"`
	Pseudowires []string      `json:"pseudowires,omitempty"`
	Switches    []string      `json:"switches,omitempty"`
}

// Diff is what an Edit changes: an object that is added is only in New, one
// that is deleted is only in Old, and one that is changed is in both.
type Diff struct {
	Old Document `json:"old"`
	New Document `json:"new"`
	// Summary replaces Old and New if the Edit was Brief and changed many objects.
	Summary *Summary `json:"summary,omitzero"`
}

// Summary counts a Diff's objects.
type Summary struct {
	Added   int `json:"added"`
	Changed int `json:"changed"`
	Deleted int `json:"deleted"`
}
