/* NAT's steps in the two paths. They are reached only while some service uses NAT. */
#pragma once

#include "../plain.h"
#include "../reply.h"
#include "../report.h"
#include "../seat.h"

/* The fast path. The packet is plain, and may have padding. These count it and give its XDP action,
 * or give NOT_PLAIN with the frame unchanged. They are inlined into each kind's code, the entry
 * point's too, so they should do little more than call a step. */

/* For an admitted packet of the service at `offset`. No backend has been chosen. */
LB_INLINE int nat_plain_forward(struct xdp_md *ctx, struct plain_kind kind, __u32 offset)
{
	(void)ctx, (void)kind, (void)offset;
	return NOT_PLAIN;
}

/* For a packet that matches no service. */
LB_INLINE int nat_plain_reply(struct xdp_md *ctx, struct plain_kind kind)
{
	(void)ctx, (void)kind;
	return report_outcome(LB_PASSED, 0);
}

/* The general path. Deciding leaves the frame as it is, so that `trace` can copy it. */

/* For every IP packet, with what decide() has made of it. A packet for a NAT service has been
 * checked and admitted, and its decision names the backend for a new connection: the slot's owner,
 * or that of a QUIC id. The flow table has not been asked. Of any other packet `pkt->ip` may be
 * unchecked. Sets `pkt->is_nat` for those that nat_act() is to have. */
LB_INLINE enum lb_outcome nat_decide(struct xdp_md *ctx, struct lb_packet *pkt,
				     enum lb_outcome outcome)
{
	(void)ctx, (void)pkt;
	return outcome;
}

/* For `trace`: the flow as the backend sees it. `out` is zero. */
LB_INLINE void nat_describe(const struct lb_packet *pkt, struct lb_flow *out)
{
	(void)pkt, (void)out;
}

/* Does what was decided. For LB_FORWARDED and LB_RETURNED it counts the packet and sets
 * `pkt->action`; the caller does both for any other outcome that it gives. */
LB_INLINE enum lb_outcome nat_act(struct xdp_md *ctx, struct lb_packet *pkt,
				  enum lb_outcome outcome)
{
	(void)ctx, (void)pkt, (void)outcome;
	return LB_DROP_NO_NEXT_HOP;
}
