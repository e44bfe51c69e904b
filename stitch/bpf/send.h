// From an attachment circuit into its pseudowire (RFC 4448 §4, RFC 4385, RFC 6391).
#pragma once

#include <linux/ip.h>
#include <linux/ipv6.h>

#include "macs.h"
#include "tunnel.h"

#define MAX_TAGS 8
// The control word of a packet that is shorter than this holds its length (RFC 4385 §3).
#define SHORT_PACKET 64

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

// Pops all VLAN tags, and lists those that restore_tags must write back as plain bytes. The kernel
// keeps the outermost tag beside the packet and would put it on our outer header. Popping only that
// one would make the next take its place. The service tag follows the table in RFC 4448 §4.4.1.
GLOBAL int pop_tags(struct __sk_buff *skb, struct tags *tags, __u32 vlan, __u32 value, __u32 requested)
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
		tags->tag[n] = bpf_htonl(ETH_P_8021Q << 16 | tci);
		n++;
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

INLINE struct frames measure_frames(struct __sk_buff *skb, __u32 ip_offset)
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

GLOBAL int push_headers(struct __sk_buff *skb, const struct hop *hop, __u32 overhead, __u32 room, __u32 entry)
{
	if (!hop)
		return false;
	if (bpf_skb_change_head(skb, room, 0))
		return false;
	return write_headers(skb, hop, overhead, entry);
}

// Writes the tags back into the customer's frame, which is to start at offset. The room
// for them is in front of its MAC addresses, so the addresses move forward first.
INLINE bool restore_tags(struct __sk_buff *skb, __u32 offset, const struct tags *tags)
{
	__u8 addresses[MACS_LEN];
	__u64 last = tags->count - 1;

	barrier_var(last);
	if (last > MAX_TAGS) // there are no tags, so the subtraction has wrapped
		return true;
	__u32 length = (last + 1) * TAG_LEN;
	if (bpf_skb_load_bytes(skb, offset + length, addresses, MACS_LEN))
		return false;
	if (bpf_skb_store_bytes(skb, offset, addresses, MACS_LEN, 0))
		return false;
	return !bpf_skb_store_bytes(skb, offset + MACS_LEN, tags->tag, length, 0);
}

// Sends a customer's packet into the pseudowire of the circuit with that index.
INLINE int send(struct __sk_buff *skb, __u32 index)
{
	struct circuit *circuit = lookup(&mspw_circuits, index);
	const struct settings *settings = lookup(&mspw_settings, 0);
	if (!circuit || !settings)
		return drop(DROP_NO_CIRCUIT);
	struct traffic *traffic = &circuit->sent;

	if (!has_lease(settings))
		return drop_counted(traffic, DROP_NOT_LEADER);
	// This comes after the lease: to a follower's port, the customer's switch floods the far site's own frames.
	if (settings->mac_minute) {
		if (!circuit->attachment.layer3)
			forget_source(skb, index);
	}
	struct path path = SNAPSHOT(&circuit->path);
	if (!(path.value & LABEL_MASK))
		return drop_counted(traffic, DROP_NO_PATH);
	bool ip = path.value & IP;
	if (circuit->attachment.layer3 != ip)
		return drop_counted(traffic, DROP_NO_PORT);
	if (!ip && is_pause(skb))
		return drop_counted(traffic, DROP_PAUSE);
	const struct hop *hop = customers_hop(path.to);
	if (!hop)
		return drop_counted(traffic, DROP_NO_TUNNEL);

	struct tags tags = {};
	__u32 length = skb->len + (skb->vlan_present ? TAG_LEN : 0);
	if (skb->vlan_present || path.value & TAGGED) {
		if (!pop_tags(skb, &tags, circuit->vlan, path.value, path.vlan))
			return drop_counted(traffic, DROP_MALFORMED);
	}
	struct frames frames = measure_frames(skb, ip ? 0 : ETH_HLEN);
	frames.bytes += frames.count * (length - skb->len);

	__u32 entry = (path.value & LABEL_MASK) | TTL_MASK;
	__u32 flow = path.value & FLOW_LABEL ? flow_entry(skb) : 0;
	__u32 overhead = tunnel_overhead(hop);
	__u32 stack_end = ETH_HLEN + overhead + ENTRY_LEN + (flow ? ENTRY_LEN : 0);
	__u32 payload = stack_end + (path.value & CONTROL_WORD ? CONTROL_WORD_LEN : 0);
	__u32 room = payload + tags.count * TAG_LEN;
	if (exceeds_mtu(hop, frames.longest + room))
		return drop_counted(traffic, DROP_TOO_BIG);

	// The kernel zeroes the new room, and an Ethernet control word is all zeroes (RFC 4448 §4.6).
	__u32 short_length = ip && path.value & CONTROL_WORD ? skb->len + CONTROL_WORD_LEN : SHORT_PACKET;
	if (!push_headers(skb, hop, overhead, room, flow ? entry : entry | BOTTOM))
		return drop_counted(traffic, DROP_REWRITE_FAILED);
	if (flow) {
		if (!store_word(skb, stack_end - ENTRY_LEN, flow))
			return drop_counted(traffic, DROP_REWRITE_FAILED);
	}
	if (short_length < SHORT_PACKET) {
		if (!store_word(skb, stack_end, short_length << 16))
			return drop_counted(traffic, DROP_REWRITE_FAILED);
	}
	if (!restore_tags(skb, payload, &tags))
		return drop_counted(traffic, DROP_REWRITE_FAILED);
	count_traffic(traffic, frames.count, frames.bytes);

	// The kernel can still segment and checksum the packet, since it remembers where the customer's
	// headers are. A card that parses the headers itself cannot. So the packet goes through the
	// segmenter if the link has offloads, or if each of its frames needs a sequence number.
	if (!hop->offloads && !(path.value & SEQUENCED))
		return bpf_redirect(hop->ifindex, 0);
	skb->mark = MARK_VALID | (path.value & SEQUENCED ? MARK_SEQUENCED : 0) | path.to << MARK_TUNNEL_SHIFT | index;
	return bpf_redirect(settings->segmenter, 0);
}

// Writes the next sequence number into the control word. After 65535 comes 1 (RFC 4385 §4.1).
INLINE bool write_sequence(struct __sk_buff *skb, struct circuit *circuit)
{
	__u32 offset = ETH_HLEN;
	__u32 entry = 0;

	for (int i = 0; i < TUNNEL_LABELS + 2 && !(entry & BOTTOM); i++, offset += ENTRY_LEN)
		if (!load_word(skb, offset, &entry))
			return false;
	__u64 sent = __sync_fetch_and_add(&circuit->sent_sequence, 1);
	__be16 sequence = bpf_htons(sent % 0xffff + 1);
	return !bpf_skb_store_bytes(skb, offset + 2, &sequence, sizeof(sequence), 0);
}

// Sends a frame that has come through the segmenter into its tunnel.
INLINE int send_segment(struct __sk_buff *skb)
{
	__u32 mark = skb->mark;
	struct circuit *circuit = lookup(&mspw_circuits, mark % CIRCUITS);

	if (!(mark & MARK_VALID) || !circuit)
		return TC_ACT_SHOT;
	skb->mark = 0;
	const struct hop *hop = customers_hop((mark >> MARK_TUNNEL_SHIFT) % TUNNELS);
	if (!hop)
		return drop_counted(&circuit->sent, DROP_NO_TUNNEL);
	if (mark & MARK_SEQUENCED) {
		if (!write_sequence(skb, circuit))
			return drop_counted(&circuit->sent, DROP_REWRITE_FAILED);
	}
	return bpf_redirect(hop->ifindex, 0);
}
