/* The choice of a seat under direct return, as each of the two paths makes it. */
#pragma once

#include "choose.h"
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

/* This copy of the flow lies in memory, for the steps; the quick path's stays in registers. */
LB_INLINE void plain_choose_slowly(const struct lb_service *service, const __u8 *frame,
				   struct plain_kind kind, bool is_absent,
				   struct lb_decision *decision)
{
	struct lb_flow flow = plain_flow(frame, kind);

	choose_tracked(service, &flow, plain_event(frame, kind) | (is_absent ? TRACK_ABSENT : 0),
		       decision);
}

/* After choose_slot(). Where every flow is tracked, most packets need not read the table. */
LB_INLINE bool plain_choose(const struct lb_service *service, const __u8 *frame,
			    struct plain_kind kind, struct lb_decision *decision)
{
	enum track_glance glance;
	struct lb_flow flow;

	if (!service->always[kind.protocol] || service->hops) {
		if (RARELY(!choose_owner(service, decision)))
			return false;
		if (!is_tracked(service, decision, kind.protocol))
			return true;
	}
	flow = plain_flow(frame, kind);
	glance = choose_quickly(service, &flow, plain_event(frame, kind), decision);
	if (!RARELY(glance != GLANCE_UNCHANGED))
		return true;
	if (RARELY(!choose_owner(service, decision)))
		return false;
	plain_choose_slowly(service, frame, kind, glance >= GLANCE_ABSENT, decision);
	return true;
}
