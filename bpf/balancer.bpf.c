/* The balancer. A packet's way is parse, match, choose, send: plain.h takes it for ordinary
 * packets, and general.h for all others. */
#include "general.h"
#include "plain.h"

/* Each is a function of its own, so that the commonest keeps the registers to itself. */
#define PLAIN_PATH(name, family, protocol)                                                         \
	LB_STEP name(struct xdp_md *ctx)                                                           \
	{                                                                                          \
		return balance_plain(ctx, (void *)(long)ctx->data, (void *)(long)ctx->data_end,    \
				     family, protocol);                                            \
	}

PLAIN_PATH(balance_tcp6, 6, LB_TCP)
PLAIN_PATH(balance_udp6, 6, LB_UDP)
PLAIN_PATH(balance_udp4, 4, LB_UDP)
PLAIN_PATH(balance_tcp4, 4, LB_TCP)

LB_INLINE int balance_if_plain(struct xdp_md *ctx)
{
	const __u8 *frame = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	const struct ethhdr *ethernet = (const void *)frame;
	const struct ip4_header *ip4 = (const void *)(ethernet + 1);
	const struct ip6_header *ip6 = (const void *)(ethernet + 1);

	if (RARELY((const __u8 *)(ip4 + 1) > end))
		return NOT_PLAIN;
	if (!RARELY(ethernet->h_proto != ether_type(4))) {
		if (!RARELY(ip4->protocol != IPPROTO_TCP))
			return balance_tcp4(ctx);
		return ip4->protocol == IPPROTO_UDP ? balance_udp4(ctx) : NOT_PLAIN;
	}
	if (ethernet->h_proto != ether_type(6))
		return NOT_PLAIN;
	if (ip6->next == IPPROTO_TCP)
		return balance_tcp6(ctx);
	return ip6->next == IPPROTO_UDP ? balance_udp6(ctx) : NOT_PLAIN;
}

SEC("xdp.frags")
int ringlb(struct xdp_md *ctx)
{
	int action = balance_if_plain(ctx);

	return RARELY(action == NOT_PLAIN) ? balance_any(ctx) : action;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
