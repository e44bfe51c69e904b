package pw

// Kind is the kind of a label message.
type Kind uint8

// The five label messages (RFC 5036 §3.5.7-11), the Notifications that concern pseudowires, and the MAC Address Withdraw (RFC 4762 §6.2).
const (
	KindMapping Kind = iota + 1
	KindRequest
	KindWithdraw
	KindRelease
	KindAbort
	KindNotification
	KindMACWithdraw
)

func (k Kind) String() string {
	return [...]string{"", "Mapping", "Request", "Withdraw", "Release", "Abort", "Notification", "MAC Withdraw"}[k]
}

// MessageID is an LDP message ID.
type MessageID uint32

// Message is an LDP message about pseudowires, free of its wire format.
// Whatever it points to is never changed, so copies may be kept and shared.
type Message struct {
	Kind Kind
	// NamesLabelZero says that there is a Label TLV with the value 0, which is explicit null. Otherwise a Label of zero means no such TLV.
	NamesLabelZero bool
	Peer           RouterID // the sender, or the receiver
	Mapping

	// Code is in the Status TLV; zero leaves that TLV out.
	Code Code
	// Request is a Request's own ID as received. In a Mapping or an Abort it is the
	// Label Request Message ID, and in a Notification the Request that is answered.
	Request MessageID
	// Echo is set only in a Notification with the code TunnelEcho.
	Echo *EchoLabels
	// MACs is set only in a MAC Address Withdraw.
	MACs *MACList
}

// NamesLabel reports whether the message has a Label TLV.
func (m *Message) NamesLabel() bool { return m.Label != 0 || m.NamesLabelZero }

// Covers reports whether a Withdraw or a Release is about a label: it names that one, or none (RFC 5036 §3.5.10.1, §3.5.11.1).
func (m *Message) Covers(label Label) bool { return !m.NamesLabel() || m.Label == label }

// MACSize is the length of a MAC address.
const MACSize = 6

// MACList is what a MAC Address Withdraw asks a bridge to forget (RFC 4762 §6.2.1).
type MACList struct {
	// Addresses has the MAC addresses one after the other. If it is empty, the bridge forgets all but those behind the sender.
	Addresses string
	// Transitive is the unknown TLVs with U=1 and F=1, headers included, to be relayed (RFC 5036 §3.3).
	Transitive string
}

// Mapping is what a Label Mapping says. The other messages use the parts that apply to them.
type Mapping struct {
	FEC   FEC
	Label Label

	Status    Status
	HasStatus bool // there is a PW Status TLV

	Params       Params // in the FEC element on FEC 128, in their own TLV on FEC 129
	SwitchPoints SwitchPoints
	Placement    *Placement   // It is nil unless the pseudowire is dynamically placed.
	Summary      *PathSummary // It is nil if there is no Path Summary TLV.
}

// Equal reports whether two Mappings are the same, apart from their statuses and summaries.
func (m *Mapping) Equal(o *Mapping) bool {
	return m.FEC == o.FEC && m.Label == o.Label && m.HasStatus == o.HasStatus &&
		m.Params == o.Params && m.SwitchPoints == o.SwitchPoints &&
		(m.Placement == o.Placement || m.Placement != nil && o.Placement != nil && *m.Placement == *o.Placement)
}

// MS returns the MS-PW TLV, or nil if there is none.
func (m Mapping) MS() *MSPW {
	if m.Placement == nil || m.Placement.MS.Instance == 0 && m.Placement.MS.Source == 0 {
		return nil
	}
	return &m.Placement.MS
}

// Service returns the pseudowire that a forward Mapping belongs to.
func (m Mapping) Service() Service {
	if ms := m.MS(); ms != nil {
		return Service{Source: ms.Source, Target: ms.Target, ID: ms.ID, AI: m.FEC.AI}
	}
	return Service{AI: m.FEC.AI}
}

// Requested returns the bandwidth that the Mapping asks for.
func (m Mapping) Requested() Rates {
	if m.Placement == nil {
		return Rates{}
	}
	return m.Placement.Requested
}

// FrameType returns the PW type of the frames. An ms-pw Mapping has it in the MS-PW TLV, and not in the FEC.
func (m Mapping) FrameType() Type {
	if ms := m.MS(); ms != nil {
		return ms.Type
	}
	return m.FEC.Type
}

// VariableSize returns the number of bytes in the Mapping's parts of variable length.
func (m Mapping) VariableSize() int {
	n := len(m.FEC.AI) + len(m.Params) + len(m.SwitchPoints)
	if p := m.Placement; p != nil {
		n += len(p.Path) + len(p.ASPath) + len(p.Exclude) + len(p.ExplicitRoute) + len(p.Transitive)
	}
	return n
}

// Form is a FEC element type.
type Form uint8

// The FEC elements that concern pseudowires. Static is never on the wire.
const (
	Wildcard    Form = 0x01 // every FEC (RFC 5036 §3.4.1)
	PWid        Form = 0x80 // FEC 128
	Generalized Form = 0x81 // FEC 129
	Static      Form = 0xFF
)

// Scope says how many pseudowires a FEC element names.
type Scope uint8

// The scopes.
const (
	One     Scope = iota
	ByGroup       // info length 0 (RFC 8077 §6.3.2, §6.5)
	ByType        // a Typed Wildcard (RFC 6667); Type may be AnyType
)

// FEC is a FEC element. The zero value means that the message has none.
type FEC struct {
	Form        Form
	Scope       Scope
	ControlWord bool
	Type        Type
	Group       GroupID // on FEC 129 the PW Group ID TLV, left out when zero
	ID          ID      // FEC 128
	AI          AI      // FEC 129, as the Mapping's sender wrote it
}

// IsWildcard reports whether the element may name more than one pseudowire.
func (f FEC) IsWildcard() bool { return f.Form == Wildcard || f.Scope != One }

// Placement is the TLVs that dynamic placement adds. A zero field is left off the wire.
type Placement struct {
	MS            MSPW
	Path          Hops  // Path Vector in travel order, SU-PE first
	Requested     Rates // Bandwidth TLV (RFC 7267 §4.2)
	Available     Rates // It is sent only with Requested.
	ASPath        ASPath
	Exclude       Hops
	Excluding     bool // there is an exclude list, perhaps empty: the attempt seeks a backup
	ExplicitRoute ExplicitRoute
	// Transitive is the unknown TLVs with U=1 and F=1, headers included, to be relayed (RFC 5036 §3.3).
	Transitive string
}

// MSPW is the MS-PW TLV (draft §5).
type MSPW struct {
	Flags    Flags
	HopCount uint8
	TTL      uint8
	Priority uint8
	Type     Type
	ID       ID
	Instance ID      // allocated per hop by the forward sender
	Attempt  Attempt // numbered by the source
	Path     PathID  // numbered by the target; zero is the whole instance
	Source   RouterID
	Target   RouterID
}

type (
	// Attempt numbers a source's tries to place one pseudowire.
	Attempt uint16
	// PathID numbers the paths that a target has answered.
	PathID uint16
	// Flags is the MS-PW TLV's flags.
	Flags uint8
)

// The flags.
const (
	Reverse        Flags = 0x80 // the message travels towards the SU-PE
	DisjointWanted Flags = 0x40
	BackupWanted   Flags = 0x20
	RoleConfigured Flags = 0x10
)

// Service identifies a dynamically placed pseudowire from end to end (draft §9.1.2).
type Service struct {
	Source, Target RouterID
	ID             ID
	AI             AI // FEC 129, as the source writes it
}
