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

/* After choose_slot(). Where every flow is tracked, most packets need not read the table. */
LB_INLINE bool plain_choose(const struct lb_service *service, const __u8 *frame,
			    struct plain_kind kind, struct lb_decision *decision)
{
	const struct tcp_start *tcp = plain_transport(frame, kind.family);
	struct lb_flow flow;

	if (!service->always[kind.protocol] || service->hops) {
		if (RARELY(!choose_owner(service, decision)))
			return false;
		if (!is_tracked(service, decision, kind.protocol))
			return true;
	}
	if (kind.protocol == LB_UDP || !RARELY(tcp->flags & (TCP_SYN | TCP_FIN | TCP_RST))) {
		flow = plain_flow(frame, kind);
		decision->seat =
			track_unchanged(service, flow_tag(&flow, decision->slot), kind.protocol);
		if (!RARELY(!decision->seat))
			return true;
	}
	if (RARELY(!choose_owner(service, decision)))
		return false;
	flow = plain_flow(frame, kind);
	choose_tracked(service, &flow,
		       track_event_of(kind.protocol, kind.protocol == LB_TCP ? tcp->flags : 0),
		       decision);
	return true;
}
