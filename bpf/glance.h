/* A short cut for the commonest tracked packets: those that change nothing in their
 * flow's record, and the first packets of a flood. */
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

/* Compares the tags themselves, with no branch that would have to wait for them. */
LB_INLINE bool glance_at_line(__u64 tag, __u32 line, __u64 *state)
{
	const struct lb_bucket *bucket = flow_line(line);
	__u64 missed = ~0ULL, before = 0;

	if (RARELY(!bucket))
		return false;
#pragma unroll
	for (int way = 0; way < LB_WAYS - 1; way++) {
		__u64 difference = ONCE(bucket->way[way].tag) ^ tag;
		__u64 differs = difference | -difference; /* in the top bit */

		OPAQUE(differs); /* else clang makes a branch of it after all */
		missed &= differs;
		before += missed >> 63;
	}
	*state = ONCE(bucket->way[before].state);
	return !RARELY(ONCE(bucket->way[before].tag) != tag);
}

/* For an absent flow, `empty` gets the empty places of its first group, and in the lowest bit of
 * each byte those of its second. */
LB_INLINE enum glance glance_by_marks(__u64 tag, __u64 *state, __u64 *empty)
{
	__u64 group = group_of(tag, 1), first, second;
	const __u64 *marks = flow_line(FLOW_CONSTANT(LB_MARKS_AT) + group / LB_NEIGHBOURS);
	enum glance glance;

	if (RARELY(!marks))
		return GLANCE_UNSURE;
	OPAQUE(group);
	first = ONCE(marks[group % LB_NEIGHBOURS]);
	second = ONCE(marks[lb_second_group(tag, group) % LB_NEIGHBOURS]);
	*empty = lb_places_marked(first, 0) | lb_places_marked(second, 0) >> 7;
	glance = glance_at_group(tag, group, first, state);
	if (glance == GLANCE_ABSENT)
		glance = glance_at_group(tag, lb_second_group(tag, group), second, state);
	return glance == GLANCE_ABSENT && is_carrying() ? GLANCE_UNSURE : glance;
}

/* Starts the trip to where a new record is likely to go, so that it overlaps the one to the marks.
 */
LB_INLINE void group_fetch(__u64 group)
{
	const struct lb_bucket *bucket = flow_line(2 * group);

	if (bucket)
		(void)ONCE(bucket->way[0].tag);
}

/* The marks are a detour for an old flow, so they come first only for a SYN, and on a CPU that sees
 * many new flows. */
LB_INLINE enum glance glance_at_main(__u64 tag, __u32 event, __u64 *state, __u64 *empty)
{
	const struct lb_counter *row = counter_row();
	bool is_flooded = false;
	enum glance glance;

	if (RARELY(!row))
		return GLANCE_UNSURE;
	if (!(event & TRACK_OPENS) && !is_past_rate(row, LB_COUNTER_NEW_PACE)) {
		if (glance_at_line(tag, 2 * group_of(tag, 1), state) ||
		    glance_at_line(tag, 2 * group_of(tag, 1) + 1, state))
			return GLANCE_FOUND;
	} else {
		is_flooded = is_past_rate(row, LB_COUNTER_DISPLACE_PACE);
		if (!is_flooded)
			group_fetch(group_of(tag, 1));
	}
	if (!is_flooded && !(event & TRACK_OPENS))
		keys_fetch(tag);
	OPAQUE(tag);
	glance = glance_by_marks(tag, state, empty);
	return glance == GLANCE_ABSENT && !*empty && is_flooded ? GLANCE_FLOOD : glance;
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

	/* One that repeats the default need not leave probation before it is refreshed. */
	state |= (state & LB_DEFAULT) / LB_DEFAULT * LB_STAGE_OPEN;
	return lb_state_lag(state | LB_DEFAULT, fresh) <= refresh_ticks(service, protocol);
}

/* Whether the flow has been seen before. It changes nothing. */
LB_INLINE bool flow_is_known(const struct lb_flow *flow)
{
	__u64 tag = flow_tag(flow, 0);

	return record_find(tag, ~(__u64)LB_SLOT_MASK) >= 0 || is_carrying() || was_noted(tag);
}
