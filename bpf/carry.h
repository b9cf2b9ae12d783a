/* While one flow table takes the place of another, a packet brings its flow's record along. The
 * daemon copies the rest. Nothing here writes to the old table, so a change can still be undone. */
#pragma once

#include "room.h"

/* The flow's state in the old table, or 0. */
LB_INLINE __u64 old_state_of(__u64 tag)
{
#pragma nounroll
	for (__u32 i = 0; i < 2 * LB_FLOW_PROBES; i++) {
		__u32 line = 2 * lb_group_index(tag, i / 2, FLOW_CONSTANT(LB_OLD_FRONT_GROUPS),
						FLOW_CONSTANT(LB_OLD_MAIN_GROUPS)) +
			     i % 2;
		const struct lb_bucket *bucket = bpf_map_lookup_elem(&old_flows, &line);

		for (int way = 0; bucket && way < LB_WAYS; way++) {
			__u64 state = ONCE(bucket->way[way].state);

			if (state && !((ONCE(bucket->way[way].tag) ^ tag) >> LB_SLOT_BITS))
				return FLOW_CONSTANT(LB_OLD_IS_LAYOUT_1)
					       ? lb_state_of_layout_1(state)
					       : state;
		}
	}
	return 0;
}

LB_INLINE bool is_carrying(void)
{
	return RARELY(FLOW_CONSTANT(LB_OLD_MAIN_GROUPS));
}

/* Gives the record's new place, or NO_PLACE. It gets its key with the packet's own change to it. */
LB_STEP record_carry(__u64 tag)
{
	struct found_record found = { 0 };
	__u64 state;

	if (!is_carrying())
		return NO_PLACE;
	state = old_state_of(tag) & ~(__u64)LB_KEYED;
	if (!lb_state_seat(state))
		return NO_PLACE;
	found.place = (__u32)find_empty_place(tag);
	if ((int)found.place < 0 || !record_at(found.place, &found.record) ||
	    !record_replace(&found, tag, state, tick_now()))
		return NO_PLACE;
	return found.place;
}

/* Gives the place of the flow's record, or NO_PLACE. */
LB_INLINE int record_locate(const struct lb_service *service, __u64 tag)
{
	int place = record_find(tag, service->tag_mask);

	return place < 0 && is_carrying() ? record_carry(tag) : place;
}
