// What may leave by a customer's port: frames from pseudowires, the leader's announcements, and the host's own only outside the circuits.
#pragma once

#include "packet.h"

// Reports whether a packet came in by a link that may send labels. Every frame from a pseudowire did.
// The host's own packets came in by no link, and a bridge's by its other ports.
INLINE bool came_from_core(struct __sk_buff *skb)
{
	const struct port *port = lookup(&mspw_ports, skb->ingress_ifindex);
	return port && (port->role == ROLE_CORE || port->role == ROLE_BORDER);
}

// Returns the 802.1Q VLAN of an outgoing frame, or zero. A VLAN interface
// leaves its tag beside the packet, and a packet socket writes it into the bytes.
INLINE __u32 outgoing_vlan(struct __sk_buff *skb)
{
	__u32 tag;

	if (skb->vlan_present)
		return skb->vlan_proto == bpf_htons(ETH_P_8021Q) ? skb->vlan_tci & VID_MASK : 0;
	if (!load_word(skb, MACS_LEN, &tag))
		return 0;
	return tag >> 16 == ETH_P_8021Q ? tag & VID_MASK : 0;
}

// An announcement draws the customer's frames to this port, so it may leave only while we would forward them.
INLINE int pass_announcement(void)
{
	const struct settings *settings = lookup(&mspw_settings, 0);
	return settings && has_lease(settings) ? NOT_OURS : drop(DROP_NOT_LEADER);
}

INLINE int to_customer(struct __sk_buff *skb)
{
	if (came_from_core(skb))
		return NOT_OURS;
	if (skb->mark == ANNOUNCEMENT_MARKER)
		return pass_announcement();
	if (find_circuit(skb->ifindex, outgoing_vlan(skb)))
		return drop(DROP_HOST_FRAME);

	// The port has only VLAN circuits. Linux speaks IPv6 on any port unasked, so that passes only if the host
	// uses the untagged side. Anything else comes from a program that the operator runs, such as a DHCP client.
	if (skb->vlan_present || skb->protocol != bpf_htons(ETH_P_IPV6))
		return NOT_OURS;
	const struct port *port = lookup(&mspw_ports, skb->ifindex);
	if (port && port->flags & PASS_UNTAGGED)
		return NOT_OURS;
	return drop(DROP_HOST_FRAME);
}
