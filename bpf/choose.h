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

/* For a flow that has no record, in a flood. It goes to the owner, if this gives true. */
LB_INLINE bool choose_shed(const struct lb_service *service, __u64 tag, __u32 event)
{
	struct lb_counter *row = counter_row();

	if (RARELY(!row || !(service->always[event & LB_UDP] & LB_TRACKS_ALL) ||
		   event & TRACK_CLOSES || SERVICE_USES(service, LB_FEATURE_PERSISTENCE) ||
		   (event & TRACK_WATCHED && service->use_base[event & LB_UDP]) ||
		   !shed_first_packet(row, tag, event & TRACK_OPENS)))
		return false;
	if (!(event & LB_UDP))
		report_missed(service->id);
	return true;
}

/* Gives the record's seat, or LB_NOBODY if the packet has more to do. Most records name the owner.
 * Taking that for granted lets the CPU go on while the record is still on its way from memory. */
LB_INLINE __u32 choose_unchanged(const struct lb_service *service, __u64 state, __u32 owner,
				 __u32 event)
{
	enum lb_protocol protocol = event & LB_UDP;

	if (RARELY(event & (TRACK_OPENS | TRACK_CLOSES)))
		return LB_NOBODY;
	if (!RARELY(!is_unchanged(service, state, owner, protocol)))
		return owner;
	return is_unchanged(service, state, lb_state_seat(state), protocol) &&
			       seat_keeps(service, lb_state_seat(state), protocol)
		       ? lb_state_seat(state)
		       : LB_NOBODY;
}

/* A running watch needs the record of every SYN. While they come fast, this short cut makes it with
 * no key, as long as the first main group has room to spare. */
LB_INLINE bool record_syn(const struct lb_service *service, __u64 tag, __u32 owner, __u64 empty)
{
	const struct lb_counter *row = counter_row();

	empty &= LB_EACH_BYTE << 7;
	return row && empty & (empty - 1) && is_past_rate(row, LB_COUNTER_NEW_PACE) &&
	       !SERVICE_USES(service, LB_FEATURE_PERSISTENCE) && !~service->tag_mask &&
	       running_watch(service, tag & LB_SLOT_MASK, LB_TCP) &&
	       record_fill(group_of(tag, 1) * LB_GROUP + lb_first_place(empty), tag,
			   lb_state(tick_now(), service->id, owner, phase_after(TRACK_OPENS, 0)));
}

/* As choose_quickly(), for a flow that is not in the front part. */
LB_STEP choose_from_main(__u64 tag, __u32 offset, __u32 owner, __u32 event)
{
	const struct lb_service *service;
	__u64 state, empty;
	enum glance glance = glance_at_main(tag, event, &state, &empty);

	if (glance == GLANCE_UNSURE || !ARENA_FIND(offset, &service))
		return LB_NOBODY;
	if (glance == GLANCE_FOUND)
		return choose_unchanged(service, state, owner, event);
	if (event == (TRACK_OPENS | TRACK_WATCHED) && owner &&
	    record_syn(service, tag, owner, empty))
		return owner;
	if (glance != GLANCE_FLOOD || !owner || !choose_shed(service, tag, event))
		return seat_with(LB_NOBODY, TRACK_ABSENT);
	if (event & LB_UDP)
		count_opened(backend_at(service, owner));
	return owner;
}

/* For a SYN in a slot that is not watched. Any record that its port may have names the owner, so in
 * a flood it need not be looked for. */
LB_STEP shed_syn(__u64 tag, __u32 offset)
{
	struct lb_counter *row = counter_row();
	const struct lb_service *service;

	if (!row || !is_past_rate(row, LB_COUNTER_DISPLACE_PACE) || !ARENA_FIND(offset, &service))
		return false;
	row[LB_COUNTER_UNSEEN_SYN].due = row[LB_COUNTER_DISPLACE_PACE].due;
	return choose_shed(service, tag, TRACK_OPENS);
}

/* After choose_owner(), for the fast path. Gives the seat of most packets. For the others it gives
 * LB_NOBODY, with what to add to the event for choose_tracked(). */
LB_INLINE __u32 choose_quickly(const struct lb_service *service, const struct lb_flow *flow,
			       __u32 event, const struct lb_decision *decision)
{
	__u64 tag = flow_tag(flow, decision->slot), state;
	enum glance glance;

	if (RARELY(event == TRACK_OPENS) && !decision->watched && decision->owner &&
	    shed_syn(tag, arena_offset(service)))
		return decision->owner;
	glance = glance_at_front(tag, &state);
	if (glance == GLANCE_FOUND)
		return choose_unchanged(service, state, decision->owner, event);
	if (RARELY(glance == GLANCE_UNSURE))
		return LB_NOBODY;
	return choose_from_main(tag, arena_offset(service), decision->owner,
				event | decision->watched * TRACK_WATCHED);
}
