/* The guards' share of the admission step: see ../admit.h. */
#pragma once

#include "../choose.h"
#include "../nat/table.h"
#include "lists.h"
#include "rate.h"

enum {
	PING_SERVICES = 32
};

LB_INLINE enum lb_outcome guard_refuse(__u32 refusal, struct lb_decision *decision)
{
	decision->rule = refusal & LISTS_RULE_MASK;
	decision->rule_length = refusal >> LISTS_LENGTH_SHIFT;
	return LB_DROP_DENIED;
}

/* For a SYN, or any datagram: one whose flow is on record is not counted. */
LB_STEP guard_rate_allows(__u32 offset, const struct lb_flow *flow)
{
	const struct lb_service *service;
	const struct guard_rules *rules;

	if (!FEATURE_ENTRIES(LB_FEATURE_GUARD, 0) || !flow || !ARENA_FIND(offset, &service))
		return true;
	if (flow->protocol == IPPROTO_UDP &&
	    (SERVICE_USES(service, LB_FEATURE_NAT) ? nat_is_known(flow) : flow_is_known(flow)))
		return true;
	if (!ARENA_FIND(service->words[LB_FEATURE_GUARD], &rules))
		return true;
	OPAQUE(rules); /* else clang spills the offset, whose bounds Linux 6.1 then forgets */
	return rate_allows(rules, service->id, flow);
}

/* For a service that has a guard. On the fast path the flow is in registers, and only a packet that
 * the rate limit may count pays for a copy in memory. */
LB_INLINE enum lb_outcome guard_admit(const struct lb_service *service, const struct lb_flow *flow,
				      bool in_memory, __u32 event, struct lb_decision *decision)
{
	const struct guard_rules *rules;
	__u32 refusal;

	if (!ARENA_FIND(service->words[LB_FEATURE_GUARD], &rules))
		return LB_FORWARDED;
	refusal = lists_check(rules, flow->family, flow->client);
	if (refusal)
		return guard_refuse(refusal, decision);
	if (FEATURE_ENTRIES(LB_FEATURE_GUARD, 0) && rules->interval &&
	    (event == TRACK_OPENS || event == LB_UDP)) {
		struct lb_flow copy = *flow;

		if (!guard_rate_allows(arena_offset(service), in_memory ? flow : &copy))
			return LB_DROP_RATE_LIMIT;
	}
	return LB_FORWARDED;
}

/* What the lists of the service in one of the address's pairs say. */
LB_STEP guard_ping_service(const struct lb_packet *pkt, __u32 index)
{
	const struct lb_service *service;
	const struct guard_rules *rules;
	const struct lb_pair *pair;

	if (!pkt ||
	    !ARENA_FIND(pkt->ports + sizeof(struct lb_ports) + index * sizeof(*pair), &pair) ||
	    !ARENA_FIND(pair->value, &service) || !SERVICE_USES(service, LB_FEATURE_GUARD) ||
	    !ARENA_FIND(service->words[LB_FEATURE_GUARD], &rules))
		return GUARD_NO_RULE;
	return lists_check(rules, pkt->flow.family, pkt->flow.client);
}

/* A ping is answered if one of the address's services would admit the client. Only the first
 * PING_SERVICES port ranges are asked. */
LB_STEP guard_ping(struct lb_packet *pkt)
{
	const struct lb_ports *list;
	__u32 refusal = GUARD_NO_RULE;

	if (!pkt || !ARENA_FIND(pkt->ports, &list))
		return LB_REPLIED_PING;
#pragma nounroll
	for (__u32 i = 0; i < PING_SERVICES && i < list->count; i++)
		if (!(refusal = guard_ping_service(pkt, i)))
			break;
	return refusal ? guard_refuse(refusal, &pkt->decision) : LB_REPLIED_PING;
}
