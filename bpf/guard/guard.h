/* The guards' share of the admission step: see ../admit.h. */
#pragma once

#include "../choose.h"

/* For a service that has a guard. It is inlined into the fast path, where `flow->family` is a
 * constant; taking the address of `flow` or `decision` for a call would cost every service. */
LB_INLINE enum lb_outcome guard_admit(const struct lb_service *service, const struct lb_flow *flow,
				      __u32 event, struct lb_decision *decision)
{
	(void)service, (void)flow, (void)event, (void)decision;
	return LB_FORWARDED;
}

/* `pkt->ports` lists the services of the address. */
LB_INLINE enum lb_outcome guard_ping(struct lb_packet *pkt)
{
	(void)pkt;
	return LB_REPLIED_PING;
}
