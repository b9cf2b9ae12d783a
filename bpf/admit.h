/* The admission step. Both paths take it as soon as they know a packet's service, before any record
 * is made or refreshed. These give LB_FORWARDED, or the reason for a drop.
 *
 * `event` is an enum track_event. It has TRACK_ONLY_ASKS for what cannot start a flow: a later
 * fragment, and an ICMP error, whose flow is the one that it quotes. A packet that the fast path
 * gives up on is admitted twice. */
#pragma once

#include "guard/guard.h"

LB_INLINE bool is_guarded(const struct lb_service *service)
{
	return SERVICE_USES(service, LB_FEATURE_GUARD);
}

/* For the fast path. */
LB_INLINE enum lb_outcome admit(const struct lb_service *service, const struct lb_flow *flow,
				__u32 event, struct lb_decision *decision)
{
	return guard_admit(service, flow, false, event, decision);
}

LB_STEP admit_guarded(struct lb_packet *pkt, __u32 event)
{
	const struct lb_service *service;

	if (!FEATURE_ON(LB_FEATURE_GUARD) || !pkt || !ARENA_FIND(pkt->decision.service, &service) ||
	    !is_guarded(service))
		return LB_FORWARDED;
	return guard_admit(service, &pkt->flow, true, event, &pkt->decision);
}

/* For the general path. */
LB_INLINE enum lb_outcome admit_any(struct lb_packet *pkt, __u32 event)
{
	return FEATURE_ON(LB_FEATURE_GUARD) ? admit_guarded(pkt, event) : LB_FORWARDED;
}

/* A ping is for an address and not for a service. Gives LB_REPLIED_PING if it is admitted. */
LB_INLINE enum lb_outcome admit_ping(struct lb_packet *pkt)
{
	return FEATURE_ON(LB_FEATURE_GUARD) ? guard_ping(pkt) : LB_REPLIED_PING;
}
