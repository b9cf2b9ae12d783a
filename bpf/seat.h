/* The choice of a seat under direct return, as each of the two paths makes it. */
#pragma once

#include "choose_quickly.h"
#include "plain.h"

LB_INLINE __u32 plain_event(const __u8 *frame, struct plain_kind kind)
{
	const struct tcp_start *tcp = plain_transport(frame, kind.family);

	return track_event_of(kind.protocol, kind.protocol == LB_TCP ? tcp->flags : 0);
}

/* After choose_owner(), for the general path. */
LB_INLINE void general_choose(const struct lb_service *service, const struct lb_flow *flow,
			      __u32 event, struct lb_decision *decision)
{
	if (is_tracked(service, decision, event & LB_UDP))
		choose_tracked(service, flow, event, decision);
}

/* After choose_slot(). The second copy of the flow lies in memory, for the steps; the first stays
 * in registers. */
LB_INLINE bool plain_choose(const struct lb_service *service, const __u8 *frame,
			    struct plain_kind kind, struct lb_decision *decision)
{
	struct lb_flow flow, copy;
	__u32 quick;

	if (RARELY(!choose_owner(service, decision)))
		return false;
	if (!is_tracked(service, decision, kind.protocol))
		return true;
	flow = plain_flow(frame, kind);
	quick = choose_quickly(service, &flow, plain_event(frame, kind), decision);
	decision->seat = seat_in(quick);
	if (!RARELY(!decision->seat))
		return true;
	copy = plain_flow(frame, kind);
	choose_tracked(service, &copy, plain_event(frame, kind) | number_in(quick), decision);
	return true;
}
