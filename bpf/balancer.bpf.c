/* The balancer. Every packet goes the same way: it is parsed, matched to a service, admitted by
 * that service's guards, given a backend, and sent. What matches no service is the host's and is
 * passed untouched, unless NAT knows it for a reply. From the match on, a packet that is not sent
 * is counted under its reason.
 *
 * The way exists twice. The fast path (fast_path.h) is straight code for whole TCP and UDP packets.
 * When it meets anything else it gives up, with the frame unchanged, and the general path
 * (general.h) starts again. Both are made of the same steps, a header for each, so they cannot
 * disagree about a packet.
 *
 * All that the steps read is in the arena (include/layout.h). NAT, guards and persistence hang on
 * load constants, so the verifier removes the code of those that no service uses. */
#include "fast_path.h"
#include "general.h"

/* VLAN_TAG for the two types of tag, and 0 for the two of IP. A branch would have the verifier
 * follow all the rest twice. */
LB_INLINE __u64 guess_tag_size(__be16 type)
{
	__u64 size = type >> 5 & ~type & VLAN_TAG;

	OPAQUE(size);
	return size;
}

LB_INLINE __be16 type_of(const __u8 *frame)
{
	return *(const __be16 *)(frame + offsetof(struct ethhdr, h_proto));
}

/* Each kind has its own copy of the fast path. All lie in the entry point, since on some CPUs a
 * call costs a fifth as much as the whole way. Only TCP over IPv4 is left MATCHED, in `pkt`. */
LB_INLINE int balance_by_kind(struct xdp_md *ctx, const __u8 *start, const __u8 *end,
			      struct plain_packet *pkt, __u32 *tag_size)
{
	__be16 first = type_of(start), type;
	__u64 size = guess_tag_size(first);
	const __u8 *frame = start + size;
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct ip6_header *ip6 = (const void *)(frame + ETH_HLEN);

	if (RARELY(frame + LEAST_PLAIN > end))
		return NOT_PLAIN;
	type = type_of(frame);
	if (RARELY(type != first) && !is_vlan(first))
		return NOT_PLAIN;
	if (type == ether_type(4) && ip4->protocol == IPPROTO_UDP)
		return balance_plain(ctx, frame, end,
				     (struct plain_kind){ 4, LB_UDP, false, size });
	if (type == ether_type(6) && ip6->next == IPPROTO_TCP)
		return balance_plain(ctx, frame, end,
				     (struct plain_kind){ 6, LB_TCP, false, size });
	if (type == ether_type(6) && ip6->next == IPPROTO_UDP)
		return balance_plain(ctx, frame, end,
				     (struct plain_kind){ 6, LB_UDP, false, size });
	if (type != ether_type(4) || ip4->protocol != IPPROTO_TCP)
		return NOT_PLAIN;
	pkt->frame = frame;
	*tag_size = size;
	return plain_find(ctx, end, (struct plain_kind){ 4, LB_TCP, false, size }, pkt);
}

LB_INLINE int balance_if_plain(struct xdp_md *ctx)
{
	const __u8 *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	struct plain_packet pkt;
	__u32 tag_size = 0;
	int action;

	if (RARELY(frame + LEAST_PLAIN > end || !mac_is_surely_ours(ctx, frame)))
		return NOT_PLAIN;
	action = balance_simple(ctx, frame, end, &pkt);
	if (RARELY(action == NOT_SIMPLE))
		action = balance_by_kind(ctx, frame, end, &pkt, &tag_size);
	if (!RARELY(action == MATCHED))
		return action;
	return plain_serve(ctx, &pkt, (struct plain_kind){ 4, LB_TCP, false, tag_size });
}

SEC("xdp.frags")
int ringlb(struct xdp_md *ctx)
{
	int action = balance_if_plain(ctx);

	return RARELY(action == NOT_PLAIN) ? balance_any(ctx) : action;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
