// The tunnel echo. Below its label, a probe has a GAL, an ACH and a token of 8 bytes. prober.go sends them.
#pragma once

#include "packet.h"

#define ECHO_ACH 0x10007ff8 // the first channel type for experimental use (RFC 5586 §10)
#define ECHO_GAL_OFFSET (ETH_HLEN + ENTRY_LEN)
#define ECHO_ACH_OFFSET (ECHO_GAL_OFFSET + ENTRY_LEN)
#define ECHO_TOKEN_OFFSET (ECHO_ACH_OFFSET + CONTROL_WORD_LEN)

// Reports whether a packet is a probe of the tunnel echo. entry is the top of its stack.
static __noinline bool is_echo_probe(struct __sk_buff *skb, __u32 entry)
{
	__u32 word;

	if (entry & BOTTOM)
		return false;
	if (!load_word(skb, ECHO_GAL_OFFSET, &word))
		return false;
	if (word >> LABEL_SHIFT != GAL || !(word & BOTTOM))
		return false;
	if (!load_word(skb, ECHO_ACH_OFFSET, &word))
		return false;
	return word == ECHO_ACH;
}

// Notes that a probe has come back from the peer of a tunnel. The daemon looks when it next
// wakes, so an answer needs no room in the ring, and a daemon that is stalled misses none.
static __noinline int note_answer(struct __sk_buff *skb, __u32 from)
{
	__be64 bytes;

	if (bpf_skb_load_bytes(skb, ECHO_TOKEN_OFFSET, &bytes, sizeof(bytes)))
		return drop(DROP_MALFORMED);
	__u64 token = bpf_be64_to_cpu(bytes);
	struct tunnel *tunnel = lookup(&mspw_tunnels, from);
	if (!tunnel || !token)
		return drop(DROP_STRAY_PROBE);
	__u64 ours = *(volatile __u64 *)&tunnel->echo_token;
	if (token != ours) {
		if (token >> 32 == ours >> 32)
			__sync_fetch_and_add(&tunnel->other_probes, 1);
		return drop(DROP_STRAY_PROBE);
	}
	*(volatile __u64 *)&tunnel->echo_answer = token;
	return CONSUMED;
}
