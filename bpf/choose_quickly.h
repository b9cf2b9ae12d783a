/* The tracked packets that the fast path settles by a glance at the flow table. */
#pragma once

#include "choose.h"

/* For a flow that has no record, in a flood. It goes to the owner, if this gives true. */
LB_INLINE bool choose_shed(const struct lb_service *service, struct lb_counter *row, __u64 tag,
			   __u32 event)
{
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
	if (glance != GLANCE_FLOOD || !owner || !choose_shed(service, counter_row(), tag, event))
		return seat_with(LB_NOBODY, TRACK_ABSENT);
	if (event & LB_UDP)
		count_opened(backend_at(service, owner));
	return owner;
}

/* For a SYN in a slot that is not watched. Any record that its port may have names the owner, so in
 * a flood it need not be looked for. */
LB_INLINE bool shed_syn(const struct lb_service *service, __u64 tag)
{
	struct lb_counter *row = counter_row();

	if (!row || !is_past_rate(row, LB_COUNTER_DISPLACE_PACE))
		return false;
	row[LB_COUNTER_UNSEEN_SYN].due = row[LB_COUNTER_DISPLACE_PACE].due;
	return choose_shed(service, row, tag, TRACK_OPENS);
}

/* After choose_owner(), for the fast path. Gives the seat of most packets. For the others it gives
 * LB_NOBODY, with what to add to the event for choose_tracked(). */
LB_INLINE __u32 choose_quickly(const struct lb_service *service, const struct lb_flow *flow,
			       __u32 event, const struct lb_decision *decision)
{
	__u64 tag = flow_tag(flow, decision->slot), state;
	enum glance glance;

	if (RARELY(event == TRACK_OPENS) && !decision->watched && decision->owner &&
	    shed_syn(service, tag))
		return decision->owner;
	glance = glance_at_front(tag, &state);
	if (glance == GLANCE_FOUND)
		return choose_unchanged(service, state, decision->owner, event);
	if (RARELY(glance == GLANCE_UNSURE))
		return LB_NOBODY;
	return choose_from_main(tag, arena_offset(service), decision->owner,
				event | decision->watched * TRACK_WATCHED);
}
