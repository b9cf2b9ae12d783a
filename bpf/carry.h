/* While one flow table takes the place of another, a packet brings its flow's record along. The
 * daemon copies the rest. Nothing here writes to the old table, so a change can still be undone. */
#pragma once

#include "room.h"

LB_INLINE __u64 old_group_of(__u64 tag, __u32 probe)
{
	__u64 front = FLOW_CONSTANT(LB_OLD_FRONT_GROUPS), main = FLOW_CONSTANT(LB_OLD_MAIN_GROUPS);

	return FLOW_CONSTANT(LB_OLD_IS_LAYOUT_1) ? lb_group_of_layout_1(tag, probe, front, main)
						 : lb_group_index(tag, probe, front, main);
}

/* The flow's state in one line of the old table, or 0. */
LB_INLINE __u64 old_state_in(__u32 line, __u64 tag)
{
	const struct lb_bucket *bucket = bpf_map_lookup_elem(&old_flows, &line);

	for (int way = 0; bucket && way < LB_WAYS; way++) {
		__u64 state = ONCE(bucket->way[way].state);

		if (state && !((ONCE(bucket->way[way].tag) ^ tag) >> LB_SLOT_BITS))
			return state;
	}
	return 0;
}

LB_INLINE __u64 old_state_of(__u64 tag)
{
	__u64 state = 0;

#pragma unroll
	for (__u32 i = 0; i < 2 * LB_FLOW_PROBES; i++)
		if (!state)
			state = old_state_in(2 * old_group_of(tag, i / 2) + i % 2, tag);
	return state && FLOW_CONSTANT(LB_OLD_IS_LAYOUT_1) ? lb_state_of_layout_1(state) : state;
}

LB_INLINE bool is_carrying(void)
{
	return RARELY(FLOW_CONSTANT(LB_OLD_MAIN_GROUPS));
}

/* Gives the record's new place, or NO_PLACE. It gets its key with the packet's own change to it. */
LB_STEP record_carry(__u64 tag)
{
	__u64 state;
	int place;

	if (!is_carrying())
		return NO_PLACE;
	state = old_state_of(tag) & ~(__u64)LB_KEYED;
	if (!lb_state_seat(state))
		return NO_PLACE;
	place = find_empty_place(tag);
	return place >= 0 && record_fill(place, tag, state) ? place : NO_PLACE;
}

/* Gives the place of the flow's record, or NO_PLACE. */
LB_INLINE int record_locate(const struct lb_service *service, __u64 tag)
{
	int place = record_find(tag, service->tag_mask);

	if (place >= 0 || !is_carrying())
		return place;
	place = record_carry(tag);
	/* The daemon may just have taken the place, for this record or another. */
	if (place < 0)
		place = record_find(tag, service->tag_mask);
	return place < 0 ? record_carry(tag) : place;
}
