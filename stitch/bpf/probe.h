// VCCV packets go to the daemon (RFC 5085, RFC 6073 §9).
#pragma once

#include <linux/ip.h>

#include "packet.h"

#define PROBE_INTERVAL_NS 500000ULL // 2,000 a second for each peer
#define PROBE_BURST 256
#define LSP_PING_PORT 3503

// Counts a probe against its peer's rate limit. Returns false if it is over the limit.
INLINE bool take_probe_token(struct tunnel *tunnel, __u64 now)
{
	__u64 due = tunnel->probe_time > now ? tunnel->probe_time : now;
	if (due - now >= PROBE_BURST * PROBE_INTERVAL_NS)
		return false;
	tunnel->probe_time = due + PROBE_INTERVAL_NS;
	return true;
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
	if (!take_probe_token(tunnel, now))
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

// Reports whether the payload at offset, which starts with word, is an LSP ping (RFC 8029 §4.3, §4.5).
// Without a control word only the TTL marks a probe, so one with too high a TTL would reach the customer.
INLINE bool is_echo(struct __sk_buff *skb, __u32 offset, __u32 word, bool carries_ip)
{
	struct iphdr ip;
	__u32 ports;

	if (ip_ethertype(word) != ETH_P_IP || (word & 0xffff) != skb->len - offset)
		return false;
	if (bpf_skb_load_bytes(skb, offset, &ip, sizeof(ip)))
		return false;
	if (ip.protocol != IPPROTO_UDP)
		return false;
	if (!load_word(skb, offset + ip.ihl * 4, &ports))
		return false;
	bool is_request = bpf_ntohl(ip.daddr) >> 24 == 127;
	if (is_request)
		return (ports & 0xffff) == LSP_PING_PORT;
	// On an IP pseudowire, a reply may be the customer's own.
	return !carries_ip && ports >> 16 == LSP_PING_PORT;
}
