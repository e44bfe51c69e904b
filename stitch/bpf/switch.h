// Labelled packets: who may send them, and the swap (RFC 6073 §7, RFC 8077 §9.1).
#pragma once

#include "echo.h"
#include "receive.h"
#include "tunnel.h"

#define MAX_POPS 2
// AF_MPLS gives a tunnel label the pseudowire label's TTL. Below this TTL, the packet might expire in the tunnel.
#define LOW_TTL 64
// This value in skb->tc_index marks a packet from a border link. Another daemon's route may
// pop its label and pass it to lo, where one of our labels below that must not be accepted.
#define FROM_BORDER 0x6d73
#define LOOPBACK_IFINDEX 1

INLINE bool load_top_entry(struct __sk_buff *skb, __u32 *entry)
{
	if ((void *)(long)skb->data + ETH_HLEN + ENTRY_LEN > (void *)(long)skb->data_end)
		bpf_skb_pull_data(skb, ETH_HLEN + ENTRY_LEN);
	__be32 *top = (void *)(long)skb->data + ETH_HLEN;
	if ((void *)(top + 1) > (void *)(long)skb->data_end)
		return false;
	*entry = bpf_ntohl(*top);
	return true;
}

// Reports whether the packet is from the peer at the end of a tunnel. Peers that
// share a link are told apart by their next hops' addresses.
INLINE bool sent_by(struct __sk_buff *skb, const struct port *port, __u16 from)
{
	struct {
		__u32 high;
		__u16 low;
	} source;

	if (port->owner)
		return port->owner == from;
	const struct hop *hop = next_hop(from);
	if (!hop || hop->ifindex != skb->ifindex)
		return false;
	if (bpf_skb_load_bytes(skb, ETH_ALEN, &source, ETH_ALEN))
		return false;
	return source.high == *(__u32 *)hop->addresses && source.low == *(__u16 *)(hop->addresses + 4);
}

INLINE int swap(struct __sk_buff *skb, __u32 entry, struct binding binding, const struct port *border)
{
	const struct tunnel *tunnel = lookup(&mspw_tunnels, binding.to);
	if (!tunnel)
		return drop(DROP_NO_TUNNEL);
	__u32 version = version_of(tunnel);
	const struct hop *hop = hop_at(tunnel, version);
	if (!hop->ifindex)
		return drop(DROP_NO_TUNNEL);
	if (hop->unconfirmed && !(binding.value & ECHO))
		return drop(DROP_NO_TUNNEL);

	__u32 overhead = tunnel_overhead(hop);
	if (exceeds_mtu(hop, skb->len + overhead) && !skb->gso_size)
		return drop(DROP_TOO_BIG);
	bool routable = entry >> LABEL_SHIFT < LABELS - 1; // the kernel's table cannot hold the highest label
	if (border && border->flags & NO_INPUT)
		routable = false;
	if (tunnel->routed == version && routable && (!overhead || (entry & TTL_MASK) >= LOW_TTL))
		return TC_ACT_OK; // to its AF_MPLS route
	if (overhead) {
		if (bpf_skb_change_head(skb, overhead, 0))
			return drop(DROP_REWRITE_FAILED);
	}
	__u32 swapped = (binding.value & LABEL_MASK) | ((entry & ~LABEL_MASK) - 1); // the TTL falls by one
	if (!write_headers(skb, hop, overhead, swapped))
		return drop(DROP_REWRITE_FAILED);
	return bpf_redirect(hop->ifindex, 0);
}

// A label that has no entry may be another daemon's, so it is left to the kernel.
INLINE int unknown_label(struct __sk_buff *skb, __u32 entry, const struct port *border)
{
	// With TTL 1 nobody would forward the packet, so the daemon can have it. It then tells a
	// trace that the entry is missing, and reads the status messages of a static segment.
	if ((entry & TTL_MASK) <= 1 && entry >> LABEL_SHIFT >= FIRST_LABEL && (!border || border->owner))
		return send_to_daemon(skb, entry, border ? border->owner : 0);
	if (border && !(border->flags & PASS_LABELS))
		return drop(DROP_SPOOFED_LABEL);
	if (border)
		skb->tc_index = FROM_BORDER;
	const struct settings *settings = lookup(&mspw_settings, 0);
	__u32 label = entry >> LABEL_SHIFT;
	if (!settings || label < settings->label_lo || label > settings->label_hi)
		return NOT_OURS;
	// Where the program is also attached ahead of another one, the packet passes it twice.
	if (skb->cb[4] != entry)
		count_drop(DROP_UNKNOWN_LABEL);
	skb->cb[4] = entry;
	return NOT_OURS;
}

// Pops the last label of a tunnel that ends here and carries IP, such as the peer's LDP session.
INLINE int pop_to_ip(struct __sk_buff *skb)
{
	__u32 word;

	if (!load_word(skb, ETH_HLEN + ENTRY_LEN, &word))
		return drop(DROP_MALFORMED);
	__u16 ethertype = ip_ethertype(word);
	if (!ethertype)
		return drop(DROP_MALFORMED);
	if (!pop_label(skb, ethertype))
		return drop(DROP_MALFORMED);
	return NOT_OURS;
}

// Handles a packet from a core link; border is its port if the link leads to another provider.
INLINE int from_core(struct __sk_buff *skb, const struct port *border)
{
	struct binding binding;
	__u32 entry;

	// An Ethernet switch also floods frames for other machines to us. A VLAN's interface has its own filter.
	if (skb->pkt_type != PACKET_HOST || (skb->vlan_present && skb->vlan_tci & VID_MASK))
		return NOT_OURS;
	if (skb->protocol != bpf_htons(ETH_P_MPLS_UC)) {
		// The kernel would strip several priority tags and then switch the label under them, unchecked.
		bool stacked_tags = skb->protocol == bpf_htons(ETH_P_8021Q) || skb->protocol == bpf_htons(ETH_P_8021AD);
		return border && stacked_tags ? drop(DROP_MALFORMED) : NOT_OURS;
	}
	if (skb->vlan_present) {
		if (bpf_skb_vlan_pop(skb))
			return drop(DROP_REWRITE_FAILED);
	}

	for (int pops = 0;; pops++) {
		if (!load_top_entry(skb, &entry))
			return drop(DROP_MALFORMED);
		const struct binding *found = lookup(&mspw_labels, entry >> LABEL_SHIFT);
		if (!found)
			return drop(DROP_UNKNOWN_LABEL);
		binding = SNAPSHOT(found);
		if (!(binding.value & POP))
			break;
		if (entry & BOTTOM)
			return pop_to_ip(skb);
		if (pops == MAX_POPS)
			return drop(DROP_MALFORMED);
		if (!pop_label(skb, ETH_P_MPLS_UC))
			return drop(DROP_MALFORMED);
	}

	if (!binding.value)
		return unknown_label(skb, entry, border);
	if (border && !sent_by(skb, border, binding.from))
		return drop(DROP_SPOOFED_LABEL);
	if (!border && skb->tc_index == FROM_BORDER && skb->ifindex == LOOPBACK_IFINDEX)
		return drop(DROP_SPOOFED_LABEL);
	if (binding.value & ECHO) {
		// A customer's frame with a stale label must not be sent on as if it were a probe.
		if (!is_echo_probe(skb, entry))
			return drop(DROP_MALFORMED);
		if (!(binding.value & SWAP))
			return note_answer(skb, binding.from);
	}
	if ((entry & TTL_MASK) <= 1)
		return send_to_daemon(skb, entry, binding.from);
	if (binding.value & END)
		return receive(skb, entry, binding.value, binding.from);
	return swap(skb, entry, binding, border);
}
