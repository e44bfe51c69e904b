// VCCV packets go to the daemon (RFC 5085, RFC 6073 §9).
#pragma once

#include <linux/ip.h>

#include "packet.h"

#define PROBE_INTERVAL_NS 500000ULL // 2,000 a second for each peer
#define PROBE_BURST 256
#define LSP_PING_PORT 3503

INLINE bool within_probe_rate(struct tunnel *tunnel, __u64 now)
{
	__u64 due = tunnel->probe_time > now ? tunnel->probe_time : now;
	if (due - now >= PROBE_BURST * PROBE_INTERVAL_NS)
		return false;
	tunnel->probe_time = due + PROBE_INTERVAL_NS;
	return true;
}

// Hands over what follows the label stack, whose top is entry, and consumes the packet.
static __noinline int punt(struct __sk_buff *skb, __u32 entry, __u32 from)
{
	__u32 offset = ETH_HLEN + ENTRY_LEN, last = entry;

	// A flow label and a GAL may follow.
	for (int i = 0; i < 2 && !(last & BOTTOM); i++, offset += ENTRY_LEN)
		if (!load_word(skb, offset, &last))
			return drop(DROP_MALFORMED);
	if (!(last & BOTTOM) || skb->len <= offset)
		return drop(DROP_MALFORMED);

	__u64 now = bpf_ktime_get_boot_ns();
	struct tunnel *tunnel = lookup(&mspw_tunnels, from);
	if (!tunnel || !within_probe_rate(tunnel, now))
		return drop(DROP_PROBE_LIMIT);
	__u64 last_byte = skb->len - offset - 1;
	barrier_var(last_byte);
	if (last_byte >= PROBE_BYTES)
		return drop(DROP_TOO_BIG);
	struct probe *probe = bpf_ringbuf_reserve(&mspw_probes, sizeof(*probe), 0);
	if (!probe)
		return drop(DROP_PROBE_LIMIT);
	probe->time = now;
	probe->entry = entry;
	probe->peer = tunnel->peer;
	probe->length = last_byte + 1;
	if (bpf_skb_load_bytes(skb, offset, probe->payload, last_byte + 1)) {
		bpf_ringbuf_discard(probe, 0);
		return drop(DROP_MALFORMED);
	}
	bpf_ringbuf_submit(probe, 0);
	return TC_ACT_STOLEN;
}

// Without a control word, only its TTL marks a probe. This knows one that was sent with
// too high a TTL by its form (RFC 8029 §4.3, §4.5); word is the first at offset.
// Where the payload is IP, a reply may be the customer's own.
INLINE bool is_echo(struct __sk_buff *skb, __u32 offset, __u32 word, bool carries_ip)
{
	struct iphdr ip;
	__u32 ports;

	return ip_ethertype(word) == ETH_P_IP && (word & 0xffff) == skb->len - offset &&
	       !bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)) &&
	       ip.protocol == IPPROTO_UDP && load_word(skb, offset + ip.ihl * 4, &ports) &&
	       (bpf_ntohl(ip.daddr) >> 24 == 127 ? (ports & 0xffff) == LSP_PING_PORT :
						   !carries_ip && ports >> 16 == LSP_PING_PORT);
}
