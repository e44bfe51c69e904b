// The tables that the programs share with the daemon, which maps the arrays into
// its memory. They outlive the daemon. One that finds other maps, structs or another LAYOUT
// builds new tables. So increment LAYOUT for a change that the maps and structs do not show.
//
// That daemon, older or newer, reads the old tables by name (see oldtables.go). Therefore:
//   - a field may move or change its width, but keeps its name and meaning;
//   - a field with a new meaning gets a new name;
//   - maps and structs keep their names, and the arrays stay mappable;
//   - flags, roles and drop reasons keep their values, and new ones take unused values.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <bpf/bpf_helpers.h>

enum limit {
	LAYOUT = 1,
	LABELS = 1 << 20,
	TUNNELS = 1 << 12,
	CIRCUITS = 1 << 16,
	PORTS = 1 << 17,
	TUNNEL_LABELS = 8,
	HOP_VERSIONS = 4,
	PROBE_BYTES = 9216 + 4, // the largest ping and its ACH
	MACS = 1 << 17,
	CIRCUIT_MACS = 1 << 12, // so that one customer's flood leaves room for the others
};

// An announcement of a far site's address has this value, "mspw" in ASCII, in its padding and as its skb->mark.
// Members of a cluster may run different versions, so the value must not change.
enum marker {
	ANNOUNCEMENT_MARKER = 0x6d737077,
};

// The flags in the low bits of binding.value and path.value.
enum flag {
	SWAP = 1 << 0,
	END = 1 << 1,
	POP = 1 << 2,
	CONTROL_WORD = 1 << 3,
	SEQUENCED = 1 << 4,
	FLOW_LABEL = 1 << 5,
	TAGGED = 1 << 6,
	IP = 1 << 7,
	// Only the daemon reads these two, after a restart.
	CIRCUIT = 1 << 8, // a Circuit uses the slot; without this flag, only Ends do
	HOLD_DOWN = 1 << 9,
	// With SWAP, this is our echo label. Alone, it is the return label of our own probes.
	ECHO = 1 << 10,
	// With END, only the control channel's packets are taken.
	STANDBY = 1 << 11,
};

// binding, path and attachment are one 64-bit word each, so that no packet sees half a change.

// What an incoming label means.
struct binding {
	__u32 value; // the outgoing label or the circuit, above 12 bits of flags
	__u16 from;  // the tunnel of the peer that was given the label
	__u16 to;
} __attribute__((aligned(8)));

// Where a circuit's frames go.
struct path {
	__u32 value; // the outgoing label, above 12 bits of flags
	__u16 vlan;  // the requested VLAN
	__u16 to;
} __attribute__((aligned(8)));

struct attachment {
	__u32 ifindex; // zero while there is no such interface
	__u16 mtu;
	__u8 layer3;
	__u8 unused;
} __attribute__((aligned(8)));

struct traffic {
	__u64 packets, bytes, drops;
};

// Each direction writes to a cache line of its own.
struct circuit {
	struct path path;
	struct traffic sent;
	__u64 sent_sequence;
	__u8 name[16]; // of the interface; empty in a free slot
	__u64 unused;

	struct attachment attachment;
	struct traffic received;
	__u32 sequence_label; // the incoming label that `expected` counts on
	__u16 expected;
	__u16 late; // frames out of order in a row
	__u16 vlan;
	__u16 unused2[3];
	__u64 fragments;     // they are among the drops of `received`
	__u64 last_fragment; // its time on CLOCK_BOOTTIME
};

struct circuit_key {
	__u32 ifindex, vlan;
};

// A MAC address of a circuit's far site. Its value in the table is the settings.mac_minute at which it was last seen.
struct mac_key {
	__u32 generation; // of the circuit's mac_owner
	__u16 circuit;
	__u16 tpid, vlan; // the outermost tag on the port; both are zero if there is none
	__u8 mac[ETH_ALEN];
};

// Each slot of the circuit table has one of these, which outlives the slot's circuits.
struct mac_owner {
	__u32 generation; // grows when a circuit goes, which makes all its addresses invalid at once
	__u32 count;      // the slot's addresses of any generation; whoever adds or deletes one changes it
};

struct hop {
	__u32 ifindex; // zero while the tunnel is down
	__u32 mtu;
	__u8 addresses[2 * ETH_ALEN]; // destination, then source
	__u8 depth;
	__u8 offloads; // the link's card would be left to segment packets and fill in checksums
	// At most one of these is set, and only if the labels are from a route whose LSP may end at another router.
	__u8 unconfirmed; // the hop carries nothing but the tunnel echo
	__u8 confirmed;   // the echo has come back through it; only the daemon reads this
	__u32 labels[TUNNEL_LABELS];
	__u8 gateway[16];
};

// Packets use hops[version % HOP_VERSIONS]. To change the next hop, the daemon fills
// the following element and then increments version, so no packet sees half a change.
struct tunnel {
	__u32 version;
	__u32 routed; // the version that the AF_MPLS routes follow, or zero
	struct hop hops[HOP_VERSIONS];
	__u64 probe_time; // the rate limiter's clock
	__u32 peer;       // zero in a free slot
	__u32 external;   // the peer is in another AS
	__u64 echo_token;  // what our echo probes to the peer carry, or zero
	__u64 echo_answer; // the token of a probe that has come back; the daemon clears it
	__u64 other_probes; // those that came back with our router ID and another random number
};

// An interface's role says which program it has.
enum role {
	ROLE_NONE,
	ROLE_CORE,
	ROLE_BORDER,
	ROLE_CUSTOMER,
	ROLE_SEGMENTER,
};

enum port_flag {
	PASS_UNTAGGED = 1 << 0, // the host uses this customer port too
	PASS_TAGGED = 1 << 1,
	PASS_LABELS = 1 << 2, // the operator turned MPLS on at this border
	// What the daemon did to the interface, and has to undo.
	HELD_DOWN = 1 << 3,
	SET_PROMISCUOUS = 1 << 4,
	SET_INPUT = 1 << 5,
	// AF_MPLS does not accept this border's packets, so the program swaps their labels itself.
	NO_INPUT = 1 << 6,
};

struct port {
	__u8 role;
	__u8 flags;
	__u16 owner; // the tunnel of the only peer on a border link, or zero
	__u32 peer;  // the peer whose tunnel used the link last
};

struct settings {
	__u64 lease; // circuits forward until this CLOCK_BOOTTIME
	__u32 layout;
	__u32 label_lo, label_hi;
	__u32 segmenter; // the ifindex of the end that packets enter by
	__u32 standby;
	__u32 mac_minute;  // a clock that the daemon advances; zero while no MAC addresses are learned
	__u64 mac_changes; // grows whenever an address is added or forgotten
};

// The start of a record in the ring. The payload follows it.
struct probe {
	__u64 time;
	__u32 entry; // the label stack entry
	__u32 length;
	__u32 peer; // the sender, if it is known
	__u32 unused;
};

enum drop {
	DROP_MALFORMED,
	DROP_UNKNOWN_LABEL,
	DROP_SPOOFED_LABEL,
	DROP_NO_TUNNEL,
	DROP_NO_CIRCUIT,
	DROP_NO_PATH,
	DROP_NO_PORT,
	DROP_NOT_LEADER,
	DROP_TOO_BIG,
	DROP_OUT_OF_ORDER,
	DROP_STRAY_PROBE,
	DROP_PROBE_LIMIT,
	DROP_REWRITE_FAILED,
	DROP_FRAGMENT,
	DROP_HOST_FRAME,
	DROP_PAUSE,
	DROP_REASONS,
};

#define SHARED_ARRAY(name, value_type, entries) \
	struct { \
		__uint(type, BPF_MAP_TYPE_ARRAY); \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, entries); \
		__type(key, __u32); \
		__type(value, value_type); \
	} name SEC(".maps")

#define HASH(name, key_type, value_type, entries) \
	struct { \
		__uint(type, BPF_MAP_TYPE_HASH); \
		__uint(map_flags, BPF_F_NO_PREALLOC); \
		__uint(max_entries, entries); \
		__type(key, key_type); \
		__type(value, value_type); \
	} name SEC(".maps")

SHARED_ARRAY(mspw_settings, struct settings, 1);
SHARED_ARRAY(mspw_labels, struct binding, LABELS);
SHARED_ARRAY(mspw_tunnels, struct tunnel, TUNNELS);
SHARED_ARRAY(mspw_circuits, struct circuit, CIRCUITS);
HASH(mspw_attached, struct circuit_key, __u32, CIRCUITS);
HASH(mspw_ports, __u32, struct port, PORTS);
HASH(mspw_macs, struct mac_key, __u32, MACS);
SHARED_ARRAY(mspw_mac_owners, struct mac_owner, CIRCUITS);

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, DROP_REASONS);
	__type(key, __u32);
	__type(value, __u64);
} mspw_drops SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 20);
} mspw_probes SEC(".maps");

// These keep the types in the object, so that bpf2go generates Go types from them.
struct exported {
	enum limit limit;
	enum marker marker;
	enum flag flag;
	enum role role;
	enum port_flag port_flag;
	enum drop drop;
	struct probe probe;
};
const struct exported *exported __attribute__((unused));
