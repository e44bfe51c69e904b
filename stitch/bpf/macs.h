// The far site's MAC addresses. A cluster's new leader announces them, so that
// the customer's switch learns that they are now behind another port (see announce.go).
#pragma once

#include "packet.h"

// An announcement's marker follows the Ethernet header and the 28 bytes of RARP.
#define MARKER_OFFSET (ETH_HLEN + 28)

// Reports whether a frame from a customer's port is an announcement, which the customer's switch has flooded to us.
INLINE bool is_announcement(struct __sk_buff *skb)
{
	__u32 marker;

	if (skb->protocol != bpf_htons(ETH_P_RARP))
		return false;
	if (!load_word(skb, MARKER_OFFSET, &marker))
		return false;
	return marker == ANNOUNCEMENT_MARKER;
}

// Puts a frame's outermost tag into a key. A tag with VLAN 0 gives only a priority, so a switch treats the frame as untagged.
INLINE void set_tag(struct mac_key *key, __u16 tpid, __u16 tci)
{
	key->vlan = tci & VID_MASK;
	key->tpid = key->vlan ? tpid : 0;
}

INLINE bool is_host_address(const __u8 *mac)
{
	bool group = mac[0] & 1;
	return !group && (mac[0] | mac[1] | mac[2] | mac[3] | mac[4] | mac[5]);
}

// Adds an address if its circuit and the table have room. The count rises first, so that two processors cannot both take the last place.
INLINE void add_mac(struct settings *settings, struct mac_owner *owner, const struct mac_key *key, __u32 minute)
{
	if (owner->count >= CIRCUIT_MACS)
		return;
	__u32 count = __sync_fetch_and_add(&owner->count, 1);
	long failed = true;
	if (count < CIRCUIT_MACS)
		failed = bpf_map_update_elem(&mspw_macs, key, &minute, BPF_NOEXIST);
	if (failed)
		__sync_fetch_and_add(&owner->count, -1);
	else
		__sync_fetch_and_add(&settings->mac_changes, 1);
}

// Notes the source of a frame that is about to leave by the circuit with that index. minute is settings.mac_minute.
GLOBAL int learn_source(struct __sk_buff *skb, __u32 index, __u32 minute)
{
	struct settings *settings = lookup(&mspw_settings, 0);
	struct mac_owner *owner = lookup(&mspw_mac_owners, index);
	struct {
		__u8 source[ETH_ALEN];
		__be16 type;
	} header;

	if (!settings || !owner)
		return 0;
	if (bpf_skb_load_bytes(skb, ETH_ALEN, &header, sizeof(header)))
		return 0;
	struct mac_key key = {.generation = owner->generation, .circuit = index};
	__builtin_memcpy(key.mac, header.source, ETH_ALEN);

	// A VLAN circuit's tag is beside the packet. On a whole port, the customer's own tag is in its bytes.
	if (skb->vlan_present) {
		set_tag(&key, bpf_ntohs(skb->vlan_proto), skb->vlan_tci);
	} else if (header.type == bpf_htons(ETH_P_8021Q) || header.type == bpf_htons(ETH_P_8021AD)) {
		__u32 tag;
		if (!load_word(skb, MACS_LEN, &tag))
			return 0;
		set_tag(&key, tag >> 16, tag);
	}

	__u32 *seen = bpf_map_lookup_elem(&mspw_macs, &key);
	if (seen && *seen != minute)
		*seen = minute;
	if (!seen && is_host_address(key.mac))
		add_mac(settings, owner, &key, minute);
	return 0;
}

// Forgets the source of a frame that has come in by the circuit with that index, since that host is now at this site.
GLOBAL int forget_source(struct __sk_buff *skb, __u32 index)
{
	struct settings *settings = lookup(&mspw_settings, 0);
	struct mac_owner *owner = lookup(&mspw_mac_owners, index);

	if (!settings || !owner)
		return 0;
	struct mac_key key = {.generation = owner->generation, .circuit = index};
	if (bpf_skb_load_bytes(skb, ETH_ALEN, key.mac, ETH_ALEN))
		return 0;
	if (skb->vlan_present)
		set_tag(&key, bpf_ntohs(skb->vlan_proto), skb->vlan_tci);

	// A deletion takes a lock even if there is no such entry, and a look-up does not.
	if (!bpf_map_lookup_elem(&mspw_macs, &key))
		return 0;
	if (bpf_map_delete_elem(&mspw_macs, &key))
		return 0;
	__sync_fetch_and_add(&owner->count, -1);
	__sync_fetch_and_add(&settings->mac_changes, 1);
	return 0;
}
