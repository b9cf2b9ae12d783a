/* From a flow to its slot and its backend's seat. */
#pragma once

#include "match.h"
#include "track.h"

LB_INLINE __u64 flow_hash(const struct lb_hash_key *key, const struct lb_flow *flow, __u16 port)
{
	return flow->family == 4 ? lb_hash4(key, flow->client[0], port)
				 : lb_hash6(key, flow->client[0], flow->client[1], port);
}

/* A branch and not a mask, so that the CPU need not wait for the service before it hashes. */
LB_INLINE __u64 service_hash(const struct lb_service *service, const struct lb_flow *flow)
{
	__u64 hash = flow_hash(&arena()->key, flow, flow->client_port);

	return RARELY(!service->geometry.port_mask) ? flow_hash(&arena()->key, flow, 0) : hash;
}

LB_INLINE void choose_slot(const struct lb_service *service, const struct lb_flow *flow,
			   struct lb_decision *decision)
{
	__u64 hash = service_hash(service, flow);

	decision->slot = lb_slot(hash, service->geometry.size);
	decision->entropy = (hash >> 32) + bpf_ntohs(flow->client_port);
}

/* After choose_slot(). Fills in the rest of the decision, as for a flow that is not tracked. */
LB_INLINE bool choose_owner(const struct lb_service *service, struct lb_decision *decision)
{
	const __u16 *place;
	__u32 entry;

	if (!ARENA_FIND(service->table + (decision->slot << (service->entry_shift & 1)), &place))
		return false;
	entry = *place & service->entry_mask;
	decision->owner = decision->seat = entry >> 1;
	decision->watched = entry & LB_WATCHED;
	decision->choice = LB_CHOICE_OWNER;
	return true;
}

LB_INLINE bool is_tracked(const struct lb_service *service, const struct lb_decision *decision,
			  enum lb_protocol protocol)
{
	return decision->watched | service->always[protocol];
}

LB_INLINE __u32 base_slot(const struct lb_service *service, const struct lb_flow *flow,
			  const struct lb_decision *decision)
{
	const struct lb_geometry *base = &service->base_geometry;

	if (RARELY(~service->tag_mask))
		return lb_slot(flow_hash(&base->key, flow, flow->client_port & base->port_mask),
			       base->size);
	return decision->slot;
}

/* After choose_owner(). */
LB_INLINE void choose_tracked(const struct lb_service *service, const struct lb_flow *flow,
			      __u32 event, struct lb_decision *decision)
{
	__u64 tag = flow_tag(flow, decision->slot);
	union track_result result = { .packed = track_flow(tag, arena_offset(service),
							   base_slot(service, flow, decision),
							   decision->owner, event) };

	decision->seat = result.seat;
	decision->choice = result.choice;
	if (result.needs_record && !track_record(service, tag, result.seat, event)) {
		decision->seat = result.fallback;
		decision->choice =
			result.fallback == decision->owner ? LB_CHOICE_NEW : LB_CHOICE_BASE;
	}
}

/* After choose_slot(), for the plain path. It settles most packets with no call: sets the seat, and
 * the owner if the service has hops. False leaves the packet to choose_owner() and
 * choose_tracked(). */
LB_INLINE bool choose_quickly(const struct lb_service *service, const struct lb_flow *flow,
			      __u32 event, struct lb_decision *decision)
{
	enum lb_protocol protocol = event & LB_UDP;

	if (!service->always[protocol] || service->hops) {
		if (RARELY(!choose_owner(service, decision)))
			return false;
		if (!is_tracked(service, decision, protocol))
			return true;
	}
	if (RARELY(event != protocol))
		return false;
	decision->seat = track_unchanged(service, flow_tag(flow, decision->slot), protocol);
	return decision->seat;
}
