// From a pseudowire to its attachment circuit (RFC 4448 §4, RFC 4385).
#pragma once

#include <linux/ipv6.h>

#include "macs.h"
#include "probe.h"

// After this many frames out of order in a row, we assume that the sender has restarted its numbers.
#define RESYNC_AFTER 8
// bpf_skb_adjust_room leaves no less than an IPv4 header behind the Ethernet header.
#define SHORTEST_FRAME (ETH_HLEN + 20)
// The control word's B and E bits, which are both clear only if the packet holds a whole frame (RFC 4623 §4.1).
#define FRAGMENT_BITS 0x00c00000

// Notes a frame's sequence number, and returns false if the frame is out of order (RFC 4385 §4.2).
// Each path has its own numbers, so the first frame with another label is always accepted.
INLINE bool accept_sequence(struct circuit *circuit, __u32 label, __u16 number)
{
	if (!number)
		return true;
	__u16 expected = circuit->expected;
	bool late = number < expected ? expected - number < 32768 : number - expected >= 32768;
	if (late && circuit->sequence_label == label && circuit->late < RESYNC_AFTER) {
		circuit->late++;
		return false;
	}
	circuit->sequence_label = label;
	circuit->expected = number == 0xffff ? 1 : number + 1;
	circuit->late = 0;
	return true;
}

// Drops a piece of a frame. We do not reassemble, and so never tell a peer that it may fragment (RFC 4623 §4).
INLINE int drop_fragment(struct circuit *circuit)
{
	__sync_fetch_and_add(&circuit->fragments, 1);
	*(volatile __u64 *)&circuit->last_fragment = bpf_ktime_get_boot_ns();
	return drop_counted(&circuit->received, DROP_FRAGMENT);
}

// Removes the bytes between the Ethernet header and offset.
INLINE bool remove_headers(struct __sk_buff *skb, __u32 offset, __u16 ethertype)
{
	if (!set_protocol(skb, ethertype)) // bpf_skb_adjust_room refuses MPLS packets
		return false;
	return !bpf_skb_adjust_room(skb, ETH_HLEN - offset, BPF_ADJ_ROOM_MAC, 0);
}

// Leaves only the customer's frame, which starts at offset, with the circuit's service tag.
INLINE bool unwrap_ethernet(struct __sk_buff *skb, __u32 offset, bool tagged, __u16 vlan)
{
	struct {
		__u8 addresses[MACS_LEN];
		__be16 type, tci, inner_type;
	} header;
	__u16 priority = 0;

	if (tagged) {
		if (bpf_skb_load_bytes(skb, offset, &header, sizeof(header)))
			return false;
		if (header.type != bpf_htons(ETH_P_8021Q) && header.type != bpf_htons(ETH_P_8021AD))
			return false;
		priority = bpf_ntohs(header.tci) & ~VID_MASK;
		header.type = header.inner_type;
		offset += TAG_LEN;
	} else if (bpf_skb_load_bytes(skb, offset, &header, ETH_HLEN)) {
		return false;
	}

	__u32 length = skb->len - offset;
	if (length < SHORTEST_FRAME) {
		if (bpf_skb_change_tail(skb, offset + SHORTEST_FRAME, 0))
			return false;
	}
	if (!remove_headers(skb, offset + ETH_HLEN, ETH_P_IP))
		return false;
	if (bpf_skb_store_bytes(skb, 0, &header, ETH_HLEN, 0))
		return false;
	if (length < SHORTEST_FRAME)
		bpf_skb_change_tail(skb, length, 0); // if this fails, the extra bytes are ordinary padding
	if (!vlan)
		return true;
	return !bpf_skb_vlan_push(skb, bpf_htons(ETH_P_8021Q), priority | vlan);
}

// Returns the length that the header at offset gives its IP packet, or zero if there is no such header.
INLINE __u32 ip_packet_len(struct __sk_buff *skb, __u32 offset)
{
	union {
		struct iphdr v4;
		struct ipv6hdr v6;
	} ip;

	if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip.v4)))
		return 0;
	if (ip.v6.version == 6)
		return sizeof(ip.v6) + bpf_ntohs(ip.v6.payload_len);
	if (ip.v4.version == 4)
		return bpf_ntohs(ip.v4.tot_len);
	return 0;
}

// Leaves the IP packet at offset behind the Ethernet header, which the redirection removes.
// Returns false unless the whole packet is there.
INLINE bool unwrap_ip(struct __sk_buff *skb, __u32 offset, __u32 control_word)
{
	__u32 length = control_word >> 16 & 0x3f;
	__u32 word;

	if (!load_word(skb, offset, &word))
		return false;
	__u32 arrived = skb->len - offset;
	if (length > CONTROL_WORD_LEN && length - CONTROL_WORD_LEN < arrived)
		arrived = length - CONTROL_WORD_LEN;
	__u32 packet_len = ip_packet_len(skb, offset);
	if (packet_len < sizeof(struct iphdr) || packet_len > arrived)
		return false;
	if (offset + packet_len < skb->len)
		bpf_skb_change_tail(skb, offset + packet_len, 0); // removes a core link's padding
	return remove_headers(skb, offset, ip_ethertype(word));
}

// Delivers a packet to its attachment circuit. entry is the top of its stack, and value and from are its label's binding.
static __noinline int receive(struct __sk_buff *skb, __u32 entry, __u32 value, __u32 from)
{
	struct circuit *circuit = lookup(&mspw_circuits, value >> LABEL_SHIFT);
	const struct settings *settings = lookup(&mspw_settings, 0);
	if (!circuit || !settings)
		return drop(DROP_NO_CIRCUIT);
	struct traffic *traffic = &circuit->received;

	__u32 offset = ETH_HLEN + ENTRY_LEN;
	__u32 control_word = 0;
	__u32 word;
	if (!load_word(skb, offset, &word))
		return drop_counted(traffic, DROP_MALFORMED);
	if (!(entry & BOTTOM)) {
		if (word >> LABEL_SHIFT == GAL || !(word & BOTTOM))
			return send_to_daemon(skb, entry, from);
		offset += ENTRY_LEN;
		if (!(value & FLOW_LABEL) || word >> LABEL_SHIFT < FIRST_LABEL)
			return drop_counted(traffic, DROP_MALFORMED);
		if (!load_word(skb, offset, &word))
			return drop_counted(traffic, DROP_MALFORMED);
	}
	if (value & CONTROL_WORD) {
		if (word >> 28 == 1) // the associated channel (RFC 4385 §5)
			return send_to_daemon(skb, entry, from);
		if (word >> 28)
			return drop_counted(traffic, DROP_MALFORMED);
		control_word = word;
		offset += CONTROL_WORD_LEN;
	} else if (is_stray_probe(skb, offset, word, value & IP)) {
		return drop_counted(traffic, DROP_STRAY_PROBE);
	}

	if (value & STANDBY)
		return drop_counted(traffic, DROP_NO_PATH);
	if (!has_lease(settings))
		return drop_counted(traffic, DROP_NOT_LEADER);
	struct attachment port = SNAPSHOT(&circuit->attachment);
	if (!port.ifindex || port.layer3 != !!(value & IP))
		return drop_counted(traffic, DROP_NO_PORT);
	if (value & SEQUENCED) {
		if (!accept_sequence(circuit, entry >> LABEL_SHIFT, control_word))
			return drop_counted(traffic, DROP_OUT_OF_ORDER);
	}
	// A fragment uses up a sequence number, so that is noted first.
	if (control_word & FRAGMENT_BITS)
		return drop_fragment(circuit);

	bool unwrapped;
	if (value & IP)
		unwrapped = unwrap_ip(skb, offset, control_word);
	else
		unwrapped = unwrap_ethernet(skb, offset, value & TAGGED, circuit->vlan);
	if (!unwrapped)
		return drop_counted(traffic, DROP_MALFORMED);
	if (is_pause(skb))
		return drop_counted(traffic, DROP_PAUSE);
	__u32 payload = skb->len - ETH_HLEN;
	if (payload > port.mtu + (port.layer3 ? 0 : 2 * TAG_LEN))
		return drop_counted(traffic, DROP_TOO_BIG);
	__u32 minute = settings->mac_minute;
	if (minute && !port.layer3)
		learn_source(skb, value >> LABEL_SHIFT, minute);
	count_traffic(traffic, 1, port.layer3 ? payload : skb->len + (circuit->vlan ? TAG_LEN : 0));
	return bpf_redirect(port.ifindex, 0);
}
