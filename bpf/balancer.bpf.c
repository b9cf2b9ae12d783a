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

/* The commonest packet, TCP over IPv4 and not tracked, is balanced in the entry point itself and
 * keeps the registers to itself. Each other kind has a function. */
#define PLAIN_PATH(name, family, protocol)                                                         \
	LB_STEP name(struct xdp_md *ctx)                                                           \
	{                                                                                          \
		return balance_plain(ctx, (struct plain_kind){ family, protocol, false, 0 });      \
	}

PLAIN_PATH(balance_tcp4, 4, LB_TCP)
PLAIN_PATH(balance_udp4, 4, LB_UDP)
PLAIN_PATH(balance_tcp6, 6, LB_TCP)
PLAIN_PATH(balance_udp6, 6, LB_UDP)

LB_INLINE int balance_if_plain(struct xdp_md *ctx)
{
	const __u8 *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	const __be16 *type = (const void *)(frame + offsetof(struct ethhdr, h_proto));
	const struct ip4_header *ip4 = (const void *)(frame + ETH_HLEN);
	const struct ip6_header *ip6 = (const void *)(frame + ETH_HLEN);
	int action;

	if (RARELY((const __u8 *)(ip4 + 1) > end))
		return NOT_PLAIN;
	if (RARELY(*type != ether_type(4))) {
		if (*type != ether_type(6) || !is_transport(ip6->next))
			return NOT_PLAIN;
		return ip6->next == IPPROTO_TCP ? balance_tcp6(ctx) : balance_udp6(ctx);
	}
	if (RARELY(ip4->protocol != IPPROTO_TCP))
		return ip4->protocol == IPPROTO_UDP ? balance_udp4(ctx) : NOT_PLAIN;
	action = balance_plain(ctx, (struct plain_kind){ 4, LB_TCP, true, 0 });
	return RARELY(action == NOT_SIMPLE) ? balance_tcp4(ctx) : action;
}

SEC("xdp.frags")
int ringlb(struct xdp_md *ctx)
{
	int action = balance_if_plain(ctx);

	return RARELY(action == NOT_PLAIN) ? balance_any(ctx) : action;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
