/* A short cut for the commonest tracked packets: those that change nothing in their
 * flow's record, and the first packets of a flood. It reads at most one record of each group. */
#pragma once

#include "track.h"

enum glance {
	GLANCE_UNSURE,
	GLANCE_FOUND,
	GLANCE_ABSENT,
	GLANCE_FLOOD, /* absent, with no empty place, on a CPU that is past its rate */
};

/* Sets `state` if it finds the record. */
LB_INLINE enum glance glance_at_group(__u64 tag, __u64 group, __u64 marks, __u64 *state)
{
	__u64 set = lb_places_marked(marks, lb_mark(tag)), difference;
	struct lb_record *record;

	if (!set)
		return GLANCE_ABSENT;
	if (!record_at(group * LB_GROUP + lb_first_place(set), &record))
		return GLANCE_UNSURE;
	*state = ONCE(record->state);
	difference = ONCE(record->tag) ^ tag;
	if (!RARELY(difference))
		return GLANCE_FOUND;
	return set & (set - 1) || !(difference >> LB_SLOT_BITS) ? GLANCE_UNSURE : GLANCE_ABSENT;
}

/* Starts the trip to a group's records, so that it overlaps the one to their marks. */
LB_INLINE void group_fetch(__u64 group)
{
	const struct lb_bucket *low = flow_line(2 * group), *high = flow_line(2 * group + 1);

	if (low && high) {
		(void)ONCE(low->way[0].tag);
		(void)ONCE(high->way[0].tag);
	}
}

/* Outside a flood, any packet but a SYN is likely to have a record, mostly in the first group. */
LB_INLINE enum glance glance_at_main(__u64 tag, __u32 event, __u64 *state)
{
	__u64 group = group_of(tag, 1), first, second;
	const __u64 *marks = flow_line(FLOW_CONSTANT(LB_MARKS_AT) + group / LB_NEIGHBOURS);
	const struct lb_counter *row = counter_row();
	enum glance glance;
	bool flooded;

	if (RARELY(!marks || !row))
		return GLANCE_UNSURE;
	OPAQUE(group);
	first = ONCE(marks[group % LB_NEIGHBOURS]);
	second = ONCE(marks[lb_second_group(tag, group) % LB_NEIGHBOURS]);
	flooded = is_flooded(row);
	if (!flooded && !(event & TRACK_OPENS))
		group_fetch(group);
	glance = glance_at_group(tag, group, first, state);
	if (glance == GLANCE_ABSENT)
		glance = glance_at_group(tag, lb_second_group(tag, group), second, state);
	if (glance != GLANCE_ABSENT)
		return glance;
	if (is_carrying())
		return GLANCE_UNSURE;
	return flooded && !(lb_places_marked(first, 0) | lb_places_marked(second, 0))
		       ? GLANCE_FLOOD
		       : GLANCE_ABSENT;
}

LB_INLINE enum glance glance_at_front(__u64 tag, __u64 *state)
{
	__u64 group = group_of(tag, 0);

	return glance_at_group(tag, group, group_marks(group), state);
}

/* Whether a packet in the middle of a flow would leave this state, which names the seat, as it is.
 */
LB_INLINE bool is_unchanged(const struct lb_service *service, __u64 state, __u32 seat,
			    enum lb_protocol protocol)
{
	__u64 fresh =
		lb_state(tick_now(), service->id, seat,
			 LB_DEFAULT | LB_KEYED | lb_phase((enum lb_kind)protocol, LB_STAGE_OPEN));

	return lb_state_lag(state | LB_DEFAULT, fresh) <= refresh_ticks(service, protocol);
}

/* Whether the flow has been seen before. It changes nothing. */
LB_INLINE bool flow_is_known(const struct lb_service *service, const struct lb_flow *flow)
{
	__u64 tag = flow_tag(flow, 0);

	(void)service;
	return record_find(tag, ~(__u64)LB_SLOT_MASK) >= 0 || is_carrying() || was_noted(tag);
}
