// From an attachment circuit into its pseudowire (RFC 4448 §4, RFC 4385, RFC 6391).
#pragma once

#include <linux/ip.h>
#include <linux/ipv6.h>

#include "packet.h"

#define MAX_TAGS 8

// skb->mark on the way through the segmenter: these flags, the tunnel, and the circuit.
#define MARK_VALID (1U << 31)
#define MARK_SEQUENCED (1U << 30)
#define MARK_TUNNEL_SHIFT 16

struct tags {
	__u32 count;
	__be32 tag[MAX_TAGS + 1];
};

// The frames that a packet becomes on a wire.
struct frames {
	__u32 count, bytes, longest;
};

// The kernel holds the outermost tag beside the packet, where it would end up on the outer
// header, and replaces it with the next when it is popped. So all come off, to be written
// back as plain bytes. The service tag follows the table in RFC 4448 §4.4.1.
GLOBAL int lift_tags(struct __sk_buff *skb, struct tags *tags, __u32 vlan, __u32 value, __u32 requested)
{
	__u32 n = 0, tci = 0;

	if (!tags)
		return false;
	if (vlan) {
		tci = skb->vlan_tci;
		if (bpf_skb_vlan_pop(skb))
			return false;
	}
	if (value & TAGGED) {
		if (requested)
			tci = (tci & ~VID_MASK) | requested;
		tags->tag[n++] = bpf_htonl(ETH_P_8021Q << 16 | tci);
	}
	for (; n <= MAX_TAGS && skb->vlan_present; n++) {
		tags->tag[n] = bpf_htonl((__u32)bpf_ntohs(skb->vlan_proto) << 16 | skb->vlan_tci);
		if (bpf_skb_vlan_pop(skb))
			return false;
	}
	tags->count = n;
	return !skb->vlan_present;
}

// Returns the length of the headers that each segment of an offloaded packet repeats.
INLINE __u32 headers_len(struct __sk_buff *skb, __u32 offset)
{
	__u8 ip[10] = {}, data_offset = 0, protocol;

	bpf_skb_load_bytes(skb, offset, ip, sizeof(ip));
	if (ip[0] >> 4 == 4) {
		protocol = ip[offsetof(struct iphdr, protocol)];
		offset += (ip[0] & 0xf) * 4;
	} else {
		protocol = ip[offsetof(struct ipv6hdr, nexthdr)];
		offset += sizeof(struct ipv6hdr);
	}
	if (protocol != IPPROTO_TCP)
		return offset + 8;
	bpf_skb_load_bytes(skb, offset + 12, &data_offset, 1);
	return offset + (data_offset >> 4) * 4;
}

INLINE struct frames measure(struct __sk_buff *skb, __u32 ip_offset)
{
	struct frames frames = {1, skb->len, skb->len};
	__u32 size = skb->gso_size;

	if (!size)
		return frames;
	__u32 headers = headers_len(skb, ip_offset);
	if (headers + size < skb->len) {
		frames.count = (skb->len - headers + size - 1) / size;
		frames.bytes += (frames.count - 1) * headers;
		frames.longest = headers + size;
	}
	return frames;
}

INLINE __u32 flow_entry(struct __sk_buff *skb)
{
	bpf_set_hash_invalid(skb); // a local sender's hash changes when it retransmits
	__u32 label = FIRST_LABEL + bpf_get_hash_recalc(skb) % (LABELS - FIRST_LABEL);
	return label << LABEL_SHIFT | BOTTOM | 1; // RFC 6391 §1.3: its TTL is 1
}

GLOBAL int push_stack(struct __sk_buff *skb, const struct hop *hop, __u32 depth, __u32 room, __u32 entry)
{
	return hop && !bpf_skb_change_head(skb, room, 0) && write_stack(skb, hop, depth, entry);
}

// Moves the addresses, which are behind the room for the tags, to offset, and fills the gap.
INLINE bool restore_tags(struct __sk_buff *skb, __u32 offset, const struct tags *tags)
{
	__u8 addresses[MACS_LEN];
	__u64 last = tags->count - 1;

	barrier_var(last);
	if (last > MAX_TAGS)
		return true;
	__u32 length = (last + 1) * TAG_LEN;
	return !bpf_skb_load_bytes(skb, offset + length, addresses, MACS_LEN) &&
	       !bpf_skb_store_bytes(skb, offset, addresses, MACS_LEN, 0) &&
	       !bpf_skb_store_bytes(skb, offset + MACS_LEN, tags->tag, length, 0);
}

INLINE int send(struct __sk_buff *skb, __u32 index)
{
	struct circuit *circuit = lookup(&mspw_circuits, index);
	const struct settings *settings = lookup(&mspw_settings, 0);
	if (!circuit || !settings)
		return drop(DROP_NO_CIRCUIT);
	struct traffic *traffic = &circuit->sent;

	if (!leased(settings))
		return drop_on(traffic, DROP_NOT_LEADER);
	struct path path = SNAPSHOT(&circuit->path);
	if (!(path.value & LABEL_MASK))
		return drop_on(traffic, DROP_NO_PATH);
	bool ip = path.value & IP;
	if (circuit->attachment.layer3 != ip)
		return drop_on(traffic, DROP_NO_PORT);
	const struct hop *hop = next_hop(path.to);
	if (!hop)
		return drop_on(traffic, DROP_NO_TUNNEL);

	struct tags tags = {};
	__u32 length = skb->len + (skb->vlan_present ? TAG_LEN : 0);
	if ((skb->vlan_present || path.value & TAGGED) && !lift_tags(skb, &tags, circuit->vlan, path.value, path.vlan))
		return drop_on(traffic, DROP_MALFORMED);
	struct frames frames = measure(skb, ip ? 0 : ETH_HLEN);
	frames.bytes += frames.count * (length - skb->len);

	__u32 entry = (path.value & LABEL_MASK) | TTL_MASK, depth = hop->depth;
	__u32 flow = path.value & FLOW_LABEL ? flow_entry(skb) : 0;
	__u32 stack_end = ETH_HLEN + (depth + 1) * ENTRY_LEN + (flow ? ENTRY_LEN : 0);
	__u32 payload = stack_end + (path.value & CONTROL_WORD ? CONTROL_WORD_LEN : 0);
	__u32 room = payload + tags.count * TAG_LEN;
	if (frames.longest + room - ETH_HLEN > hop->mtu)
		return drop_on(traffic, DROP_TOO_BIG);

	// The new room is zeroed, as is an Ethernet control word (RFC 4448 §4.6).
	__u32 short_length = ip && path.value & CONTROL_WORD ? skb->len + CONTROL_WORD_LEN : 64;
	if (!push_stack(skb, hop, depth, room, flow ? entry : entry | BOTTOM) ||
	    (flow && !store_word(skb, stack_end - ENTRY_LEN, flow)) ||
	    (short_length < 64 && !store_word(skb, stack_end, short_length << 16)) ||
	    !restore_tags(skb, payload, &tags))
		return drop_on(traffic, DROP_REWRITE_FAILED);
	count_on(traffic, frames.count, frames.bytes);

	// The kernel still takes the packet for the customer's, so it can segment and checksum
	// it. A card that parses headers cannot, and each segment needs a number of its own.
	if (!hop->offloads && !(path.value & SEQUENCED))
		return bpf_redirect(hop->ifindex, 0);
	skb->mark = MARK_VALID | (path.value & SEQUENCED ? MARK_SEQUENCED : 0) | path.to << MARK_TUNNEL_SHIFT | index;
	return bpf_redirect(settings->segmenter, 0);
}

// RFC 4385 §4.1: from 1 to 65535, and round again.
INLINE bool number(struct __sk_buff *skb, struct circuit *circuit)
{
	__u32 offset = ETH_HLEN, entry = 0;

	for (int i = 0; i < TUNNEL_LABELS + 2 && !(entry & BOTTOM); i++, offset += ENTRY_LEN)
		if (!load_word(skb, offset, &entry))
			return false;
	__be16 sequence = bpf_htons(__sync_fetch_and_add(&circuit->sent_sequence, 1) % 0xffff + 1);
	return !bpf_skb_store_bytes(skb, offset + 2, &sequence, sizeof(sequence), 0);
}

// Sends on a frame that has come through the segmenter.
INLINE int send_segment(struct __sk_buff *skb)
{
	__u32 mark = skb->mark;
	struct circuit *circuit = lookup(&mspw_circuits, mark % CIRCUITS);

	if (!(mark & MARK_VALID) || !circuit)
		return TC_ACT_SHOT;
	skb->mark = 0;
	const struct hop *hop = next_hop((mark >> MARK_TUNNEL_SHIFT) % TUNNELS);
	if (!hop)
		return drop_on(&circuit->sent, DROP_NO_TUNNEL);
	if (mark & MARK_SEQUENCED && !number(skb, circuit))
		return drop_on(&circuit->sent, DROP_REWRITE_FAILED);
	return bpf_redirect(hop->ifindex, 0);
}
