// What both directions need: look-ups, counters and changes to the label stack.
#pragma once

#include <stdbool.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_endian.h>

#include "tables.h"

#define INLINE static __always_inline
// The verifier checks a global function once, not once for each call, which makes loading faster.
// In return, the function must check its pointer arguments for NULL.
#define GLOBAL __noinline

// A label stack entry (RFC 3032 §2.1).
#define ENTRY_LEN 4
#define LABEL_SHIFT 12
#define LABEL_MASK 0xfffff000
#define CLASS_MASK 0xe00
#define BOTTOM 0x100
#define TTL_MASK 0xff
#define FIRST_LABEL 16
#define GAL 13

#define CONTROL_WORD_LEN 4
#define MACS_LEN (2 * ETH_ALEN)
#define TAG_LEN 4
#define VID_MASK 0xfff

// Leaves the packet to other filters and the kernel.
#define NOT_OURS TC_ACT_UNSPEC
// Frees a packet that has done its job. TC_ACT_STOLEN would not do: under TCX it passes the packet on.
#define CONSUMED TC_ACT_SHOT

// Copies a one-word struct with a single load.
#define SNAPSHOT(p) \
	({ \
		union { \
			__u64 word; \
			typeof(*(p)) value; \
		} u = {*(volatile __u64 *)(p)}; \
		u.value; \
	})

INLINE void *lookup(void *map, __u32 key)
{
	return bpf_map_lookup_elem(map, &key);
}

// Returns the slot of the circuit that a port's frames of one VLAN belong to, or NULL. vlan is zero for frames without an 802.1Q VLAN.
INLINE const __u32 *find_circuit(__u32 ifindex, __u32 vlan)
{
	struct circuit_key key = {.ifindex = ifindex, .vlan = vlan};
	const __u32 *index = bpf_map_lookup_elem(&mspw_attached, &key);

	if (index || !vlan)
		return index;
	key.vlan = 0; // the whole port
	return bpf_map_lookup_elem(&mspw_attached, &key);
}

INLINE void count_drop(enum drop reason)
{
	__u64 *n = lookup(&mspw_drops, reason);
	if (n)
		++*n;
}

INLINE int drop(enum drop reason)
{
	count_drop(reason);
	return TC_ACT_SHOT;
}

// Drops the packet, and counts it for its circuit too.
INLINE int drop_counted(struct traffic *traffic, enum drop reason)
{
	__sync_fetch_and_add(&traffic->drops, 1);
	return drop(reason);
}

INLINE void count_traffic(struct traffic *traffic, __u64 packets, __u64 bytes)
{
	__sync_fetch_and_add(&traffic->packets, packets);
	__sync_fetch_and_add(&traffic->bytes, bytes);
}

INLINE bool has_lease(const struct settings *settings)
{
	__u64 lease = *(volatile __u64 *)&settings->lease;
	return lease == ~0ULL || bpf_ktime_get_boot_ns() < lease;
}

INLINE bool load_word(struct __sk_buff *skb, __u32 offset, __u32 *word)
{
	if (bpf_skb_load_bytes(skb, offset, word, sizeof(*word)))
		return false;
	*word = bpf_ntohl(*word);
	return true;
}

INLINE bool store_word(struct __sk_buff *skb, __u32 offset, __u32 word)
{
	word = bpf_htonl(word);
	return !bpf_skb_store_bytes(skb, offset, &word, sizeof(word), 0);
}

// Sets skb->protocol, for which there is no helper. When the kernel pops a VLAN tag from a
// packet's bytes, it takes the protocol from the ethertype behind the tag. It keeps the
// outermost tag beside the packet, so two must be pushed to get one into the bytes.
INLINE bool set_protocol(struct __sk_buff *skb, __u16 ethertype)
{
	__be16 type = bpf_htons(ethertype);

	if (bpf_skb_store_bytes(skb, MACS_LEN, &type, sizeof(type), 0))
		return false;
	if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0))
		return false;
	if (bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0))
		return false;
	if (bpf_skb_vlan_pop(skb))
		return false;
	return !bpf_skb_vlan_pop(skb);
}

// Removes the top label. No helper shortens an MPLS packet, so this rewrites
// the label as a VLAN tag, which has the same length, and pops that.
INLINE bool pop_label(struct __sk_buff *skb, __u16 ethertype)
{
	__be16 type = bpf_htons(ethertype);

	if (bpf_skb_store_bytes(skb, ETH_HLEN + 2, &type, sizeof(type), BPF_F_RECOMPUTE_CSUM))
		return false;
	if (!set_protocol(skb, ETH_P_8021Q))
		return false;
	return !bpf_skb_vlan_pop(skb);
}

// Reports whether the packet is a PAUSE or another MAC Control frame, which must stay on its link (RFC 4448 §4.4.5).
INLINE bool is_pause(struct __sk_buff *skb)
{
	__be16 type;

	if (skb->vlan_present)
		return false;
	if (bpf_skb_load_bytes(skb, MACS_LEN, &type, sizeof(type)))
		return false;
	return type == bpf_htons(ETH_P_PAUSE);
}

// Returns the ethertype of the IP packet that starts with word, or zero.
INLINE __u16 ip_ethertype(__u32 word)
{
	return word >> 28 == 4 ? ETH_P_IP : word >> 28 == 6 ? ETH_P_IPV6 : 0;
}
