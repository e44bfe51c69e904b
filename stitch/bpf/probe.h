// VCCV packets go to the daemon (RFC 5085, RFC 6073 §9).
#pragma once

#include <linux/ip.h>

#include "packet.h"

#define PROBE_INTERVAL_NS 500000ULL // 2,000 a second for each peer
#define PROBE_BURST 256
#define LSP_PING_PORT 3503
#define BFD_PORT 3784
// The type and code of an ICMP ping's request and reply.
#define ICMP_REQUEST 0x0800
#define ICMP_REPLY 0x0000

// The verifier must know the size of a record in the ring. So there are three sizes: these two and PROBE_BYTES.
#define SMALL_PROBE 256
#define MEDIUM_PROBE 2000
// The largest size counts as this many probes, so that one peer's burst cannot fill the ring.
#define LARGE_PROBE_COST 5

// Counts a probe against its peer's rate limit. Returns false if it is over the limit.
INLINE bool take_probe_token(struct tunnel *tunnel, __u64 now, __u32 cost)
{
	__u64 due = tunnel->probe_time > now ? tunnel->probe_time : now;
	if (due - now >= PROBE_BURST * PROBE_INTERVAL_NS)
		return false;
	tunnel->probe_time = due + cost * PROBE_INTERVAL_NS;
	return true;
}

// Copies the packet from offset on into a record that has room for size bytes, and consumes the packet.
INLINE int write_record(struct __sk_buff *skb, __u32 offset, const struct probe *header, const __u32 size)
{
	__u64 last_byte = header->length - 1;
	barrier_var(last_byte);
	if (last_byte >= size)
		return drop(DROP_TOO_BIG);
	struct probe *probe = bpf_ringbuf_reserve(&mspw_probes, sizeof(*probe) + size, 0);
	if (!probe)
		return drop(DROP_PROBE_LIMIT);
	*probe = *header;
	if (bpf_skb_load_bytes(skb, offset, probe + 1, last_byte + 1)) {
		bpf_ringbuf_discard(probe, 0);
		return drop(DROP_MALFORMED);
	}
	bpf_ringbuf_submit(probe, 0);
	return CONSUMED;
}

// Gives the daemon what follows the label stack, and consumes the packet. entry is the top of the stack.
static __noinline int send_to_daemon(struct __sk_buff *skb, __u32 entry, __u32 from)
{
	__u32 offset = ETH_HLEN + ENTRY_LEN;
	__u32 last = entry;

	// A flow label and a GAL may follow.
	for (int i = 0; i < 2 && !(last & BOTTOM); i++, offset += ENTRY_LEN)
		if (!load_word(skb, offset, &last))
			return drop(DROP_MALFORMED);
	if (!(last & BOTTOM) || skb->len <= offset)
		return drop(DROP_MALFORMED);

	__u64 now = bpf_ktime_get_boot_ns();
	struct tunnel *tunnel = lookup(&mspw_tunnels, from);
	if (!tunnel)
		return drop(DROP_PROBE_LIMIT);
	__u32 length = skb->len - offset;
	if (!take_probe_token(tunnel, now, length > MEDIUM_PROBE ? LARGE_PROBE_COST : 1))
		return drop(DROP_PROBE_LIMIT);
	struct probe header = {.time = now, .entry = entry, .length = length, .peer = tunnel->peer};
	if (length <= SMALL_PROBE)
		return write_record(skb, offset, &header, SMALL_PROBE);
	if (length <= MEDIUM_PROBE)
		return write_record(skb, offset, &header, MEDIUM_PROBE);
	return write_record(skb, offset, &header, PROBE_BYTES);
}

// Reports whether an IPv4 header has no options, and a correct checksum.
INLINE bool is_plain_header(const struct iphdr *ip)
{
	const __u16 *words = (const __u16 *)ip;
	__u32 sum = 0;

	for (int i = 0; i < sizeof(*ip) / sizeof(*words); i++)
		sum += words[i];
	return ip->ihl * 4 == sizeof(*ip) && (sum & 0xffff) + (sum >> 16) == 0xffff;
}

// Reports whether the payload at offset, which starts with word, is an ICMP ping (RFC 5085 §5.2.1),
// an LSP ping (RFC 8029 §4.3, §4.5) or VCCV BFD (RFC 5885 §3.2).
// Without a control word only the TTL marks a probe, so one with too high a TTL would reach the customer.
INLINE bool is_stray_probe(struct __sk_buff *skb, __u32 offset, __u32 word, bool carries_ip)
{
	struct iphdr ip;
	__u32 transport; // the first word of the UDP or ICMP header

	if (ip_ethertype(word) != ETH_P_IP || (word & 0xffff) != skb->len - offset)
		return false;
	if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
		return false;
	if (ip.protocol != IPPROTO_UDP && ip.protocol != IPPROTO_ICMP)
		return false;
	if (!load_word(skb, offset + ip.ihl * 4, &transport))
		return false;
	if (ip.protocol == IPPROTO_ICMP) {
		// On an IP pseudowire, a ping may be the customer's own. On Ethernet, the
		// checksum keeps a frame whose addresses resemble an IP header from counting as one.
		bool is_ping = transport >> 16 == ICMP_REQUEST || transport >> 16 == ICMP_REPLY;
		return !carries_ip && is_ping && is_plain_header(&ip);
	}
	bool is_request = bpf_ntohl(ip.daddr) >> 24 == 127;
	if (is_request)
		return (transport & 0xffff) == LSP_PING_PORT || (transport & 0xffff) == BFD_PORT;
	// On an IP pseudowire, a reply may be the customer's own.
	return !carries_ip && transport >> 16 == LSP_PING_PORT;
}
