package pw

import "fmt"

// Type is a PW type (RFC 4446 §3.2).
type Type uint16

// The types that mspw gives a meaning of their own. An S-PE switches any type.
const (
	EthernetTagged Type = 0x0004
	Ethernet       Type = 0x0005
	IP             Type = 0x000B
	MultiSegment   Type = 0x7FFE // the draft's type; IANA has not assigned it
	AnyType        Type = 0x7FFF // RFC 4863, RFC 6667
)

var types = map[Type]struct {
	name        string
	controlWord bool // required by the type's encapsulation
}{
	0x0001:         {"frame-relay-martini", true},
	0x0002:         {"atm-aal5-sdu", true},
	0x0003:         {"atm-transparent", false},
	EthernetTagged: {"ethernet-tagged", false},
	Ethernet:       {"ethernet", false},
	0x0006:         {"hdlc", false},
	0x0007:         {"ppp", false},
	0x0008:         {"sonet-cem", false},
	0x0009:         {"atm-n-to-one-vcc", false},
	0x000A:         {"atm-n-to-one-vpc", false},
	IP:             {"ip", false},
	0x000C:         {"atm-one-to-one-vcc", true},
	0x000D:         {"atm-one-to-one-vpc", true},
	0x000E:         {"atm-aal5-pdu", true},
	0x000F:         {"frame-relay-port", false},
	0x0010:         {"sonet-cep", true},
	0x0011:         {"satop-e1", true},
	0x0012:         {"satop-t1", true},
	0x0013:         {"satop-e3", true},
	0x0014:         {"satop-t3", true},
	0x0015:         {"cesopsn", true},
	0x0016:         {"tdmoip-aal1", true},
	0x0017:         {"cesopsn-cas", true},
	0x0018:         {"tdmoip-aal2", true},
	0x0019:         {"frame-relay", true},
	MultiSegment:   {"multi-segment", false},
	AnyType:        {"any", false},
}

// NeedsControlWord reports whether C=0 is illegal for the type (RFC 8077 §7.1).
func (t Type) NeedsControlWord() bool { return types[t].controlWord }

func (t Type) String() string {
	if known, ok := types[t]; ok {
		return known.name
	}
	return fmt.Sprintf("0x%04x", uint16(t))
}
