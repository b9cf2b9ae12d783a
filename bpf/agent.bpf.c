/* The backend agent, a tc ingress filter. A packet is changed only if it is a tunnel from a trusted
 * source whose inner packet is for a served address. What the agent does not send away or drop goes
 * on to the interface's other filters. */
#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

#include "agent/claim.h"
#include "agent/hand_on.h"
#include "agent/unwrap.h"

enum {
	VLAN_ID_MASK = 0xfff
};

/* A frame with another MAC or a VLAN id belongs to a device stacked on this one, or to nobody. */
static __always_inline bool is_for_this_interface(const struct __sk_buff *skb)
{
	return skb->pkt_type == PACKET_HOST &&
	       !(skb->vlan_present && (skb->vlan_tci & VLAN_ID_MASK));
}

static __always_inline enum agent_outcome second_chance(struct __sk_buff *skb,
							struct tunnel *tunnel)
{
	enum agent_outcome outcome;
	struct agent_address hop;
	struct gue_hops hops __attribute__((aligned(4)));
	enum claim claim;

	if (!parse_hops(skb, tunnel, &hops))
		return AGENT_DELIVERED;
	claim = claim_packet(skb, tunnel);
	if (claim != CLAIM_NOT_OURS)
		return claim == CLAIM_OURS && hops.next ? AGENT_RESCUED : AGENT_DELIVERED;
	outcome = choose_hop(skb, tunnel, &hops, &hop);
	if (outcome == AGENT_HANDED_ON && !readdress(skb, tunnel, &hops, &hop))
		return AGENT_DROPPED;
	return outcome;
}

static __always_inline enum agent_outcome receive(struct __sk_buff *skb, struct tunnel *tunnel)
{
	enum agent_outcome outcome;

	if (!is_served(&tunnel->inner.destination))
		return AGENT_WRONG_ADDRESS;
	if (!is_trusted(&tunnel->outer.source))
		return AGENT_WRONG_SOURCE;
	outcome = second_chance(skb, tunnel);
	if (outcome == AGENT_HANDED_ON || outcome == AGENT_DROPPED)
		return outcome;
	return unwrap(skb, tunnel) ? outcome : AGENT_DROPPED;
}

SEC("tc")
int ringlb_agent(struct __sk_buff *skb)
{
	enum agent_outcome outcome;
	struct tunnel tunnel;

	/* Linux 6.12 may fail to trace a stack slot back past a point where none was in use yet. */
	*(volatile __u32 *)&tunnel.gue_words = 0;
	if (!is_for_this_interface(skb) || !parse_tunnel(skb, &tunnel))
		return TC_ACT_UNSPEC;
	outcome = receive(skb, &tunnel);
	count(outcome);
	if (outcome == AGENT_HANDED_ON)
		return bpf_redirect_neigh(skb->ifindex, NULL, 0, 0);
	return outcome == AGENT_DROPPED ? TC_ACT_SHOT : TC_ACT_UNSPEC;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
