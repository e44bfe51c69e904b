package pw

import "iter"

// Params is interface parameter sub-TLVs as on the wire (RFC 8077 §6.4),
// so that an S-PE relays those it does not know.
type Params string

// ParamType is an interface parameter's type.
type ParamType uint8

// The parameters that mspw reads.
const (
	ParamMTU           ParamType = 0x01
	ParamDescription   ParamType = 0x03
	ParamRequestedVLAN ParamType = 0x06
	ParamVCCV          ParamType = 0x0C
	ParamFlowLabel     ParamType = 0x17
)

// The bits of ParamFlowLabel (RFC 6391 §4.1).
const (
	FlowTransmit uint16 = 0x8000
	FlowReceive  uint16 = 0x4000
)

// HasFlowLabel reports whether the packets from one end to the other have a flow label.
// They do if the first can send it and the second can take it (RFC 6391 §4).
func HasFlowLabel(sender, receiver Params) bool {
	return sender.Uint16(ParamFlowLabel)&FlowTransmit != 0 && receiver.Uint16(ParamFlowLabel)&FlowReceive != 0
}

// The bits of ParamVCCV: control channel types, then verification types (RFC 5085 §5.3.1, RFC 5885 §3.2).
const (
	CCControlWord uint16 = 0x0100
	CCRouterAlert uint16 = 0x0200
	CCTTLExpiry   uint16 = 0x0400
	CVICMPPing    uint16 = 0x0001
	CVLSPPing     uint16 = 0x0002
	CVBFDOverUDP  uint16 = 0x0004 // BFD with IP and UDP headers, for fault detection only
	CVBFDRaw      uint16 = 0x0010 // BFD straight after the ACH, for fault detection only
)

// All yields each parameter's type and value, and stops at a malformed one.
func (p Params) All() iter.Seq2[ParamType, string] {
	return func(yield func(ParamType, string) bool) {
		for rest := p; len(rest) >= 2; {
			n := int(rest[1])
			if n < 2 || n > len(rest) || !yield(ParamType(rest[0]), string(rest[2:n])) {
				return
			}
			rest = rest[n:]
		}
	}
}

// Get returns the value of the first parameter of type t, or "".
func (p Params) Get(t ParamType) string {
	for have, value := range p.All() {
		if have == t {
			return value
		}
	}
	return ""
}

// Uint16 returns a two-octet parameter, or zero if there is none.
func (p Params) Uint16(t ParamType) uint16 {
	if v := p.Get(t); len(v) == 2 {
		return uint16(v[0])<<8 | uint16(v[1])
	}
	return 0
}

// With returns p with one more parameter, or p itself if the value is empty.
func (p Params) With(t ParamType, value string) Params {
	if value == "" {
		return p
	}
	return p + Params([]byte{byte(t), byte(len(value) + 2)}) + Params(value)
}

// Without returns p with no parameter of type t.
func (p Params) Without(t ParamType) (rest Params) {
	for have, value := range p.All() {
		if have != t {
			rest += Params([]byte{byte(have), byte(len(value) + 2)}) + Params(value)
		}
	}
	return rest
}

// WithUint16 returns p with one more two-octet parameter, or p itself if the value is zero.
func (p Params) WithUint16(t ParamType, value uint16) Params {
	if value == 0 {
		return p
	}
	return p.With(t, string([]byte{byte(value >> 8), byte(value)}))
}
