package pw

import (
	"fmt"
	"strings"
)

// Status is the word in a PW Status TLV (RFC 4446 §3.5, RFC 6870 §11). Zero is "forwarding".
type Status uint32

// The status bits.
const (
	NotForwarding Status = 1 << iota
	ACReceiveFault
	ACTransmitFault
	PSNReceiveFault
	PSNTransmitFault
	Standby
	RequestSwitchover

	// ACFault is a failed attachment circuit, which no other path can avoid.
	ACFault = ACReceiveFault | ACTransmitFault
	// PSNFault is a failed tunnel, which another path may avoid.
	PSNFault = PSNReceiveFault | PSNTransmitFault
	// PathFault is the bits that make a U-PE leave a path.
	PathFault = NotForwarding | PSNFault
	// Fault is the bits that take a pseudowire down.
	Fault = ACFault | PathFault
)

var statusNames = [...]string{
	"not forwarding", "attachment circuit receive fault", "attachment circuit transmit fault",
	"PSN receive fault", "PSN transmit fault", "standby", "switchover requested",
}

func (s Status) String() string {
	if s == 0 {
		return "forwarding"
	}
	var names []string
	for i, name := range statusNames {
		if s&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	if rest := s >> len(statusNames) << len(statusNames); rest != 0 {
		names = append(names, fmt.Sprintf("%#x", uint32(rest)))
	}
	return strings.Join(names, ", ")
}

// Code is an LDP status code without its E and F bits (RFC 5036 §3.9). Zero is "success".
type Code uint32

// The codes that pseudowire signalling uses.
const (
	LoopDetected         Code = 0x0B
	UnknownFEC           Code = 0x0C
	NoRoute              Code = 0x0D
	NoLabelResources     Code = 0x0E
	LabelsAvailable      Code = 0x0F
	RequestAborted       Code = 0x15
	IllegalCBit          Code = 0x24
	WrongCBit            Code = 0x25
	PWStatus             Code = 0x28
	UnknownTAI           Code = 0x29
	Misconfiguration     Code = 0x2A
	WithdrawNotSupported Code = 0x2B
	EndOfLIB             Code = 0x2F
	NoBandwidth          Code = 0x37
	NoResources          Code = 0x38
	AIIUnreachable       Code = 0x39
	PWLoopDetected       Code = 0x3A
	BadExplicitRoute     Code = 0x04000001
	BadStrictNode        Code = 0x04000002
	BadLooseNode         Code = 0x04000003
	BadInitialHop        Code = 0x04000004

	// The private codes of ms-pw signalling.
	TTLExpired  Code = 0x3F000001
	NotSelected Code = 0x3F000002
	Duplicate   Code = 0x3F000003
	Policy      Code = 0x3F000004
	NotDisjoint Code = 0x3F000005
	SignalAgain Code = 0x3F000006
	TunnelEcho  Code = 0x3F000007
)

var codeNames = map[Code]string{
	0x00: "success", 0x01: "bad LDP identifier", 0x02: "bad protocol version", 0x03: "bad PDU length",
	0x04: "unknown message type", 0x05: "bad message length", 0x06: "unknown TLV", 0x07: "bad TLV length",
	0x08: "malformed TLV value", 0x09: "hold timer expired", 0x0A: "shutdown",
	0x10: "session rejected: no Hello",
	0x11: "session rejected: advertisement mode", 0x12: "session rejected: max PDU length",
	0x13: "session rejected: label range", 0x14: "KeepAlive timer expired",
	0x16: "missing message parameters", 0x17: "unsupported address family",
	0x18: "session rejected: bad KeepAlive time", 0x19: "internal error",
	0x26: "incompatible bit rate", 0x27: "CEP-TDM misconfiguration", 0x2E: "unsupported capability",

	LoopDetected: "loop detected", UnknownFEC: "unknown FEC", NoRoute: "no route",
	NoLabelResources: "no label resources", LabelsAvailable: "label resources available", RequestAborted: "label request aborted",
	IllegalCBit: "illegal C-bit", WrongCBit: "wrong C-bit", PWStatus: "PW status",
	UnknownTAI: "unknown target attachment identifier", Misconfiguration: "misconfiguration",
	WithdrawNotSupported: "label withdraw method not supported", EndOfLIB: "End-of-LIB",
	NoBandwidth: "not enough bandwidth", NoResources: "resources unavailable",
	AIIUnreachable: "no route to the target", PWLoopDetected: "pseudowire loop detected",
	BadExplicitRoute: "bad explicit route", BadStrictNode: "strict hop unreachable",
	BadLooseNode: "loose hop unreachable", BadInitialHop: "bad initial explicit hop",
	TTLExpired: "TTL expired", NotSelected: "not selected", Duplicate: "duplicate",
	Policy: "not allowed by policy", NotDisjoint: "not disjoint", SignalAgain: "signal again", TunnelEcho: "tunnel echo",
}

func (c Code) String() string {
	if name, ok := codeNames[c]; ok {
		return name
	}
	return fmt.Sprintf("status code %#x", uint32(c))
}
