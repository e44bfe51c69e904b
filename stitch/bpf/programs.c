// mspw's tc ingress programs, one for each role of an interface. They need Linux 6.1.

#include "send.h"
#include "switch.h"

// A link into our own network.
SEC("tc")
int mspw_core(struct __sk_buff *skb)
{
	return from_core(skb, NULL);
}

// A link to another provider.
SEC("tc")
int mspw_border(struct __sk_buff *skb)
{
	const struct port *port = lookup(&mspw_ports, skb->ifindex);
	return port ? from_core(skb, port) : NOT_OURS;
}

// A port with attachment circuits.
SEC("tc")
int mspw_customer(struct __sk_buff *skb)
{
	struct circuit_key key = {.ifindex = skb->ifindex};
	__u32 vlan = skb->vlan_present ? skb->vlan_tci & VID_MASK : 0;
	const __u32 *index = NULL;

	if (vlan && skb->vlan_proto == bpf_htons(ETH_P_8021Q)) {
		key.vlan = vlan;
		index = bpf_map_lookup_elem(&mspw_attached, &key);
		key.vlan = 0;
	}
	if (!index)
		index = bpf_map_lookup_elem(&mspw_attached, &key);
	if (index)
		return send(skb, *index);

	const struct port *port = lookup(&mspw_ports, skb->ifindex);
	if (port && vlan && port->flags & PASS_TAGGED)
		return NOT_OURS;
	if (skb->protocol == bpf_htons(ETH_P_MPLS_UC))
		return drop(DROP_SPOOFED_LABEL);
	if (port && !skb->vlan_present && port->flags & PASS_UNTAGGED)
		return NOT_OURS;
	return drop(DROP_NO_CIRCUIT);
}

// The end of the segmenter that packets come out of. The segmenter is a veth pair without offloads.
SEC("tc")
int mspw_segmenter(struct __sk_buff *skb)
{
	return send_segment(skb);
}
