/* Whether a frame is addressed to this host. A switch that floods, or a promiscuous interface,
 * delivers other hosts' frames too, and two balancers that took each other's would multiply them.
 */
#pragma once

#include "match.h"

LB_INLINE const struct lb_ingress *ingress_of(__u32 ifindex)
{
	const struct lb_ingress *all = ARENA_FIELD(ingresses);

	return &all[ifindex & (LB_INGRESSES - 1)];
}

/* False may only mean that the MAC is not among the device's first few. */
LB_INLINE bool mac_is_surely_ours(const struct xdp_md *ctx, const __u8 *frame)
{
	__u64 word = lb_mac_word(*(const __u64 *)frame);
	const __u64 *sole = ARENA_FIELD(sole_mac);
	const struct lb_ingress *ingress;

	if (!RARELY(word != *sole))
		return true;
	ingress = ingress_of(ctx->ingress_ifindex);
	if (!ingress->ifindex)
		return true;
#pragma unroll
	for (int i = 0; i < LB_QUICK_MACS; i++)
		if (word == ingress->macs[i])
			return true;
	return false;
}

/* `bytes` are the frame's first eight. */
LB_STEP mac_is_ours(__u32 ifindex, __u64 bytes)
{
	const struct lb_index *index;

	if (!arena_index(&index) || !index->mac_count)
		return true;
	return pairs_find(index->macs, index->mac_count, lb_mac_key(ifindex, lb_mac_word(bytes))) ||
	       !pairs_find(index->macs, index->mac_count, lb_mac_key(ifindex, LB_ANY_MAC));
}

/* The XDP action that sends a frame by a device, or for 0 by the one that it came in on. Some
 * drivers refuse a redirect on a CPU that has no queue, so a bond's frames stay on their port. */
LB_INLINE int send_action(const struct xdp_md *ctx, __u32 ifindex)
{
	const struct lb_ingress *ingress;
	__u32 arrival;

	if (!RARELY(ifindex))
		return XDP_TX;
	arrival = ONCE(ctx->ingress_ifindex);
	ingress = ingress_of(arrival);
	if (ifindex == arrival || (ingress->bond == ifindex && ingress->ifindex == arrival))
		return XDP_TX;
	/* So written, the compiler knows the result for no sign of giving up. */
	return bpf_redirect(ifindex, 0) == XDP_REDIRECT ? XDP_REDIRECT : XDP_ABORTED;
}
