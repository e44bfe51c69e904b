// What both directions need: look-ups, counters and label stack surgery.
#pragma once

#include <stdbool.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/pkt_cls.h>
#include <bpf/bpf_endian.h>

#include "tables.h"

#define INLINE static __always_inline
// Verified once, not for each way of reaching it, which shortens the start. Its pointers may be NULL.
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

INLINE void count(enum drop reason)
{
	__u64 *n = lookup(&mspw_drops, reason);
	if (n)
		++*n;
}

INLINE int drop(enum drop reason)
{
	count(reason);
	return TC_ACT_SHOT;
}

INLINE int drop_on(struct traffic *traffic, enum drop reason)
{
	__sync_fetch_and_add(&traffic->drops, 1);
	return drop(reason);
}

INLINE void count_on(struct traffic *traffic, __u64 packets, __u64 bytes)
{
	__sync_fetch_and_add(&traffic->packets, packets);
	__sync_fetch_and_add(&traffic->bytes, bytes);
}

INLINE bool leased(const struct settings *settings)
{
	__u64 lease = *(volatile __u64 *)&settings->lease;
	return lease == ~0ULL || bpf_ktime_get_boot_ns() < lease;
}

INLINE const struct hop *hop_at(const struct tunnel *tunnel, __u32 version)
{
	return &tunnel->hops[version % HOP_VERSIONS];
}

INLINE __u32 version_of(const struct tunnel *tunnel)
{
	return *(volatile __u32 *)&tunnel->version;
}

// Returns the tunnel's next hop, or NULL while it is down.
INLINE const struct hop *next_hop(__u32 index)
{
	const struct tunnel *tunnel = lookup(&mspw_tunnels, index);
	if (!tunnel)
		return NULL;
	const struct hop *hop = hop_at(tunnel, version_of(tunnel));
	return hop->ifindex ? hop : NULL;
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

// Writes the Ethernet header, the tunnel's labels and the pseudowire's entry over the
// packet's start. The tunnel's labels take the entry's traffic class and a full TTL (RFC 6073 §7).
INLINE bool write_stack(struct __sk_buff *skb, const struct hop *hop, __u32 depth, __u32 entry)
{
	void *end = (void *)(long)skb->data_end;
	struct ethhdr *eth = (void *)(long)skb->data;
	__be32 *stack = (void *)(eth + 1);

	if ((void *)(stack + 1) > end)
		return false;
	__builtin_memcpy(__builtin_assume_aligned(eth, 4), __builtin_assume_aligned(hop->addresses, 4), MACS_LEN);
	eth->h_proto = bpf_htons(ETH_P_MPLS_UC);
	for (__u32 i = 0; i < TUNNEL_LABELS && i < depth; i++) {
		*stack++ = bpf_htonl(hop->labels[i] << LABEL_SHIFT | (entry & CLASS_MASK) | TTL_MASK);
		if ((void *)(stack + 1) > end)
			return false;
	}
	*stack = bpf_htonl(entry);
	return true;
}

// No helper shortens an MPLS packet or changes its protocol, but popping a VLAN tag does
// both: the kernel takes the protocol from behind the tag. Pushing two tags puts the
// first into the packet and makes the kernel take it for a tagged one.
INLINE bool disguise(struct __sk_buff *skb, __u16 ethertype)
{
	__be16 type = bpf_htons(ethertype);

	return !bpf_skb_store_bytes(skb, MACS_LEN, &type, sizeof(type), 0) &&
	       !bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) &&
	       !bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), 0) &&
	       !bpf_skb_vlan_pop(skb) && !bpf_skb_vlan_pop(skb);
}

// Removes the top label by passing it off as a VLAN tag.
INLINE bool pop_label(struct __sk_buff *skb, __u16 ethertype)
{
	__be16 type = bpf_htons(ethertype);

	return !bpf_skb_store_bytes(skb, ETH_HLEN + 2, &type, sizeof(type), BPF_F_RECOMPUTE_CSUM) &&
	       disguise(skb, ETH_P_8021Q) && !bpf_skb_vlan_pop(skb);
}

// Returns the ethertype of the IP packet that starts with word, or zero.
INLINE __u16 ip_ethertype(__u32 word)
{
	return word >> 28 == 4 ? ETH_P_IP : word >> 28 == 6 ? ETH_P_IPV6 : 0;
}
