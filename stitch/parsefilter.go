package stitch

import (
	"bytes"
	"maps"
	"math/bits"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// This file reads tc filters as linux/pkt_cls.h lays them out. The library's decoder leaves out
// the flags and the keys that it does not know, without which we cannot tell what a filter matches.

// attributes are the values of netlink attributes, by type.
type attributes map[uint16][]byte

// parseAttributes reads attributes up to the first one that is cut short.
func parseAttributes(data []byte) attributes {
	parsed := make(attributes)
	for len(data) >= unix.SizeofRtAttr {
		length := int(native.Uint16(data))
		if length < unix.SizeofRtAttr || length > len(data) {
			break
		}
		parsed[native.Uint16(data[2:])&nl.NLA_TYPE_MASK] = data[unix.SizeofRtAttr:length]
		padded := (length + unix.RTA_ALIGNTO - 1) &^ (unix.RTA_ALIGNTO - 1)
		data = data[min(padded, len(data)):]
	}
	return parsed
}

func (a attributes) text(kind uint16) string { return string(bytes.TrimRight(a[kind], "\x00")) }

// word returns the 32 bits at an offset in an attribute, or zero if it has none there.
func (a attributes) word(kind uint16, offset int) uint32 {
	if len(a[kind]) < offset+4 {
		return 0
	}
	return native.Uint32(a[kind][offset:])
}

// filterFormat gives the types of the options of one kind of filter.
type filterFormat struct {
	actions, flags uint16
	// neutral are the other options that do not narrow what the filter matches, such as its class and its counters.
	neutral []uint16
}

const (
	u32Counters      = 9  // TCA_U32_PCNT
	u32Flags         = 11 // TCA_U32_FLAGS
	u32Padding       = 12 // TCA_U32_PAD
	matchallCounters = 4  // TCA_MATCHALL_PCNT
	matchallPadding  = 5  // TCA_MATCHALL_PAD
	flowerCardCount  = 86 // TCA_FLOWER_IN_HW_COUNT
	skipSoftware     = 2  // TCA_CLS_FLAGS_SKIP_SW
)

var filterFormats = map[string]filterFormat{
	"u32":      {nl.TCA_U32_ACT, u32Flags, []uint16{nl.TCA_U32_CLASSID, nl.TCA_U32_HASH, nl.TCA_U32_SEL, u32Counters, u32Padding}},
	"matchall": {nl.TCA_MATCHALL_ACT, nl.TCA_MATCHALL_FLAGS, []uint16{nl.TCA_MATCHALL_CLASSID, matchallCounters, matchallPadding}},
	"flower":   {nl.TCA_FLOWER_ACT, nl.TCA_FLOWER_FLAGS, []uint16{nl.TCA_FLOWER_CLASSID, nl.TCA_FLOWER_KEY_ETH_TYPE, flowerCardCount}},
}

// parseFilter reads a filter message's body. Packets start in the first chain, and reach another only if a filter there sends them.
func parseFilter(body []byte) (c classifier, inFirstChain bool) {
	if len(body) < nl.SizeofTcMsg {
		return c, false
	}
	header := nl.DeserializeTcMsg(body)
	message := parseAttributes(body[nl.SizeofTcMsg:])
	options := parseAttributes(message[nl.TCA_OPTIONS])
	priority, protocol := netlink.MajorMinor(header.Info)
	c = classifier{filterPlace: filterPlace{priority, bits.ReverseBytes16(protocol), header.Handle}, kind: message.text(nl.TCA_KIND)}

	format, isKnown := filterFormats[c.kind]
	switch {
	case c.handle == 0:
		c.matches = matchesNone // The kernel lists a heading before the filters of each priority.
	case c.kind == kindBPF:
		c.name = options.text(nl.TCA_BPF_NAME)
		c.program = ebpf.ProgramID(options.word(nl.TCA_BPF_ID, 0))
	case isKnown:
		c.matches = format.matching(options)
		c.verdict = parseActions(options[format.actions])
		if c.kind == "u32" {
			c.narrowU32(options)
		}
	}
	return c, message.word(nl.TCA_CHAIN, 0) == 0
}

func (f filterFormat) matching(options attributes) matching {
	if options.word(f.flags, 0)&skipSoftware != 0 {
		return matchesNone
	}
	for option := range options {
		if option != f.actions && option != f.flags && !slices.Contains(f.neutral, option) {
			return matchesSome
		}
	}
	return matchesAll
}

// narrowU32 takes account of a u32 filter's selector, and of the hash table that it is in.
func (c *classifier) narrowU32(options attributes) {
	// The kernel numbers a priority's root table from here. Packets reach other tables only by a link.
	const firstRootHandle = 0x800 << 20
	selector := options[nl.TCA_U32_SEL]
	isTerminal := len(selector) >= nl.SizeofTcU32Sel && selector[0]&nl.TC_U32_TERMINAL != 0
	if !isTerminal {
		c.matches = matchesNone
	}
	if options[nl.TCA_U32_POLICE] != nil {
		c.verdict = verdictUnknown
	}
	if c.matches != matchesAll {
		return
	}
	if c.handle < firstRootHandle {
		c.matches = matchesSome
	}
	for key := nl.SizeofTcU32Sel; key < len(selector); key += nl.SizeofTcU32Key {
		if mask := options.word(nl.TCA_U32_SEL, key); mask != 0 {
			c.matches = matchesSome
		}
	}
}

// parseActions returns the verdict of a filter's actions. The kernel runs them in order, for as long as each says "pipe".
func parseActions(data []byte) verdict {
	actions := parseAttributes(data)
	for _, order := range slices.Sorted(maps.Keys(actions)) {
		control, isKnown := parseControl(parseAttributes(actions[order]))
		if !isKnown {
			return verdictUnknown
		}
		switch control {
		case netlink.TC_ACT_PIPE:
			continue
		case netlink.TC_ACT_UNSPEC:
			return verdictContinue
		case netlink.TC_ACT_SHOT:
			return verdictDrop
		case netlink.TC_ACT_OK, netlink.TC_ACT_STOLEN:
			return verdictTake
		}
		return verdictUnknown
	}
	return verdictTake // A match without an action, or with "pipe" as its last word, also ends the search.
}

// parseControl returns what an action tells the kernel to do next.
func parseControl(action attributes) (control netlink.TcAct, isKnown bool) {
	const (
		parameters    = 2 // The type of TCA_GACT_PARMS, TCA_MIRRED_PARMS and their like, which all start with tc_gen.
		controlOffset = 8 // in tc_gen
		exceedOffset  = 4 // in struct tc_police
	)
	options := parseAttributes(action[nl.TCA_ACT_OPTIONS])
	control = netlink.TcAct(options.word(parameters, controlOffset))
	switch action.text(nl.TCA_ACT_KIND) {
	case "gact":
		return control, options[nl.TCA_GACT_PROB] == nil
	case "mirred", "skbedit", "sample":
		return control, true
	case "police":
		conform := netlink.TcAct(options.word(nl.TCA_POLICE_RESULT, 0))
		exceed := netlink.TcAct(options.word(nl.TCA_POLICE_TBF, exceedOffset))
		return conform, exceed == netlink.TC_ACT_SHOT || exceed == conform
	}
	return control, false
}
