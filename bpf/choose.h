/* From a flow to its slot and its backend's seat. */
#pragma once

#include "glance.h"
#include "match.h"
#include "persist.h"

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

LB_INLINE __u32 base_slot(const struct lb_service *service, const struct lb_flow *flow, __u32 slot)
{
	const struct lb_geometry *base = &service->base_geometry;

	if (RARELY(~service->tag_mask))
		return lb_slot(flow_hash(&base->key, flow, flow->client_port & base->port_mask),
			       base->size);
	return slot;
}

/* Whether a flow with no record is to get one, where no running watch asks for it. */
LB_INLINE bool wants_record(const struct lb_service *service, __u32 seat, enum lb_protocol protocol)
{
	__u32 always = service->always[protocol];

	return always & LB_TRACKS_ALL ||
	       (always & LB_OBSERVED && (!service->observed || service->observed == seat));
}

/* What is to become of a flow with no record, in the 32 bits that a step can return. */
union flow_plan {
	struct {
		__u32 seat : 14;
		__u32 base : 14; /* where it goes if it cannot be recorded; or nobody */
		__u32 need : 2;  /* enum record_need */
		__u32 repeats_default : 1;
		__u32 is_recorded : 1;
	};
	int packed;
};

LB_INLINE enum record_need need_of(const struct lb_service *service, __u32 watch, __u32 given)
{
	__u32 always = service->always[number_in(given) & LB_UDP], base = watch >> LB_COHORT_BITS;

	if (number_in(given) & TRACK_OPENS &&
	    (base ? base != seat_in(given)
		  : always & LB_LINGERS && SERVICE_USES(service, LB_FEATURE_PERSISTENCE)))
		return RECORD_NEEDED;
	return watch || always & LB_TRACKS_ALL ? RECORD_WANTED : RECORD_OPTIONAL;
}

/* A packet with no record goes to the base of a running watch, unless it is a SYN. */
LB_STEP plan_unknown(__u32 offset, const struct lb_flow *flow, __u32 slot, __u32 given)
{
	__u32 event = number_in(given), protocol = event & LB_UDP, watch;
	union flow_plan plan = { .seat = seat_in(given) };
	const struct lb_service *service;

	if (!flow || !ARENA_FIND(offset, &service))
		return plan.packed;
	watch = running_watch(service, base_slot(service, flow, slot), protocol);
	if (!seat_keeps(service, watch >> LB_COHORT_BITS, protocol))
		watch &= LB_COHORT_MASK;
	plan.base = watch >> LB_COHORT_BITS;
	plan.need = need_of(service, watch, given);
	if (plan.base && !(event & TRACK_OPENS))
		plan.seat = plan.base;
	plan.repeats_default = !(event & TRACK_CLOSES) && (plan.need == RECORD_OPTIONAL ||
							   (plan.base && !(event & TRACK_OPENS)));
	plan.is_recorded = plan.seat && !(event & (TRACK_ONLY_ASKS | TRACK_RESETS)) &&
			   (watch || wants_record(service, plan.seat, protocol));
	return plan.packed;
}

/* For a flow with no record. Gives the seat with the enum lb_choice, which is LB_CHOICE_RECORD if
 * the flow has turned out to be established. */
LB_INLINE __u32 choose_unknown(const struct lb_service *service, const struct lb_flow *flow,
			       __u64 tag, __u32 given)
{
	union flow_plan plan = { .packed = plan_unknown(arena_offset(service), flow,
							tag & LB_SLOT_MASK, given) };
	__u32 result = RECORD_SHED, seat;

	OPAQUE(given); /* this and the next keep their parts off the stack */
	if (plan.is_recorded)
		result = record_insert(
			tag,
			lb_state(tick_now(), service->id, plan.seat,
				 plan.repeats_default * LB_DEFAULT |
					 phase_after(number_in(given), LB_STAGE_ONCE)),
			flow, plan.need);
	OPAQUE(plan.packed);
	/* Without a record, the packets after a SYN will go to the base, so it must too. */
	seat = result == RECORD_NO_ROOM && plan.base ? plan.base : plan.seat;
	if (number_in(given) & LB_UDP && plan.is_recorded && plan.need != RECORD_OPTIONAL &&
	    result != RECORD_CONFIRMED)
		count_opened(backend_at(service, seat));
	if (seat != seat_in(given))
		return seat_with(seat, LB_CHOICE_BASE);
	return seat_with(seat, result == RECORD_CONFIRMED ? LB_CHOICE_RECORD : LB_CHOICE_NEW);
}

/* Given the seat that a new flow gets with the event. Gives the seat with the enum lb_choice. */
LB_STEP choose_by_flow(__u32 offset, const struct lb_flow *flow, __u32 slot, __u32 given)
{
	const struct lb_service *service;
	int place = NO_PLACE, known = 0;
	__u64 tag;

	if (!flow || !ARENA_FIND(offset, &service))
		return seat_with(seat_in(given), LB_CHOICE_NEW);
	tag = flow_tag(flow, slot);
	if (!(number_in(given) & TRACK_ABSENT))
		place = record_locate(service, tag);
	if (place >= 0)
		known = track_known(place, tag, arena_offset(service), given, flow);
	return known ?: (int)choose_unknown(service, flow, tag, given);
}

LB_INLINE enum client_event client_event_of(__u32 event, enum lb_choice choice)
{
	if (event & (TRACK_ONLY_ASKS | TRACK_CLOSES))
		return event & TRACK_ONLY_ASKS ? CLIENT_ONLY_ASKS : CLIENT_LEAVES;
	return choice == LB_CHOICE_RECORD ? CLIENT_CONNECTED : CLIENT_TRIES;
}

/* After choose_owner(). A persistent client's backend stands in for the owner, except for flows
 * that may be older than persistence itself. */
LB_INLINE void choose_tracked(const struct lb_service *service, const struct lb_flow *flow,
			      __u32 event, struct lb_decision *decision)
{
	__u32 seat = decision->owner, chosen;

	if (SERVICE_USES(service, LB_FEATURE_PERSISTENCE) &&
	    (event & TRACK_OPENS || !(service->always[event & LB_UDP] & LB_LINGERS)))
		seat = persist(service, flow, seat, CLIENT_ONLY_ASKS);
	chosen =
		choose_by_flow(arena_offset(service), flow, decision->slot, seat_with(seat, event));
	decision->seat = seat_in(chosen);
	decision->choice = number_in(chosen);
	if (SERVICE_USES(service, LB_FEATURE_PERSISTENCE))
		persist(service, flow, decision->seat, client_event_of(event, decision->choice));
}
