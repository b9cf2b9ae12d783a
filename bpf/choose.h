/* From a flow to its slot and its backend's seat. */
#pragma once

#include "match.h"
#include "track.h"

LB_INLINE __u64 flow_hash(const struct lb_geometry *geometry, const struct lb_flow *flow)
{
	__u16 port = flow->client_port & geometry->port_mask;

	return flow->family == 4 ? lb_hash4(&geometry->key, flow->client[0], port)
				 : lb_hash6(&geometry->key, flow->client[0], flow->client[1], port);
}

/* Fills in all of the decision, as for a flow that is not tracked. */
LB_INLINE void choose_owner(struct lb_header *header, const struct lb_service *service,
			    const struct lb_flow *flow, struct lb_decision *decision)
{
	__u64 hash = flow_hash(&service->geometry, flow);
	__u32 slot = lb_slot(hash, service->geometry.size);
	__u32 entry = LB_NOBODY;
	const __u16 *place;

	if (ARENA_FIND(header, service->table + (slot << (service->entry_shift & 1)), &place))
		entry = *place & service->entry_mask;
	decision->slot = slot;
	decision->entropy = (hash >> 32) + bpf_ntohs(flow->client_port);
	decision->owner = decision->seat = entry >> 1;
	decision->watched = entry & LB_WATCHED;
	decision->choice = LB_CHOICE_OWNER;
}

LB_INLINE bool is_tracked(const struct lb_service *service, const struct lb_decision *decision,
			  enum lb_protocol protocol)
{
	return decision->watched | service->always[protocol];
}

LB_INLINE __u32 base_slot(const struct lb_service *service, const struct lb_flow *flow,
			  const struct lb_decision *decision)
{
	if (RARELY(~service->tag_mask))
		return lb_slot(flow_hash(&service->base_geometry, flow),
			       service->base_geometry.size);
	return decision->slot;
}

/* After choose_owner(). */
LB_INLINE void choose_tracked(struct lb_header *header, const struct lb_service *service,
			      const struct lb_flow *flow, __u32 event, struct lb_decision *decision)
{
	__u64 tag = flow_tag(&header->secret, flow, decision->slot);
	union track_result result = { .packed = track_flow(tag, decision->service,
							   base_slot(service, flow, decision),
							   decision->owner, event) };

	decision->seat = result.seat;
	decision->choice = result.choice;
	if (result.needs_record && !track_record(header, service, tag, result.seat, event)) {
		decision->seat = result.fallback;
		decision->choice =
			result.fallback == decision->owner ? LB_CHOICE_NEW : LB_CHOICE_BASE;
	}
}
