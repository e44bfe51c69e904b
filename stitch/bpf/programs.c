// mspw's tc programs: one for the ingress of each role of interface, and one for the egress of customers' ports. They need Linux 6.1.

#include "egress.h"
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
	// The far site's switch would learn from an announcement that its own hosts are at this site.
	if (is_announcement(skb))
		return drop(DROP_HOST_FRAME);

	__u32 vlan = skb->vlan_present ? skb->vlan_tci & VID_MASK : 0;
	const __u32 *index = find_circuit(skb->ifindex, skb->vlan_proto == bpf_htons(ETH_P_8021Q) ? vlan : 0);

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

// The egress of a port with attachment circuits.
SEC("tc")
int mspw_egress(struct __sk_buff *skb)
{
	return to_customer(skb);
}

// The end of the segmenter that packets come out of. The segmenter is a veth pair without offloads.
SEC("tc")
int mspw_segmenter(struct __sk_buff *skb)
{
	return send_segment(skb);
}
