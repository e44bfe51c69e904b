// The PSN tunnel: its next hop, its overhead and its header. Only this file knows that a tunnel
// is a stack of MPLS labels. internal/pw/overhead.go computes the same overhead for the daemon.
#pragma once

#include "packet.h"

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

// Returns the next hop for customers' frames, or NULL while the tunnel must not carry them.
INLINE const struct hop *customers_hop(__u32 index)
{
	const struct hop *hop = next_hop(index);
	return hop && !hop->unconfirmed ? hop : NULL;
}

// Returns how many bytes the tunnel puts between the Ethernet header and the pseudowire's label.
INLINE __u32 tunnel_overhead(const struct hop *hop)
{
	return hop->depth * ENTRY_LEN;
}

// Reports whether a frame of this length, with all its headers, is too long for the tunnel's link.
INLINE bool exceeds_mtu(const struct hop *hop, __u32 length)
{
	return length - ETH_HLEN > hop->mtu;
}

// Writes the Ethernet header, the tunnel's labels and the pseudowire's entry over the packet's
// start, where the caller has made room for that overhead. The tunnel's labels get the entry's
// traffic class and a TTL of 255 (RFC 6073 §7).
INLINE bool write_headers(struct __sk_buff *skb, const struct hop *hop, __u32 overhead, __u32 entry)
{
	void *end = (void *)(long)skb->data_end;
	struct ethhdr *eth = (void *)(long)skb->data;
	__be32 *stack = (void *)(eth + 1);

	if ((void *)(stack + 1) > end)
		return false;
	__builtin_memcpy(__builtin_assume_aligned(eth, 4), __builtin_assume_aligned(hop->addresses, 4), MACS_LEN);
	eth->h_proto = bpf_htons(ETH_P_MPLS_UC);
	__u32 depth = overhead / ENTRY_LEN;
	for (__u32 i = 0; i < TUNNEL_LABELS && i < depth; i++) {
		*stack = bpf_htonl(hop->labels[i] << LABEL_SHIFT | (entry & CLASS_MASK) | TTL_MASK);
		stack++;
		if ((void *)(stack + 1) > end)
			return false;
	}
	*stack = bpf_htonl(entry);
	return true;
}
